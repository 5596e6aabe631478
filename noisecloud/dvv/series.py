"""The velocity change of one pair and component over time, on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.core.times import SECOND
from noisecloud.cube.flags import Flag, Remedy, raised
from noisecloud.cube.traces import Shapes, usable
from noisecloud.cube.weights import Times, moving_kernel, row_sums, shares, stack_reach
from noisecloud.dsp.differences import Index
from noisecloud.dsp.interpolation import band_limited
from noisecloud.dsp.lines import LineRemover
from noisecloud.dsp.regression import line_coefficients
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.coda import Array
from noisecloud.dvv.comparison import Comparison, DvvEstimate
from noisecloud.dvv.conditioning import Conditioner, even_mean
from noisecloud.dvv.references import partners, preceding
from noisecloud.dvv.registration import Moves, register
from noisecloud.dvv.settings import DvvSettings
from noisecloud.dvv.stacks import Reference, Stacks, moved
from noisecloud.stations.changes import SensorPhase

#: Stacks of the reference period from which the noise of a window is estimated.
_SAMPLED_STACKS = 24


@dataclass(frozen=True)
class Series:
    """One pair and component: `ccf` (time, lag), and the number of `windows` in each step.

    coda: its first and last lapse time in s; NaN where none fits.
    shift, shift_error: (time,), the clock error in s at b less that at a, where it is known, and
        one standard deviation of it.
    sensors: the phases of those that were changed, each with -1 at a or +1 at b.
    """

    time: Times
    ccf: Array
    windows: NDArray[np.integer]
    coda: tuple[float, float]
    shift: Array | None = None
    shift_error: Array | None = None
    sensors: tuple[tuple[int, SensorPhase], ...] = ()

    def since(self, start: int) -> "Series":
        """Return the steps from the one at `start` on."""
        held = (item for item in vars(self).items() if isinstance(item[1], np.ndarray))
        later: dict[str, Any] = {key: value[start:] for key, value in held}
        return replace(self, **later)

    def phase(self, steps: Index, frequency: Array) -> Array | None:
        """Return the phase (step, frequency) that undoes the clocks' errors and new sensors."""
        turns = [-sign * sensor.at(self.time[steps], frequency) for sign, sensor in self.sensors]
        if self.shift is not None:
            turns.append(2 * np.pi * np.outer(self.shift[steps], frequency))
        return np.sum(turns, axis=0) if turns else None


@dataclass(frozen=True)
class Baseline:
    """All that is learnt of one pair and component from its reference period.

    conditioner: knows its lines, spectrum and noise. comparison: calibrated on its traces.
    """

    conditioner: Conditioner
    comparison: Comparison
    references: list[Reference]


