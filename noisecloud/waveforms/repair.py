"""Find what a recorder wrote but the ground did not do: runs of one value, spikes and holes.

Each search begins with a cheap test that clean data fail, so that they cost little.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[Any]
Indices = NDArray[np.intp]

SHORTEST_FLAT = 20
WIDEST_SPIKE = 3
_NEIGHBOURS = 64
_CELL = 512


def stretches(mask: NDArray[np.bool_]) -> Indices:
    """Return (first, end) of each run of True, as (n, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bridge(x: Samples, holes: Indices) -> None:
    """Draw straight lines across `holes`, (first, end) each, which touch neither end of x."""
    first, end = holes.T
    lengths = end - first
    hole = np.repeat(np.arange(len(holes)), lengths)
    steps = np.arange(hole.size) - (np.cumsum(lengths) - lengths)[hole] + 1
    before, after = x[first - 1].astype(np.float64), x[end].astype(np.float64)
    x[first[hole] + steps - 1] = before[hole] + steps * ((after - before) / (lengths + 1))[hole]


def fill_short(x: Samples, missing: NDArray[np.bool_], longest: int) -> Indices:
    """Bridge the holes of at most `longest` samples inside x, and return them."""
    holes = stretches(missing)
    holes = holes[
        (holes[:, 1] - holes[:, 0] <= longest) & (holes[:, 0] > 0) & (holes[:, 1] < x.size)
    ]
    bridge(x, holes)
    return holes


def flat_runs(x: Samples, shortest: int) -> Indices:
    """Return (first, end) of the runs of one value that the samples beside them do not explain.

    A quiet record of few counts repeats values by chance, and a synthetic pulse rises out of
    silence; a dead or zero-filled stretch is entered and left abruptly.
    """
    shortest = max(shortest, SHORTEST_FLAT)
    sparse = x[:: shortest // 4]
    same = sparse[1:] == sparse[:-1]
    if not (same[2:] & same[1:-1] & same[:-2]).any():
        return np.zeros((0, 2), np.intp)
    runs = stretches(x[1:] == x[:-1]) + np.array([0, 1])
    runs = runs[runs[:, 1] - runs[:, 0] >= shortest]
    first, end = runs.T
    natural = [_natural(x, first, -1, end - first), _natural(x, end - 1, 1, end - first)]
    sides = [first > 0, end < x.size]
    explained = (natural[0] | ~sides[0]) & (natural[1] | ~sides[1]) & (sides[0] | sides[1])
    return runs[~explained]


def _natural(x: Samples, edge: Indices, direction: int, length: Indices) -> NDArray[np.bool_]:
    """Whether the samples that lead away from each run's `edge` make such a run plausible."""
    places = np.clip(edge[:, None] + direction * np.arange(4 * _NEIGHBOURS + 1), 0, x.size - 1)
    away = abs(x[places].astype(np.float64) - x[edge, None])
    real = np.diff(places) != 0
    repeats = ((np.diff(away) == 0) & real).sum(axis=1) / np.maximum(real.sum(axis=1), 1)
    by_chance = (repeats > 0.5) | (repeats**length > 1e-12)
    rises = np.diff(away[:, :9])
    gentle = (rises >= 0).all(axis=1) & (away[:, 8] <= away.max(axis=1) / 25)
    # A held value is left along a straight line, and silence along a curve or a staircase.
    return by_chance | (gentle & ((away[:, 8] > 12 * away[:, 1]) | (rises == 0).any(axis=1)))


def despike(x: Samples, threshold: float) -> tuple[Samples, Indices]:
    """Return x with its spikes bridged (a copy, if there were any), and where they were.

    A spike is up to three samples that lie `threshold` times further from the local median than
    all of the 128 around them. An earthquake, having passed the recorder's anti-alias filter,
    never does.
    """
    found = [np.zeros(0, np.intp)]
    size = min(_CELL, x.size // 4)
    if size < _NEIGHBOURS // 2:
        return x, found[0]
    starts = np.append(np.arange(0, x.size - size + 1, size), x.size - size)
    top, bottom = np.maximum.reduceat(x, starts), np.minimum.reduceat(x, starts)
    # The last cell overlaps the one before, which `reduceat` has cut short.
    before = x[starts[-2] :][:size]
    top[-2], bottom[-2] = before.max(), before.min()
    ranges = top.astype(np.float64) - bottom
    usual = np.partition(ranges, (ranges.size - 1) // 2)[(ranges.size - 1) // 2]
    # The ground may be much quieter for a while than it is as a rule.
    ring = np.concatenate([ranges[-1:], ranges, ranges[:1]])
    beside = np.minimum(ring[:-2], ring[2:])
    suspects = starts[ranges > max(threshold / 4, 1.5) * np.minimum(usual, beside)]
    for _ in range(8):
        if not suspects.size:
            break
        values = x[suspects[:, None] + np.arange(size)].astype(np.float64)
        centre = suspects + abs(values - values.mean(axis=1, keepdims=True)).argmax(axis=1)
        spikes, confirmed = _confirm(x, centre, threshold)
        if not spikes.size:
            break
        x = x.astype(np.float64, copy=len(found) == 1)
        around = np.setdiff1d(np.clip([spikes - 1, spikes + 1], 0, x.size - 1), spikes)
        x[spikes] = np.interp(spikes, around, x[around])
        found.append(spikes)
        suspects = suspects[confirmed]
    return x, np.concatenate(found)


def _confirm(x: Samples, centre: Indices, threshold: float) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the samples that are spikes, and which of the candidates at `centre` had any."""
    first = np.clip(centre - _NEIGHBOURS, 0, x.size - 2 * _NEIGHBOURS)
    places = first[:, None] + np.arange(2 * _NEIGHBOURS)
    values = x[places].astype(np.float64)
    away = abs(values - np.sort(values, axis=1)[:, _NEIGHBOURS, None])
    ranked = np.sort(away, axis=1)
    others = ranked[:, -WIDEST_SPIKE - 1, None]
    # A pulse in silence has nothing to stand out from.
    spiky = (away > threshold * others) & (ranked[:, _NEIGHBOURS + 16, None] > 0)
    # Noise has many values near its largest; a narrow pulse falls away without end.
    spiky &= others < 20 * ranked[:, -24, None]
    return np.unique(places[spiky]), spiky.any(axis=1)
