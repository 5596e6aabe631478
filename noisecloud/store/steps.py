"""Computing only those steps of a job whose inputs have changed, on a worker.

Beside a job's values the store keeps a fingerprint for each of its steps, of the very numbers that
the step was made from. A step whose fingerprint is the same keeps its stored values bit for bit.
"""

import contextlib
import hashlib
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from noisecloud.compute.graph import Graph
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.flag_counts import COUNTED, count_flags, names_bits
from noisecloud.core.plan import Call, Layout, Outcome, Read, Region, Times, Variable
from noisecloud.store.arrays import encoded, index_of, open_array, path_of, write_objects
from noisecloud.store.location import Store
from noisecloud.store.objects import DamageError, Receipts, receipt_of


class _StepSums(NamedTuple):
    """The checksum of each step that `Input.around` has read, and how far a step reaches."""

    time: Times
    sums: NDArray[np.uint32]
    margin: tuple[int, int]


class Traced(NamedTuple):
    """A value, with the checksums of what it was made from: as a `whole`, and `by_step`."""

    value: Any
    whole: list[Any]
    by_step: list[_StepSums]


class TracingGraph(Graph):
    """A graph in which each call and each read gives a `Traced`."""

    def call(self, key: Any, call: Call) -> Task:
        return Task(key, traced_call, call.function, *map(self.node, call.args))

    def read(self, read: Read) -> Task:
        axis = list(read.input.sizes).index("time") if read.margin else 0
        return Task(None, _traced_read, super().read(read), read.time, axis, read.margin)


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _traced_read(values: np.ndarray, time: Times, axis: int, margin: Any) -> Traced:
    if margin is None:
        return Traced(values, [_checksum(time), _checksum(values)], [])
    sums = np.array([_checksum(step) for step in np.moveaxis(values, axis, 0)], np.uint32)
    return Traced(values, [], [_StepSums(time, sums, margin)])


def _together(args: Sequence[Any]) -> Traced:
    """Return the plain values of a call's arguments, with all their checksums."""
    found = Traced([], [], [])
    for arg in args:
        is_list = isinstance(arg, list) and arg and isinstance(arg[0], Traced)
        one = _together(arg) if is_list else arg if isinstance(arg, Traced) else Traced(arg, [], [])
        found.value.append(one.value)
        found.whole.extend(one.whole)
        found.by_step.extend(one.by_step)
    return found


def traced_call(function: Callable[..., Any], *args: Any) -> Traced:
    """Call a function on the values of `args`, and pass their checksums on."""
    inputs = _together(args)
    return inputs._replace(value=function(*inputs.value))


def summary_of(prepared: Traced) -> tuple[Layout, str, Sequence[str]]:
    """Return what a set-up adds to the layout, the fingerprint of its content, and its warnings."""
    learnt = prepared.value.learnt
    sums = [prepared.whole, prepared.by_step]
    content = fingerprint(sums if learnt is None else learnt)
    return prepared.value.layout, content, prepared.value.warnings


def value_of(prepared: Traced, content: str) -> Traced:
    """Return a set-up as the jobs get it."""
    return Traced(prepared.value.value, [content], [])


@dataclass(frozen=True)
class Destination:
    """Where a job's values go.

    before: the store as last committed, where its values may be kept; else None.
    receipts: of the job's objects there. Only what has its receipt is kept.
    untouched: no interrupted run has written to `store`, so values that stay need no copy.
    sums_key: the key of the fingerprints of the job's steps.
    """

    store: Store
    before: Store | None
    receipts: Receipts
    untouched: bool
    group: str
    variables: Mapping[str, Variable]
    region: Region
    sums_key: str


def fill(to: Destination, function: Callable[..., Any], steps: Times, *args: Any) -> Outcome:
    """Compute the `steps` of a job that have changed, and write the job's region."""
    inputs = _together(args)
    new = _step_fingerprints(steps, inputs) if inputs.by_step else None
    same = np.zeros(steps.size, bool)
    if new is not None and to.before:
        content = to.before.read(to.sums_key) or b""
        if receipt_of(content) == to.receipts.get(to.sums_key):
            old = np.frombuffer(content, np.uint64)[: steps.size]
            same[: old.size] = old == new[: old.size]
    if same.any() and same.all() and to.untouched:
        return Outcome({}, receipts=to.receipts)
    stored: dict[str, np.ndarray] = {}
    # Values that have been damaged since are computed again.
    with contextlib.suppress(DamageError):
        stored = {name: _stored(to, name) for name in to.variables} if same.any() else {}
    same &= bool(stored)
    values = {} if stored and same.all() else function(steps[~same], *inputs.value)
    objects: dict[str, bytes | None] = {} if new is None else {to.sums_key: new.tobytes()}
    flags = {}
    for name, variable in to.variables.items():
        axis = variable.dims.index("time") if stored else 0
        found = _with_kept(stored[name], axis, same, values.get(name)) if stored else values[name]
        objects |= encoded(to.store, to.group, name, variable, to.region, found)
        if name in COUNTED and not variable.hidden and names_bits(variable.attrs):
            flags[name] = count_flags(np.asarray(found, int), variable.attrs)
    return Outcome({}, flags=flags, receipts=write_objects(to.store, objects))


def _step_fingerprints(steps: Times, inputs: Traced) -> NDArray[np.uint64]:
    """Return for each step a hash of all that was read within its reach."""
    common = fingerprint(inputs.whole).encode()
    hashes = [hashlib.blake2b(common + step.tobytes(), digest_size=8) for step in steps]
    for time, sums, (before, after) in inputs.by_step:
        firsts = np.searchsorted(time, steps - before)
        ends = np.searchsorted(time, steps + after, side="right")
        for one, first, end in zip(hashes, firsts, ends, strict=True):
            one.update(time[first:end].tobytes() + sums[first:end].tobytes())
    return np.frombuffer(b"".join(one.digest() for one in hashes), np.uint64)


def _stored(to: Destination, name: str) -> np.ndarray:
    """The stored array ends earlier where the job has grown, and Zarr then gives less."""
    assert to.before
    variable = to.variables[name]
    array = open_array(to.before, to.group, path_of(to.group, name, variable), to.receipts)
    return array[index_of(variable, to.region)]


def _with_kept(stored: np.ndarray, axis: int, same: NDArray[np.bool_], new: Any) -> np.ndarray:
    """Return the `stored` values at the `same` steps along `axis`, and else the `new`."""
    stored = np.moveaxis(stored, axis, 0)
    values = np.empty((same.size, *stored.shape[1:]), stored.dtype)
    values[same] = stored[np.flatnonzero(same)]
    if not same.all():
        values[~same] = np.moveaxis(new, axis, 0)
    return np.moveaxis(values, 0, axis)
