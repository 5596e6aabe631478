"""Coda wave interferometry (Snieder and others, 2002): delay against lapse time, and its slope."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from noisecloud.doublets.fit import DoubletLine, fit_delays
from noisecloud.doublets.similarity import BATCH, Array, FilteredRecords, Index, Mask
from noisecloud.dsp.interpolation import cubic
from noisecloud.dsp.peaks import refine_peak

# The log-likelihood by which a coda must beat the best of many lines through unrelated ones.
LEAST_EVIDENCE = 15.0
# Hum correlates for ever, at one delay. A window must have this many times its power.
ABOVE_HUM = 6


@dataclass(frozen=True)
class Search:
    """Where codas are compared; `window`, `start` and `length` are in s, as in the settings."""

    window: float
    start: float
    length: float | None
    min_coherence: float
    max_dvv: float


@dataclass(frozen=True)
class Codas:
    """The windows of some pairs, (pair, window), and the line through each pair's delays.

    time: lapse time in s after record a's largest amplitude; NaN past the records' end.
    delay: of b behind a in s, after the alignment. coherence: the correlation at that delay.
    used: the windows before the coda fades into noise or hum. coherent: (pair,), whether
    those are alike beyond chance.
    """

    time: Array
    delay: Array
    coherence: Array
    used: Mask
    coherent: Mask
    line: DoubletLine


def room(records: FilteredRecords, a: Index, b: Index, shift: Array, start: float) -> Array:
    """Return how much coda (s) both records of each pair hold after `start`."""
    return np.minimum(records.duration[a], records.duration[b] - shift) - records.peak[a] - start


def batch_size(records: FilteredRecords, search: Search) -> int:
    """Return how many pairs `measure_codas` should take at once."""
    span = search.length or float((records.duration - records.peak).max())
    lags = 1 + 3 * search.max_dvv * (search.start + span) / search.window
    return max(int(BATCH / (2 * span * records.rate * lags)), 1)


def measure_codas(
    records: FilteredRecords, a: Index, b: Index, shift: Array, search: Search
) -> Codas:
    """Measure the delay of b behind a in windows that overlap by half, and fit a line.

    A window alone cannot tell one cycle from the next, so all windows first vote for a line.
    Record b is then stretched along it, and each window gives the small delay that is left.
    """
    rate, (low, high) = records.rate, records.band
    span = room(records, a, b, shift, search.start)
    span = span if search.length is None else np.full(a.size, search.length)
    hop = max(int(search.window * rate / 2), 1)
    counts = np.floor(span * rate / hop + 1e-6) - 1
    count = max(int(counts.max()), 1)
    inside = np.arange(count) < counts[:, None]

    # Times below are in samples, counted from a's largest amplitude.
    peak = np.rint(records.peak[a] * rate)[:, None]
    first = round(search.start * rate)
    lapse = first + np.arange((count + 1) * hop)
    centres = lapse[hop::hop] - 0.5
    earlier = _cut(records.samples, a, peak + lapse)
    windows = sliding_window_view(earlier, 2 * hop, axis=1)[:, ::hop]
    energy = np.einsum("pwk,pwk->pw", windows, windows)
    hum = 2 * hop * np.maximum(records.hum[a], records.hum[b])[:, None]
    audible = inside & (energy >= ABOVE_HUM * hum)
    half_cycle = math.ceil(rate / (low + high))

    steepest = math.expm1(search.max_dvv)
    reach = math.ceil(1.5 * steepest * lapse[-1]) + 2 * half_cycle
    whole = np.rint(shift * rate)[:, None]
    later = _cut(records.samples, b, peak + whole + _widened(lapse, reach))
    votes = (_correlate(windows, later, reach) - search.min_coherence) * audible[..., None]
    offset, slope, last = _vote(votes, centres, steepest, half_cycle)

    wide = _widened(lapse, half_cycle + 2)
    later = cubic(records.samples[b], peak + whole + offset + (1 + slope) * wide).real
    ccf = _correlate(windows, later, half_cycle + 2)
    position, coherence = refine_peak(ccf, ccf[..., 2:-2].argmax(axis=-1) + 2)
    coherence = np.minimum(coherence, 1.0)

    # A window's delay belongs to where its waveform is steepest, not to its middle.
    steep = sliding_window_view(np.gradient(earlier, axis=1) ** 2, 2 * hop, axis=1)[:, ::hop]
    sharpness = steep.sum(axis=-1) + 1e-30
    time = centres + steep @ (np.arange(2 * hop) - hop + 0.5) / sharpness
    delay = whole + offset + slope * time + (1 + slope) * (position - half_cycle - 2)
    time, delay = np.where(inside, time / rate, np.nan), delay / rate - shift[:, None]

    used = audible & (np.arange(count) <= last) & (coherence > 0)
    omega = rate * np.sqrt(sharpness / (energy + 1e-30))
    freedom = 2 * (high - low) * search.window
    line = fit_delays(time, delay, coherence, used, omega, freedom, hum / (energy + 1e-30))
    # On the line itself, where no window has been free to choose its best delay.
    count = used.sum(axis=1)
    along = np.clip(
        (ccf[..., half_cycle + 2] * used).sum(axis=1) / np.maximum(count, 1), 0, 1 - 1e-9
    )
    evidence = -freedom * (count + 1) / 4 * np.log1p(-(along**2))
    coherent = (along >= search.min_coherence) & (evidence >= LEAST_EVIDENCE)
    return Codas(time, delay, coherence, used, coherent, line)


def _widened(lapse: Index, reach: int) -> Index:
    return np.arange(lapse[0] - reach, lapse[-1] + reach + 1)


def _cut(samples: Array, rows: Index, position: Array) -> Array:
    """Return each row's samples at whole positions, and zero outside the record."""
    index = np.clip(position, 0, samples.shape[1] - 1).astype(np.intp)
    return samples[rows[:, None], index] * (index == position)


