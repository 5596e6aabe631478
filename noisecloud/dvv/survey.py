"""The default band and lags, from where a sample of the correlations repeats."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from noisecloud.cube import defaults
from noisecloud.cube.traces import usable
from noisecloud.dsp.filters import band_gain, tukey
from noisecloud.dsp.lines import LineRemover
from noisecloud.dvv.coda import Array, Complex

Span = tuple[float, float]

#: The sample: at most so many pairs and components, each over at most so many of its first steps.
TRACES, STEPS = 12, 32
#: A band up to this ratio of its ends, a little over two octaves, is measured whole.
WIDEST = 4.6
#: Half an octave is added to the best octave if it tells this share of what each half of that does.
WORTH = 0.4
#: No step counts as more coherent than this: what is left then is not noise, but other changes.
MOST_COHERENCE = 0.9
#: The coda ends where its coherence falls below this share of the highest, but no sooner than this.
FADED, FEWEST_PERIODS = 0.1, 15
#: A direct wave is this many times as strong as what comes before it.
ARRIVAL = 3.0


class _Sampled(NamedTuple):
    """The `spectra` (step, frequency) of one pair and component, and its `distance` (m) or NaN."""

    spectra: Complex
    distance: float


class Survey:
    """Looks at the first steps of a few pairs of `cube`, whose `sides` hold the lapse times `held`.

    Nothing is read before it is needed.
    """

    def __init__(self, cube: xr.Dataset, lag: Array, held: Span, sides: str) -> None:
        self._cube, self._lag, self._held = cube, lag, held
        self._nyquist = 0.5 / (lag[1] - lag[0])
        self._size = fft.next_fast_len(lag.size, real=True)
        self._frequency = fft.rfftfreq(self._size, lag[1] - lag[0])
        self._signs = list(defaults.side_limits(lag, sides))
        distance = cube.coords.get("distance", np.full(cube.sizes["pair"], np.nan))
        self._distance = np.where(cube["station_a"] == cube["station_b"], 0.0, distance)

    @cached_property
    def _sample(self) -> list[_Sampled]:
        """Traces from the nearest to the farthest pair, without their lines and of one size."""
        pairs, components, steps, _ = self._cube["ccf"].shape
        order, lag = np.argsort(self._distance, kind="stable"), self._lag
        chosen = np.unique(np.linspace(0, pairs * components - 1, TRACES).round().astype(int))
        remover, sample = LineRemover(lag, (4 / float(np.ptp(lag)), self._nyquist)), []
        for start in range(0, steps, STEPS):
            for pair, component in zip(*np.divmod(chosen, components), strict=True):
                traces = self._cube["ccf"][order[pair], component, start : start + STEPS].values
                traces = traces[usable(traces)[0]].astype(float)
                if len(traces):
                    traces -= traces.mean(axis=1, keepdims=True)
                    traces = remover(traces / traces.std(axis=1, keepdims=True)).traces
                    spectra = fft.rfft(traces * tukey(lag.size, lag.size // 20), self._size)
                    sample.append(_Sampled(spectra.astype("c8"), self._distance[order[pair]]))
            if sample:
                break
        return sample

    def band(self, purpose: str) -> Span:
        """Return the band of the correlations or, of a wide one, the octave or two that tell most.

        What a band tells is the inverse variance of dv/v in it (Weaver and others, 2011).
        """
        low, high = whole = self._whole_band(purpose)
        if high <= WIDEST * low or not any(len(one.spectra) > 1 for one in self._sample):
            return whole
        edges = np.geomspace(low, high, round(2 * np.log2(high / low)) + 1)
        told = np.array([self._told((edges[at], edges[at + 1])) for at in range(edges.size - 1)])
        if not told.any():
            return whole
        first = int((told[:-1] + told[1:]).argmax())
        last, least = first + 2, WORTH * told[first : first + 2].mean()
        padded = np.pad(told, 1)
        while last - first < 4 and max(padded[first], padded[last + 1]) > least:
            first, last = (
                (first - 1, last) if padded[first] > padded[last + 1] else (first, last + 1)
            )
        return _rounded(edges[first]), min(_rounded(edges[last]), high)

    def _whole_band(self, purpose: str) -> Span:
        """Return the band that the cube states, or else the one with 90 % of the energy."""
        if np.size(self._cube.attrs.get("band", 0)) == 2 or not self._sample:
            return defaults.default_band(self._cube, self._lag, purpose)
        each = np.array([np.abs(one.spectra.mean(axis=0)[1:]) ** 2 for one in self._sample])
        return defaults.band_of_energy(each.sum(axis=0), self._frequency[1:])

    def _told(self, band: Span) -> float:
        lapse, coherence, _ = self._repetition(band)
        first, last = defaults.default_lags(band, self._held)
        period = 1 / np.sqrt(band[0] * band[1])
        onset = np.nan_to_num(self._arrivals(band))[:, None]
        inside = (
            (lapse >= np.maximum(first, onset)) & (lapse <= last + onset) & (lapse > 2 * period)
        )
        ratio = np.minimum(coherence, MOST_COHERENCE)
        ratio = ratio / (1 - ratio)
        each = (ratio * inside) @ lapse**2 * (lapse[1] - lapse[0]) * np.ptp(band) / period**2
        return float(each.mean())

    def lags(self, band: Span, velocity: float | None) -> tuple[Span, float | None]:
        """Return the coda's lapse times (s), and the velocity (m/s) from which they count."""
        first, last = usual = defaults.default_lags(band, self._held)
        if not self._sample:
            return usual, velocity
        period, onset = 1 / np.sqrt(band[0] * band[1]), np.zeros(len(self._sample))
        distance, arrival = np.array([one.distance for one in self._sample]), self._arrivals(band)
        apart = distance != 0
        seen = apart & np.isfinite(arrival)
        if velocity:
            onset = np.nan_to_num(distance / velocity)
        elif seen.sum() > apart.sum() / 3 and arrival[seen].max() > first:
            if np.isnan(self._distance).any():
                # Without distances one window serves all pairs.
                first = min(np.quantile(arrival[seen], 0.75) + 2 * period, 0.7 * self._held[1])
                last = min(first + 45 * period, self._held[1])
            else:
                slowness = np.median(arrival[seen] / distance[seen])
                # The farthest pair keeps a coda, if only by taking in its direct wave.
                room = max(self._held[1] - first - 4 * period, period)
                velocity = _rounded(1 / min(slowness, room / self._distance.max()))
                onset = distance / velocity
                # A station's own correlations keep clear of their peak at zero lag.
                first = first if (self._distance == 0).any() else min(first, 2 * period)
        lapse, coherence, _ = self._repetition(band)
        since = lapse[(lapse >= first) & (lapse <= last)]
        each = np.array(
            [np.interp(since + t, lapse, c) for t, c in zip(onset, coherence, strict=True)]
        )
        mean = each.mean(axis=0)
        if mean.size and mean.max() > 0.2:
            faded = since[mean > FADED * mean.max()][-1]
            last = (
                last
                if faded == since[-1]
                else min(max(faded, first + FEWEST_PERIODS * period), last)
            )
        return (_rounded(first), min(_rounded(last), float(self._held[1]))), velocity

    def _arrivals(self, band: Span) -> Array:
        """Return the lapse time (s) of each trace's direct wave; NaN where none stands out."""
        lapse, _, energy = self._repetition(band)
        found = np.full(len(energy), np.nan)
        for row, (one, at) in enumerate(zip(self._sample, energy.argmax(axis=1), strict=True)):
            before = np.quantile(energy[row, : at + 1], 0.25)
            if one.distance != 0 and energy[row, at] > ARRIVAL**2 * before:
                found[row] = lapse[at]
        return found

    def _repetition(self, band: Span) -> tuple[Array, Array, Array]:
        """Return lapse times, and there (trace, lapse) the coherence and the mean's energy.

        Each step is compared with the next but one. The ground has changed little by then, and
        stacks that overlap by half share no noise.
        """
        gain = band_gain(self._frequency, band, self._nyquist).astype(np.float32)
        bins = np.flatnonzero(gain)
        points = fft.next_fast_len(2 * bins.size + 8)
        interval = self._size / (2 * self._nyquist) / points
        lag = self._lag[0] + interval * np.arange(points)
        lapse = np.arange(self._held[0], self._held[1], interval)
        coherence, energy = np.zeros((2, len(self._sample), lapse.size))

        def folded(values: Array) -> Array:
            return np.sum([np.interp(s * lapse, lag, values, 0, 0) for s in self._signs], axis=0)

        for row, one in enumerate(self._sample):
            signal = fft.ifft(one.spectra[:, bins] * gain[bins], points)
            signal /= np.linalg.norm(signal, axis=1, keepdims=True) + np.float32(1e-30)
            energy[row] = ndimage.uniform_filter1d(folded(np.abs(signal.mean(axis=0)) ** 2), 3)
            if gap := min(len(signal) - 1, 2):
                shared = (signal[gap:] * signal[:-gap].conj()).real.mean(axis=0)
                own = (np.abs(signal[gap:]) ** 2 + np.abs(signal[:-gap]) ** 2).mean(axis=0) / 2
                shared, own = ndimage.uniform_filter1d([folded(shared), folded(own)], 9)
                # Chance is taken off, which the late lags' long lever would make much of.
                chance = 1 / np.sqrt(8 * (len(signal) - gap))
                coherence[row] = np.maximum(shared / (own + 1e-30) - chance, 0)
        return lapse, coherence, energy


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
