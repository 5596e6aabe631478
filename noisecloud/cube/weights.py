"""Which steps make up a moving stack or a reference, and their stacks, on plain arrays.

Times are integer nanoseconds in rising order; traces have the shape (time, ...).
"""

import datetime as dt
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from noisecloud.core.errors import InputError
from noisecloud.core.times import SECOND, end_ns, iso, start_ns

Array = NDArray[np.floating]
Samples = NDArray[np.inexact]
Times = NDArray[np.int64]
Method = Literal["linear", "phase-weighted", "robust"]

ROBUST_ROUNDS = 10


def in_period(
    time: Times, period: tuple[dt.date, dt.date] | None, key: str, of: str = "correlations"
) -> NDArray[np.bool_]:
    """Mark the steps that start in `period`; all of them for None.

    A last day is included. A last instant is where the period ends, so the step that starts then
    is not, unless the period is only that instant.
    A period that holds no step is refused, in a message that starts with `key`.
    """
    if period is None:
        return np.ones(time.size, bool)
    first, last = period
    inside = (time >= start_ns(first)) & (time < max(end_ns(last), start_ns(first) + 1))
    if not inside.any():
        raise InputError(
            f"{key} = [{first.isoformat()}, {last.isoformat()}] holds no step of the "
            f"{of}, which run from {iso(time[0])} to {iso(time[-1])}. "
            "Choose a period with data."
        )
    return inside


def between(time: Times, earliest: Times, latest: Times) -> sparse.csr_array:
    """Return (row, time) with a one for each step from `earliest` to `latest` of that row."""
    start, stop = np.searchsorted(time, earliest), np.searchsorted(time, latest, side="right")
    counts = np.maximum(stop - start, 0)
    ends = np.concatenate([[0], np.cumsum(counts)])
    columns = np.arange(ends[-1]) + np.repeat(start - ends[:-1], counts)
    return sparse.csr_array((np.ones(columns.size), columns, ends), (start.size, time.size))


def stack_reach(length: float | None, *, centred: bool = False) -> tuple[int, int]:
    """Return how far (ns) a moving stack of `length` s reaches before and after its step."""
    span = min(round((length or 0) * SECOND), 2**61)
    return (span // 2, span // 2) if centred else (max(span - 1, 0), 0)


def moving_kernel(
    time: Times,
    length: float | None,
    *,
    centred: bool = False,
    hann: bool = False,
    step: int | None = None,
) -> sparse.csr_array:
    """Return (time, time): the weight of each step in the stack of `length` s at each time.

    A trailing stack ends with its own step. A centred one is symmetric about it, so steps that
    lie exactly on its two ends count half. None stacks nothing.
    step: the length of a step in ns, where `time` is only a part of the axis.
    """
    before, after = stack_reach(length, centred=centred)
    kernel = between(time, time - before, time + after)
    if length is None:
        return kernel
    age = np.repeat(time, np.diff(kernel.indptr)) - time[kernel.indices]
    step = step or (int(np.diff(time).min(initial=2**61)) if hann else 0)
    kernel.data = stack_weights(age, length, step, centred=centred, hann=hann)
    kernel.eliminate_zeros()
    return kernel


def stack_weights(age: Times, length: float, step: int, *, centred: bool, hann: bool) -> np.ndarray:
    """Return the weights in a stack of `length` s of the steps that lie `age` ns before its own."""
    span, weights = min(round(length * SECOND), 2**61), np.ones(age.size)
    if hann:
        middle = 0 if centred else (span - min(step, span)) / 2
        weights = np.cos(np.pi * (age - middle) / span) ** 2
    if centred:
        weights[2 * np.abs(age) == span] = 0 if hann else 0.5
    return weights


def shares(kernel: sparse.csr_array, windows: Array) -> sparse.csr_array:
    """Weigh each step of `kernel` by its `windows`; each row then sums to 1, or is empty."""
    result = with_entries(kernel, kernel.data * windows[kernel.indices])
    result.data /= by_entry(result, row_sums(result, result.data))
    return result


# These three do in microseconds what takes SciPy's general operations a millisecond for each pair.
def with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Return `matrix` with `entries` in place of its own, and without those that are zero."""
    result = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    result.eliminate_zeros()
    return result


def by_entry(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return the one of `values` (row,) that belongs to each entry of `matrix`."""
    return np.repeat(values, np.diff(matrix.indptr))


def row_sums(matrix: sparse.csr_array, entries: Array) -> Array:
    """Return the sum over each row, had `matrix` these `entries`."""
    rows = matrix.shape[0]
    return np.bincount(by_entry(matrix, np.arange(rows)), entries, rows).astype(float)


def combine(weights: sparse.csr_array, traces: Samples) -> np.ndarray:
    """Return `weights` (row, time) times `traces` (time, ...), in the precision of the traces."""
    real = traces.real.dtype
    flat = np.ascontiguousarray(traces).reshape(len(traces), -1).view(real)
    return (weights.astype(real) @ flat).view(traces.dtype).reshape(-1, *traces.shape[1:])


def stack_traces(
    weights: sparse.csr_array, traces: Samples, method: Method = "linear", power: float = 2.0
) -> np.ndarray:
    """Stack `traces` with the `weights` that `shares` gives. An empty row gives zeros.

    "phase-weighted" multiplies the mean by the coherence of the instantaneous phases to the
    `power` (Schimmel and Paulssen, 1997); complex traces are taken to be analytic already.
    "robust" weighs traces down as they depart from the stack (Pavlis and Vernon, 2010).
    """
    if method == "robust":
        result = np.zeros((weights.shape[0], *traces.shape[1:]), traces.dtype)
        for row in np.flatnonzero(np.diff(weights.indptr)):
            entries = slice(*weights.indptr[row : row + 2])
            members = traces[weights.indices[entries]]
            result[row] = np.tensordot(robust_weights(members, weights.data[entries]), members, 1)
        return result
    mean = combine(weights, traces)
    if method == "linear" or not weights.nnz:
        return mean
    used = np.unique(weights.indices)
    analytic = traces[used] if np.iscomplexobj(traces) else _analytic(traces[used])
    size = np.abs(analytic)
    phases = analytic / np.where(size > 0, size, 1)
    return mean * np.abs(combine(weights[:, used], phases)) ** power


def _analytic(traces: Samples) -> Samples:
    size = traces.shape[-1]
    padded = 2 * fft.next_fast_len(size, real=True)
    spectrum = fft.rfft(traces, padded)
    spectrum[..., 1:-1] *= 2
    return fft.ifft(spectrum, padded)[..., :size]


def robust_weights(traces: Samples, prior: Array) -> Array:
    """Return the weights of a robust stack. Like the `prior` ones, they sum to 1."""
    flat = traces.reshape(len(traces), -1).view(traces.real.dtype).astype(float)
    norm = np.linalg.norm(flat, axis=1)
    unit = flat / np.where(norm > 0, norm, 1)[:, None]
    weight = prior
    beam = prior @ unit
    for _ in range(ROBUST_ROUNDS):
        cosine = np.clip(unit @ beam / (np.linalg.norm(beam) or 1), 0, 1)
        # Likeness over residual amplitude; the floor keeps one trace from taking all the weight.
        residual = norm * np.sqrt(1 - cosine**2)
        floor = max(np.median(residual), 1e-6 * np.median(norm), np.finfo(float).tiny)
        trust = prior * cosine * floor / np.maximum(residual, floor)
        if not trust.any():
            break
        weight = trust / trust.sum()
        beam = weight @ flat
    return weight
