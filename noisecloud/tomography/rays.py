"""Straight rays between stations, and the map that their velocities give at one frequency.

A pair's slowness is the mean of the map's slowness along its ray (Barmin, Ritzwoller and Levshin
2001). With c₀ the median of the pairs' velocities, the data are c₀ / c - 1, and so is the model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.dsp.least_squares import FitFlag, LeastSquares
from noisecloud.maps.grid import Array, MapGrid
from noisecloud.maps.network import PairNetwork

#: A path is an outlier if the others predict it worse than so many standard deviations.
OUTLIER = 4.0
# Real waves are not rays: this share of the scatter between the pairs is added to their errors.
_RAY_ERROR = 0.2
# The share of the prior's variance for the difference between the map's mean and c₀.
_UNIFORM_SHARE = 0.2
# Fewer paths than this say little of how much the ground varies, so 5 % is allowed for.
_FEW_PATHS, _CAUTIOUS_STD = 10, 0.05
# The relative error of a velocity where no pair has one, and the least that any is given.
_UNKNOWN_ERROR, _LEAST_ERROR = 0.01, 1e-4
# Beyond this share, waves no longer follow straight rays.
_LARGEST_STD = 0.3
_ROUNDS = 5


@dataclass(frozen=True)
class RayNetwork(PairNetwork):
    """Pairs that each measure along the straight line between their stations."""

    wave = "ray"

    @property
    def reached(self) -> NDArray[np.bool_]:
        """Whether each pair's stations are apart."""
        return self.places[self.a] != self.places[self.b]

    @property
    def reach(self) -> float:
        """No ray leaves the stations, so this only says which of them stand side by side."""
        return float(np.abs(self.places[self.a] - self.places[self.b]).max()) / 100

    @property
    def farthest(self) -> float:
        """Half of the longest ray."""
        return 50 * self.reach

    def problem(self, grid: MapGrid, correlation_length: float) -> LeastSquares:
        """Factor the rays and the prior, which all frequencies share."""
        kernel = np.empty((self.a.size, grid.size))
        for row, ends in enumerate(zip(self.places[self.a], self.places[self.b], strict=True)):
            kernel[row] = grid.ray(*ends)
        return LeastSquares(
            kernel,
            grid.prior(correlation_length, _UNIFORM_SHARE),
            kernel_error=_RAY_ERROR,
            exact_mean=True,
            wanted=grid.inside.ravel(),
            shared=_UNIFORM_SHARE,
        )


class VelocityMap(NamedTuple):
    """The variables of the result at one frequency; the maps are flat."""

    velocity: Array
    velocity_error: Array
    resolution: Array
    flag: NDArray[np.int16]
    rejected: NDArray[np.bool_]
    residual: Array
    paths: int
    outliers: int
    misfit_reduction: float
    model_std: float
    error_scale: float


def invert(problem: LeastSquares, velocity: Array, error: Array) -> VelocityMap:
    """Map the pairs' `velocity` (m/s, NaN for none), leaving out the outliers.

    A velocity without an `error` (m/s) gets the median relative error of the others.
    """
    present = np.isfinite(velocity)
    reference = np.median(velocity[present]) if present.any() else np.nan
    data, spread = reference / velocity - 1, error / velocity
    known = present & np.isfinite(spread) & (spread > 0)
    spread = np.where(known, spread, np.median(spread[known]) if known.any() else _UNKNOWN_ERROR)
    spread = np.maximum(spread, _LEAST_ERROR)

    rejected = np.zeros(present.shape, bool)
    for round_ in range(_ROUNDS + 1):
        kept = np.where(rejected, np.nan, data)
        paths = int(np.isfinite(kept).sum())
        std, scale, _ = problem.choose_damping(kept, spread)
        # Data without a signal must not claim a map without an error.
        hidden = min(2 * scale * np.median(spread[present]), _CAUTIOUS_STD) if paths else 0
        std = min(np.fmax(std, _CAUTIOUS_STD if paths < _FEW_PATHS else hidden), _LARGEST_STD)
        if paths < _FEW_PATHS or round_ == _ROUNDS:
            break
        missed = np.abs(problem.left_out_residuals(kept, spread, std, scale))
        # The outliers themselves have raised `scale`, which the median sees through.
        typical = max(1.4826 * np.median(missed[np.isfinite(kept)]), 1 / scale)
        # A gross outlier makes its neighbours look wrong too, so they are judged after it is gone.
        wrong = missed > max(OUTLIER * typical, missed.max() / 3)
        if not wrong.any():
            break
        rejected |= wrong

    found = problem.solve(kept, spread, std, scale)
    slowness = np.where(found.model[0] > -1, 1 + found.model[0], np.nan)
    flag = found.flag[0] | np.int16(FitFlag.NO_DATA) * np.isnan(slowness)
    return VelocityMap(
        reference / slowness,
        reference * found.error[0] / slowness**2,
        found.resolution[0],
        flag,
        rejected,
        (1 + found.predicted[0]) / (1 + data) - 1,
        paths,
        int(rejected.sum()),
        found.misfit_reduction[0],
        std if paths else np.nan,
        scale if paths else np.nan,
    )
