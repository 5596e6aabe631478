"""Results of `measure_dvv` as one table: a row for each pair and coda window, over time."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.plan import Call, Input, Job, Read, Times, runs
from noisecloud.cube.traces import times_of
from noisecloud.dispersion.medium import Wanted
from noisecloud.dvv.measured import reference_steps_of
from noisecloud.maps.grid import Array
from noisecloud.maps.network import MapNetwork
from noisecloud.maps.settings import MapSettings

log = logging.getLogger(__name__)

_DIMS = ("pair", "component", "time")
_ALONG_PAIR = ("station_a", "station_b", "lag_min", "lag_max")
_VALUES = ("dvv", "dvv_error", "flag")
#: What puts a pair that lacks part of the reference on the zero of the others.
_ZERO = ("dvv_offset", "dvv_offset_error")


class Measurements:
    """One or several results, joined over all their times. Only their labels are read here."""

    def __init__(self, measurements: Any, settings: MapSettings) -> None:
        self.results = results = checked(measurements)
        times = [result["time"].values for result in results]
        self.time = times[0]
        #: Where the steps of each result lie in `time`.
        self._places = [np.arange(self.time.size)] * len(results)
        if not all(np.array_equal(time, self.time) for time in times):
            if not all(result.indexes["time"].is_unique for result in results):
                raise InputError("map_dvv: a result has the same time twice. Drop the duplicates.")
            self.time = np.unique(np.concatenate(times))
            self._places = [np.searchsorted(self.time, time) for time in times]
        self._inputs = [[Input.of(one[name]) for name in _VALUES if name in one] for one in results]
        self._zeros = [
            [Input.of(one[name]).read() for name in _ZERO if name in one] for one in results
        ]
        a, b, *lags = (np.concatenate([one[name] for one in results]) for name in _ALONG_PAIR)
        pairs, windows = list(zip(map(str, a), map(str, b), strict=True)), np.column_stack(lags)
        #: The settings with a number as `velocity`, and what the result records about it.
        self.settings, self.about_velocity = self._with_velocity(settings)
        positions = _positions(results)
        self.network = MapNetwork.of(positions, pairs, 1.0 * windows, self.settings, "map_dvv")

    def _with_velocity(self, settings: MapSettings) -> tuple[MapSettings, dict[str, Any]]:
        """Take the group velocity in the band of dv/v from a result, or check the given one."""
        given: Any = settings.velocity
        if given is None:
            raise InputError(
                "map_dvv: velocity is missing. Give the speed of the coda's waves in m/s, a result "
                "of measure_dispersion, or the cube that dv/v was measured on."
            )
        bands = [
            one.attrs["band"] for one in self.results if np.size(one.attrs.get("band", 0)) == 2
        ]
        band = (float(np.min(bands)), float(np.max(bands))) if bands else None
        first = self.results[0]
        components = [str(one) for one in first["component"].values]
        wanted = Wanted("group", band, components, "map_dvv")
        if isinstance(given, float):
            about = wanted.contradiction(settings.dispersion, lambda _: (given, given))
        else:
            about = {"velocity_from": "correlations" if "ccf" in given else "dispersion"}
            # A coda map hardly feels 1 %, and a rounder number changes less often.
            given = float(f"{wanted.curve(given, self.time[self.reference_steps()]).typical:.3g}")
            log.info("velocity = %g, derived from the data", given)
        return settings.model_copy(update={"velocity": given, "dispersion": None}), about

    def reference_steps(self) -> NDArray[np.intp]:
        """Return the steps of the results' fixed references; all of them where one has none."""
        found = [at[_in_reference(one)] for one, at in zip(self.results, self._places, strict=True)]
        return np.unique(np.concatenate(found))

    def read(self, run: slice) -> Call:
        """Return the call that gives dv/v and its error, (2, time, row), for a run of steps."""
        parts = []
        for inputs, zero, places in zip(self._inputs, self._zeros, self._places, strict=True):
            own = slice(*np.searchsorted(places, [run.start, run.stop]).tolist())
            reads = [Read(one, {"time": own}, margin=(0, 0)) for one in inputs]
            size = run.stop - run.start
            parts.append(Call(_combined, size, places[own] - run.start, zero, *reads))
        return Call(_joined, self.network.reached, parts)

    def jobs(self, length: int, seconds: float, function: Callable, *args: Any) -> Iterator[Job]:
        """Yield `function(dvv, error, *args)` for runs of `length` steps, at `seconds` a step."""
        for run in runs(self.time.size, length):
            call = Call(_at_steps, function, self.time[run], self.read(run), *args)
            yield Job({"time": run}, call, seconds * (run.stop - run.start))