def _correlate(windows: Array, later: Array, reach: int) -> Array:
    """Return each window's correlation coefficient with `later` at delays of ±`reach` samples."""
    width = windows.shape[-1]
    segments = sliding_window_view(later, width + 2 * reach, axis=1)[:, :: width // 2]
    size = fft.next_fast_len(width + 2 * reach, real=True)
    cross = fft.rfft(segments, size) * fft.rfft(windows, size).conj()
    ccf = fft.irfft(cross, size)[..., : 2 * reach + 1]
    running = np.pad(np.cumsum(np.square(later, dtype=float), axis=1), ((0, 0), (1, 0)))
    power = (running[:, width:] - running[:, :-width]).astype(np.float32)
    power = sliding_window_view(power, 2 * reach + 1, axis=1)[:, :: width // 2]
    # Rounding in the transform must not pass for a match where the record is empty.
    power = np.maximum(power, 1e-6 * power.max(axis=-1, keepdims=True))
    own = np.sqrt(np.einsum("pwk,pwk->pw", windows, windows))[..., None]
    return ccf / (own * np.sqrt(power) + 1e-30)


def _vote(
    votes: Array, centres: Array, steepest: float, half_cycle: int
) -> tuple[Array, Array, Index]:
    """Find the line and the last window that give the largest sum of `votes` (pair, window, delay).

    Returns the offset at lapse time 0 (samples), the slope and the window, each (pair, 1).
    Slopes go half as far again as `steepest`, so that a change beyond it shows as such.
    """
    pairs, count, width = votes.shape
    nodes = math.ceil(1.5 * steepest * centres[-1])
    slopes = np.arange(-nodes, nodes + 1) * 1.5 * steepest / nodes
    offsets = np.arange(-half_cycle, half_cycle + 1, max(half_cycle // 4, 1))
    offset, slope = (grid.ravel() for grid in np.meshgrid(offsets, slopes))
    total = np.zeros((pairs, slope.size), np.float32)
    best, last = np.full(pairs, -np.inf), np.zeros(pairs, np.intp)
    line = last.copy()
    for window in range(count):
        index = np.rint(offset + slope * centres[window]).astype(np.intp) + width // 2
        total += votes[:, window].take(index, axis=1)
        leader = total.argmax(axis=1)
        score = total[np.arange(pairs), leader]
        better = score > best
        best[better], last[better], line[better] = score[better], window, leader[better]
    return offset[line, None], slope[line, None], last[:, None]
