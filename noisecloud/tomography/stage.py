"""The plan of the velocity maps: the rays are the set-up, and a job is some frequencies."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.plan import Call, Input, Job, Layout, Plan, Prepared, Times, Variable, runs
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.traces import coords_along
from noisecloud.dispersion.reading import checked_dispersion, surface_components
from noisecloud.dsp.least_squares import FitFlag, LeastSquares
from noisecloud.maps.grid import Array, MapGrid
from noisecloud.maps.network import located
from noisecloud.tomography.rays import RayNetwork, invert
from noisecloud.tomography.settings import TomographySettings

log = logging.getLogger(__name__)

NAME = "map_velocity"
FEWEST_PAIRS = 3
_JOB_SECONDS = 3
_READ = ("phase_velocity", "phase_velocity_error", "flag")
_MAP, _PAIR = ("y", "x"), ("pair",)
#: Each variable's dimensions after `frequency`, its type, units and meaning.
_VARIABLES: dict[str, tuple[tuple[str, ...], Any, str, str]] = {
    "velocity": (_MAP, np.float32, "m/s", "phase velocity"),
    "velocity_error": (_MAP, np.float32, "m/s", "posterior standard deviation of velocity"),
    "resolution": (_MAP, np.float32, "1", "diagonal of the resolution matrix"),
    "flag": (_MAP, np.int16, "1", "reasons not to believe velocity"),
    "rejected": (_PAIR, np.int8, "1", "1 where the pair was left out as an outlier"),
    "residual": (
        _PAIR,
        np.float32,
        "1",
        "the pair's velocity over the map's along its ray, less 1",
    ),
    "paths": ((), np.int64, "1", "number of pairs used"),
    "outliers": ((), np.int64, "1", "number of pairs rejected"),
    "misfit_reduction": ((), np.float32, "1", "share of the pairs' scatter that is explained"),
    "model_std": ((), np.float32, "1", "the prior's standard deviation of relative slowness"),
    "error_scale": ((), np.float32, "1", "factor on the errors of the pairs"),
}
_MORE_ATTRS = {"velocity": {"ancillary_variables": "flag"}, "flag": flag_attrs(FitFlag)}


def plan(dispersion: xr.Dataset, settings: TomographySettings, memory: int) -> Plan:
    """Plan the maps."""
    dispersion = checked_dispersion(dispersion, _READ, ("pair", "component", "frequency"), NAME)
    wanted = settings.component and (settings.component,)
    settings = derive(settings, component=surface_components(dispersion, wanted, NAME)[0])
    dispersion = dispersion.sel(component=settings.component, drop=True)
    network = _network(dispersion, settings)
    settings, grid = network.with_prior(settings)

    rows, rank = network.a.size, min(network.a.size, grid.size)
    seconds = 0.01 + 6e-10 * rank**2 * (rows + 2 * rank)
    unit = {"frequency": int(np.clip(_JOB_SECONDS / seconds, 1, 32))}
    variables = {
        name: Variable(
            ("frequency", *dims), dtype, described(*about) | _MORE_ATTRS.get(name, {}), unit
        )
        for name, (dims, dtype, *about) in _VARIABLES.items()
    }
    along = {**coords_along(dispersion, "pair"), **coords_along(dispersion, "frequency")}
    coords = {name: one for name, one in along.items() if one[0]} | network.coords(grid)
    attrs = provenance(settings, crs=network.projection.crs)
    layout = Layout(coords, variables, attrs, bare_sizes={"pair": network.a.size})

    setup = Call(_prepare, network, grid, settings.correlation_length)
    inputs = [Input.of(dispersion[name]) for name in _READ]

    def jobs() -> Iterator[Job]:
        for run in runs(dispersion.sizes["frequency"], unit["frequency"]):
            reads = [one.read(frequency=run) for one in inputs]
            call = Call(_map, setup, grid.inside.shape, network.reached, *reads)
            yield Job({"frequency": run}, call, seconds * (run.stop - run.start))

    needs = {"raise `spacing`, narrow `extent`, or use fewer pairs": 32 * rank * (rows + grid.size)}
    return Plan(layout, jobs, needs, setup, seconds, review=_review)


def _network(dispersion: xr.Dataset, settings: TomographySettings) -> RayNetwork:
    if not {"station_a", "station_b", "station"} <= set(dispersion.coords):
        raise InputError(
            f"{NAME} needs the coordinates station_a, station_b and station, with the stations' "
            "positions. Give it the result of measure_dispersion with its coordinates."
        )
    a, b = (np.ravel(dispersion[end]).astype(str).tolist() for end in ("station_a", "station_b"))
    pairs = list(zip(a, b, strict=True))
    network = RayNetwork(*located(Positions.of(dispersion), pairs, settings.origin, NAME))
    if network.reached.sum() < FEWEST_PAIRS:
        raise InputError(
            f"{NAME} needs at least {FEWEST_PAIRS} pairs of stations that are apart, and there "
            f"are {network.reached.sum()}. Measure the dispersion of more pairs."
        )
    return network


def _prepare(network: RayNetwork, grid: MapGrid, correlation_length: float) -> Prepared:
    return Prepared(network.problem(grid, correlation_length))


def _map(
    steps: Times,
    problem: LeastSquares,
    shape: tuple[int, int],
    apart: NDArray[np.bool_],
    *measured: Array,
) -> dict[str, NDArray]:
    velocity, error, flag = (one.T.astype(float) for one in measured)
    usable = apart & (flag == 0) & np.isfinite(velocity) & (velocity > 0)
    found = [
        invert(problem, *one) for one in zip(np.where(usable, velocity, np.nan), error, strict=True)
    ]
    values = {name: np.array([getattr(one, name) for one in found]) for name in _VARIABLES}
    return {
        name: one.reshape(-1, *shape) if _VARIABLES[name][0] == _MAP else one
        for name, one in values.items()
    }


def _review(maps: xr.Dataset) -> None:
    paths, outliers = (int(maps[name].sum()) for name in ("paths", "outliers"))
    if not paths:
        log.warning("%s: every phase velocity is missing or flagged, so the maps are NaN", NAME)
    elif outliers:
        message = "%s: %d of %d velocities are outliers and were left out; `rejected` marks them"
        log.info(message, NAME, outliers, paths + outliers)
