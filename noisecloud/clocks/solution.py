"""The plan that turns all pairs' shifts into clocks, a run of steps at a time."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from noisecloud.clocks.network import OUTLIER, ClockNetwork
from noisecloud.clocks.offsets import find_offsets
from noisecloud.compute.memory import job_bytes
from noisecloud.core.attributes import described
from noisecloud.core.errors import listed
from noisecloud.core.plan import Call, Job, Layout, Plan, Prepared, Times, Variable, runs
from noisecloud.cube.flags import Flag, flag_attrs, raised
from noisecloud.cube.traces import fitting, steps_per_job
from noisecloud.cube.weights import between
from noisecloud.dsp.differences import Array, Mask

log = logging.getLogger(__name__)

#: The bit of `flag` for a shift that the rest of the network contradicts.
CONTRADICTED = 2 * max(Flag)
#: Beside the reference period, this many earlier steps show whether a link's cycle is in doubt.
RECENT_STEPS = 64
#: Bytes of working arrays for one link at one step.
_BYTES = 128


class NetworkReference(NamedTuple):
    """What is learnt from the reference period, whose first and last steps are `span`.

    offset, votes: (link,); see `find_offsets` and `_votes`. main: (node,), the largest island.
    """

    span: Times
    offset: Array
    votes: np.ndarray
    main: Mask


def plan_solution(
    shifts: Plan, trusted: Sequence[str], period: slice, from_first: bool, memory: int
) -> Plan:
    """Plan the clocks from the result of `shifts`. period: the steps of the reference."""
    known, time = shifts.layout, shifts.layout.steps({})
    network, nodes = _network(known, trusted)
    inputs = [known.input(name) for name in ("own_flag", "own_shift", "shift_std", "stretch")]
    reads = [one.read(time=period) for one in inputs]
    setup = Call(_learn, network, from_first, time[period], *reads)
    recent = RECENT_STEPS * int(np.diff(time).min(initial=2**55))
    length = min(steps_per_job(time), fitting(job_bytes(memory), _BYTES * network.a.size))
    seconds = 1e-6 * network.a.size + 4e-10 * network.nodes**3
    solve = partial(_solve, network, nodes, recent)

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            flags = inputs[0].around(time[run], (recent, 0))
            values = [one.around(time[run]) for one in inputs[1:]]
            call = Call(solve, setup, flags.time, flags, time[run], *values)
            yield Job({"time": run}, call, seconds * time[run].size)

    variables = _variables({**known.variables["own_shift"].unit, "time": length})
    layout = Layout({"time": known.coords["time"]}, variables, bare_sizes=known.sizes)
    held = _BYTES * network.a.size * max(time[period].size, length) + 40 * network.nodes**2
    needs = {"give a fixed, shorter `reference`, or select fewer pairs": held}
    review = partial(_warn, trusted, runs(time.size, length))
    return Plan(layout, jobs, needs, setup, 3 * seconds * time[period].size, shifts, review)


def _network(layout: Layout, trusted: Sequence[str]) -> tuple[ClockNetwork, list[int]]:
    """Return the network of the pairs' components, and the node of each station."""
    labels = layout.coords["station"][1]
    others = [label for label in labels if label not in trusted]
    node = dict.fromkeys(trusted, 0) | {name: n for n, name in enumerate(others, bool(trusted))}
    a, b = (
        np.repeat([node[label] for label in layout.coords[end][1]], layout.sizes["component"])
        for end in ("station_a", "station_b")
    )
    return ClockNetwork(a, b, max(node.values()) + 1, bool(trusted)), [node[one] for one in labels]


def _variables(unit: dict[str, int]) -> dict[str, Variable]:
    links, stations = ("pair", "component", "time"), ("station", "time")
    flag = described("1", "why a shift is not used; 0 for a good one") | flag_attrs()
    flag["flag_masks"] = [*flag["flag_masks"], CONTRADICTED]
    flag["flag_meanings"] += " outlier"
    in_seconds = {
        "shift": (links, "shift of the correlation: clock error at b less that at a"),
        "clock_error": (stations, "clock error, positive if ahead"),
        "clock_error_std": (stations, "standard deviation of it"),
    }
    return {
        name: Variable(dims, float, described("s", meaning), unit)
        for name, (dims, meaning) in in_seconds.items()
    } | {"flag": Variable(links, np.int16, flag, unit)}


