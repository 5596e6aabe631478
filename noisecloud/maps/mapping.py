"""Maps of the velocity change from its measurements in the coda."""

import logging
from collections.abc import Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.settings import takes
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.dsp.least_squares import LeastSquares, representative_sets
from noisecloud.maps.measurements import tabulate
from noisecloud.maps.network import MapNetwork
from noisecloud.maps.settings import MapSettings

log = logging.getLogger(__name__)
Array = NDArray[np.float64]

_STEPS_PER_TASK = 32
# Each step factors a matrix of this size, in 200 MB.
_MOST_UNKNOWNS = 5000
# Measurements that are all zero or absent say nothing of the prior; 1 % is a large change.
_CAUTIOUS_STD = 0.01
_MAPS = {
    "dvv": "velocity change, ln(v / v_ref)",
    "dvv_error": "posterior standard deviation of dvv",
    "resolution": "diagonal of the resolution matrix",
}


@takes(MapSettings)
def map_dvv(measurements: xr.Dataset | Sequence[xr.Dataset], settings: MapSettings) -> xr.Dataset:
    """Locate velocity changes, by the inversion of Obermann and others (2013).

    measurements: a result of `measure_dvv`, or a list of them for several coda windows.
        Flagged values are left out, and the others weighted by their errors.

    Returns `dvv`, `dvv_error` and `resolution` (time, y, x), lazy over time and NaN for a step
    without data; `misfit_reduction` and `measurements` (time); and `l_curve_misfit` and
    `l_curve_norm` (trial_std). The kernels and the damping are computed at once, for which the
    measurements are read. Method: doi:10.1002/2013JB010399.
    """
    table = tabulate(measurements)
    network = MapNetwork.of(table.positions, table.pairs, table.lags, settings, "map_dvv")
    settings, grid = network.with_grid(settings)
    if min(grid.size, len(table.pairs)) > _MOST_UNKNOWNS:
        raise InputError(
            f"map_dvv: {len(table.pairs):,} kernels on a grid of {grid.size:,} nodes, with those "
            f"around the map, are too large for memory: one of the two must be at most "
            f"{_MOST_UNKNOWNS:,}. Raise spacing, narrow extent, or use fewer pairs."
        )
    length = settings.correlation_length or float(f"{network.resolved_length():.2g}")
    if length < grid.spacing / 20:
        log.warning(
            "map_dvv: with correlation_length = %g m, nodes %g m apart are not smoothed at all. "
            "Check that both are in metres",
            length,
            grid.spacing,
        )
    problem = LeastSquares(
        network.kernels(grid),
        grid.prior(length, settings.uniform_share),
        kernel_error=settings.kernel_error,
        exact_mean=True,
        wanted=grid.inside.ravel(),
    )

    values = table.values.where(xr.Variable("row", network.reached))
    dvv, error = values["dvv"], values["error"]
    strength = (dvv / error.where(error > 0)).fillna(dvv) ** 2
    steps = xr.Dataset({"strength": strength.sum("row"), "count": dvv.count("row")}).compute()
    if not steps["count"].any():
        log.warning("map_dvv: every measurement is missing or flagged, so the maps are NaN")
    trials = values.isel(time=representative_sets(steps["strength"].values)).compute()
    chosen = problem.choose_damping(trials["dvv"].values, trials["error"].values)
    settings = derive(
        settings,
        correlation_length=length,
        model_std=_CAUTIOUS_STD if np.isnan(chosen.model_std) else chosen.model_std,
        error_scale=chosen.error_scale,
    )

    nodes = grid.inside.size
    solved = da.blockwise(
        _solve,
        "tv",
        dask.delayed(problem, traverse=False, pure=False),
        None,
        *(part for x in (dvv, error) for part in (_in_tasks(x), "tr")),
        new_axes={"v": len(_MAPS) * nodes + 1},
        concatenate=True,
        meta=np.empty((0, 0), np.float32),
        model_std=settings.model_std,
        error_scale=settings.error_scale,
    )
    variables = {
        name: (
            ("time", "y", "x"),
            solved[:, index * nodes : (index + 1) * nodes].reshape(-1, *grid.inside.shape),
            described("1", meaning),
        )
        for index, (name, meaning) in enumerate(_MAPS.items())
    }
    series = {
        "misfit_reduction": ("time", solved[:, -1], "share of the weighted data that is explained"),
        "measurements": ("time", steps["count"].values, "number of pairs and coda windows used"),
        "l_curve_misfit": ("trial_std", chosen.curve.misfit, "rms residual in standard errors"),
        "l_curve_norm": ("trial_std", chosen.curve.norm, "norm of the map under the prior"),
    }
    return xr.Dataset(
        variables
        | {name: (dim, data, described("1", text)) for name, (dim, data, text) in series.items()},
        network.coords(grid)
        | {
            "time": ("time", values["time"].values, TIME_ATTRS),
            "trial_std": ("trial_std", chosen.curve.model_std, described("1", "trial model_std")),
        },
        provenance(settings, crs=network.projection.crs),
    )


def _in_tasks(values: xr.DataArray) -> da.Array:
    return values.chunk(time=_STEPS_PER_TASK, row=-1).data


def _solve(
    problem: LeastSquares, dvv: Array, error: Array, *, model_std: float, error_scale: float
) -> NDArray[np.float32]:
    """Return, for each step, the three maps and the misfit reduction in one row."""
    found = problem.solve(dvv, error, model_std, error_scale)
    parts = [found.model, found.error, found.resolution, found.misfit_reduction]
    return np.column_stack(parts).astype(np.float32)
