"""One measurement for each row: a current coda against its reference."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from noisecloud.cube.flags import Flag, Remedy, raised
from noisecloud.dsp.interpolation import band_limited
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.conditioning import Conditioner
from noisecloud.dvv.delays import DelayLine, Delays, fit_line
from noisecloud.dvv.departures import DOUBT_ERRORS, belief
from noisecloud.dvv.fitting import Fit, Fitter
from noisecloud.dvv.mwcs import Mwcs
from noisecloud.dvv.settings import DvvSettings
from noisecloud.dvv.spectral import WaveletFit
from noisecloud.dvv.stretching import Stretcher, cross_spectrum, scaled
from noisecloud.dvv.uncertainty import Noise
from noisecloud.dvv.warping import Warper

#: Values by the name of their variable, with rows along the first axis.
DvvEstimate = dict[str, np.ndarray]

#: Halves that are so many errors and radians apart, and by more than dvv itself, are flagged.
DISAGREEMENT, DISAGREEING_PHASE = 4.0, 0.2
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
        self._trust: Array | float = 1.0
        most_shift = 1 / settings.band[0] if settings.fits_shift(len(axes.signs)) else 0
        margin = window[1] * np.expm1(settings.max_dvv) + most_shift
        self.coda = coda = Coda(lag, settings.band, window, settings.sides, margin)
        self.stretcher = Stretcher(coda, settings.max_dvv)
        self._fitter = Fitter(coda, self.stretcher, settings, most_shift)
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

    def calibrated(self, trace: Array, conditioner: Conditioner) -> Self:
        """Return a copy that knows the gain on `trace` (lag,), stretched before it is filtered.

        The band-pass and the window do not stretch with the waves, so it is not 1: within 1 % on
        a plain coda, but far less where a strong direct wave rings into the window.
        """
        lag = self.coda.lag
        small, large = min(0.002, 0.1 * self.settings.max_dvv), 0.8 * self.settings.max_dvv
        changes = np.array([-large, -small, small, large])
        position = (np.outer(np.exp([*changes, 0]), lag) - lag[0]) / (lag[1] - lag[0])
        traces = band_limited(trace, position)
        traces = conditioner.cleaned(traces)[0] if conditioner.lines else traces
        codas = replace(conditioner, spectrum=None).filtered(traces)
        if self._method:
            found = self.measure(codas[:-1], codas[-1:])["dvv"]
        else:
            spectra = self.stretcher.transform(codas)
            found = self.stretcher.search(cross_spectrum(spectra[:-1], spectra[-1:])).dvv
        gains = found / changes
        typical = gains[1:3].mean()
        result = copy.copy(self)
        if conditioner.weight is not None and isinstance(self._method, Mwcs):
            # Its weights do not follow the amplitude, so they need those of the lags.
            near = np.abs(self.coda.fine[:, None] - self.axes.centres) <= self.axes.length / 4
            result._trust = conditioner.weight**2 @ near / np.maximum(near.sum(axis=0), 1)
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
        common: Complex | None = None,
    ) -> DvvEstimate:
        """Compare each row of `current` with its row of `reference`, or with the only one.

        Beside the result's variables there are `sharpness` (see `Noise`) and `leak`, the dvv for
        each second of a shift that is not fitted. With `whole`, the
        transform of one coda, there is also `offset`: the dvv of each reference against it.
        `share` (row,) saves a transform where reference = that coda - share × current.
        `common` is one coda that is near enough to all references for a first search.
        """
        stretcher = self.stretcher
        transformed = stretcher.transform(current)
        if share is None or whole is None:
            spectra = stretcher.transform(reference)
        elif not share.any():
            spectra = whole
        else:
            spectra = scaled(transformed, -share)
            spectra += whole
        fit = self._fitter.fit(current, reference, transformed, spectra, common)
        peak, found = fit.peak, self._found(fit)
        if self._method:
            refined = self._refined(fit.now, fit.model, fit.noise, peak.dvv, fit.moved, fit.flag)
            # Stretching scatters least, so what another method adds to it is error too.
            least = np.hypot(found["dvv_error"], refined["dvv"] - found["dvv"])
            found |= refined | {"dvv_error": np.maximum(refined["dvv_error"], least)}
        found["flag"] |= raised(Flag.INSENSITIVE, self._insensitive)
        if self.settings.compare_halves:
            self._doubt(found, fit)
        gain = self._gain(peak.dvv)
        for name in {"dvv", "dvv_error", "frequency_dvv", "frequency_dvv_error"} & found.keys():
            found[name] = (found[name].T / gain).T
        if self.settings.correction_errors:
            # The gain is found on a trace that the correlation's own band-pass has made ring.
            found["dvv_error"] = np.hypot(found["dvv_error"], (1 - gain) / 2 * found["dvv"])
        if whole is not None:
            offset = np.zeros(len(gain)) if spectra is whole else stretcher.nearest(spectra, whole)
            found["offset"] = offset / self._gain(offset)
        return found

    def similarity(self, current: Complex, reference: Complex, trials: Array) -> Array:
        """Return the correlation coefficient of each row at each dvv in `trials` (row, trial)."""
        stretcher = self.stretcher
        cross = cross_spectrum(stretcher.transform(current), stretcher.transform(reference))
        return stretcher.similarity(cross, trials * self._gain(trials))

    def stretch(self, current: Complex, reference: Complex) -> DvvEstimate:
        """Compare by stretching alone, with no gain, and also give each row's `sign`."""
        fit = self._fitter.fit(
            current, reference, *map(self.stretcher.transform, (current, reference))
        )
        return self._found(fit) | {"sign": fit.sign}

    def _found(self, fit: Fit) -> DvvEstimate:
        """Return what stretching finds. The last small part of the shift is taken out linearly."""
        leak = fit.noise.departures.leak / self.coda.lapse[-1]
        # Without noise, the rounding of float32 alone would pass for a shift.
        beyond_rounding = np.abs(fit.shift) * self.coda.carrier > 1e-5
        return {
            "dvv": fit.peak.dvv + leak * (fit.shift - fit.moved),
            "dvv_error": np.sqrt(fit.noise.error**2 + fit.belief * (leak * fit.shift_error) ** 2),
            "shift": fit.shift,
            "shift_error": fit.shift_error,
            "coherence": fit.peak.similarity,
            "flag": fit.flag,
            "remedy": raised(Remedy.SHIFT_FITTED, (fit.belief > 0) & beyond_rounding)
            | raised(Remedy.POLARITY_REVERSED, fit.sign < 0),
            "sharpness": fit.noise.sharpness,
            "leak": leak * np.sqrt(1 - fit.belief),
        }

    def _doubt(self, found: DvvEstimate, fit: Fit) -> None:
        """Widen the error by what the halves disagree on, and flag what they contradict."""
        apart, errors = fit.noise.departures.halves(fit.belief)
        doubt = np.linalg.norm(apart * belief(errors, DOUBT_ERRORS), axis=1)
        found["remedy"] |= raised(Remedy.ERROR_WIDENED, doubt > found["dvv_error"] / 2)
        found["dvv_error"] = np.hypot(found["dvv_error"], doubt)
        radians = 2 * np.pi * self.coda.carrier * np.mean(self.coda.window)
        large = apart > np.maximum(np.abs(found["dvv"]) / 2, DISAGREEING_PHASE / radians)[:, None]
        found["flag"] |= raised(Flag.HALVES_DISAGREE, (large & (errors > DISAGREEMENT)).any(axis=1))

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
            np.where(used, delays.weight * self._trust, 0),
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
