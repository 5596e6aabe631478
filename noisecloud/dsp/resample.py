"""Band-limited resampling at any ratio and phase, as a matrix product.

An output at the position p (in input samples) is the sum over j of x[j] h(p - j), where h is a
sinc under a Kaiser window (Kaiser and Schafer 1980, IEEE Trans. ASSP 28, 105). h is even, so
nothing is delayed. `ROW` outputs are one window of the input times one matrix. That matrix
depends on the fraction of a sample at which the row starts, and is a short Chebyshev series in
it (after Farrow 1988, Proc. IEEE ISCAS, 2641), so that a drifting clock needs no new filter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from noisecloud.kernels import aligned, kernel

Array = NDArray[np.float64]
Single = NDArray[np.float32]

#: The filter reaches this many samples, at the lower of the two rates, to either side.
REACH = 26
ROW = 24
_BETA = 7.86  # 80 dB
_CACHED = 1 << 20  # Values in the piece of input that is worked on at once.
_EXACT = 1e-5
_KERNEL_SHAPE = 4, 24  # The compiled kernel makes so many rows at once, of just this length.


def _kernel(distance: Array, step: float) -> Array:
    """Flat to 0.8 of the new Nyquist frequency and shut at it; or else a pure interpolator."""
    scale, cutoff = (step, 0.9) if step > 1.002 else (1.0, 1.0)
    u = distance / scale
    window = np.i0(_BETA * np.sqrt(np.maximum(1 - (u / REACH) ** 2, 0)))
    return np.where(abs(u) < REACH, np.sinc(cutoff * u) * window, 0.0)


def _row_length(step: float) -> int:
    """Choose a row that spans whole input samples where one does, and keeps the matrix small."""
    most = ROW if step < 64 else 1
    lengths = [*range(most, most // 2, -1), *range(most + 1, 2 * most)]
    return next((n for n in lengths if abs(n * step - round(n * step)) < 1e-9), most)


@functools.lru_cache(maxsize=16)
def _bank(step: float) -> tuple[int, Single]:
    """Return how many inputs precede a row, and its matrices as (degree, input, output)."""
    row, before = _row_length(step), math.ceil(REACH * max(step, 1)) + 1
    width = 2 * before + math.ceil((row - 1) * step) + 1
    # The series for a wave that turns by `turn` over half a sample falls as (turn/2)^n / n!.
    turn = np.pi / 2 / max(step, 1)
    terms = next(n for n in range(2, 12) if 2 * (turn / 2) ** n / math.factorial(n) < _EXACT)
    nodes = chebpts1(terms)
    distance = before + step * np.arange(row) - np.arange(width)[:, None]
    matrices = _kernel(distance + nodes[:, None, None] / 2, step)
    matrices /= matrices.sum(axis=1, keepdims=True)
    series = np.linalg.solve(chebvander(nodes, terms - 1), matrices.reshape(terms, -1))
    return before, series.reshape(matrices.shape).astype(np.float32)


@functools.lru_cache(maxsize=16)
def _matrix(step: float, fraction: float) -> Single:
    """Return the matrix of a row that starts at this fraction of a sample."""
    bank = _bank(step)[1]
    matrix = aligned(bank[0].size, np.float32).reshape(bank.shape[1:])
    matrix[:] = np.tensordot(chebvander(2 * fraction, len(bank) - 1)[0].astype("f4"), bank, 1)
    return matrix


def _take(x: NDArray[Any], first: int, level: float, out: Single) -> None:
    """Fill `out` with x - level from the sample `first` on, mirrored at the ends of x."""
    end = first + out.size
    a, b = min(max(first, 0), end), max(min(end, x.size), first)
    parts: list[tuple[Any, Single]] = [(x[a:b], out[a - first : b - first])] if a < b else []
    for low, high in ((first, a), (max(a, b), end)):
        if low < high:
            place = np.arange(low, high) % (2 * x.size)
            parts.append(
                (x[np.minimum(place, 2 * x.size - 1 - place)], out[low - first : high - first])
            )
    for values, target in parts:
        if level:
            # In float64: an int32 may overflow, and a float32 loses the signal beside the level.
            np.subtract(values, np.float64(level), out=target, casting="same_kind")
        else:
            target[:] = values


def resample(
    x: NDArray[Any], step: float, position: Callable[[Array], Array], out: Single, level: float = 0
) -> None:
    """Fill `out` with x - level, interpolated and, where the rate falls, low-passed.

    x: (n,), of any real type, without gaps; it is mirrored at its ends.
    step: input samples for each output sample. It must be right to 1e-4, and a few values
        should recur, since a filter is designed for each.
    position: gives the place in x, in samples, of (fractional) indices into `out`.
    With a step of 1 and positions on samples, values are copied.
    """
    if not out.size:
        return
    row = _row_length(step)
    middle = (row - 1) / 2
    starts = position(np.arange(0, out.size, row, dtype=np.float64) + middle) - middle * step
    # Biased, so that rounding noise cannot send positions half-way between samples both ways.
    whole = np.floor(starts + 0.499).astype(np.intp)
    fraction = starts - whole
    regular = np.ptp(fraction) < _EXACT and abs(row * step - round(row * step)) < 1e-9
    regular = regular and bool((np.diff(whole) == round(row * step)).all())
    if regular and step == 1 and abs(fraction[0]) < _EXACT:
        return _take(x, whole[0], level, out)

    before, bank = _bank(step)
    terms, width, _ = bank.shape
    if regular:
        matrix = _matrix(step, float(fraction[0]))
    else:
        weights = chebvander(2 * fraction, terms - 1).astype(np.float32)
    at_once = max(_CACHED // max(round(row * step) if regular else 16 * width, row), 8)
    for first in range(0, whole.size, at_once):
        some = slice(first, first + at_once)
        if regular:
            hop = round(row * step)
            rows = _evenly(x, whole[first] - before, hop, whole[some].size, level, matrix)
        else:
            lowest = whole[some].min()
            piece = np.empty(whole[some].max() - lowest + width, np.float32)
            _take(x, lowest - before, level, piece)
            windows = as_strided(piece, (piece.size - width + 1, width), (4, 4))
            rows = np.einsum("krn,rk->rn", windows[whole[some] - lowest] @ bank, weights[some])
        target = out[first * row : (first + at_once) * row]
        target[:] = rows.ravel()[: target.size]


def _evenly(
    x: NDArray[Any], first: int, hop: int, count: int, level: float, matrix: Single
) -> Single:
    """Multiply at least `count` windows of x, `hop` apart, by `matrix`, without copying them.

    BLAS takes no rows that overlap, so the windows are dealt into sets in which none do.
    """
    width, row = matrix.shape
    compiled = kernel("windows_times") if row == _KERNEL_SHAPE[1] else None
    sets = _KERNEL_SHAPE[0] if compiled else -(-width // hop)
    each = -(-count // sets)
    piece = np.empty((sets * each - 1) * hop + width, np.float32)
    _take(x, first, level, piece)
    rows = np.empty((each, sets, row), np.float32)
    if compiled:
        compiled(piece, hop, each * sets, matrix, width, rows)
    else:
        windows = as_strided(piece, (sets, each, width), (4 * hop, 4 * hop * sets, 4))
        np.matmul(windows, matrix, out=rows.transpose(1, 0, 2))
    return rows
