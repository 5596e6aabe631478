"""A stage's work, described without doing it.

A `Plan` has two consumers: `compute.lazy.lazy` makes a Dataset of it, and `store.writer.Writer`
brings a group of the store up to date with it. Nothing here knows Zarr, xarray or Dask.
"""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from noisecloud.core.flag_counts import FlagCounts
from noisecloud.core.omissions import Omission

Label = TypeVar("Label", bound=Hashable)
#: Positions along each dimension. A dimension that is left out is taken whole.
Region = Mapping[str, slice]
#: A small array that is known at once: its dimension or dimensions, values and attributes.
Labelled = tuple[Any, Any, Mapping[str, Any]]
#: Instants in nanoseconds since 1970.
Times = NDArray[np.int64]
#: What was left out. Notes replace the earlier ones under the same key.
Notes = Mapping[str, Sequence[Omission]]

#: CPU seconds to read or write a stored byte.
STORING = 1.2e-9


def dims_of(item: Labelled) -> tuple[str, ...]:
    """Return the dimensions of a labelled array."""
    return (item[0],) if isinstance(item[0], str) else tuple(item[0])


def extended(stored: Iterable[Label], wanted: Iterable[Label]) -> list[Label]:
    """Return an axis in order of arrival: what is stored stays where it is."""
    return list(dict.fromkeys([*stored, *wanted]))


def runs(size: int, length: int) -> list[slice]:
    """Cut an axis of `size` into runs of `length`; the last may be shorter."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def regions(sizes: Mapping[str, int], lengths: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    """Yield the regions with `lengths` that tile `sizes`; the last dimension varies fastest."""
    for parts in itertools.product(*(runs(sizes[dim], lengths[dim]) for dim in lengths)):
        yield dict(zip(lengths, parts, strict=True))


@dataclass(frozen=True)
class Variable:
    """An array that jobs fill.

    unit: the lengths of one stored object, which no two jobs may share. Other dimensions are whole.
    chunk: smaller lengths inside a unit, which a reader can fetch alone.
    hidden: it serves only the next plan, and is no part of the result.
    sparse: a unit that holds only NaN is not stored.
    deferred: it is so large that even a function which computes at once leaves it lazy.
    """

    dims: tuple[str, ...]
    dtype: DTypeLike
    attrs: Mapping[str, Any]
    unit: Mapping[str, int] = field(default_factory=dict)
    chunk: Mapping[str, int] = field(default_factory=dict)
    hidden: bool = False
    sparse: bool = False
    deferred: bool = False

    @property
    def fill(self) -> float:
        """The value where nothing was written."""
        return np.nan if np.dtype(self.dtype).kind in "fc" else 0


@dataclass(frozen=True)
class Layout:
    """A result without its large values.

    constants: small variables that need no job. bare_sizes: of dimensions with no coordinate.
    """

    coords: Mapping[str, Labelled] = field(default_factory=dict)
    variables: Mapping[str, Variable] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Labelled] = field(default_factory=dict)
    bare_sizes: Mapping[str, int] = field(default_factory=dict)

    def __or__(self, other: "Layout") -> "Layout":
        names = ("coords", "variables", "attrs", "constants", "bare_sizes")
        return Layout(*({**getattr(self, name), **getattr(other, name)} for name in names))

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        sizes = dict(self.bare_sizes)
        for item in (*self.coords.values(), *self.constants.values()):
            sizes.update(zip(dims_of(item), np.shape(item[1]), strict=True))
        return sizes

    @cached_property
    def time(self) -> Times | None:
        """The start of each step, where the result has steps."""
        return _nanoseconds(self.coords["time"][1]) if "time" in self.coords else None

    def steps(self, region: Region) -> Times:
        """Return the steps of a region; none where the result has none."""
        time = np.empty(0, np.int64) if self.time is None else self.time
        return time[region.get("time", slice(None))]

    def shape(self, name: str, region: Region | None = None) -> tuple[int, ...]:
        """Return the shape of a variable, or of its part in `region`."""
        return _shape({dim: self.sizes[dim] for dim in self.variables[name].dims}, region or {})

    def nbytes(self, job: "Job") -> int:
        """Return the bytes that a job fills."""
        return sum(
            math.prod(self.shape(name, job.region)) * np.dtype(self.variables[name].dtype).itemsize
            for name in job.variables or self.variables
        )

    def objects(self, region: Region, names: Iterable[str] = ()) -> int:
        """Return how many stored objects hold a region of the variables `names`, or of all."""
        count = 0
        for name in names or self.variables:
            variable = self.variables[name]
            sizes = zip(variable.dims, self.shape(name, region), strict=True)
            count += math.prod([math.ceil(n / variable.unit.get(dim, n or 1)) for dim, n in sizes])
        return count

    def input(self, name: str) -> "Input":
        """Return a variable as an input of the next plan."""
        variable = self.variables[name]
        sizes = {dim: self.sizes[dim] for dim in variable.dims}
        return Input(name, sizes, np.dtype(variable.dtype), self.time)


def _nanoseconds(time: Any) -> Times | None:
    is_axis = np.ndim(time) == 1 and time.dtype.kind == "M"
    return time.astype("datetime64[ns]").astype(np.int64) if is_axis else None


def _shape(sizes: Mapping[str, int], region: Mapping[str, Any]) -> tuple[int, ...]:
    parts = ((region.get(dim, slice(None)), size) for dim, size in sizes.items())
    return tuple(len(range(size)[at] if isinstance(at, slice) else at) for at, size in parts)


@dataclass(frozen=True, eq=False)
class Input:
    """An array that jobs read: an xarray Variable, or the name of one of an earlier plan."""

    data: Any
    sizes: Mapping[str, int]
    dtype: np.dtype
    time: Times | None = None

    @classmethod
    def of(cls, array: Any) -> Self:
        """Take a DataArray whose times rise, whether it is in memory, in a store or in Dask.

        One whose encoding names a variable under "earlier" stands for that of an earlier plan.
        """
        time = _nanoseconds(array["time"].values) if "time" in array.dims else None
        data = array.encoding.get("earlier", array.variable)
        return cls(data, dict(array.sizes), array.dtype, time)

    def read(self, **region: slice | NDArray[np.intp]) -> "Read":
        """Return a part on which all of a job's values depend."""
        return Read(self, region)

    def around(
        self, steps: Times, margin: tuple[int, int] = (0, 0), **region: slice | NDArray[np.intp]
    ) -> "Read":
        """Return the part from `margin` ns before the first of `steps` to so many after the last.

        The value at a step must depend on nothing further from that step. When the input changes,
        only the steps within reach of the change are then computed again.
        """
        assert self.time is not None
        first = np.searchsorted(self.time, steps[0] - margin[0])
        end = np.searchsorted(self.time, steps[-1] + margin[1], side="right")
        return Read(self, region | {"time": slice(int(first), int(end))}, margin)


