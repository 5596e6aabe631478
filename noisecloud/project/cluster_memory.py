"""The memory that a plan needs on a worker, projected from the sizes of its arrays."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

from dask.utils import format_bytes

from noisecloud.cluster.runner import Runner
from noisecloud.core.errors import InputError
from noisecloud.correlation.graph import Correlator
from noisecloud.project.source import Source
from noisecloud.store.jobs import Plan

#: The interpreter and its libraries.
_PROCESS = 200 * 10**6
#: Bytes for each byte of a channel's files while they are decoded and resampled.
_DECODING = 6
#: Copies of a chunk: its sums, its means and the shard that is being encoded.
_CHUNK_COPIES = 4
#: Dask pauses a worker at this share of its memory.
_USABLE = 0.8


def check_memory(
    runner: Runner, source: Source, plans: Sequence[Plan], correlators: Mapping[str, Correlator]
) -> None:
    """Note in `runner` what each plan with jobs needs; refuse one that no worker can hold."""
    channel = 4 * source.archive.grid.samples
    station = channel * (len(source.channels) + 2)
    for plan in plans:
        group = plan.ledger.group
        if not (plan.jobs and plan.layout):
            continue
        parts = {"lower `sampling_rate` or select fewer `channels` in [waveforms]": station}
        if group == "waveforms" or not source.store:
            parts["select `channels` that were recorded at a lower rate"] = _decoding(source)
        if group in correlators:
            parts |= _correlating(correlators[group], plan, runner.memory, group.replace("/", "."))
        need = runner.needs[group] = math.ceil((_PROCESS + sum(parts.values())) / _USABLE)
        if need > runner.memory + runner.spare:
            largest = max(parts, key=parts.__getitem__)
            other = f", or {largest}" if parts[largest] > _PROCESS / 4 else ""
            raise InputError(
                f"{group} needs about {format_bytes(need)} for each worker, and each has "
                f"{format_bytes(runner.memory + runner.spare)}. Raise `memory` in [cluster], with "
                f"fewer `workers` if need be{other}."
            )


def _decoding(source: Source) -> int:
    """Channels are decoded one by one; a thousand blocks are enough to meet the largest."""
    recipes = source.archive.recipes
    some = (recipes[key] for key in islice(recipes, 0, None, max(1, len(recipes) // 1000)))
    return _DECODING * max(recipe.nbytes // max(1, len(recipe.parts)) for recipe in some)


def _correlating(correlator: Correlator, plan: Plan, memory: int, table: str) -> dict[str, int]:
    """Return the large arrays of a tile, each under the way to make it smaller."""
    stations = min(2 * correlator.tile_side(memory), len(plan.head["axes"]["station"]))
    pairs = min(correlator.chunk_pairs, plan.head["sizes"]["pair"])
    prepared = correlator.prepared_bytes(correlator.schedule.source_block)
    return {
        f"lower `overlap` or narrow `band` in [{table}]": (stations + 1) * prepared,
        f"lower `max_lag` or choose fewer `components` in [{table}]": (
            _CHUNK_COPIES * pairs * correlator.pair_bytes
        ),
    }
