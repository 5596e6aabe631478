"""A tile of station pairs: from prepared windows to stacked, rotated correlations."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.correlation.preprocess import ChannelWindows, roles
from noisecloud.correlation.product import lagged_sums
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.dsp.filters import tukey


class Pair(NamedTuple):
    """Two stations, and the direction of travel from a to b at each (degrees; NaN: unknown)."""

    a: str
    b: str
    at_a: float = math.nan
    at_b: float = math.nan


class Sums(NamedTuple):
    """Sums over windows, which add up across the parts of a step.

    products: (pair, component, step, lag), of a(t) b(t + lag).
    weights: (pair, component, step), of the squared taper where both have samples.
    windows: (pair, component, step), the number of windows that both could use.
    """

    products: NDArray[np.float32]
    weights: NDArray[np.float64]
    windows: NDArray[np.int32]


def _terms(letter: str, azimuth: float) -> list[tuple[str, float]]:
    """Write a component as a sum of recorded channels. T is 90 degrees clockwise from R."""
    if letter not in "RT":
        return [(letter, 1.0)]
    angle = math.radians(azimuth + (90 if letter == "T" else 0))
    return [] if math.isnan(angle) else [("N", math.cos(angle)), ("E", math.sin(angle))]


def correlate_tile(
    pairs: Sequence[Pair],
    stations: Mapping[str, Mapping[str, ChannelWindows]],
    edges: NDArray[np.intp],
    settings: CorrelationSettings,
    sizes: Sizes,
) -> Sums:
    """Correlate `pairs`. `edges` (step + 1,) holds each step's first window, and the end."""
    assert settings.components
    shape = (len(pairs), len(settings.components), len(edges) - 1)
    # Each side lists its (station, channel, role) once; `found` lists their combinations.
    sides: tuple[dict[tuple[str, str, str], int], ...] = ({}, {})
    found: dict[tuple[int, int], int] = {}
    terms: list[tuple[int, int, float]] = []
    for slot, (pair, code) in enumerate((p, c) for p in pairs for c in settings.components):
        auto = pair.a == pair.b and code[0] == code[1]
        if pair.a == pair.b and ("auto" if auto else "single-station") not in settings.pairs:
            continue
        role_a, role_b = roles(settings, auto=auto)
        at_a, at_b = _terms(code[0], pair.at_a), _terms(code[1], pair.at_b)
        ends = ((pair.a, at_a), (pair.b, at_b))
        if not all(name in stations.get(label, ()) for label, end in ends for name, _ in end):
            continue
        for name_a, factor_a in at_a:
            for name_b, factor_b in at_b:
                row = sides[0].setdefault((pair.a, name_a, role_a), len(sides[0]))
                column = sides[1].setdefault((pair.b, name_b, role_b), len(sides[1]))
                terms.append(
                    (slot, found.setdefault((row, column), len(found)), factor_a * factor_b)
                )

    slots = shape[0] * shape[1]
    products = np.zeros((slots, shape[2], sizes.lags), np.float32)
    weights, windows = np.zeros((slots, shape[2])), np.zeros((slots, shape[2]), np.int32)
    if terms:
        a, b = ([stations[label][name] for label, name, _ in side] for side in sides)
        rows, columns = np.array(list(found)).T
        series_a, series_b = (
            [stations[label][name].series[role] for label, name, role in side] for side in sides
        )
        sums = lagged_sums(series_a, series_b, rows * len(b) + columns, edges, sizes)
        counts, overlaps = _overlaps(a, b, rows, columns, edges, settings, sizes)
        into, source, _ = np.array(terms).T.astype(np.intp)
        # N and E share their gaps wherever they are rotated, so any term has the sum's weight.
        weights[into], windows[into] = overlaps[source], counts[source]
        if len(terms) == slots and not settings.rotates:
            products = sums
        else:
            for slot, index, factor in terms:
                products[slot] += np.float32(factor) * sums[index]
    return Sums(products.reshape(*shape, -1), weights.reshape(shape), windows.reshape(shape))


def _overlaps(
    a: Sequence[ChannelWindows],
    b: Sequence[ChannelWindows],
    rows: NDArray[np.intp],
    columns: NDArray[np.intp],
    edges: NDArray[np.intp],
    settings: CorrelationSettings,
    sizes: Sizes,
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """Return each combination's windows and weight, (combination, step)."""
    both = np.array([one.used for one in a])[rows] & np.array([one.used for one in b])[columns]
    square = tukey(sizes.window, round(settings.taper * sizes.window)) ** 2
    weight = both * square.sum()

    def present(side: Sequence[ChannelWindows], window: int) -> NDArray[np.float64]:
        masks = np.ones((len(side), sizes.window))
        for mask, one in zip(masks, side, strict=True):
            if window in one.gaps:
                mask -= np.unpackbits(one.gaps[window], count=sizes.window)
        return masks

    for window in {window for one in (*a, *b) for window in one.gaps}:
        overlap = (present(a, window) * square) @ present(b, window).T
        weight[:, window] = both[:, window] * overlap[rows, columns]
    both &= weight > 0

    def by_step(values: NDArray) -> NDArray:
        running = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))
        return np.diff(running[:, edges], axis=1)

    return by_step(both).astype(np.int32), by_step(weight)
