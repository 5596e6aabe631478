"""Velocity change with depth from the ballistic surface waves of a dense array."""

import xarray as xr

from noisecloud.ballistic import stage
from noisecloud.ballistic.settings import BallisticSettings
from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes


@takes(BallisticSettings)
def monitor_ballistic(cube: xr.Dataset, settings: BallisticSettings) -> xr.Dataset:
    """Follow the phase velocity of surface-wave modes over time, and invert it for depth.

    The method is that of Mordret and others (2020, doi:10.1093/gji/ggaa016), for ground that
    varies only with depth. Changes are natural logarithms of ratios: slower is negative.

    Gives `phase_velocity` (mode, frequency) and `phase_change` (time, mode, frequency) with
    their errors, NaN outside a mode's band, and the reference's `section` and `fk_power`. With
    a `model`: `vs_change`, its error and `resolution` (time, depth), `misfit_reduction` (time),
    the `kernel` and the L-curve. With a `load`: `diffusivity` and `stress_sensitivity`. Believe
    a value where its flag is 0: `phase_velocity_flag`, `flag`, `pair_flag`, `vs_flag`, `load_flag`.

    The reference is read at once, as are the steps that a derived damping or a load needs. For
    a Dask-backed cube, the rest is lazy over time.
    """
    return evaluate(stage.plan, cube, settings)
