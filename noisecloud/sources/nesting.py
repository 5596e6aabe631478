"""Run the plans of dv/v inside the inversion's, without showing or clashing with their names."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from noisecloud.core.plan import Call, Input, Job, Layout, Plan, Read, is_work
from noisecloud.cube.shape import DIMS

PREFIX = "bias_"


def nested(plan: Plan, previous: Plan) -> Plan:
    """Return `plan` to follow `previous`, with its variables hidden and named `PREFIX` + name."""
    own = set(plan.whole_layout.variables)
    setups: dict[Call, Call] = {}

    @cache
    def renamed_input(one: Input) -> Input:
        is_own = isinstance(one.data, str) and one.data in own
        return replace(one, data=PREFIX + one.data) if is_own else one

    def renamed(arg: Any) -> Any:
        if not is_work(arg):
            return arg
        if isinstance(arg, Read):
            return arg._replace(input=renamed_input(arg.input))
        if isinstance(arg, list):
            return [renamed(one) for one in arg]
        # Jobs get a set-up's value by its very Call.
        return setups.get(arg) or Call(
            arg.function, *map(renamed, arg.args), key=arg.key, nbytes=arg.nbytes
        )

    def jobs(part: Plan) -> Iterator[Job]:
        for job in part.jobs():
            task = Call(partial(_prefixed, job.task.function), *map(renamed, job.task.args))
            yield replace(job, task=task, variables=tuple(PREFIX + one for one in job.variables))

    for part in plan.chain:
        if part.setup:
            setups[part.setup] = renamed(part.setup)
        previous = replace(
            part,
            layout=_hidden(part.layout),
            jobs=partial(jobs, part),
            setup=part.setup and setups[part.setup],
            held=tuple(PREFIX + name for name in part.held),
            previous=previous,
        )
    return previous


def _prefixed(function: Callable[..., Mapping[str, Any]], *args: Any) -> dict[str, Any]:
    return {PREFIX + name: values for name, values in function(*args).items()}


def _hidden(layout: Layout) -> Layout:
    """Keep a layout of dv/v out of the result, and its own dimensions apart from the result's."""
    names = {dim: dim if dim in (*DIMS[:3], "station") else PREFIX + dim for dim in layout.sizes}
    variables = {
        PREFIX + name: replace(one, dims=tuple(names[dim] for dim in one.dims), hidden=True)
        for name, one in layout.variables.items()
    }
    sizes = {names[dim]: size for dim, size in layout.sizes.items()}
    time = {name: one for name, one in layout.coords.items() if name == "time"}
    return Layout(time, variables, bare_sizes=sizes)
