"""Making only the end of a stored block again, when the next day's file has arrived.

That file's first samples reach into the margin of the filters. A block is made in pieces that do
not depend on each other, so its last piece comes out as it would if all were made.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND
from noisecloud.waveforms.block import Single, read_block
from noisecloud.waveforms.recipe import Recipe
from noisecloud.waveforms.regrid import piece_edges

#: A day's file may begin this long (ns) before midnight, with the record that crosses it.
_OVERLAP = 600 * SECOND


def _last_piece(recipe: Recipe) -> int:
    """Return the first sample of the last piece; 0 unless all channels have one rate."""
    rates = {span.rate for files in recipe.files.values() for _, span in files}
    return max(piece_edges(recipe.rules, list(rates))[-2], 0) if len(rates) == 1 else 0


def only_tail_is_new(recipe: Recipe, stored: Any) -> bool:
    """Return whether the `stored` fingerprints lack only files that begin at the block's end."""
    if not (recipe.whole and isinstance(stored, dict) and stored.keys() == recipe.parts.keys()):
        return False
    rules = recipe.rules
    late = recipe.period[1] - rules.margin - _OVERLAP
    files = {
        name: [one for one in own if one[1].start < late] for name, own in recipe.files.items()
    }
    before, now = replace(recipe, files=files).fingerprints, recipe.fingerprints
    reached = rules.grid.sample_at(recipe.block, late - 2 * rules.margin)
    same = all(stored[name] in (before[name], now[name]) for name in now)
    return same and 0 < _last_piece(recipe) < reached


def with_new_tail(
    recipe: Recipe, channels: Sequence[str], stored: Callable[[], Mapping[str, Single]]
) -> tuple[dict[str, Single], list[Omission]]:
    """Return what `read_block` does, for a block of which nothing was left out so far."""
    grid, first = recipe.rules.grid, _last_piece(recipe)
    since = recipe.block * grid.block_ns + math.floor(first * grid.sample_ns)
    tail, omissions = read_block(recipe, channels, since - 2 * recipe.rules.margin)
    try:
        # What is left out is judged against the whole block.
        before = None if omissions else stored()
    except NoisecloudError:
        before = None
    if before is None:
        return read_block(recipe, channels)
    for name, samples in tail.items():
        np.copyto(samples[: first + recipe.rules.pad], before[name][: first + recipe.rules.pad])
    return tail, []
