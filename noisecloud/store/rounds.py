"""Which of a plan's jobs are stale: the one place where that is decided."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from noisecloud.compute.graph import Graph
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.plan import STORING, BlockJob, Call, Cost, Job, Outcome, Plan, Read, Times
from noisecloud.core.times import DAY
from noisecloud.store.arrays import encoded, index_of, open_array, write_objects
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.steps import Destination, TracingGraph, fill

#: What a group holds over time: the first and last instant (ns) of each part, and its fingerprint.
Timeline = Sequence[Sequence[Any]]
ALWAYS = (-(2**63), 2**63 - 1)
#: More stale jobs than this are not held, but planned again as they are run.
_MOST_HELD = 20_000
#: About how much one request gets of a stored array.
_CHUNK_BYTES = 3 << 20


class Stale(NamedTuple):
    """A job that must run, its place in the ledger, and the fingerprint to enter there."""

    job: Any
    page: int
    name: str
    fingerprint: Any
    merges: bool = False


class Round:
    """One plan's jobs, compared with a ledger. Nothing is changed or computed.

    stale: how many must run. cost: of those. redone: the places of those that have an entry.
    fingerprints: of every job, by page and name, as the ledger will have them. timeline: likewise.
    """

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.ledger = plan, ledger
        self.stale, self.cost = 0, Cost()
        #: Whether any of them keeps a part of what is stored.
        self.merges = False
        self.redone: list[tuple[int, str]] = []
        self.fingerprints: dict[int, dict[str, Any]] = {}
        self._held: list[Stale] = []
        self._spans: dict[tuple[int, int], tuple[int, int]] = {}
        spans: dict[tuple[int, int], Any] = defaultdict(lambda: hashlib.blake2b(digest_size=8))
        for one, is_stale in self._judged():
            mended = ledger.mark("mended", one.page, one.name) or ""
            self.fingerprints.setdefault(one.page, {})[one.name] = one.fingerprint
            if plan.layout.time is not None or isinstance(one.job, Job):
                spans[self._span(one.job.region.get("time"))].update(
                    f"{one.fingerprint}{mended}".encode()
                )
            if is_stale:
                self.stale += 1
                self.merges |= one.merges
                self._count(one.job)
                if one.page in ledger.pages and ledger.entry(one.page, one.name):
                    self.redone.append((one.page, one.name))
                if self.stale <= _MOST_HELD:
                    self._held.append(one)
        self.timeline = [[*span, spans[span].hexdigest()] for span in sorted(spans)]

    def __iter__(self) -> Iterator[Stale]:
        if self.stale <= _MOST_HELD:
            return iter(self._held)
        return (one for one, is_stale in self._judged() if is_stale)

    def is_due(self, name: str, page: int) -> bool:
        """Return whether the plan has a job there that the ledger does not hold as done yet."""
        wanted = self.fingerprints.get(page, {}).get(name)
        return wanted is not None and (self.ledger.entry(page, name) or [None])[0] != wanted

    def strike_out(self) -> None:
        """Strike the stale jobs from the ledger, before their values are written over."""
        for page, name in self.redone:
            self.ledger.enter(page, name, None, self.ledger.pages[page]["done"][name][1], {})
        self.ledger.flush({page for page, _ in self.redone})

    @cached_property
    def _step(self) -> int:
        time = self.plan.layout.time
        return int(np.diff(np.unique(time)).min()) if time is not None and np.ptp(time) else 1

    def _span(self, steps: slice | None) -> tuple[int, int]:
        """Return the first and the last instant of a job's steps."""
        if self.plan.layout.time is None or steps is None:
            return ALWAYS
        if (key := (steps.start, steps.stop)) not in self._spans:
            time = self.plan.layout.time[steps]
            self._spans[key] = int(time.min()), int(time.max()) + self._step - 1
        return self._spans[key]

    def _judged(self) -> Iterator[tuple[Stale, bool]]:
        """Yield each job, and whether it is stale."""
        raise NotImplementedError

    def _count(self, job: Any) -> None:
        raise NotImplementedError

    def graph(self, token: str) -> Graph:
        """Return an empty graph for some of the jobs."""
        return Graph(token, {})

    def call(self, stale: Stale) -> Call | Outcome:
        """Return the call that computes and writes a job, or its outcome where it needs none."""
        raise NotImplementedError


class BlockRound(Round):
    """The blocks of waveforms, spectra or a cube.

    A block that was made while some inputs were lacking is entered as [fingerprint, their count],
    and is stale again once fewer are lacking, as when a disk is mounted again.
    """

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        # After a kill, values may be stored that the ledger does not know of.
        self._interrupted = ledger.head.get("state") == "partial"
        super().__init__(plan, ledger)

    def _judged(self) -> Iterator[tuple[Stale, bool]]:
        job: BlockJob
        for job in self.plan.jobs():
            entry = self.ledger.entry(job.block, job.name)
            if not (entry or job.has_data):
                continue
            stored, wanted = entry[0] if entry else None, job.fingerprint
            if self.ledger.mark("damaged", job.block, job.name):
                stored = None
            lacking = 0 if stored == wanted else job.lacking()
            fresh = stored == wanted or (
                isinstance(stored, list) and stored[0] == wanted and stored[1] <= lacking
            )
            entered = stored if fresh else [wanted, lacking] if lacking else wanted
            merges = bool(lacking and (entry or self._interrupted))
            yield Stale(job, job.block, job.name, entered, merges), not fresh

    def _count(self, job: BlockJob) -> None:
        if callable(job.build):
            cost = job.cost()
            self.cost += cost._replace(seconds=cost.seconds + cost.written * STORING, tasks=1)

    def call(self, stale: Stale) -> Call | Outcome:
        job: BlockJob = stale.job
        if not callable(job.build):
            return job.build
        merge = job.merge() if stale.merges and job.merge else None
        where = (self.ledger.view, self.ledger.group, self.plan.layout.variables, job.region)
        return Call(write_block, *where, job.build(), merge)


