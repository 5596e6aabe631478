"""Maps of the velocity change from its measurements in the coda."""

from collections.abc import Sequence

import dask
import xarray as xr

from noisecloud.compute.lazy import lazy
from noisecloud.compute.memory import worker_memory
from noisecloud.core.settings import takes
from noisecloud.maps import stage
from noisecloud.maps.measurements import checked
from noisecloud.maps.settings import MapSettings

_LOADED_BYTES = 200e6


@takes(MapSettings)
def map_dvv(measurements: xr.Dataset | Sequence[xr.Dataset], settings: MapSettings) -> xr.Dataset:
    """Locate velocity changes, by the inversion of Obermann and others (2013).

    measurements: a result of `measure_dvv`, or a list of them for several coda windows.
        Flagged values are left out, and the others weighted by their errors.

    Returns `dvv`, `dvv_error`, `resolution` and `flag` (time, y, x), lazy over time and NaN for a
    step without data; `misfit_reduction` and `measurements` (time); and `l_curve_misfit` and
    `l_curve_norm` (trial_std). Believe a node where `flag` is 0. The kernels and the damping are
    computed at once, for which the measurements are read. Method: doi:10.1002/2013JB010399.
    """
    results = checked(measurements)
    if sum(result.nbytes for result in results) < _LOADED_BYTES:
        # The damping and the maps both read them: a lazy measurement is then made only once.
        results = [result.compute().copy(deep=True) for result in dask.compute(*results)]
    plan = stage.plan(results, settings, worker_memory())
    maps = lazy(plan, stage.plan, results, settings)
    maps["measurements"].load()
    assert plan.review
    plan.review(maps)
    return maps
