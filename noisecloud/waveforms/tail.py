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
    early_files = {
        name: [(entry, span) for entry, span in own if span.start < late]
        for name, own in recipe.files.items()
    }
    before, now = replace(recipe, files=early_files).fingerprints, recipe.fingerprints
    same = all(stored[name] in (before[name], now[name]) for name in now)
    # The first sample that the late files can change must lie in the last piece.
    reached = rules.grid.sample_at(recipe.block, late - 2 * rules.margin)
    return same and 0 < _last_piece(recipe) < reached


def with_new_tail(
    recipe: Recipe, channels: Sequence[str], stored: Callable[[], Mapping[str, Single]]
) -> tuple[dict[str, Single], list[Omission]]:
    """Return what `read_block` does, for a block of which nothing was left out so far.

    stored: gives the block as it is in the store. Where that cannot be built on, all is read.
    """
    rules, grid, first = recipe.rules, recipe.rules.grid, _last_piece(recipe)
    seam = recipe.block * grid.block_ns + math.floor(first * grid.sample_ns)
    since, until = seam - 2 * rules.margin, seam + 2 * rules.margin
    tail, omissions = read_block(recipe, channels, since)
    try:
        # What is left out is judged against the whole block.
        before = None if omissions else stored()
    except NoisecloudError:
        before = None
    # The response is removed over a straight line across each gap, which needs both of its ends.
    near = slice(max(grid.sample_at(recipe.block, since), 0), grid.sample_at(recipe.block, until))
    if before is None or (rules.reach and any(np.isnan(before[name][near]).any() for name in tail)):
        return read_block(recipe, channels)
    for name, samples in tail.items():
        np.copyto(samples[: first + rules.pad], before[name][: first + rules.pad])
    return tail, []
