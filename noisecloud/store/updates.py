"""The steps by which a plan's group gets from one state that readers may see to the next."""

import logging
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dask.task_spec import Task

from noisecloud.cluster.runner import Runner
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.flag_counts import summed
from noisecloud.core.plan import Call, Cost, Labelled, Layout, Plan, dims_of
from noisecloud.store import arrays, frozen, losses
from noisecloud.store.ledger import FLUSH_SECONDS, Ledger
from noisecloud.store.rounds import (
    ALWAYS,
    BlockRound,
    InputTimes,
    ResultRound,
    Round,
    Timeline,
    reading,
    reads_of,
)
from noisecloud.store.steps import TracingGraph, summary_of, traced_call, value_of

log = logging.getLogger(__name__)

#: What in a head, beside its blocks, decides what `open_dataset` shows.
_SHOWN = ("arrays", "extent", "hidden", "emptied")
_HEAD_WRITES = 5


class BlockUpdate:
    """Waveforms, spectra or a cube. Each block is valid alone, so the blocks are written in place.

    Only a change of the layout, or a group that is made afresh, goes through a draft.
    head: entries for the ledger beside the plan's. files: the record of the archive's files.
    source: the ledger of the waveforms that it reads.
    """

    def __init__(
        self,
        plan: Plan,
        ledger: Ledger,
        head: Mapping[str, Any],
        files: Mapping[str, Any] | None = None,
    ) -> None:
        self.plan, self.ledger, self.round = plan, ledger, BlockRound(plan, ledger)
        self.head = {**plan.head, **head, "timeline": self.round.timeline}
        self.head["generation"] = ledger.generation
        self._files = files
        self.source: Ledger | None = None
        frozen.check_attributes(plan.layout.attrs, ledger)

    def estimate(self) -> Cost:
        """Return about what the update will cost."""
        cost = self.round.cost
        return cost + _upkeep(self.plan.layout, self.ledger, cost) if cost.tasks else cost

    def rounds(self, runner: Runner) -> Iterator[Round]:
        """Prepare the group, yield the jobs for the writer to run, and finish."""
        ledger, layout = self.ledger, self.plan.layout
        wanted = arrays.fingerprints(layout) if layout.variables else {}
        relabels = wanted != ledger.head.get("arrays", {})
        ledger.begin(beside=False)
        if relabels or self.round.stale:
            losses.check_labels(ledger)
        losses.set_aside(self.round)
        if self._files is not None:
            ledger.write_files(self._files)
        if relabels:
            ledger.begin(beside=True)
            ledger.note(**self.head, state="growing")
            arrays.apply(layout, wanted, ledger)
        if relabels or self.round.stale or ledger.differs(self.head):
            ledger.head.pop("made_with", None)
            arrays.keep_only(wanted, ledger)
            ledger.note(**self.head, state="partial", seal=None)
        if relabels and not (ledger.draft and ledger.draft.replaces):
            ledger.commit()
        yield self.round
        losses.settle(self.round)
        entries = [
            (number, {name: entry[0] for name, entry in page["done"].items()})
            for number, page in sorted(ledger.pages.items())
        ]
        shown = [ledger.head.get(key) for key in _SHOWN]
        shown += [page["mended"] for _, page in sorted(ledger.pages.items()) if "mended" in page]
        ledger.head.pop("damaged", None)
        if self.source:
            ledger.head["made_from"] = {self.source.group: self.source.head.get("version")}
        ledger.note(state="complete", version=fingerprint(entries, *shown), seal=ledger.seal())
        if ledger.draft:
            ledger.commit()


