"""A plan as the Dataset that a public function returns."""

import logging
import sys
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from pydantic import BaseModel

from noisecloud._version import __version__
from noisecloud.compute.graph import NOTED, Graph
from noisecloud.compute.memory import worker_memory
from noisecloud.core.fingerprints import file_fingerprints
from noisecloud.core.omissions import Omission, summarize, warn
from noisecloud.core.plan import BlockJob, Call, Layout, Outcome, Plan, Prepared, Region

log = logging.getLogger(__name__)


def evaluate(stage: Any, inputs: Any, settings: BaseModel, *, at_once: bool = False) -> xr.Dataset:
    """Return the result of the function `stage`, a `Stage.plan`: lazy where an input is.

    at_once: compute it now in any case, on the active Dask scheduler.
    """
    plan = stage(inputs, settings, worker_memory())
    warn(plan.whole_advice)
    datasets = inputs if isinstance(inputs, list | tuple) else [inputs]
    in_dask = any(map(dask.is_dask_collection, datasets))
    if in_dask and not at_once:
        return lazy(plan, stage, inputs, settings)
    with dask.config.set({} if in_dask or at_once else {"scheduler": "sync"}):
        result = _dataset(plan, uuid.uuid4().hex, at_once=True)
    for part in plan.chain:
        if part.review:
            part.review(result)
    return result


def lazy(plan: Plan, *made_from: Any) -> xr.Dataset:
    """Return a plan's result in Dask arrays. Only its set-up is run now.

    made_from: the settings and inputs. They name the arrays, by which `save` resumes.
    """
    parts = [dict(one) if isinstance(one, BaseModel) else one for one in made_from]
    token = tokenize(parts, list(file_fingerprints(made_from)), __version__)
    return _dataset(plan, token, at_once=False)


def _dataset(plan: Plan, token: str, *, at_once: bool) -> xr.Dataset:
    layout = plan.whole_layout
    arrays: dict[str, da.Array] = {}
    for part in plan.chain:
        arrays |= dask.persist({name: arrays[name] for name in part.held})[0]
        # Chunks follow the workers' memory, and arrays with other chunks need other names.
        units = {name: (one.unit, one.chunk) for name, one in part.layout.variables.items()}
        graph = Graph(tokenize(token, units, part.needs), arrays)
        if part.setup:
            prepared: Prepared = delayed(part.setup, Graph(graph.token, arrays)).compute()
            layout |= prepared.layout
            for warning in prepared.warnings:
                log.warning("%s", warning)
            key = f"set-up-{graph.token}"
            graph.tasks[key], graph.known = (
                DataNode(key, prepared.value),
                {part.setup: TaskRef(key)},
            )
        arrays |= _arrays(part, graph)
        if at_once and part is not plan:
            arrays |= dask.persist(_due(part.layout, arrays))[0]
    shown = {name: arrays[name] for name, one in layout.variables.items() if not one.hidden}
    return as_dataset(layout, shown | (dask.compute(_due(layout, shown))[0] if at_once else {}))


def _due(layout: Layout, arrays: Mapping[str, da.Array]) -> dict[str, da.Array]:
    """Return those of `arrays` that belong to `layout` and are not deferred."""
    names = [name for name, one in layout.variables.items() if not one.deferred]
    return {name: arrays[name] for name in names if name in arrays}


def as_dataset(layout: Layout, values: Mapping[str, Any]) -> xr.Dataset:
    """Return the Dataset of a layout, with `values` for some of its variables."""
    variables = {
        name: (layout.variables[name].dims, array, layout.variables[name].attrs)
        for name, array in values.items()
    }
    return xr.Dataset({**variables, **layout.constants}, layout.coords, layout.attrs)


def delayed(call: Call, graph: Graph) -> Delayed:
    """Return a call as a Dask collection, with its tasks added to `graph`."""
    key = graph.add("prepare", call.function, *call.args)
    layers = HighLevelGraph.from_collections(key[0], graph.tasks, list(graph.arrays.values()))
    return Delayed(key, layers, layer=key[0])


def _arrays(plan: Plan, graph: Graph) -> dict[str, da.Array]:
    """Return each variable of a plan, with one chunk for each of its jobs."""
    layout, say = plan.layout, _Sayer()
    filled: dict[str, list[tuple[Region, Any]]] = {name: [] for name in layout.variables}
    for job in plan.jobs():
        names: Iterable[str] = layout.variables
        if isinstance(job, BlockJob):
            assert callable(job.build)
            key = graph.add(NOTED, say, job.build())
        else:
            steps = layout.steps(job.region)
            key = graph.add("job", _outcome, job.task.function, steps, *job.task.args)
            names = job.variables or names
        for name in names:
            filled[name].append((job.region, key))
    jobs = f"jobs-{graph.token}"
    shared = HighLevelGraph.from_collections(jobs, graph.tasks, list(graph.arrays.values()))

    arrays = {}
    for name, variable in layout.variables.items():
        starts = [
            [region[dim].start if dim in region else 0 for dim in variable.dims]
            for region, _ in filled[name]
        ]
        edges = [np.unique(column) for column in np.transpose(starts)]
        own, layer = f"{name}-{graph.token}", dict[Any, Any]()
        for start, (_, job_key) in zip(starts, filled[name], strict=True):
            index = (int(np.searchsorted(*both)) for both in zip(edges, start, strict=True))
            chunk_key = (own, *index)
            layer[chunk_key] = Task(chunk_key, _values, TaskRef(job_key), name, variable.dtype)
        ends = zip(edges, layout.shape(name), strict=True)
        chunks = [tuple(np.diff(edge, append=size).tolist()) for edge, size in ends]
        layers = HighLevelGraph({**shared.layers, own: layer}, {**shared.dependencies, own: {jobs}})
        arrays[name] = da.Array(layers, own, chunks, dtype=variable.dtype)
    return arrays


def _outcome(function: Any, *args: Any) -> Outcome:
    return Outcome(function(*args))


def _values(outcome: Outcome, name: str, dtype: Any) -> np.ndarray:
    return np.asarray(outcome.values[name], dtype)


class _Sayer:
    """Passes an outcome on, and says what it left out, once for each thing."""

    def __init__(self) -> None:
        self._said: set[Omission] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sayer, ()

    def __call__(self, outcome: Outcome) -> Outcome:
        news = [one for notes in outcome.notes.values() for one in notes if one not in self._said]
        self._said.update(news)
        for line in summarize(dict.fromkeys(news)):
            try:
                # A worker's log is not seen in the notebook, but its warnings are.
                sys.modules["distributed"].get_worker()
                sys.modules["distributed"].warn(line)
            except (KeyError, AttributeError, ValueError):
                log.warning("%s", line)
        return outcome
