"""One station's samples, cut into windows and made ready for correlation.

The chain is that of Bensen et al. (2007, doi:10.1111/j.1365-246X.2007.03374.x): detrend, taper,
band-pass, normalise in time, whiten. Each window leaves as its analytic signal, sampled only as
finely as its bandwidth needs.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.correlation import normalize
from noisecloud.correlation.settings import HOOK_GROUP, CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.dsp.filters import band_gain, tukey
from noisecloud.dsp.fourier import RealBand, inverse

Real = NDArray[np.float32]
Complex = NDArray[np.complex64]
Mask = NDArray[np.bool_]

NO_DATA = "no data"
_BATCH_SAMPLES = 800_000
#: Whitening takes an FFT of this many times the window's; see `normalize.whitened`.
_FINER = 3


@dataclass
class ChannelWindows:
    """One channel's windows.

    series: for each role (see `roles`), (window, coarse sample); zero in a window left out.
    used: (window,). gaps: for each used window that has gaps, its missing samples as packed bits.
    dropped: the number of windows left out, by reason.
    """

    series: dict[str, Complex]
    used: Mask
    gaps: dict[int, NDArray[np.uint8]] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)


def roles(settings: CorrelationSettings, *, auto: bool) -> tuple[str, str]:
    """Return which version of a channel stands at a, and which at b."""
    if auto:
        # Dividing a channel by its own spectrum would leave only the filter's shape.
        role = "broad" if settings.whiten == "smoothed" else "plain"
        return role, role
    if settings.method == "deconvolution":
        return "inverse", "plain"
    if settings.whiten == "smoothed" or settings.method == "coherence":
        return "smooth", "smooth"
    return ("white", "white") if settings.whiten else ("plain", "plain")


class Preprocessor:
    """The chain for one set of resolved settings."""

    def __init__(self, settings: CorrelationSettings, sizes: Sizes) -> None:
        self.settings, self.sizes = settings, sizes
        self.taper = tukey(sizes.window, round(settings.taper * sizes.window)).astype(np.float32)
        self.edge = int((self.taper < 1).sum() + 1) // 2
        self.bins, self.band = slice(*sizes.bins), RealBand(sizes.fft, *sizes.bins)
        frequency = np.arange(*sizes.bins, dtype=np.float64) * (sizes.rate / sizes.fft)
        gain = np.ones(frequency.size)
        if settings.band:
            gain = band_gain(frequency, settings.band, sizes.rate / 2)
        self.gain = gain.astype(np.float32)
        # Zero and Nyquist frequency count once in a real signal, all other bins twice.
        once = (2 * np.arange(*sizes.bins)) % sizes.fft == 0
        share = 0.5 if settings.method == "phase" else np.sqrt(0.5)
        self.last_gain = (gain * np.where(once, share, 1)).astype(np.float32)

    @cached_property
    def _trend(self) -> Real:
        ramp = np.linspace(-1, 1, self.sizes.window)
        basis = np.stack([np.ones_like(ramp), ramp])
        return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)

    @cached_property
    def _white_gain(self) -> Real:
        """The gain on the finer frequencies of whitening, folded as in `_analytic`."""
        bins = np.arange(self.bins.start * _FINER, (self.bins.stop - 1) * _FINER + 1)
        gain = np.zeros(self.sizes.coarse * _FINER, np.float32)
        gain[bins % gain.size] = np.interp(bins / _FINER, np.arange(*self.sizes.bins), self.gain)
        return gain

    @cached_property
    def _hook(self) -> Callable[[Real, float], Real]:
        hook = self.settings.preprocess
        return hook if callable(hook) else metadata.entry_points(group=HOOK_GROUP)[str(hook)].load()

    def __call__(self, samples: Mapping[str, Real]) -> dict[str, ChannelWindows]:
        """Prepare the windows that start at 0, hop, 2 hop, ... of each channel; NaN is a gap."""
        groups = [list(samples)] if self.settings.joint else [[name] for name in samples]
        return {name: one for group in groups for name, one in self._group(samples, group).items()}

    def _group(
        self, samples: Mapping[str, Real], names: Sequence[str]
    ) -> dict[str, ChannelWindows]:
        sizes, settings = self.sizes, self.settings
        views = [sliding_window_view(samples[name], sizes.window)[:: sizes.hop] for name in names]
        count = len(views[0]) if views else 0
        autos = [True] * ("auto" in settings.pairs) + [False] * (settings.pairs != ("auto",))
        wanted = {role for auto in autos for role in roles(settings, auto=auto)}
        channels = [
            ChannelWindows(
                {role: np.zeros((count, sizes.coarse), np.complex64) for role in wanted},
                np.zeros(count, bool),
            )
            for _ in names
        ]
        # SciPy's FFT works on four rows at once; more than a few would leave the cache.
        batch = max(4, _BATCH_SAMPLES // sizes.fft // 4 * 4)
        buffer = np.zeros((len(names), min(batch, count), sizes.fft), np.float32)
        horizontal = [i for i, name in enumerate(names) if name in "NE"]
        for first in range(0, count, batch):
            rows = slice(first, min(first + batch, count))
            padded = buffer[:, : rows.stop - first]
            for target, view in zip(padded, views, strict=True):
                target[:, : sizes.window] = view[rows]
            self._batch(padded, horizontal, channels, rows)
        return dict(zip(names, channels, strict=True))

    def _batch(
        self, padded: Real, horizontal: list[int], channels: list[ChannelWindows], rows: slice
    ) -> None:
        """Fill `rows` of `channels` from `padded` (channel, window, fft), which is overwritten."""
        sizes, settings = self.sizes, self.settings
        x = padded[..., : sizes.window]
        used = np.ones(x.shape[:2], bool)

        def drop(bad: Any, reason: str) -> None:
            # N and E stand or fall together, or they could not be rotated.
            bad[horizontal] = bad[horizontal].any(axis=0)
            for channel, number in zip(channels, (bad & used).sum(axis=1), strict=True):
                channel.dropped += Counter({reason: int(number)})
            used[bad] = False
            x[bad] = 0

        lowest, highest = x.min(axis=-1), x.max(axis=-1)
        gappy = not np.isfinite([lowest, highest]).all()
        gaps = ~np.isfinite(x) if gappy else np.broadcast_to(False, x.shape)
        if gappy:
            gaps[horizontal] = gaps[horizontal].any(axis=0)
            present = sizes.window - gaps.sum(axis=-1)
            drop(present == 0, NO_DATA)
            drop(
                present < settings.min_coverage * sizes.window - 1e-6,
                f"too little data: under min_coverage = {settings.min_coverage:g}",
            )
            gaps[~used] = False
            for index in zip(*np.nonzero(gaps.any(axis=-1)), strict=True):
                _bridge(x[index], gaps[index])
            lowest, highest = x.min(axis=-1), x.max(axis=-1)
        drop(lowest == highest, "flat: one value throughout")
        for one, missing in zip(x, gaps, strict=True):
            if settings.detrend:
                self._detrend(one, missing if gappy else None)
            if settings.preprocess:
                one[...] = self._call_hook(one)
        if settings.preprocess:
            x[~used] = 0
            drop(~np.isfinite(x).all(axis=-1), "refused by the preprocess function")
        if gappy and not settings.band:
            x[gaps] = 0
        self._taper(x)

        in_time = settings.normalize != "none"
        if in_time or settings.reject:
            filtered = self._band_pass(padded) if settings.band else x.copy()
            if gappy:
                filtered[gaps] = 0
            if settings.reject:
                bad = normalize.peak_ratio(filtered, gaps) > settings.reject
                drop(bad, f"transient: peak above reject = {settings.reject:g}")
                filtered[~used] = 0
        weight = np.full(used.shape, self.taper @ self.taper) * used
        if gappy:
            weight -= (gaps & used[..., None]) @ self.taper**2
        if in_time:
            normalize.in_time(filtered, x, weight, settings, sizes.rate)
            if gappy:
                x[gaps] = 0
            if settings.normalize != "clip":
                self._taper(x)

        spectrum = self.band.spectrum(padded)
        for role in channels[0].series:
            series = self._shaped(spectrum, role, weight)
            if settings.method == "phase":
                series = normalize.phasors(series, self.taper * (~gaps & used[..., None]), used)
            for channel, one in zip(channels, series, strict=True):
                channel.series[role][rows] = one
        for channel, kept, missing in zip(channels, used, gaps, strict=True):
            channel.used[rows] = kept
            for row in np.flatnonzero(kept & missing.any(axis=-1)) if gappy else ():
                channel.gaps[rows.start + int(row)] = np.packbits(missing[row])

    def _shaped(self, spectrum: Complex, role: str, weight: Real) -> Complex:
        """Return the band-passed, coarse analytic windows for one role."""
        if role not in ("plain", "white"):
            shaping = (role, weight, self.last_gain, self.settings, self.sizes)
            return self._analytic(normalize.balanced(spectrum, *shaping))
        series = self._analytic(spectrum * self.last_gain)
        if role == "white":
            return normalize.whitened(series, weight, self._white_gain, self.sizes)
        return series

    def _detrend(self, x: Real, gaps: Mask | None) -> None:
        """Remove from each row the line that fits its present samples."""
        # Taking off the first sample is exact, and spares float32 a large offset.
        x -= x[:, :1].copy()
        line = np.dot(x, self._trend.T)  # On so few rows, `@` would not let other threads run.
        for row in np.flatnonzero(gaps.any(axis=-1)) if gaps is not None else ():
            present = ~gaps[row]  # type: ignore[index]
            line[row] = np.linalg.lstsq(self._trend.T[present], x[row, present])[0]
        x -= np.dot(line, self._trend)

    def _call_hook(self, x: Real) -> Real:
        result = np.asarray(self._hook(x.copy(), self.sizes.rate))
        if result.shape != x.shape:
            raise InputError(
                f"correlate: preprocess was given the shape {x.shape} and returned "
                f"{result.shape}. It must return an array of the shape that it gets."
            )
        return result

    def _taper(self, x: Real) -> None:
        if self.edge:
            x[..., : self.edge] *= self.taper[: self.edge]
            last = max(self.edge, self.sizes.window - self.edge)
            x[..., last:] *= self.taper[last:]

    def _band_pass(self, padded: Real) -> Real:
        return self.band.samples(self.band.spectrum(padded) * self.gain)[..., : self.sizes.window]

    def _analytic(self, spectrum: Complex) -> Complex:
        """Band-pass sampling: bin k goes to k modulo the coarse length, with nothing lost."""
        size, count = self.sizes.coarse, spectrum.shape[-1]
        start = self.bins.start % size
        head = min(count, size - start)
        folded = np.zeros((*spectrum.shape[:-1], size), np.complex64)
        folded[..., start : start + head] = spectrum[..., :head]
        folded[..., : count - head] = spectrum[..., head:]
        return inverse(folded)


def _bridge(x: Real, gaps: Mask) -> None:
    """Draw straight lines across the gaps, since a jump to zero would ring through the filter."""
    present = np.flatnonzero(~gaps)
    x[gaps] = np.interp(np.flatnonzero(gaps), present, x[present])
