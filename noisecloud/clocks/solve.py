"""`solve_clocks`: each station's clock error over time, from the cube."""

import xarray as xr

from noisecloud.clocks import stage
from noisecloud.clocks.settings import ClockSettings
from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes


@takes(ClockSettings)
def solve_clocks(cube: xr.Dataset, settings: ClockSettings) -> xr.Dataset:
    """Measure each pair's shift apart from its stretch, and solve for each station's clock.

    Returns `clock_error` and `clock_error_std` (station, time) in s: positive for a clock that
    is ahead, and NaN where no good pair ties the station to the trusted ones or to the rest. For
    the pairs of two stations it returns `shift`, `shift_std`, `stretch`, `coherence` and `flag`
    (pair, component, time). The result is computed at once, also from a lazy cube.
    """
    return evaluate(stage.plan, cube, settings, at_once=True)
