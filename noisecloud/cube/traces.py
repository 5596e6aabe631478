"""Jobs that run a function of one pair's traces over a cube."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.plan import (
    Call,
    Input,
    Job,
    Labelled,
    Layout,
    Plan,
    Read,
    Times,
    Variable,
    regions,
)
from noisecloud.core.times import DAY, SECOND
from noisecloud.cube.shape import checked

#: Samples (time × lag) of one pair and component that may be needed in memory together.
MOST_SAMPLES = 2**29
#: Arrays up to this size are to reuse the memory of earlier ones.
RECYCLED_BYTES = 2**24
#: The most steps in a job that need not have them all.
LONGEST_RUN = 1024
Shapes = Mapping[str, tuple[tuple[int, ...], DTypeLike]]


class Output(NamedTuple):
    """One variable of a result, with the dimensions that follow `pair` and `component`."""

    dims: tuple[str, ...]
    units: str
    long_name: str
    dtype: DTypeLike = np.float64
    attrs: Mapping[str, Any] = {}
    hidden: bool = False


def in_order(cube: Any, purpose: str) -> xr.Dataset:
    """Return the checked cube with rising times and lags."""
    cube = checked(cube, purpose)
    if cube["time"].dtype.kind != "M" or not cube.indexes["time"].is_unique:
        raise InputError(f"{purpose}: time must hold dates, each once. Drop the duplicates.")
    for dim in ("time", "lag"):
        if not cube.indexes[dim].is_monotonic_increasing:
            cube = cube.sortby(dim)
    return cube


def times_of(dataset: xr.Dataset) -> Times:
    """Return the times in nanoseconds since 1970."""
    return dataset["time"].values.astype("datetime64[ns]").astype(np.int64)


def shorter_than_a_step(cube: xr.Dataset, **lengths: float | None) -> list[Omission]:
    """Advise on settings, given by name, whose length (s) does not reach over one step."""
    gaps = np.diff(times_of(cube))
    step = cube.attrs.get("step") or (gaps.min() / SECOND if gaps.size else 0)
    return [
        advice(
            f"{key} = {length:g}",
            seen=f"this is {length:g} s, less than one step of {step:g} s",
            done="it joins no steps",
            # Nobody who writes thousands means days.
            remedy=f'a bare number is in seconds; for days, write "{length:g}D"'
            if length < 1000
            else f'give several steps, such as "{5 * math.ceil(step * SECOND / DAY)}D"',
        )
        for key, length in lengths.items()
        if length and length < step * (1 - 1e-9)
    ]


def usable(ccf: NDArray[np.floating]) -> tuple[NDArray[np.bool_], float]:
    """Mark the traces (time, lag) that are finite and not flat, and give their typical size."""
    with np.errstate(invalid="ignore"):
        size = ccf.max(axis=1).astype(float) - ccf.min(axis=1)
    valid = np.isfinite(size) & (size > 0)
    return valid, float(np.median(size[valid])) if valid.any() else 1.0


def coords_along(dataset: xr.Dataset, *dims: str) -> dict[str, Labelled]:
    """Return the coordinates that lie along `dims` alone, for a result to carry on."""
    return {
        str(name): (coord.dims, coord.values, coord.attrs)
        for name, coord in dataset.coords.items()
        if set(coord.dims) <= set(dims)
    }


def steps_per_job(time: Times) -> int:
    """Return how many steps share a chunk of a result that grows: about 16 days, from 64 to 1,024.

    It follows from the length of a step alone, so that a new day leaves the chunks as they are.
    """
    return int(np.clip(16 * DAY // np.diff(time).min(initial=DAY), 64, LONGEST_RUN))


def fitting(room: int, each: int) -> int:
    """Return the largest power of two of items of `each` bytes that fit in `room`; at least 1."""
    return 1 << max((room // max(each, 1)).bit_length() - 1, 0)


@dataclass(frozen=True)
class TraceJobs:
    """How a cube is cut into jobs: into runs of pairs and components, and perhaps of steps.

    unit: the lengths of those runs, and of a stored chunk. needs: as in `Plan.needs`.
    """

    cube: xr.Dataset
    unit: Mapping[str, int]
    needs: Mapping[str, int]

    @classmethod
    def of(
        cls, cube: xr.Dataset, memory: int, held: int | None = None, *, at_hand: bool = False
    ) -> Self:
        """Size the jobs for workers of `memory` bytes.

        held: the steps that a job needs at once, beside its own; those of a fixed reference and
            of a moving stack. Left out: each job has all steps.
        at_hand: the cube is in memory, and the result will get no new days. Runs of steps are
            then long, which spreads the fixed cost of each pair over more of them.
        """
        pairs, components, steps, lags = cube["ccf"].shape
        run = steps_per_job(times_of(cube))
        # Every job of all steps decodes whole stored chunks, so the fewer there are the better.
        room = job_bytes(memory, most=2**29) if held is None else job_bytes(memory)
        if held is not None and at_hand:
            fit = min(room // cube["ccf"].dtype.itemsize, MOST_SAMPLES) // lags - held
            run = max(run, min(LONGEST_RUN, steps, fit))
        count = steps if held is None else held + run
        if count * lags > MOST_SAMPLES:
            raise InputError(
                f"{count} steps of {lags} lags are more than the {MOST_SAMPLES} samples that one "
                "pair may need at once. Correlate with a longer step, or give a fixed `reference` "
                "that is shorter."
            )
        trace = count * lags * cube["ccf"].dtype.itemsize
        unit = {"pair": min(fitting(room, trace * components), pairs)}
        unit |= {"component": min(max(room // trace, 1), components), "time": run}
        advice = "give a fixed, shorter `reference`, or correlate with a longer `step`"
        return cls(cube, unit, {advice: JOB_COPIES * trace * unit["pair"] * unit["component"]})

    def runs(self) -> Iterator[dict[str, slice]]:
        """Yield the runs of pairs and components."""
        lengths = {dim: self.unit[dim] for dim in ("pair", "component")}
        return regions({dim: self.cube.sizes[dim] for dim in lengths}, lengths)

    @cached_property
    def _inputs(self) -> list[Input]:
        return [Input.of(self.cube[name]) for name in ("ccf", "windows")]

    def read(self, **region: Any) -> list[Read]:
        """Return the reads of `ccf` and `windows` in a region; see `Input.read`."""
        return [one.read(**region) for one in self._inputs]

    def around(self, steps: Times, margin: tuple[int, int] = (0, 0), **region: Any) -> list[Read]:
        """Return the reads of `ccf` and `windows` around some steps; see `Input.around`."""
        return [one.around(steps, margin, **region) for one in self._inputs]

    def layout(
        self,
        outputs: Mapping[str, Output],
        coords: Mapping[str, Labelled],
        attrs: Mapping[str, Any],
    ) -> Layout:
        """Return the layout of `outputs`, with the cube's coordinates and the new `coords`."""
        variables = {
            name: Variable(
                ("pair", "component", *one.dims),
                one.dtype,
                described(one.units, one.long_name) | dict(one.attrs),
                self.unit,
                hidden=one.hidden,
            )
            for name, one in outputs.items()
        }
        dims = {"station"}.union(*(one.dims for one in variables.values()))
        sizes = {str(dim): self.cube.sizes[dim] for dim in ("pair", "component")}
        return Layout({**coords_along(self.cube, *dims), **coords}, variables, attrs, {}, sizes)

    def whole_series(
        self, function: Callable[..., Mapping[str, Any]], layout: Layout, seconds: float
    ) -> Plan:
        """Plan `function(ccf, windows)` on all steps of each trace, at `seconds` for a sample."""
        call = partial(_whole_series, function, shapes_of(layout))

        def jobs() -> Iterator[Job]:
            for run in self.runs():
                reads = self.read(**run)
                yield Job(run, Call(call, *reads), seconds * np.prod(reads[0].shape))

        return Plan(layout, jobs, self.needs)