@dataclass(frozen=True)
class PairMeter:
    """What all pairs share: the settings, the lags (s), and the length of a `step` (ns).

    Its methods take `periods` (reference, time), the steps of each reference, and `shapes`, the
    shape and type of each variable to give.
    """

    settings: DvvSettings
    lag: Array
    axes: Axes
    step: int
    _latest: dict[Any, Any] = field(default_factory=dict, init=False)

    def measure_whole(
        self, shapes: Shapes, periods: NDArray[np.bool_], series: Series
    ) -> DvvEstimate:
        """Measure all steps of a series, with a reference of any kind."""
        kernel = self._kernel(series.time)
        counts, scale, flag = self._screen(series, kernel)
        flag |= raised(Flag.NO_REFERENCE, ~self._has_reference(series.time, periods, counts, flag))
        rows = np.flatnonzero(flag == 0)
        if not rows.size:
            return _filled(shapes, flag, rows, {})
        periods = periods[periods @ counts > 0]
        conditioner, stacks, moves, lines = self._prepared(series, periods, counts, scale)
        weights = shares(kernel if rows.size == flag.size else kernel[rows], counts)
        measured = self._measure(stacks, weights, periods, moves, rows)
        self._finish(measured, series, conditioner, weights, counts, lines)
        found = _filled(shapes, flag, rows, measured) | _lines(lines)
        if self.settings.detrend:
            self._detrend(series.time, found)
        return found

    def learn(self, periods: NDArray[np.bool_], series: Series) -> Baseline | None:
        """Return what a fixed reference is, from its steps alone; None where it has no data."""
        kernel = self._kernel(series.time)
        counts, scale, flag = self._screen(series, kernel)
        if not (flag == 0).any():
            return None
        periods = periods[periods @ counts > 0]
        conditioner, stacks, moves, _ = self._prepared(series, periods, counts, scale)
        references = []
        for reference in stacks.references(periods, moves):
            own = np.searchsorted(series.time, reference.time)
            sample = shares(kernel[own[:: -(-own.size // _SAMPLED_STACKS)]], counts)
            references.append(replace(reference, noise=stacks.against(sample, reference)[1]))
        return Baseline(conditioner, stacks.comparison, references)

    def measure_steps(
        self, shapes: Shapes, steps: Times, baseline: Baseline | None, series: Series
    ) -> DvvEstimate:
        """Measure some `steps` against a fixed reference. `series` holds all that they stack."""
        series = self._within_reach(series, steps)
        kernel = self._kernel(series.time, steps)
        counts, _, flag = self._screen(series, kernel)
        flag |= raised(Flag.NO_REFERENCE, baseline is None)
        rows = np.flatnonzero(flag == 0)
        if baseline is None or not rows.size:
            return _filled(shapes, flag, rows, {})
        codas, lines = baseline.conditioner.codas(series.ccf, counts > 0, series.phase)
        stacks = Stacks(baseline.comparison, series.time, codas, counts)
        weights = shares(kernel if rows.size == flag.size else kernel[rows], counts)
        measured = stacks.against_nearest(weights, steps[rows], baseline.references)
        self._finish(measured, series, baseline.conditioner, weights, counts, lines)
        own = lines[np.searchsorted(series.time, steps)]
        return _filled(shapes, flag, rows, measured) | _lines(own)

    def _within_reach(self, series: Series, steps: Times) -> Series:
        """Leave out the steps before all that `steps` stack, which a new day need not filter."""
        before = stack_reach(self.settings.stack, centred=self.settings.stack_align == "centred")[0]
        return series.since(int(np.searchsorted(series.time, steps[0] - before)))

    def _kernel(self, time: Times, steps: Times | None = None) -> sparse.csr_array:
        """Return (steps, time), the weights of the moving stacks; all pairs of a job share them."""
        settings, steps = self.settings, time if steps is None else steps

        def make() -> sparse.csr_array:
            centred, hann = settings.stack_align == "centred", settings.stack_shape == "hann"
            kernel = moving_kernel(time, settings.stack, centred=centred, hann=hann, step=self.step)
            return kernel[np.searchsorted(time, steps)]

        return self._shared("kernel", (time.tobytes(), steps.tobytes()), make)

    def _screen(
        self, series: Series, kernel: sparse.csr_array
    ) -> tuple[Array, float, NDArray[np.int16]]:
        """Return each step's usable windows, the traces' typical size, and each stack's flag."""
        valid, scale = usable(series.ccf)
        valid &= series.windows > 0
        flag = raised(Flag.NO_DATA, kernel @ valid == 0)
        if series.shift is not None:
            valid &= np.isfinite(series.shift)
            flag |= raised(Flag.CLOCK_UNSOLVED, (flag == 0) & (kernel @ valid == 0))
        flag |= raised(Flag.TOO_FEW_WINDOWS, not series.coda[1] > series.coda[0])
        return np.where(valid, series.windows, 0).astype(float), scale, flag

    def _prepared(
        self, series: Series, periods: NDArray[np.bool_], counts: Array, scale: float
    ) -> tuple[Conditioner, Stacks, list[Moves | None], Array]:
        """Learn from the references how to treat the traces, and treat them all so.

        Also return the moves of each reference's steps, and the lines (time, line) in Hz.
        """
        settings, remover = self.settings, None
        make = partial(Comparison, self.lag, series.coda, settings, self.axes)
        comparison = self._shared("comparison", series.coda, make)
        if settings.remove_lines:
            remover = self._shared("lines", 0, partial(LineRemover, self.lag, comparison.coda.band))
        steps = [np.flatnonzero(period & (counts > 0)) for period in periods]
        every = np.unique(np.concatenate(steps))
        conditioner = Conditioner(comparison.coda, scale, remover).with_lines_of(series.ccf, every)
        if settings.match_spectra:
            conditioner = conditioner.with_spectrum_of(series.ccf, every)
        for last in (False, False, False, True):
            codas, lines = conditioner.codas(series.ccf, counts > 0, series.phase)
            registered = [register(comparison, codas, each, counts) for each in steps]
            first = registered[0]
            if last or (wiser := conditioner.with_lines_among(first.runs)) is conditioner:
                break
            conditioner = wiser
        if settings.weigh_lags:
            conditioner = conditioner.with_weights_of(first.runs, first.share)
        typical = conditioner.cleaned(self._typical(series.ccf, first.alike, series.shift)[None])
        removed = tuple(typical[1][np.isfinite(typical[1])])
        comparison = comparison.calibrated(typical[0][0], replace(conditioner, lines=removed))
        stacks = Stacks(comparison, series.time, conditioner.weighed(codas), counts)
        return conditioner, stacks, [each.moves for each in registered], lines

    def _finish(
        self,
        found: DvvEstimate,
        series: Series,
        conditioner: Conditioner,
        weights: sparse.csr_array,
        counts: Array,
        lines: Array,
    ) -> None:
        """Add to `found` what follows from the steps that its stacks hold, by `weights`."""
        held = row_sums(weights, counts[weights.indices])
        found["flag"] |= raised(Flag.TOO_FEW_WINDOWS, held < self.settings.min_windows)
        found["remedy"] |= raised(Remedy.LINES_REMOVED, weights @ np.isfinite(lines[:, 0]) > 0)
        found["remedy"] |= raised(Remedy.LAGS_WEIGHED, conditioner.weight is not None)
        for _, sensor in series.sensors:
            changed = weights @ (series.time >= sensor.since[0]) > 0
            found["remedy"] |= raised(Remedy.SENSOR_CORRECTED, changed)
        if series.shift_error is not None and self.settings.correction_errors:
            # The steps of a stack may share their clock's error, so it does not average out.
            error = found["leak"] * (weights @ np.nan_to_num(series.shift_error))
            found["dvv_error"] = np.hypot(found["dvv_error"], error)

    def _shared(self, name: str, key: Any, make: Callable[[], Any]) -> Any:
        """Return what `make` gives; consecutive traces with the same `key` share it."""
        latest = self._latest.get(name)
        if latest is None or latest[0] != key:
            latest = self._latest[name] = key, make()
        return latest[1]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the set-up behind, so that the pickle does not depend on what has run."""
        return self.__dict__ | {"_latest": {}}

    def _typical(self, ccf: Array, steps: Index, shift: Array | None) -> Array:
        """Return the mean of `steps`; with clock errors, of those near the median, corrected."""
        if shift is None:
            return even_mean(ccf, steps)
        interval, median = self.lag[1] - self.lag[0], np.sort(shift[steps])[steps.size // 2]
        mean = even_mean(ccf, steps[np.abs(shift[steps] - median) < interval / 2])
        return band_limited(mean, np.arange(mean.size) + median / interval)

    def _has_reference(
        self, time: Times, periods: NDArray[np.bool_], counts: Array, flag: NDArray[np.int16]
    ) -> Any:
        if self.settings.reference == "sliding":
            return preceding(time, self.settings) @ counts > 0
        if self.settings.reference == "none":
            links, held = partners(time, self.settings), flag & ~Flag.TOO_FEW_WINDOWS == 0
            return links @ held + links.T @ held > 0
        return (periods @ counts).any()

    def _measure(
        self,
        stacks: Stacks,
        weights: sparse.csr_array,
        periods: NDArray[np.bool_],
        moves: list[Moves | None],
        rows: Index,
    ) -> DvvEstimate:
        time = stacks.time[rows]
        if self.settings.reference == "sliding":
            sliding = shares(preceding(stacks.time, self.settings), stacks.counts)
            return stacks.against_each(weights, sliding[rows])
        if self.settings.reference == "none":
            later, earlier = partners(time, self.settings).nonzero()
            position = (time - time[0]) / SECOND
            return stacks.against_others(stacks.stacked(weights), later, earlier, position)
        return stacks.against_nearest(weights, time, stacks.references(periods, moves))

    def _detrend(self, time: Times, found: DvvEstimate) -> None:
        """Take out the least-squares line through the values that are not flagged."""
        good = found["flag"] == 0
        seconds = (time - time[0]) / SECOND
        slope, level = np.array(line_coefficients(seconds, good * 1.0, True)) @ np.where(
            good, found["dvv"], 0
        )
        found["dvv_trend"] = slope
        if np.isnan(slope):
            found["flag"] |= raised(Flag.TOO_FEW_WINDOWS, good)
        else:
            moved(found, -(level + slope * seconds), self.axes.window_lag)


def _filled(
    shapes: Shapes, flag: NDArray[np.int16], rows: Index, measured: DvvEstimate
) -> DvvEstimate:
    """Return each variable: as `measured` at `rows`, and elsewhere empty but for its `flag`."""
    found = {
        name: np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype)
        for name, (shape, dtype) in shapes.items()
    } | {"flag": flag}
    for name in measured.keys() & found.keys():
        found[name][rows] = measured[name]
    return found


def _lines(lines: Array) -> DvvEstimate:
    return {"line_count": np.isfinite(lines).sum(axis=1), "line_frequency": lines[:, 0]}
