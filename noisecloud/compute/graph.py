"""The Dask tasks of a plan's calls and reads."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from noisecloud.core.plan import Call, Notes, Outcome, Read, is_work

Index = tuple[Any, ...]
#: Starts the key of each task of a lazy Dataset that gives an Outcome with notes.
NOTED = "noted"


class Graph:
    """Collects tasks under keys that all hold `token`.

    earlier: the arrays of the earlier plans by name, in Dask or in Zarr.
    known: for calls that have been run, the value or the future that stands for them.
    """

    def __init__(
        self, token: str, earlier: Mapping[str, Any], known: Mapping[Call, Any] | None = None
    ) -> None:
        self.token, self.earlier, self.known = token, earlier, known or {}
        self.tasks: dict[Any, Any] = {}
        self._reads = itertools.count()
        #: The Dask arrays whose chunks the tasks refer to, by name.
        self.arrays: dict[str, Any] = {}

    def add(self, name: str, function: Any, *args: Any) -> tuple[str, int]:
        """Add a task whose `args` may be calls and reads; return its key."""
        nodes = [self.node(arg) for arg in args]
        key = (f"{name}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *nodes)
        return key

    def node(self, arg: Any) -> Any:
        """Return what stands for an argument in a task."""
        if not is_work(arg):
            return arg
        if isinstance(arg, list):
            return List(*map(self.node, arg))
        if isinstance(arg, Read):
            return self.read(arg)
        if arg in self.known:
            return self.known[arg]
        if not arg.key:
            return self.call(None, arg)
        key = (f"{arg.key[0]}-{self.token}", *arg.key[1:])
        if key not in self.tasks:
            self.tasks[key] = self.call(key, arg)
        return TaskRef(key)

    def call(self, key: Any, call: Call) -> Task:
        """Return the task of a call."""
        return Task(key, call.function, *map(self.node, call.args))

    def read(self, read: Read) -> Task:
        """Return the task that gives a read's values. Stored data are read by the job itself."""
        data = read.input.data
        data = self.earlier[data] if isinstance(data, str) else data
        index = tuple(read.region.get(dim, slice(None)) for dim in read.input.sizes)
        if hasattr(data, "oindex"):
            return Task(None, _from_zarr, data, index)
        if not data.chunks:
            token = self.token, next(self._reads), index
            return Task(None, _from_xarray, _Unread(data[index], token))
        array = data if hasattr(data, "dask") else data.data
        self.arrays[array.name] = array
        axes = [list(_overlaps(*both)) for both in zip(array.chunks, index, strict=True)]
        pieces, places = [], []
        for overlap in itertools.product(*axes):
            chunk, within, place = zip(*overlap, strict=True)
            piece = TaskRef((array.name, *chunk))
            if any(not isinstance(at, slice) or at != slice(None) for at in within):
                # A task of its own, so that the whole chunk need not wait for the job.
                piece = TaskRef(self.add("part", _part, piece, within))
            pieces.append(piece)
            places.append(place)
        return Task(None, _joined, List(*pieces), places, read.shape, array.dtype)


class Upstream:
    """The tasks behind Dask arrays, from which each graph takes those that it needs."""

    def __init__(self) -> None:
        self._tasks: dict[Any, Any] = {}
        self._arrays: set[str] = set()

    def completed(self, graph: Graph, keys: Sequence[Any]) -> dict[Any, Any]:
        """Return a graph's tasks with those behind them. `keys` pass the notes of those on."""
        if not graph.arrays:
            return graph.tasks
        from dask._task_spec import convert_legacy_graph

        for name in graph.arrays.keys() - self._arrays:
            self._tasks |= convert_legacy_graph(dict(graph.arrays[name].__dask_graph__()))
            self._arrays.add(name)
        tasks: dict[Any, Any] = {}
        for key in keys:
            noted, waiting = [], [key]
            while waiting:
                one = waiting.pop()
                task = None if one in tasks else graph.tasks.get(one, self._tasks.get(one))
                if task is not None:
                    tasks[one] = task
                    waiting += task.dependencies
                    noted += [one] * (isinstance(one, tuple) and str(one[0]).startswith(NOTED))
            for one in noted:
                tasks["notes", *one] = Task(("notes", *one), _notes, TaskRef(one))
            notes = List(*(TaskRef(("notes", *one)) for one in noted))
            tasks[key] = Task(key, _with_notes, tasks[key], notes) if noted else tasks[key]
        return tasks


def _notes(outcome: Outcome) -> Notes:
    return outcome.notes


def _with_notes(outcome: Outcome, notes: Sequence[Notes]) -> Outcome:
    return outcome._replace(notes={key: some[key] for some in notes for key in some})


def _overlaps(chunks: Sequence[int], wanted: Any) -> Iterator[tuple[int, Any, Any]]:
    """Yield each chunk that holds `wanted` positions, their places in it, and in the result."""
    edges = np.cumsum([0, *chunks])
    if not isinstance(wanted, slice):
        holder = np.searchsorted(edges, wanted, side="right") - 1
        for chunk in np.unique(holder).tolist():
            yield chunk, wanted[holder == chunk] - edges[chunk], np.flatnonzero(holder == chunk)
        return
    first, end, stride = wanted.indices(int(edges[-1]))
    assert stride == 1
    for chunk in np.flatnonzero((edges[1:] > first) & (edges[:-1] < end)).tolist():
        start, stop = edges[chunk : chunk + 2].tolist()
        low, high = max(first, start), min(end, stop)
        within = slice(None) if high - low == stop - start else slice(low - start, high - start)
        yield chunk, within, slice(low - first, high - first)


def _outer(index: Index, shape: tuple[int, ...]) -> Index:
    """Return an index in which lists of positions apply each to its own axis."""
    if sum(not isinstance(at, slice) for at in index) < 2:
        return index
    return np.ix_(*(np.arange(size)[at] for at, size in zip(index, shape, strict=True)))


def _part(chunk: np.ndarray, index: Index) -> np.ndarray:
    return np.array(chunk[_outer(index, chunk.shape)])


def _joined(
    pieces: Sequence[np.ndarray], places: Sequence[Index], shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    if len(pieces) == 1:
        return np.asarray(pieces[0])
    whole = np.empty(shape, dtype)
    for piece, place in zip(pieces, places, strict=True):
        whole[_outer(place, shape)] = piece
    return whole


def _from_zarr(array: Any, index: Index) -> np.ndarray:
    return array.oindex[index]


@dataclass(frozen=True, eq=False)
class _Unread:
    """A part of an xarray Variable. Dask would read all of a bare one, only to hash the graph."""

    variable: Any
    token: tuple[Any, ...]

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.token


def _from_xarray(part: _Unread) -> np.ndarray:
    return part.variable.values