class Read(NamedTuple):
    """A part of an input. It reaches the function of a `Call` as a numpy array."""

    input: Input
    region: Mapping[str, Any]
    margin: tuple[int, int] | None = None

    @property
    def time(self) -> Times:
        """The steps that are read; none for an input without steps."""
        if self.input.time is None or "time" not in self.input.sizes:
            return np.empty(0, np.int64)
        return self.input.time[self.region.get("time", slice(None))]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the part."""
        return _shape(self.input.sizes, self.region)

    @property
    def nbytes(self) -> int:
        """The size of the part."""
        return math.prod(self.shape) * self.input.dtype.itemsize


class Call:
    """`function(*args)` on a worker. An argument may be a Read, a Call or a list of such.

    Other arguments are in no fingerprint, so they must follow from the settings and the labels.

    key: makes it a task of its own, which all calls with that key share: (name, ...).
    nbytes: the size of a shared result, which stays in memory until its last use.
    """

    __slots__ = ("args", "function", "key", "nbytes")

    def __init__(
        self, function: Callable[..., Any], *args: Any, key: tuple = (), nbytes: int = 0
    ) -> None:
        self.function, self.args, self.key, self.nbytes = function, args, key, nbytes

    def parts(self, without: "Call | None" = None) -> Iterator["Call | Read"]:
        """Yield the calls and reads that it needs, at every depth, but not those of `without`."""
        for arg in self.args:
            for part in arg if is_work(arg) and isinstance(arg, list) else [arg]:
                if isinstance(part, Call | Read) and part is not without:
                    yield part
                    yield from part.parts(without) if isinstance(part, Call) else ()


def is_work(arg: Any) -> bool:
    """Return whether an argument of a Call stands for something that must be computed first."""
    return isinstance(arg[0] if isinstance(arg, list) and arg else arg, Call | Read)


class Outcome(NamedTuple):
    """A job's values by variable. `amount` measures its data, and is 0 where it found none.

    receipts: of the objects in a store that hold the values, once they are written.
    """

    values: Mapping[str, np.ndarray]
    amount: float = 1
    notes: Notes = {}  # noqa: RUF012
    #: The counts of its flags, for the ledger. None are given where the stored ones still hold.
    flags: FlagCounts = {}  # noqa: RUF012
    receipts: Mapping[str, Any] = {}


class Prepared(NamedTuple):
    """What a plan's set-up gives.

    value: what the jobs get, where the set-up's Call is among their arguments.
    layout: the attributes, coordinates and constants that were not known before.
    learnt: numbers and arrays that decide `value`. Stored results stay for as long as these are
        the same. Left out: for as long as the data that the set-up read are the same.
    warnings: for the user's log, since that of a worker is not seen.
    """

    value: Any
    layout: Layout = Layout()
    learnt: Any = None
    warnings: Sequence[str] = ()


@dataclass(slots=True)
class Job:
    """The work that fills one region of a plan's variables, or of the `variables` named.

    task: its function is given the steps to compute (`Times`) before its other arguments, and
        returns an array for each variable, with only those steps. They are all of the region's,
        unless it reads with `Input.around`.
    seconds: about how much CPU time all steps take.
    """

    region: Region
    task: Call
    seconds: float = 0.0
    variables: tuple[str, ...] = ()


class Cost(NamedTuple):
    """About how many bytes some work moves, in how many requests, and its CPU seconds."""

    read: int = 0
    written: int = 0
    seconds: float = 0.0
    gets: int = 0
    puts: int = 0
    tasks: int = 0

    def __add__(self, other: Any) -> "Cost":
        return Cost(*map(operator.add, self, other))


@dataclass(slots=True)
class BlockJob:
    """The job of a stage that reads waveforms, and so knows the fingerprint of its inputs itself.

    block, name: its place in the ledger. time: the start (ns) of the last block of waveforms
        that it makes or reads; jobs come in that order.
    build: makes the Call that gives its Outcome, only when it is needed: there may be millions.
        Where nothing is to be computed, it is the Outcome itself.
    has_data: False where it need only be run to remove what was stored.
    lacking: counts the inputs that are out of reach now, as on a disk that is not mounted.
    merge: gives the function that keeps stored values there; that gets the new and the stored.
    cost: gives about what it reads and computes.
    """

    region: Region
    block: int
    name: str
    time: int
    fingerprint: Any
    build: Callable[[], Call] | Outcome
    cost: Callable[[], Cost]
    has_data: bool = True
    lacking: Callable[[], int] = int
    merge: Callable[[], Callable[[Outcome, Mapping[str, np.ndarray]], Outcome]] | None = None


@dataclass
class Plan:
    """A result's layout and the jobs that fill it.

    jobs: yields them anew at each call, so that a large plan is never held whole.
    needs: the bytes that a worker must hold, each under the advice that would make it smaller.
    holds: the bytes of a task while it waits for a bucket. Left out, they are all of `needs`.
    setup: runs once before the jobs, for about `setup_seconds`, and returns `Prepared`.
    previous: a plan that runs first. The result holds the variables of both.
    review: looks at the finished Dataset, to warn or to refuse it.
    head: what the ledger is to note, such as the axes in order of arrival.
    settings: with the derived defaults filled in, where the store is to freeze them.
    held: earlier variables whose jobs the set-up needs all of, so that a lazy result keeps them.
    advice: about an analysis' settings and tables; it is logged, and kept in the ledger.
    """

    layout: Layout
    jobs: Callable[[], Iterable[Any]]
    needs: Mapping[str, int] = field(default_factory=dict)
    setup: Call | None = None
    setup_seconds: float = 0.0
    previous: "Plan | None" = None
    review: Callable[[Any], None] | None = None
    head: Mapping[str, Any] = field(default_factory=dict)
    settings: Any = None
    held: tuple[str, ...] = ()
    advice: Sequence[Omission] = ()
    holds: int = 0

    @property
    def whole_advice(self) -> list[Omission]:
        """The advice of all plans that make the result."""
        return [one for plan in self.chain for one in plan.advice]

    @property
    def chain(self) -> list["Plan"]:
        """The plans that make the result, in the order in which they run."""
        return [*(self.previous.chain if self.previous else ()), self]

    @property
    def whole_layout(self) -> Layout:
        """The layout of the result, before any set-up has added to it."""
        return self.previous.whole_layout | self.layout if self.previous else self.layout


class Stage(Protocol):
    """The module `stage` of an analysis."""

    def plan(self, inputs: Any, settings: Any, memory: int) -> Plan:
        """Describe the work for workers of `memory` bytes, from the labels of `inputs`."""


class StoredRecord(Protocol):
    """What the ledger knows of a group that grows block by block."""

    @property
    def head(self) -> Mapping[str, Any]:
        """The `head` of the last plan."""

    @property
    def pages(self) -> Mapping[int, Mapping[str, Any]]:
        """For each block, under "done", the [fingerprint, amount] of each job by its name."""