def write_block(
    store: Store,
    group: str,
    variables: Mapping[str, Any],
    region: Any,
    outcome: Outcome,
    merge: Callable[..., Outcome] | None,
) -> Outcome:
    """Write a block, on a worker; return its outcome without the values. It is safe to repeat."""
    if merge:
        stored = {
            name: open_array(store, group, f"{group}/{name}")[index_of(variable, region)]
            for name, variable in variables.items()
        }
        outcome = merge(outcome, stored)
    receipts: dict[str, Any] = {}
    for name, values in outcome.values.items():
        receipts |= write_objects(
            store, encoded(store, group, name, variables[name], region, values)
        )
    return outcome._replace(values={}, receipts=receipts)


class ResultRound(Round):
    """The jobs of one plan of an analysis. Each is stale if its inputs changed at a time it reads.

    inputs: the timelines of all that the plan reads. basis: the fingerprint of all else that its
    values depend on. number: the plan's place in its chain.
    """

    def __init__(self, plan: Plan, ledger: Ledger, inputs: Timeline, basis: str, number: int):
        self._inputs, self._basis, self._number = InputTimes(inputs), basis, number
        self._reads: list[Read] = []
        self._counted: list[Read] = []
        #: Set before the jobs run: the arrays of the earlier plans, and the result of the set-up.
        self.earlier: dict[str, Any] = {}
        self.known: dict[Call, Any] = {}
        super().__init__(plan, ledger)

    def _judged(self) -> Iterator[tuple[Stale, bool]]:
        job: Job
        for job in self.plan.jobs():
            self._reads = reads_of(job.task, self.plan.setup)
            steps = job.region.get("time", slice(0, 0))
            starts = [run.start for dim, run in job.region.items() if dim != "time"]
            name = "-".join(map(str, [self._number, *job.variables[:1], *starts]))
            wanted = f"{self._basis}{steps.stop}-{self._inputs.fingerprint(self._reads)}"
            entry = self.ledger.entry(steps.start, name)
            fresh = entry and entry[0] == wanted
            damaged = self.ledger.mark("damaged", steps.start, name)
            yield Stale(job, steps.start, name, wanted), bool(damaged or not fresh)

    def _count(self, job: Job) -> None:
        # Jobs that follow each other share a reference, which is read once.
        counted = set(map(id, self._counted))
        self.cost += reading([one for one in self._reads if id(one) not in counted], job.seconds)
        written, self._counted = self.plan.layout.nbytes(job), self._reads
        puts = self.plan.layout.objects(job.region, job.variables)
        self.cost += Cost(written=written, seconds=written * STORING, puts=puts)

    def graph(self, token: str) -> Graph:
        return TracingGraph(token, self.earlier, self.known)

    @cached_property
    def _committed(self) -> Ledger:
        return Ledger(self.ledger.store, self.ledger.group) if self.ledger.resumed else self.ledger

    def call(self, stale: Stale) -> Call:
        ledger, layout, job = self.ledger, self.plan.layout, stale.job
        place = stale.page, stale.name
        keeps = ledger.draft and not ledger.draft.replaces
        keeps = keeps and not self._committed.mark("damaged", *place)
        receipts = (self._committed.receipts(*place) if keeps else None) or {}
        to = Destination(
            ledger.view,
            ledger.store if receipts else None,
            receipts,
            not ledger.resumed,
            ledger.group,
            {name: layout.variables[name] for name in job.variables or layout.variables},
            job.region,
            f"{LEDGER}/{ledger.group}/steps/{stale.page}-{stale.name}",
        )
        return Call(fill, to, job.task.function, layout.steps(job.region), *job.task.args)


def reading(reads: Sequence[Read], seconds: float) -> Cost:
    """Return the cost of a task that makes `reads`, and computes for `seconds`."""
    size = sum(one.nbytes for one in reads)
    # A cube has a shard a day. Its index is a request too, and so are its `windows`.
    days = (np.unique(one.time // DAY).size for one in reads if "lag" in one.input.sizes)
    gets = len(reads) + 3 * sum(days) + size // _CHUNK_BYTES
    return Cost(size, 0, seconds + size * STORING, gets, tasks=1)


def reads_of(call: Call, without: Call | None = None) -> list[Read]:
    """Return all that a call reads, but not through the call `without`."""
    return [part for part in call.parts(without) if isinstance(part, Read)]


class InputTimes:
    """The fingerprint of what a timeline holds at the times that a job reads."""

    def __init__(self, timeline: Timeline) -> None:
        self._first, self._last = (np.array([one[at] for one in timeline], int) for at in (0, 1))
        self._parts = np.array([one[2] for one in timeline], object)
        self._known: dict[frozenset[tuple[int, ...]], str] = {}

    def fingerprint(self, reads: Sequence[Read]) -> str:
        """Return the fingerprint of the parts that `reads` reach."""
        # An input without steps lies in a part that spans all times, which any read reaches.
        timed = [read for read in reads if "time" in read.input.sizes]
        spans = frozenset(_ends(read.time) for read in timed or reads)
        if spans not in self._known:
            reached = [
                (first, last, self._parts[(self._first <= last) & (self._last >= first)])
                for first, last in sorted(spans)
            ]
            self._known[spans] = fingerprint(reached)
        return self._known[spans]


def _ends(time: Times) -> tuple[int, int]:
    return (int(time[0]), int(time[-1])) if time.size else ALWAYS
