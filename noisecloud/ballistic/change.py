"""The relative change of each mode's phase velocity, from its delays over distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.cycles import unwrap
from noisecloud.ballistic.delays import DelayMeter
from noisecloud.ballistic.flags import ChangeFlag
from noisecloud.ballistic.picking import FEWEST_BINS
from noisecloud.ballistic.sampling import LagSampling, in_band
from noisecloud.ballistic.sections import Pairs, Sums, stacked
from noisecloud.ballistic.settings import BallisticSettings, ModeSettings
from noisecloud.ballistic.sharpening import Sharpening
from noisecloud.core.plan import Times
from noisecloud.cube.flags import raised
from noisecloud.dsp.fk import Bins, Wavefield, Waves, keep_mode, noise_gain
from noisecloud.dsp.regression import line_coefficients

Array = NDArray[np.float64]

WAVELENGTHS = (3.0, 7.0)
# Fewer bins than this cannot tell a constant delay from their own scatter.
_INTERCEPT_BINS = 8


@dataclass(frozen=True)
class ModeMonitor:
    """What the reference fixes about one mode's measurement.

    rows: the mode's frequencies among those of the result.
    waves: what the FK filter fits, or None for no filter.
    error_gain: (frequency,), the factor by which that filter raises the errors.
    wavenumber: (frequency,), the one whose relative change a wavelet measures, in rad/m.
    span: (2, frequency), the nearest and farthest distance of the regression, in m.
    """

    meter: DelayMeter
    rows: NDArray[np.bool_]
    waves: Waves | None
    error_gain: Array
    wavefield: Wavefield
    wavenumber: Array
    sharpening: Sharpening
    span: Array
    intercept: bool | None

    @classmethod
    def of(
        cls,
        sampling: LagSampling,
        mode: ModeSettings,
        settings: BallisticSettings,
        frequency: Array,
        spectrum: Array,
        bins: Bins,
        velocity: Array,
        waves: Waves | None,
    ) -> Self:
        """Prepare from the reference `spectrum` (frequency, bin) and the phase `velocity` (m/s).

        Both are given at the frequencies of `sampling`; `frequency` holds those of the result.
        """
        columns, rows = sampling.columns(mode), in_band(mode, frequency)
        spectral, frequency = sampling.frequency[columns], frequency[rows]
        k = 2 * np.pi * spectral / velocity[columns]
        waves = waves if settings.fk_filter else None
        alone = keep_mode(spectrum[columns], bins, waves) if waves else spectrum[columns]
        alone = np.where(np.isnan(k), 0, alone.T)
        distance, weight = bins.distance, bins.windows * bins.distance**2
        meter = DelayMeter(sampling, mode, frequency, settings.omega0, settings.min_coherence)
        meter = meter.whitening(alone, distance, weight)

        span = np.outer(
            settings.wavelengths or WAVELENGTHS, 2 * np.pi / np.interp(frequency, spectral, k)
        )
        if settings.wavelengths is None:
            enough = np.searchsorted(distance, span[0]) + FEWEST_BINS
            span[1] = np.maximum(span[1], np.append(distance, np.inf).take(enough, mode="clip"))
        inside = _within(distance, span)
        used = inside.any(axis=1)
        response = meter.response(alone[used], distance[used], (weight[:, None] * inside)[used])
        response *= np.isfinite(k)
        trust = np.maximum(response.sum(axis=1), 0)
        shares = response * np.nan_to_num(k) / np.where(trust > 0, trust, np.nan)[:, None]
        seen = shares.sum(axis=1)
        means = np.nan_to_num(shares / seen[:, None])
        gain = np.ones(frequency.size)
        if waves:
            nearest = np.abs(spectral[:, None] - frequency).argmin(axis=1)
            gain = np.maximum(means @ noise_gain(bins, waves, inside.T[nearest]), 1)
        sharpening = Sharpening(frequency, spectral, settings.omega0, means, trust / gain)
        fixed = (bins.wavefield, seen, sharpening, span, settings.intercept)
        return cls(meter, rows, waves, np.sqrt(gain), *fixed)

    def section(self, spectra: Array, distance: Array, windows: Array) -> tuple[Array, ...]:
        """Measure one section: `spectra` (2, bin, frequency) of its reference and its own.

        Returns ln(C / C_ref) by equation 9 of Mordret and others (2020), its error and whether
        its cycles are in doubt (frequency,), and the delay in s (bin, frequency) of the bins in
        the regression.
        """
        spectra = spectra[..., self.meter.sampling.columns(self.meter.mode)]
        if self.waves:
            bins = Bins(distance, windows, self.wavefield)
            spectra = np.array([keep_mode(each.T, bins, self.waves).T for each in spectra])
        inside = _within(distance, self.span)
        used = inside.any(axis=1)
        found = np.full((3, *inside.shape), np.nan)
        found[:, used] = self.meter.measure(spectra[:, used], distance[used])
        phase, signal, _ = np.where(inside, found, np.nan)
        noise = np.ma.median(np.ma.masked_invalid(windows * found[2].T), axis=1).filled(np.nan)
        weight = windows * signal.T
        phase, doubtful = unwrap(phase.T, np.outer(self.wavenumber, distance), weight)
        slope, error = _slope(distance, phase, weight, noise, self.intercept)
        measured = self._relative(slope[None], error[None] * self.error_gain, doubtful[None])
        return *(one[0] for one in measured), phase.T / (2 * np.pi * self.meter.frequency)

    def pairs(self, spectra: Array, distance: Array) -> tuple[Array, ...]:
        """Return the change, error and doubt (pair, frequency) of each pair alone: equation 15."""
        spectra = spectra[..., self.meter.sampling.columns(self.meter.mode)]
        phase, signal, noise = self.meter.measure(spectra, distance)
        length = np.where(distance[:, None] >= self.span[0], distance[:, None], np.nan)
        error = np.sqrt(noise / np.where(np.isnan(phase), np.nan, signal))
        doubtful = np.zeros(phase.shape, bool)
        for row, path in enumerate((length * self.wavenumber)[..., None]):
            whole, doubtful[row] = unwrap(phase[row, :, None], path, np.ones(path.shape))
            phase[row] = whole[:, 0]
        return self._relative(phase / length, error / length, doubtful)

    def _relative(
        self, slope: Array, error: Array, doubtful: NDArray[np.bool_]
    ) -> tuple[Array, ...]:
        """Turn a change of wavenumber (rad/m) into one of the logarithm of phase velocity.

        A doubtful value stays as it was measured, and does not sharpen its neighbours.
        """
        changed = np.where(self.wavenumber + slope > 0, self.wavenumber + slope, np.nan)
        change, error = np.log(self.wavenumber / changed), error / changed
        sharp, spread = self.sharpening.apply(np.where(doubtful, np.nan, change), error)
        # The windows and filters are the reference's, which errs in the second order.
        spread = np.hypot(spread, sharp**2 / 2)
        doubt = doubtful.astype(np.float64)
        return np.where(doubtful, change, sharp), np.where(doubtful, error, spread), doubt


class Monitoring(NamedTuple):
    """All that the jobs need of the reference, and whether that contradicts the `model`."""

    pairs: Pairs
    monitors: Sequence[ModeMonitor]
    wrong_model: bool


def measure_sections(
    steps: Times, monitoring: Monitoring, stack: float | None, parts: Sequence[Sums]
) -> dict[str, Array]:
    """Measure the stacks of `stack` s that end with `steps`, from sums over bins."""
    monitors, (time, own) = monitoring.monitors, parts[-1]
    # The change, its error, the doubt and each bin's delay.
    result = np.full((steps.size, len(monitors), monitors[0].rows.size, 3 + own.shape[1]), np.nan)
    for step, packed in enumerate(stacked(steps, stack, parts)):
        held, spectra, distance, windows = unpack(packed)
        for index, monitor in enumerate(monitors):
            if held.size >= (FEWEST_BINS if monitor.waves else 1):
                where = np.ix_(monitor.rows, np.r_[:3, 3 + held])
                result[step, index][where] = np.vstack(
                    monitor.section(spectra, distance, windows)
                ).T
    return {
        "phase_change": result[..., 0],
        "phase_change_error": result[..., 1],
        "flag": _flag(result),
        "delay": result[..., 3:].astype(np.float32),
        "step_windows": own[np.searchsorted(time, steps), :, -1].sum(axis=1),
    }


def measure_pairs(
    steps: Times, monitoring: Monitoring, stack: float | None, sums: Sums
) -> dict[str, Array]:
    """Measure each pair's stacks of `stack` s that end with `steps`."""
    monitors, stacks = monitoring.monitors, stacked(steps, stack, [sums])
    result = np.full((*stacks.shape[:2], len(monitors), monitors[0].rows.size, 3), np.nan)
    for step, packed in enumerate(stacks):
        held, spectra, distance, _ = unpack(packed)
        for index, monitor in enumerate(monitors):
            found = np.stack(monitor.pairs(spectra, distance), axis=-1)
            result[step, :, index][np.ix_(held, monitor.rows)] = found
    return {
        "pair_change": result[..., 0],
        "pair_change_error": result[..., 1],
        "pair_flag": _flag(result),
    }


