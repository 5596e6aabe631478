"""`measure_dvv`: from the cube to velocity changes."""

from functools import partial

import dask
import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.dvv import stage
from noisecloud.dvv.settings import DvvSettings


@takes(DvvSettings)
def measure_dvv(cube: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    """Measure dvv = ln(v / v_ref), a fraction: current(t) = reference(t exp(dvv)).

    A slower medium is negative. The result, lazy if the cube is, has `dvv`, `dvv_error` (one
    standard deviation), `coherence` and `flag` (pair, component, time), and the weighted mean of
    the values whose flag is 0: `network_dvv` and `network_dvv_error` (time), and likewise
    `pair_dvv`, `station_dvv` and `group_dvv`. `lag_min` and `lag_max` (pair) give the coda window
    that was used.
    """
    return evaluate(partial(stage.plan, at_hand=not dask.is_dask_collection(cube)), cube, settings)