def _at_steps(steps: Times, function: Callable, time: NDArray, values: Array, *args: Any) -> Any:
    # Times that are no dates, as a prediction may have, come as no steps.
    chosen = np.isin(time, steps.astype("datetime64[ns]")) if steps.size else slice(None)
    return function(*values[:, chosen], *args)


def _combined(
    size: int, places: NDArray, zero: list[Array], dvv: Array, error: Array, flag: Any = 0
) -> Array:
    """Average each pair's components, which share a kernel, with weights of 1 / error²."""
    if len(zero) == len(_ZERO):
        offset, offset_error = np.nan_to_num(zero)[..., None]
        dvv, error = dvv - offset, np.hypot(error, offset_error)
    good = np.isfinite(dvv) & np.isfinite(error) & (flag == 0)
    weight = np.where(good & (error > 0), error, np.inf).astype(float) ** -2
    total = weight.sum(axis=1)
    # An error of zero marks a reference against itself, which counts only where it is alone.
    weight = np.where(total[:, None] > 0, weight, good)
    count = np.where(good.any(axis=1), weight.sum(axis=1), np.nan)
    values = np.full((2, size, len(dvv)), np.nan)
    values[0, places] = ((np.where(good, dvv, 0) * weight).sum(axis=1) / count).T
    values[1, places] = ((total > 0) * count**-0.5).T
    return values


def _joined(reached: NDArray[np.bool_], parts: list[Array]) -> Array:
    return np.where(reached, np.concatenate(parts, axis=2), np.nan)


def _in_reference(result: xr.Dataset) -> NDArray[np.bool_] | slice:
    named = "reference" in result.attrs and result["time"].dtype.kind == "M"
    steps = reference_steps_of(times_of(result), result.attrs) if named else None
    return slice(None) if steps is None else steps


def checked(measurements: Any) -> list[xr.Dataset]:
    """Return of each result what the maps need, as (pair, component, time) with rising times."""
    given = list(measurements) if isinstance(measurements, list | tuple) else [measurements]
    return [_checked(result) for result in given or [None]]


def _checked(result: Any) -> xr.Dataset:
    """Return the result with its three dimensions, also where `sel` has made one a scalar."""
    needed = ("dvv", "dvv_error", "time", *_ALONG_PAIR)
    missing = [name for name in needed if name not in getattr(result, "variables", ())]
    if missing:
        raise InputError(
            "map_dvv needs a Dataset as measure_dvv gives, or a list of them; this "
            f"{type(result).__name__} has no {', '.join(missing)}."
        )
    zero = {name: result[name].variable for name in _ZERO if name in result}
    for dim in _DIMS:
        result = result if dim in result.dims else result.expand_dims(dim)
    result = result.assign(zero)
    if set(result["dvv"].dims) != set(_DIMS) or not result["dvv"].size:
        raise InputError(
            f"map_dvv: dvv has the shape {dict(result['dvv'].sizes)}, and needs at least one value "
            f"along each of {_DIMS} and no other dimension. Check the selection."
        )
    for names, dims in ((_ALONG_PAIR, _DIMS[:1]), (_ZERO, _DIMS[:2]), (_VALUES, _DIMS)):
        sizes = {dim: result.sizes[dim] for dim in dims}
        uneven = (name for name in names if name in result and result[name].dims != dims)
        result = result.assign({name: result[name].variable.set_dims(sizes) for name in uneven})
    timed = (name for name, one in result.variables.items() if "time" in one.dims)
    result = result.drop_vars(set(timed) - {"time", *_VALUES})
    return result if result.indexes["time"].is_monotonic_increasing else result.sortby("time")


def _positions(results: list[xr.Dataset]) -> Positions:
    """Return the positions of all the results' stations."""
    each = [Positions.of(result) for result in results if "station" in result.dims]
    each = [positions for positions in each if np.isfinite(positions.horizontal()).any()]
    if len({positions.geographic for positions in each}) > 1:
        raise InputError(
            "map_dvv: some measurements have stations in degrees and others in metres. "
            "Give all of them the same `stations`."
        )
    places = {
        label: place
        for positions in each
        for label, *place in zip(positions.labels, *positions.horizontal(), strict=True)
        if np.isfinite(place).all()
    }
    names = ("longitude", "latitude") if each and each[0].geographic else ("x", "y")
    columns = np.array(list(places.values())).reshape(-1, 2).T
    return Positions(tuple(places), dict(zip(names, columns, strict=True)))
