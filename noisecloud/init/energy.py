"""The frequencies at which records have energy, if their owners have filtered them."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from noisecloud.core.omissions import ADVICE, Omission
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import WaveformPlan
from noisecloud.waveforms.recipe import Recipe
from noisecloud.waveforms.repair import stretches

Band = tuple[float, float]
EVERYWHERE = (0.0, math.inf)

_STATIONS, _BINS_PER_OCTAVE, _MOST_SAMPLES = 3, 4, 2**22
# A lasting fall by so many dB in so many octaves is a filter's: the ground's spectrum is gentler.
_CLIFFS = ((35, 1), (65, 3))
# The pass band ends where the fall first is this steep, in dB an octave.
_STEEP = 18


def sample_records(plan: WaveformPlan) -> tuple[Band, list[Omission]]:
    """Read a block of a few stations. Return the band (Hz) that most have, and the advice met."""
    bands, said = [], []
    labels = plan.positions.labels
    for label in labels[:: math.ceil(len(labels) / _STATIONS)]:
        if recipe := _opened(plan, label):
            channel = next(iter(recipe.parts))
            made, omissions = read_block(recipe, [channel])
            said += [one for one in omissions if one.kind == ADVICE]
            runs = stretches(np.isfinite(made[channel]))
            if runs.size:
                first, end = runs[np.diff(runs).argmax()]
                bands.append(pass_band(made[channel][first:end][:_MOST_SAMPLES], plan.grid.rate))
    if not bands:
        return EVERYWHERE, said
    lows, highs = (sorted(side) for side in zip(*bands, strict=True))
    return (lows[(len(lows) - 1) // 2], highs[len(highs) // 2]), said


def _opened(plan: WaveformPlan, label: str) -> Recipe | None:
    """Return the fullest of a station's last blocks, with only the files that `init` has opened."""
    blocks = plan.recipes.selections[label]
    for block in sorted(sorted(blocks)[-3:], key=lambda block: (-blocks[block][1], -block)):
        recipe, length = plan.recipes[label, block], plan.grid.block_ns
        files = {
            seed_id: [(entry, span) for entry, span in own if entry.digest is not None]
            for seed_id, own in recipe.files.items()
        }
        spans = [span for own in files.values() for _, span in own]
        inside = (min(s.end, (block + 1) * length) - max(s.start, block * length) for s in spans)
        if sum(max(ns, 0) for ns in inside) > recipe.covered * length / 2:
            return dataclasses.replace(recipe, files=files)
    return None


def pass_band(samples: NDArray[np.float32], rate: float) -> Band:
    """Return the corners (Hz) of a filter that `samples` have passed; 0 and inf for none."""
    size = samples.size // 4
    if size < 256:
        return EVERYWHERE
    # This window leaks under -110 dB, so that a stop band shows.
    frequency, power = signal.welch(samples.astype(float), rate, ("kaiser", 15), size, 0)
    # The first bins hold the window's main lobe, and the last the recorder's anti-alias filter.
    octaves = math.log2(0.4 * rate / frequency[8])
    edges = 0.4 * rate / 2 ** (np.arange(int(octaves * _BINS_PER_OCTAVE))[::-1] / _BINS_PER_OCTAVE)
    bins = np.split(power, np.searchsorted(frequency, edges))[1:-1]
    level = 10 * np.log10(np.maximum([np.median(one) for one in bins], 1e-300))
    centres, peak = np.sqrt(edges[1:] * edges[:-1]), int(level.argmax())
    below, above = _cliff(level[peak::-1]), _cliff(level[peak:])
    return (
        0.0 if below is None else float(centres[peak - below]),
        math.inf if above is None else float(centres[peak + above]),
    )


def _cliff(level: NDArray[np.float64]) -> int | None:
    """Return the bin at which levels (dB) that lead away from their peak fall for good."""
    ceiling = np.maximum.accumulate(level[::-1])[::-1]
    half = _BINS_PER_OCTAVE // 2
    for top in range(level.size):
        for fall, octaves in _CLIFFS:
            span = ceiling[top : top + octaves * _BINS_PER_OCTAVE + 1]
            if span[0] - span[-1] >= fall:
                steep = np.flatnonzero(span[:-half] - span[half:] >= _STEEP / 2)
                return top + (int(steep[0]) + half // 2 if steep.size else 0)
    return None