def shapes_of(layout: Layout, steps: int | None = None) -> Shapes:
    """Return the shape and type of each variable for one pair and component, and so many steps."""
    sizes = layout.sizes | ({} if steps is None else {"time": steps})
    return {
        name: (tuple(sizes[dim] for dim in one.dims[2:]), one.dtype)
        for name, one in layout.variables.items()
    }


def each_trace(
    function: Callable[..., Mapping[str, Any]], shapes: Shapes, *arrays: Any
) -> dict[str, NDArray[Any]]:
    """Call `function` on each (pair, component) of `arrays`, and gather what it gives by name."""
    # Freeing one large block raises glibc's thresholds (see mallopt(3)). Otherwise it hands each
    # pair's temporaries back to the system, and the page faults cost a third of the time.
    np.empty(RECYCLED_BYTES, np.uint8)
    leading = arrays[0].shape[:2]
    results = {name: np.empty(leading + shape, dtype) for name, (shape, dtype) in shapes.items()}
    for index in np.ndindex(leading):
        found = function(*(array[index] for array in arrays))
        for name, result in results.items():
            result[index] = found[name]
    return results


def _whole_series(function: Any, shapes: Shapes, steps: Times, *arrays: Any) -> Mapping[str, Any]:
    return each_trace(function, shapes, *arrays)
