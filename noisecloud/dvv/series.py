"""The velocity change of one pair and component over time, on plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.core.times import SECOND
from noisecloud.cube.flags import Flag, raised
from noisecloud.cube.traces import usable
from noisecloud.cube.weights import Times, row_sums, shares
from noisecloud.dsp.differences import Index
from noisecloud.dsp.interpolation import band_limited
from noisecloud.dsp.regression import line_coefficients
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.coda import Array
from noisecloud.dvv.comparison import Comparison, DvvEstimate
from noisecloud.dvv.references import Stacks, moved, partners, preceding
from noisecloud.dvv.settings import DvvSettings


@dataclass(frozen=True)
class PairMeter:
    """What all pairs share. Calling it measures one of them.

    references: (reference, time), the steps of each. clock_error: (station, time) in s, or None.
    shapes: the shape and type of each variable to give. kernel: (time, time), the moving stack.
    """

    settings: DvvSettings
    time: Times
    lag: Array
    axes: Axes
    references: NDArray[np.bool_]
    clock_error: Array | None
    shapes: Mapping[str, tuple[tuple[int, ...], Any]]
    kernel: sparse.csr_array
    _latest: dict[tuple[float, float], Comparison] = field(default_factory=dict, init=False)

    def __call__(
        self, ccf: Array, windows: NDArray[np.integer], first: float, last: float, a: int, b: int
    ) -> DvvEstimate:
        """Measure `ccf` (time, lag) from lapse time `first` to `last`; a and b are clock rows."""
        settings, kernel = self.settings, self.kernel
        found = {
            name: np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype)
            for name, (shape, dtype) in self.shapes.items()
        }
        valid, scale = usable(ccf)
        valid &= windows > 0
        flag = found["flag"] = raised(Flag.NO_DATA, kernel @ valid == 0)
        shift = None
        if self.clock_error is not None and a != b:
            shift = self.clock_error[b] - self.clock_error[a]
            valid &= np.isfinite(shift)
            flag |= raised(Flag.CLOCK_UNSOLVED, (flag == 0) & (kernel @ valid == 0))
        counts = np.where(valid, windows, 0).astype(float)
        flag |= raised(Flag.NO_REFERENCE, ~self._has_reference(counts, flag == 0))
        flag |= raised(Flag.TOO_FEW_WINDOWS, not last > first)
        rows = np.flatnonzero(flag == 0)
        if not rows.size:
            return found

        references = self.references[self.references @ counts > 0]
        steps = np.flatnonzero(references[0] & valid)
        comparison = self._set_up((first, last)).calibrated(self._typical(ccf, steps, shift), scale)
        stacks = Stacks(comparison, comparison.coda.extract(ccf, valid, scale, shift), counts)
        weights = shares(kernel if rows.size == flag.size else kernel[rows], counts)
        measured = self._measure(stacks, weights, references, rows)
        for name in measured.keys() & found.keys():
            found[name][rows] = measured[name]
        held = row_sums(weights, counts[weights.indices])
        flag[rows] |= raised(Flag.TOO_FEW_WINDOWS, held < settings.min_windows)
        if settings.detrend:
            self._detrend(found)
        return found

    def _set_up(self, window: tuple[float, float]) -> Comparison:
        """Return the comparison for `window`; consecutive traces with one window share it."""
        comparison = self._latest.get(window)
        if comparison is None:
            comparison = Comparison(self.lag, window, self.settings, self.axes)
            self._latest.clear()
            self._latest[window] = comparison
        return comparison

    def __getstate__(self) -> dict[str, Any]:
        """Leave the set-up behind, so that the pickle does not depend on what has run."""
        return self.__dict__ | {"_latest": {}}

    def _typical(self, ccf: Array, steps: Index, shift: Array | None) -> Array:
        """Return the mean of `steps`; with clock errors, of those near the median, corrected."""
        if shift is None:
            return _mean(ccf, steps)
        interval, median = self.lag[1] - self.lag[0], np.sort(shift[steps])[steps.size // 2]
        mean = _mean(ccf, steps[np.abs(shift[steps] - median) < interval / 2])
        return band_limited(mean, np.arange(mean.size) + median / interval)

    def _has_reference(self, counts: Array, held: NDArray[np.bool_]) -> Any:
        if self.settings.reference == "sliding":
            return preceding(self.time, self.settings) @ counts > 0
        if self.settings.reference == "none":
            links = partners(self.time, self.settings)
            return links @ held + links.T @ held > 0
        return (self.references @ counts).any()

    def _measure(
        self, stacks: Stacks, weights: sparse.csr_array, references: NDArray[np.bool_], rows: Index
    ) -> DvvEstimate:
        if self.settings.reference == "sliding":
            sliding = shares(preceding(self.time, self.settings), stacks.counts)
            return stacks.against_each(weights, sliding[rows])
        if self.settings.reference == "none":
            time = self.time[rows]
            later, earlier = partners(time, self.settings).nonzero()
            position = (time - time[0]) / SECOND
            return stacks.against_others(stacks.stacked(weights), later, earlier, position)
        if len(references) > 1:
            return stacks.against_several(weights, references, self.time, rows)
        return stacks.against_one(weights, stacks.weight_of(references[0]))

    def _detrend(self, found: DvvEstimate) -> None:
        """Take out the least-squares line through the values that are not flagged."""
        good = found["flag"] == 0
        seconds = (self.time - self.time[0]) / SECOND
        slope, level = np.array(line_coefficients(seconds, good * 1.0, True)) @ np.where(
            good, found["dvv"], 0
        )
        found["dvv_trend"] = slope
        if np.isnan(slope):
            found["flag"] |= raised(Flag.TOO_FEW_WINDOWS, good)
        else:
            moved(found, -(level + slope * seconds), self.axes.window_lag)


def _mean(ccf: Array, steps: Index) -> Array:
    """Return the mean of some `steps` of `ccf`, without a copy where they are consecutive."""
    consecutive = steps[-1] - steps[0] + 1 == steps.size
    traces = ccf[steps[0] : steps[-1] + 1] if consecutive else ccf[steps]
    return np.full(steps.size, 1 / steps.size, np.result_type(ccf.dtype, np.float32)) @ traces