def _flag(result: Array) -> NDArray[np.int16]:
    """Return the flag of a `result` that has the change, its error and the doubt last."""
    absent = np.isnan(result[..., 0])
    return raised(ChangeFlag.NO_DATA, absent) | raised(ChangeFlag.CYCLE_SKIP, result[..., 2] > 0)


def unpack(packed: Array) -> tuple[NDArray[np.intp], Array, Array, Array]:
    """Return the rows that hold data, and their two spectra, distance and windows."""
    held = np.flatnonzero(packed[:, -1] > 0)
    windows = packed[held, -1].astype(float)
    means = packed[held, :-1] / windows[:, None]
    return held, np.stack(np.split(means[:, :-1], 2, axis=1)), means[:, -1], windows


def _within(distance: Array, span: Array) -> NDArray[np.bool_]:
    return (distance[:, None] >= span[0]) & (distance[:, None] <= span[1])


def _slope(
    distance: Array, phase: Array, weight: Array, noise: Array, intercept: bool | None
) -> tuple[Array, Array]:
    """Return the slope of `phase` (frequency, bin) over distance, and its standard error.

    A phase has the variance `noise` / `weight`, or more if the phases scatter more.
    """
    weight, phase = np.nan_to_num(weight * np.isfinite(phase)), np.nan_to_num(phase)
    count = np.count_nonzero(weight, axis=1)

    def fit(free: bool) -> tuple[Array, Array]:
        gains = np.array(line_coefficients(distance, weight, free))
        line = np.sum(gains * phase, axis=-1)
        residual = phase - line[0, :, None] * distance - line[1, :, None]
        spare = np.where(count > 1 + free, count - 1 - free, np.nan)
        level = np.fmax(noise, np.sum(weight * residual**2, axis=1) / spare)
        return line, np.sqrt(level * np.sum(gains**2 / np.where(weight > 0, weight, 1), axis=-1))

    (tied, tied_error), (line, error) = fit(False), fit(True)
    needed = (np.abs(line[1]) > 4 * error[1]) & (count >= _INTERCEPT_BINS)
    free = needed if intercept is None else intercept
    return np.where(free, line[0], tied[0]), np.where(free, error[0], tied_error[0])