class ResultUpdate:
    """An analysis or a saved Dataset. Readers see the old result until all of the new is there.

    inputs: the timelines of the groups that it reads. basis: the fingerprint of the settings and
    of all else but the inputs' values. head: entries for the ledger.
    """

    def __init__(
        self, plan: Plan, ledger: Ledger, inputs: Timeline, basis: str, head: Mapping[str, Any]
    ) -> None:
        self.plan, self._inputs, self._head = plan, inputs, {"omissions": plan.whole_advice, **head}
        self._layout = layout = plan.whole_layout
        units = {n: (v.dims, np.dtype(v.dtype).str, v.unit) for n, v in layout.variables.items()}
        # The length of a step is no label, but the weights of a stack follow from it.
        step = np.diff(layout.steps({})).min(initial=ALWAYS[1])
        self._identity = fingerprint(basis, units, timeless(layout.coords), layout.attrs, step)
        self.ledger = self._chosen(ledger)

    def _steps(self, count: int | None = None) -> list[Any]:
        steps = self._layout.steps({})[:count]
        return [steps.size, fingerprint(steps)]

    def _extends(self, head: Mapping[str, Any]) -> bool:
        """Whether the result of `head` differs from this one at most by its values and its end."""
        same = head.get("identity") == self._identity and not head.get("broken")
        return same and head["steps"] == self._steps(head["steps"][0])

    def _chosen(self, ledger: Ledger) -> Ledger:
        """Go on with an interrupted run's work, or else with the stored result, where they fit."""
        afresh = not self._extends(ledger.head)
        left = ledger.interrupted()
        if left and left.draft and self._extends(left.head) and (left.draft.replaces or not afresh):
            return left
        return Ledger(ledger.store, ledger.group, afresh=True) if afresh else ledger

    def _round(self, number: int, inputs: Timeline, content: str) -> ResultRound:
        basis = fingerprint(self._identity, content)
        return ResultRound(self.plan.chain[number], self.ledger, inputs, basis, number)

    def _stored_content(self, number: int, setup: Call, inputs: Timeline) -> tuple[str, str]:
        """Return the fingerprint of what a set-up reads, and its content if that is known."""
        read = InputTimes(inputs).fingerprint(reads_of(setup))
        before, content = self.ledger.head.get("setups", {}).get(str(number), ("", ""))
        return read, content if before == read else ""

    def estimate(self) -> tuple[Cost, Timeline]:
        """Return the most that the update will cost, and the timeline that it may leave."""
        cost, inputs, timeline = Cost(), list(self._inputs), list[Any]()
        for number, plan in enumerate(self.plan.chain):
            content = ""
            if plan.setup:
                content = self._stored_content(number, plan.setup, inputs)[1] or "unknown"
                cost += reading(reads_of(plan.setup), plan.setup_seconds)
            one = self._round(number, inputs, content)
            cost, inputs, timeline = cost + one.cost, inputs + one.timeline, timeline + one.timeline
        return cost + _upkeep(self._layout, self.ledger, cost), timeline

    def rounds(self, runner: Runner) -> Iterator[Round]:
        """Prepare a draft, yield each plan's jobs for the writer to run, and commit."""
        ledger, layout = self.ledger, self._layout
        ledger.begin(beside=True)
        if ledger.head.get("damaged"):
            ledger.renew()
        about = {"identity": self._identity, "generation": ledger.generation}
        ledger.note(**about, steps=self._steps(), state="growing")
        inputs, timeline = list(self._inputs), list[Any]()
        earlier: dict[str, Any] = {}
        for number, plan in enumerate(self.plan.chain):
            content, known = "", dict[Call, Any]()
            if plan.setup:
                added, content, known = self._set_up(number, inputs, earlier, runner)
                layout |= added
            arrays.apply(layout, arrays.fingerprints(layout), ledger)
            one = self._round(number, inputs, content)
            one.earlier, one.known = dict(earlier), known
            yield one
            inputs, timeline = inputs + one.timeline, timeline + one.timeline
            for name, variable in plan.layout.variables.items() if plan is not self.plan else ():
                path = arrays.path_of(ledger.group, name, variable)
                earlier[name] = arrays.open_array(ledger.view, ledger.group, path)
        time, timeline = layout.steps({}), timeline or [[*ALWAYS, self._identity]]
        arrays.keep_only(arrays.fingerprints(layout), ledger)
        ledger.note(
            flags=summed(
                one for page in ledger.pages.values() for one in page.get("flags", {}).values()
            ),
            timeline=timeline,
            sizes={dim: layout.sizes[dim] for dim in _shown_dims(layout)},
            extent=[int(time.min()), int(time.max())] if time.size else None,
        )
        self._review()
        ledger.note(**self._head, state="complete", seal=ledger.seal())
        ledger.commit()

    def _set_up(
        self, number: int, inputs: Timeline, earlier: Mapping[str, Any], runner: Runner
    ) -> tuple[Layout, str, dict[Call, Any]]:
        """Run a set-up on a worker, where its value stays. Return its layout, content and task."""
        plan = self.plan.chain[number]
        assert plan.setup
        graph = TracingGraph(uuid.uuid4().hex, earlier)
        key = graph.add("set-up", traced_call, plan.setup.function, *plan.setup.args)
        held, summary = runner.hold(graph.tasks, key, summary_of, plan.setup_seconds)
        layout, content, warnings = summary
        for warning in warnings:
            log.warning("%s: %s", self.ledger.group, warning)
        read, stored = self._stored_content(number, plan.setup, inputs)
        # Another machine may round otherwise, which is no reason to move the past.
        content = stored or content
        self.ledger.note(setups=self.ledger.head.get("setups", {}) | {str(number): [read, content]})
        return layout, content, {plan.setup: Task(None, value_of, held, content)}

    def _review(self) -> None:
        from noisecloud.store.reading import open_arrays

        for plan in self.plan.chain:
            if plan.review:
                plan.review(open_arrays(self.ledger, watch=False))


def _upkeep(layout: Layout, ledger: Ledger, jobs: Cost) -> Cost:
    """Return about the requests for a group's labels and ledger, beside those of its `jobs`."""
    stored, wanted = ledger.head.get("arrays", {}), arrays.fingerprints(layout)
    changed = [name for name in wanted if stored.get(name) != wanted[name]]
    labels = 2 * len(changed) - len(layout.variables.keys() & changed)
    pages = min(jobs.tasks, 1 + int(jobs.seconds / FLUSH_SECONDS))
    # What goes through a draft is looked up and copied again.
    copied = (labels + jobs.puts * ("axes" not in ledger.head)) * bool(stored)
    gets = len(ledger.pages) + len(ledger.head.get("objects", ())) + pages + copied
    return Cost(gets=gets, puts=labels + pages + copied + _HEAD_WRITES)


def timeless(coords: Mapping[str, Labelled]) -> dict[str, Any]:
    """Return the values of the coordinates that a new step does not change."""
    return {
        name: np.asarray(item[1]) for name, item in coords.items() if "time" not in dims_of(item)
    }


def _shown_dims(layout: Layout) -> list[str]:
    shown = [one.dims for one in layout.variables.values() if not one.hidden]
    shown += map(dims_of, [*layout.constants.values(), *layout.coords.values()])
    return list(dict.fromkeys(dim for dims in shown for dim in dims))