def _by_link(values: np.ndarray) -> np.ndarray:
    """Return (pair, component, time) as (time, link)."""
    return values.reshape(-1, values.shape[-1]).T


def _votes(flag: np.ndarray) -> np.ndarray:
    """Return 3 for a coherent step whose cycle is certain, -1 if it is in doubt, and else 0.

    A negative sum says that under a quarter are certain, and those then are so by chance.
    """
    coherent = flag & (Flag.NO_DATA | Flag.NO_REFERENCE | Flag.LOW_COHERENCE) == 0
    return np.where(flag & Flag.CYCLE_SKIP, -1, 3) * coherent


def _learn(network: ClockNetwork, from_first: bool, time: Times, *arrays: np.ndarray) -> Prepared:
    flag, shift, error, stretch = map(_by_link, arrays)
    votes = _votes(flag).sum(axis=0)
    good = (flag == 0) & (votes >= 0)
    shift, error = np.where(good, shift, np.nan), np.where(good, error.astype(float), np.nan)
    main = network.largest(network.islands(good.any(axis=0, keepdims=True)))[0]
    main |= not main.any()
    offset = find_offsets(network, shift, error, np.exp(-stretch), main, from_first=from_first)
    learnt = NetworkReference(time[[0, -1]], offset, votes, main)
    return Prepared(learnt, learnt=list(learnt))


def _solve(
    network: ClockNetwork,
    nodes: Sequence[int],
    recent: int,
    steps: Times,
    reference: NetworkReference,
    flag_time: Times,
    flags: np.ndarray,
    time: Times,
    *arrays: np.ndarray,
) -> dict[str, np.ndarray]:
    """Solve `steps` from `arrays` at `time`, and from `flags` that start `recent` ns earlier."""
    shift, error, stretch = (_by_link(one)[np.searchsorted(time, steps)] for one in arrays)
    outside = (flag_time < reference.span[0]) | (flag_time > reference.span[1])
    votes = _votes(_by_link(flags)) * outside[:, None]
    in_doubt = reference.votes + between(flag_time, steps - recent, steps) @ votes < 0
    flag = _by_link(flags)[np.searchsorted(flag_time, steps)]
    flag |= raised(Flag.CYCLE_SKIP, in_doubt & (_votes(flag) > 0))

    shift = shift - reference.offset * np.exp(-stretch)
    good = np.where(flag == 0, 1.0, np.nan)
    solution = network.solve(shift * good, error * good, reference.main)
    flag[solution.outlier] |= CONTRADICTED
    return {
        "shift": shift.T.reshape(*flags.shape[:2], -1),
        "flag": flag.T.reshape(*flags.shape[:2], -1),
        "clock_error": solution.clock.T[nodes],
        "clock_error_std": solution.std.T[nodes],
    }


def _warn(trusted: Sequence[str], chunks: Sequence[slice], result: xr.Dataset) -> None:
    """Say which stations have no solution, and where the premise of the solution is weak."""
    solved = np.zeros(result.sizes["station"], bool)
    for run in chunks:
        if not solved.all():
            solved |= np.isfinite(result["clock_error"][:, run].values).any(axis=1)
    if not solved.all():
        log.warning(
            "No good pair ties %s to %s, so the clock error is NaN. See `flag` for the reasons.",
            listed(result["station"].values[~solved]),
            "a trusted station" if trusted else "the rest of the network",
        )
    if not trusted and solved.sum() == 2:
        log.warning("Two stations share their shift equally. Name the right one in `trusted`.")
    both = (result["station_a"].isin(trusted) & result["station_b"].isin(trusted)).values
    excess = np.zeros(both.sum())
    for run in chunks if both.any() else ():
        part = result[["shift", "shift_std", "flag"]].isel(pair=both, time=run).load()
        apart = abs(part["shift"]) > OUTLIER * part["shift_std"]
        excess += ((part["flag"] == 0) * (10 * apart - 1)).values.sum(axis=(1, 2))
    # More than a tenth of a pair's good shifts are far from zero.
    if (doubtful := result["pair"].values[both][excess > 0]).size:
        log.warning("The trusted clocks of %s disagree. Check `shift` there.", listed(doubtful))
