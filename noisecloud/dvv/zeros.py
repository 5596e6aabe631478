"""The plan of the offsets that give the members of each mean one zero."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from noisecloud.compute.memory import JOB_COPIES
from noisecloud.core.attributes import described
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.cube.weights import stack_reach
from noisecloud.dvv.members import Members
from noisecloud.dvv.offsets import Offsets, anchored, fit_offsets, join_offsets
from noisecloud.dvv.settings import DvvSettings

#: About so many values are fitted at once. The offsets must not depend on a worker's memory.
_VALUES = 2**20
#: CPU seconds and bytes to fit one of them.
_SECONDS, _BYTES = 1.2e-6, 45
#: Among several references, a pair with this share of the first has its zero.
_ENOUGH = 0.75


def plan_offsets(
    pairs: Plan,
    members: Mapping[str, Members],
    references: NDArray[np.bool_],
    settings: DvvSettings,
) -> Plan:
    """Plan one job, which learns from the steps of the `references` (reference, time) alone."""
    known, time = pairs.layout, pairs.layout.steps({})
    # A line that is taken out puts the zero at the mean of all steps.
    references = np.ones((1, time.size), bool) if settings.detrend else references
    steps = np.flatnonzero(references.any(axis=0))
    if settings.is_fixed and not settings.detrend:
        # A stack that reaches beyond the reference would let a new day move the past.
        after = stack_reach(settings.stack, centred=settings.stack_align == "centred")[1]
        inside = steps[time[steps] + after <= time[steps[-1]]]
        steps = inside if inside.size else steps[:1]
    inputs = [known.input(name) for name in ("dvv", "dvv_error", "flag")]
    shape = (known.sizes["pair"], known.sizes["component"])
    length = int(np.clip(_VALUES // np.prod(shape), 4, 2**14))
    nbytes = 32 * sum(one.trace.size for one in members.values())

    calls = []
    for run in runs(steps.size, length):
        reads = [one.read(time=steps[run]) for one in inputs]
        first, key = references[0, steps[run]], ("offsets", 0, run.start)
        calls.append(Call(_fit, members, first, *reads, key=key, nbytes=nbytes))
    while len(calls) > 1:
        calls = [
            Call(_join, members, calls[run], key=("offsets", len(calls), run.start), nbytes=nbytes)
            for run in runs(len(calls), length)
        ]
    call = Call(_offsets, members, shape, _ENOUGH if len(references) > 1 else 1, calls[0])

    dims = ("pair", "component")
    variables = {
        "dvv_offset": Variable(dims, float, described("1", "dvv at the zero of network_dvv")),
        "dvv_offset_error": Variable(dims, float, described("1", "error of dvv_offset")),
    }
    sizes = dict(zip(dims, shape, strict=True)) | {"value_or_error": 2}
    for whole, one in members.items():
        dim = f"{whole}_member"
        variables[f"{whole}_offsets"] = Variable(("value_or_error", dim), float, {}, hidden=True)
        sizes[dim] = one.trace.size
    job = Job({}, call, _SECONDS * steps.size * float(np.prod(shape)))
    needs = {
        "select fewer pairs": JOB_COPIES * _BYTES * min(length, steps.size) * shape[0] * shape[1]
    }
    return Plan(Layout({}, variables, bare_sizes=sizes), lambda: [job], needs, previous=pairs)


def _fit(
    members: Mapping[str, Members], first: NDArray, dvv: NDArray, error: NDArray, flag: NDArray
) -> dict[str, Offsets]:
    dvv, error = (
        each.reshape(-1, first.size) for each in (np.where(flag == 0, dvv, np.nan), error)
    )
    return {
        whole: fit_offsets(one, dvv[one.trace], error[one.trace], first)
        for whole, one in members.items()
    }


def _join(
    members: Mapping[str, Members], parts: Sequence[Mapping[str, Offsets]]
) -> Mapping[str, Offsets]:
    return {
        whole: join_offsets(one, [part[whole] for part in parts]) for whole, one in members.items()
    }


def _offsets(
    steps: Times,
    members: Mapping[str, Members],
    shape: tuple[int, int],
    share: float,
    fits: Mapping[str, Offsets],
) -> dict[str, NDArray]:
    found = {
        f"{whole}_offsets": np.array(anchored(one, fits[whole], share))
        for whole, one in members.items()
    }
    offset, error = found["network_offsets"].reshape(2, *shape)
    return found | {"dvv_offset": offset, "dvv_offset_error": error}
