"""Which station pairs are correlated, and in which order they are worked on."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.geometry import Positions
from noisecloud.core.labels import matching
from noisecloud.core.omissions import Omission
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.tile import Pair

MOST_PAIRS = 20_000_000


def select_pairs(
    settings: CorrelationSettings, positions: Positions, tile: int
) -> list[tuple[str, str]]:
    """Return the (a, b) labels with a <= b, in an order in which runs of them share stations.

    Tiles of `tile` by `tile` stations follow a Z-order curve, which is local at every scale.
    """
    labels = sorted(positions.labels)
    if len(labels) ** 2 > 2 * MOST_PAIRS:
        raise InputError(
            f"correlate: {len(labels):,} stations make more than {MOST_PAIRS:,} pairs, which is "
            "the limit. Split the network into several projects."
        )
    chosen = np.zeros((len(labels), len(labels)), bool)
    if "cross" in settings.pairs:
        chosen = _cross(settings, positions.select(labels))
    same = {code[0] == code[1] for code in settings.components or () if not set(code) & set("RT")}
    own = {"auto" if alike else "single-station" for alike in same} & set(settings.pairs)
    np.fill_diagonal(chosen, bool(own))
    a, b = np.nonzero(chosen)
    if not a.size:
        raise InputError(
            f"correlate: pairs = {list(settings.pairs)} and components = "
            f"{list(settings.components or ())} select no pair among the stations "
            f'{listed(labels)}. "cross" needs two stations that the distances and lists admit, '
            '"auto" a component such as ZZ, and "single-station" one such as ZN.'
        )
    curve = sum(
        ((a // tile >> bit & 1) << 2 * bit + 1) | ((b // tile >> bit & 1) << 2 * bit)
        for bit in range((len(labels) // tile).bit_length() + 1)
    )
    order = np.argsort(curve, kind="stable")
    return [(labels[i], labels[j]) for i, j in zip(a[order], b[order], strict=True)]


def _cross(settings: CorrelationSettings, positions: Positions) -> NDArray[np.bool_]:
    labels = positions.labels
    chosen = np.triu(np.ones((len(labels), len(labels)), bool), 1)
    if settings.pair_list is not None:
        wanted = np.zeros_like(chosen)
        names = {name for pair in settings.pair_list for name in pair}
        rows = {name: _matching([name], labels, "pair_list") for name in names}
        for first, second in settings.pair_list:
            wanted[np.ix_(rows[first], rows[second])] = True
        chosen &= wanted | wanted.T
    if settings.between is not None:
        wanted = np.outer(*(_matching(group, labels, "between") for group in settings.between))
        chosen &= wanted | wanted.T
    if settings.min_distance is not None or settings.max_distance is not None:
        _require_two(positions, "choosing pairs by distance")
        a, b = np.nonzero(chosen)
        distance = positions.between(a, b)[0]
        chosen[a, b] = (distance >= (settings.min_distance or 0)) & (
            distance <= (settings.max_distance or np.inf)
        )
    return chosen


def _require_two(positions: Positions, purpose: str) -> None:
    """A station without a position costs only its own pairs, as long as others remain."""
    if positions.placed.sum() < 2:
        positions.require(f"correlate: {purpose}")


def unserved(
    settings: CorrelationSettings, positions: Positions, pairs: Sequence[Pair]
) -> list[Omission]:
    """Say which stations and pairs lack the geometry that the settings need."""
    by_distance = settings.min_distance is not None or settings.max_distance is not None
    if not (by_distance or settings.rotates):
        return []
    lost = "its cross pairs are left out" if by_distance else "its R and T are empty"
    unplaced = {positions.labels[row] for row in np.flatnonzero(~positions.placed)}
    found = [
        Omission("station", name, f"it has no position, so {lost}") for name in sorted(unplaced)
    ]
    return found + [
        Omission("channel", f"{pair.a}-{pair.b}", "both are at one place, so R and T are empty")
        for pair in (pairs if settings.rotates else ())
        if pair.a != pair.b and math.isnan(pair.at_a) and not unplaced.intersection(pair[:2])
    ]


def _matching(patterns: Sequence[str], labels: Sequence[str], key: str) -> NDArray[np.bool_]:
    """Mark the labels that a pattern names, with or without the location or the network."""
    found = np.zeros(len(labels), bool)
    for pattern in patterns:
        match = matching(pattern, labels)
        if not match:
            raise InputError(
                f"correlate: {key} names {pattern!r}, which is none of the waveforms' stations. "
                f"{suggest(pattern, labels)}"
            )
        found |= np.isin(labels, match)
    return found


def oriented(
    pairs: Sequence[tuple[str, str]], positions: Positions, settings: CorrelationSettings
) -> list[Pair]:
    """Add the directions that R and T need; a station with itself has none."""
    if not settings.rotates:
        return [Pair(a, b) for a, b in pairs]
    _require_two(positions, "rotating to R and T")
    row = {label: index for index, label in enumerate(positions.labels)}
    a, b = (np.array([row[pair[side]] for pair in pairs]) for side in (0, 1))
    distance, *directions = positions.between(a, b)
    at_a, at_b = np.where(distance > 0, directions, np.nan).tolist()
    return [Pair(*pair, one, other) for pair, one, other in zip(pairs, at_a, at_b, strict=True)]


def tiles(pairs: Sequence[Pair], size: int) -> Iterator[slice]:
    """Cut `pairs` into runs that have at most `size` stations on each side."""
    start = 0
    a: set[str] = set()
    b: set[str] = set()
    for index, pair in enumerate(pairs):
        a.add(pair.a)
        b.add(pair.b)
        if len(a) > size or len(b) > size:
            yield slice(start, index)
            start, a, b = index, {pair.a}, {pair.b}
    yield slice(start, len(pairs))
