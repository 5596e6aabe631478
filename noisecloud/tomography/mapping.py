"""Maps of phase velocity from the dispersion of pairs."""

import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.tomography import stage
from noisecloud.tomography.settings import TomographySettings


@takes(TomographySettings)
def map_velocity(dispersion: xr.Dataset, settings: TomographySettings) -> xr.Dataset:
    """Map the phase velocity at each frequency, by tomography along straight rays.

    dispersion: a result of `measure_dispersion`. Flagged values are left out, the others are
        weighted by their errors, and those that the rest contradict are rejected.

    Returns `velocity` and `velocity_error` in m/s, `resolution` and `flag` (frequency, y, x), NaN
    at a frequency without data; `residual` and `rejected` (frequency, pair); and `paths`,
    `outliers`, `misfit_reduction`, `model_std` and `error_scale` (frequency). Believe a node where
    `flag` is 0. The maps are computed at once.

    Example:
        maps = nc.map_velocity(nc.measure_dispersion(cube), spacing=1000)
        maps["velocity"].where(maps["flag"] == 0).sel(frequency=0.5, method="nearest")
    """
    if isinstance(dispersion, xr.Dataset):
        # Every frequency reads all pairs, so a lazy measurement is made only once.
        dispersion = dispersion.compute()
    return evaluate(stage.plan, dispersion, settings, at_once=True)
