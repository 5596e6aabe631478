"""One measurement for each row: a current coda against its reference."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from noisecloud.cube.flags import Flag, raised
from noisecloud.dsp.interpolation import band_limited
from noisecloud.dvv.alignment import ShiftFinder
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.delays import DelayLine, Delays, fit_line
from noisecloud.dvv.mwcs import Mwcs
from noisecloud.dvv.settings import DvvSettings
from noisecloud.dvv.spectral import WaveletFit
from noisecloud.dvv.stretching import Peak, Stretcher, cross_spectrum, scaled, unit
from noisecloud.dvv.uncertainty import Noise, assess
from noisecloud.dvv.warping import Warper

#: Values by the name of their variable, with rows along the first axis.
DvvEstimate = dict[str, np.ndarray]

#: By default a coherence must be this many standard deviations above chance, and above the floor.
SIGNIFICANCE, COHERENCE_FLOOR = 4.0, 0.4
#: The best peak must be exp(this) times as likely as the next, or a cycle may have been skipped.
LOG_ODDS = 4.0
#: A window whose gain is further from 1 holds the ringing of the band-pass rather than coda.
MOST_GAIN_ERROR = 0.6
#: Samples of coda that stretching works on at once; the other methods take a quarter.
BLOCK_SAMPLES = 2**18


class Comparison:
    """The method of `settings`, set up for one coda `window` (s) on the lags `lag`."""

    def __init__(
        self, lag: Array, window: tuple[float, float], settings: DvvSettings, axes: Axes
    ) -> None:
        assert settings.band is not None
        self.settings, self.axes = settings, axes
        self._gains, self._insensitive = np.array([[0.0], [1.0]]), False
        most_shift = 1 / settings.band[0] if settings.intercept else 0
        margin = window[1] * np.expm1(settings.max_dvv) + most_shift
        self.coda = coda = Coda(lag, settings.band, window, settings.sides, margin)
        self.stretcher = Stretcher(coda, settings.max_dvv)
        self._shifts = ShiftFinder(coda, self.stretcher, most_shift) if most_shift else None
        self._method: Mwcs | Warper | WaveletFit | None = None
        if settings.method == "mwcs":
            self._method = Mwcs(coda, axes)
        elif settings.method == "dtw":
            self._method = Warper(coda, axes, settings.max_strain or 0)
        elif settings.method == "wavelet":
            self._method = WaveletFit(coda, axes.frequency, settings.min_delay_coherence or 0)

    def in_blocks(self, function: Callable[[slice], DvvEstimate], rows: int) -> DvvEstimate:
        """Call `function` on a few of `rows` at a time, and join what it finds."""
        samples = self.coda.signs.size * self.coda.fine.size * (4 if self._method else 1)
        blocks = max(round(rows / max(BLOCK_SAMPLES // samples, 4)), 1)
        size = -(-rows // blocks)
        parts = [function(slice(start, start + size)) for start in range(0, rows, size)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def calibrated(self, trace: Array, scale: float) -> Self:
        """Return a copy that knows the gain on `trace` (lag,), stretched before it is filtered.

        The band-pass and the window do not stretch with the waves, so it is not 1: within 1 % on
        a plain coda, but far less where a strong direct wave rings into the window.
        """
        lag = self.coda.lag
        small, large = min(0.002, 0.1 * self.settings.max_dvv), 0.8 * self.settings.max_dvv
        changes = np.array([-large, -small, small, large])
        position = (np.outer(np.exp([*changes, 0]), lag) - lag[0]) / (lag[1] - lag[0])
        codas = self.coda.extract(band_limited(trace, position), np.ones(5, bool), scale)
        if self._method:
            found = self.measure(codas[:-1], codas[-1:])["dvv"]
        else:
            spectra = self.stretcher.transform(codas)
            found = self.stretcher.search(cross_spectrum(spectra[:-1], spectra[-1:])).dvv
        gains = found / changes
        typical = gains[1:3].mean()
        result = copy.copy(self)
        result._insensitive = abs(typical - 1) > MOST_GAIN_ERROR
        sound = np.abs(gains - typical) < 0.25 * typical
        if sound.any() and not result._insensitive:
            result._gains = np.array([found, gains])[:, sound]
        return result

    def _gain(self, dvv: Array) -> Array:
        """Return measured over true change near `dvv`."""
        return np.interp(dvv, self._gains[0], self._gains[1])

    def measure(
        self,
        current: Complex,
        reference: Complex,
        whole: Complex | None = None,
        share: Array | None = None,
    ) -> DvvEstimate:
        """Compare each row of `current` with its row of `reference`, or with the only one.

        Beside the result's variables there is `sharpness` (see `Noise`). With `whole`, the
        transform of one coda, there is also `offset`: the dvv of each reference against it.
        `share` (row,) saves a transform where reference = that coda - share × current.
        """
        coda, stretcher = self.coda, self.stretcher
        transformed = stretcher.transform(current)
        if share is None or whole is None:
            spectra = stretcher.transform(reference)
        elif not share.any():
            spectra = whole
        else:
            spectra = scaled(transformed, -share)
            spectra += whole
        cross = cross_spectrum(transformed, spectra)
        peak = stretcher.search(cross)
        shift = np.zeros_like(peak.dvv)
        if self._shifts:
            current, shift, peak = self._shifts.align(current, reference, spectra, peak)
        now = unit(coda.cut(current))
        if len(reference) == 1 and not self._method:
            model = unit(coda.stretched(reference, peak.dvv, stretcher.limit))
        else:
            model = unit(coda.delayed(reference, coda.stretch_delay(peak.dvv)))
        noise = assess(coda, now, model)
        found = {
            "dvv": peak.dvv,
            "dvv_error": noise.error,
            "coherence": peak.similarity,
            "flag": self._flags(peak, noise),
            "sharpness": noise.sharpness,
        }
        if self._method:
            found |= self._refined(now, model, noise, peak.dvv, shift, found["flag"])
        gain = self._gain(peak.dvv)
        for name in {"dvv", "dvv_error", "frequency_dvv", "frequency_dvv_error"} & found.keys():
            found[name] = (found[name].T / gain).T
        if whole is not None:
            offset = np.zeros(len(cross)) if spectra is whole else stretcher.nearest(spectra, whole)
            found["offset"] = offset / self._gain(offset)
        return found

    def similarity(self, current: Complex, reference: Complex, trials: Array) -> Array:
        """Return the correlation coefficient of each row at each dvv in `trials` (row, trial)."""
        stretcher = self.stretcher
        cross = cross_spectrum(stretcher.transform(current), stretcher.transform(reference))
        return stretcher.similarity(cross, trials * self._gain(trials))

    def _flags(self, peak: Peak, noise: Noise) -> np.ndarray:
        least = self.settings.min_coherence
        if least is None:
            least = np.maximum(np.tanh(SIGNIFICANCE * noise.chance), COHERENCE_FLOOR)
        odds = (peak.similarity**2 - peak.rival**2) / 2
        ambiguous = odds < LOG_ODDS * noise.chance**2 * (1 - peak.similarity**2)
        return (
            raised(Flag.SEARCH_EDGE, peak.edge)
            | raised(Flag.LOW_COHERENCE, ~(peak.similarity >= least))
            | raised(Flag.CYCLE_SKIP, ambiguous & ~peak.edge)
            | raised(Flag.INSENSITIVE, self._insensitive)
        )

    def _refined(
        self, now: Complex, model: Complex, noise: Noise, dvv: Array, shift: Array, flag: np.ndarray
    ) -> DvvEstimate:
        """Add what the method's delays say to the alignment by `dvv` and `shift`."""
        intercept, found = bool(self.settings.intercept), {}
        if isinstance(self._method, WaveletFit):
            each, line = self._method.lines(now, model, intercept)
            found["frequency_dvv"] = _changed(dvv[:, None], each)
            found["frequency_dvv_error"] = np.sqrt(each.slope_variance * noise.inflation[:, None])
        else:
            assert self._method is not None
            line, found = self._fitted(self._method, now, model, noise, dvv, shift)
        found["dvv"] = _changed(dvv, line)
        # Delays of incoherent coda do not pull back, so that share of the alignment's error stays.
        inherited = (1 - np.clip(noise.sharpness, 0, 1)) * noise.error
        found["dvv_error"] = np.sqrt(line.slope_variance * noise.inflation + inherited**2)
        found["flag"] = (
            found.get("flag", 0) | flag | raised(Flag.TOO_FEW_WINDOWS, np.isnan(line.slope))
        )
        if intercept:
            found["shift"] = shift + line.shift
            found["shift_error"] = np.sqrt(line.shift_variance * noise.inflation)
        return found

    def _fitted(
        self,
        method: Mwcs | Warper,
        now: Complex,
        model: Complex,
        noise: Noise,
        dvv: Array,
        shift: Array,
    ) -> tuple[DelayLine, DvvEstimate]:
        settings, signs = self.settings, self.coda.signs[:, None]
        delays: Delays = method.delays(now, model, noise)
        left = signs * delays.delay
        aligned = shift[:, None, None] - np.expm1(dvv)[:, None, None] * signs * self.axes.centres
        used = (
            (delays.weight > 0)
            & (delays.coherence >= (settings.min_delay_coherence or 0))
            & (delays.error <= (settings.max_delay_error or np.inf))
            & (np.abs(aligned + left) <= (settings.max_delay or np.inf))
        )
        line = fit_line(
            signs * delays.lapse,
            left,
            np.where(used, delays.weight, 0),
            delays.spread,
            method.correlation,
            bool(settings.intercept),
        )
        count = used.sum(axis=(1, 2))
        found = {
            "flag": raised(Flag.TOO_FEW_WINDOWS, count < settings.min_delays)
            | raised(Flag.CYCLE_SKIP, 4 * delays.skipped.sum(axis=(1, 2)) > count)
        }
        if settings.keep_delays:
            kept = {
                "delay": (aligned + left, np.nan),
                "delay_error": (delays.error, np.nan),
                "delay_coherence": (delays.coherence, np.nan),
                "delay_used": (used, False),
            }
            for name, (values, fill) in kept.items():
                found[name] = self.axes.along_lag(values, self.coda.signs, fill)
        return line, found


def _changed(dvv: Array, line: DelayLine) -> Array:
    """Return the change after `dvv` and then the delays of `line`: dt/t = 1 - exp(dvv)."""
    return dvv + np.log1p(-np.clip(line.slope, -0.5, 0.5))
