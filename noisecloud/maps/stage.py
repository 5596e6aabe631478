"""The plans of the maps: how strong each step's signal is, and then the damping and the maps."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.plan import Call, Layout, Plan, Prepared, Variable, runs
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.cube.traces import fitting
from noisecloud.dispersion.medium import MEASURED
from noisecloud.dsp.least_squares import ROUNDING, FitFlag, LeastSquares, representative_sets
from noisecloud.maps.grid import Array, MapGrid
from noisecloud.maps.measurements import Measurements
from noisecloud.maps.network import MapNetwork
from noisecloud.maps.settings import MapSettings

log = logging.getLogger(__name__)

# Measurements that are all zero or absent say nothing of the prior; 1 % is a large change.
_CAUTIOUS_STD = 0.01
# The last chunk is written again each night.
_CHUNK_BYTES = 2**18
_MAPS = {
    "dvv": (("y", "x"), "velocity change, ln(v / v_ref)"),
    "dvv_error": (("y", "x"), "posterior standard deviation of dvv"),
    "resolution": (("y", "x"), "diagonal of the resolution matrix"),
    "misfit_reduction": ((), "share of the weighted data that is explained"),
}


def plan(measurements: Any, settings: MapSettings, memory: int) -> Plan:
    """Plan the maps. The set-up makes the kernels and chooses the damping; a job is some steps."""
    table = Measurements(measurements, settings)
    network = table.network
    settings, grid = network.with_prior(table.settings)
    rows, nodes = network.a.size, grid.inside.size
    # Each value is combined in several arrays of float64.
    step_bytes = 24 * sum(one.sizes["pair"] * one.sizes["component"] for one in table.results)
    length = min(128, fitting(job_bytes(memory), step_bytes))
    counts = _plan_counts(table, length)

    # A quiet reference period would choose a damping that flattens every later change.
    learning = table.reference_steps() if settings.model_std else np.arange(table.time.size)
    strength = counts.layout.input("strength").read(time=learning)
    chosen = Call(_representatives, learning, strength, key=("representatives",))
    trials = [
        Call(_pick, run, chosen, table.read(run), key=("trials", run.start))
        for run in runs(table.time.size, length)
        if np.searchsorted(learning, run.start) < np.searchsorted(learning, run.stop)
    ]
    setup = Call(_prepare, network, grid, settings, trials)

    unit = {"time": min(length, 32, fitting(_CHUNK_BYTES, 4 * nodes))}
    variables = {
        name: Variable(("time", *dims), np.float32, described("1", meaning), unit)
        for name, (dims, meaning) in _MAPS.items()
    }
    judged = {**variables["dvv"].attrs, "ancillary_variables": "flag"}
    variables["dvv"] = replace(variables["dvv"], attrs=judged)
    about = described("1", "reasons not to believe dvv") | flag_attrs(FitFlag)
    variables["flag"] = Variable(("time", "y", "x"), np.int16, about, unit)
    attrs = provenance(settings, crs=network.projection.crs, **table.about_velocity)
    layout = Layout({**network.coords(grid), **counts.layout.coords}, variables, attrs)
    rank = min(rows, grid.size)
    step_seconds = 5e-4 + 1e-10 * rank**2 * (rows + rank + nodes)
    needs = {
        "raise `spacing`, narrow `extent`, or use fewer pairs": 32 * rank * (rows + grid.size),
        "use fewer pairs or components": JOB_COPIES * step_bytes * length,
    }
    doubt = FitFlag.WRONG_MEDIUM * (MEASURED in table.about_velocity)
    solve = partial(_solve, grid.inside.shape, doubt)
    jobs = partial(table.jobs, unit["time"], step_seconds, solve, setup)
    seconds = 0.005 * rows + 15 * step_seconds
    return Plan(layout, jobs, needs, setup, seconds, counts, partial(_review, settings))


def _plan_counts(table: Measurements, length: int) -> Plan:
    unit, about = {"time": length}, described("1", "number of pairs and coda windows used")
    variables = {
        "measurements": Variable(("time",), np.int64, about, unit),
        "strength": Variable(("time",), float, {}, unit, hidden=True),
    }
    layout = Layout({"time": ("time", table.time, TIME_ATTRS)}, variables)
    return Plan(layout, partial(table.jobs, length, 2e-7 * table.network.a.size, _count))


def _count(dvv: Array, error: Array) -> dict[str, NDArray]:
    strength = np.nansum((dvv / np.where(error > 0, error, 1)) ** 2, axis=1)
    return {"measurements": np.isfinite(dvv).sum(axis=1), "strength": strength}


def _representatives(steps: NDArray[np.intp], strength: Array) -> NDArray[np.intp]:
    return steps[representative_sets(strength)]


def _pick(run: slice, chosen: NDArray[np.intp], values: Array) -> Array:
    return values[:, np.isin(np.arange(run.start, run.stop), chosen)]


def _prepare(
    network: MapNetwork, grid: MapGrid, settings: MapSettings, trials: list[Array]
) -> Prepared:
    """Factor the kernels, and choose from `trials` the damping that `settings` leave open."""
    assert settings.correlation_length
    problem = LeastSquares(
        network.kernels(grid),
        grid.prior(settings.correlation_length, settings.uniform_share),
        kernel_error=settings.kernel_error,
        exact_mean=True,
        wanted=grid.inside.ravel(),
        shared=settings.uniform_share,
        # By default, a change that just fits between neighbouring stations.
        probes=grid.bumps(network.midpoints, settings.correlation_length / 4),
        rounding=ROUNDING,
    )
    std, scale, curve = problem.choose_damping(*np.concatenate(trials, axis=1))
    damping = {
        "model_std": settings.model_std or (_CAUTIOUS_STD if np.isnan(std) else std),
        "error_scale": settings.error_scale or scale,
    }
    coords = {"trial_std": ("trial_std", curve.model_std, described("1", "trial model_std"))}
    misfit, norm = "rms residual in standard errors", "norm of the map under the prior"
    curves = {
        "l_curve_misfit": ("trial_std", curve.misfit, described("1", misfit)),
        "l_curve_norm": ("trial_std", curve.norm, described("1", norm)),
    }
    # The kernels follow from the labels and settings, so only the damping can move stored maps.
    return Prepared(partial(problem.solve, **damping), Layout(coords, {}, damping, curves), damping)


def _solve(
    shape: tuple[int, ...], doubt: int, dvv: Array, error: Array, solve: Any
) -> dict[str, NDArray]:
    found = solve(dvv, error)
    maps = [one.reshape(-1, *shape) for one in (found.model, found.error, found.resolution)]
    flag = {"flag": (found.flag | doubt).reshape(-1, *shape)}
    return dict(zip(_MAPS, [*maps, found.misfit_reduction], strict=True)) | flag


def _review(settings: MapSettings, maps: xr.Dataset) -> None:
    """Log here what the set-up chose, since a worker's log is not seen."""
    derive(settings, model_std=maps.attrs["model_std"], error_scale=maps.attrs["error_scale"])
    if not maps["measurements"].any():
        log.warning("map_dvv: every measurement is missing or flagged, so the maps are NaN")
