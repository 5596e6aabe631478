"""The array's mean curve, from the fit of J0 to all pairs, and the typical speed of its arrivals.

In a diffuse field the real part of a ZZ spectrum goes as J0(k r), and that of RR or TT as
J0 - J2 (Aki 1957). That fixes k without any doubt about cycles, even on short paths.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.dispersion.ftan import FilterBank
from noisecloud.dispersion.stacks import Array, stack_parts
from noisecloud.dsp.filters import ramp
from noisecloud.dsp.fk import Bins, Wavefield
from noisecloud.dsp.peaks import refine_peak

#: With fewer distances, J0 is not fitted. No more pairs than `MOST_PAIRS` are needed for it.
FEWEST_DISTANCES, MOST_PAIRS = 6, 600
#: The group velocities of surface waves, in m/s, for a search with nothing else to go by.
WIDEST = (40.0, 5500.0)
#: The fit's amplitude must be so many times its error.
_EVIDENCE = 4.5
_MOST_TRIALS = 3000


class ArrayCurve(NamedTuple):
    """One component's mean velocities (m/s) at each `frequency` (Hz); NaN where J0 does not fit.

    coherence: the correlation of J0 with the data. spread: the share by which a pair's phase
    velocity may be expected to differ from the mean. velocity_range: where arrivals are looked
    for, and `typical` their group velocity, in m/s.
    """

    frequency: Array
    wavefield: Wavefield
    velocity_range: tuple[float, float]
    typical: float
    phase_velocity: Array
    phase_velocity_error: Array
    group_velocity: Array
    group_velocity_error: Array
    coherence: Array
    spread: Array


def sample_of(distance: Array) -> NDArray[np.intp]:
    """Choose the pairs for the fit: all lengths, and most of the short ones, which fit best."""
    placed = np.flatnonzero(distance > 0)
    if placed.size <= MOST_PAIRS:
        return placed
    share = np.linspace(0, 1, MOST_PAIRS)
    ranks = np.arange(MOST_PAIRS) + (share**3 * (placed.size - MOST_PAIRS)).astype(int)
    return np.sort(placed[np.argsort(distance[placed], kind="stable")[ranks]])


def fit_array(
    stacks: Array,
    lag: Array,
    distance: Array,
    frequency: Array,
    component: str = "ZZ",
    velocity_range: tuple[float, float] | None = None,
) -> ArrayCurve:
    """Fit the mean curve to `stacks` (pair, lag) of pairs that are `distance` m apart."""
    wavefield: Wavefield = "vertical" if component == "ZZ" else "horizontal"
    parts, shares = stack_parts(stacks[:, None], np.ones((len(stacks), 1)))
    held = shares.any(axis=1) & (distance > 0)
    # J0 also lies in the amplitudes, so the pairs get their own sizes back.
    sizes = np.ptp(stacks[held], axis=1).astype(float)
    stacks, distance = parts[held, 0], distance[held]
    limits = velocity_range or WIDEST
    typical = _typical(stacks, lag, distance, frequency, limits)
    fitted = np.full((6, frequency.size), np.nan)
    if np.unique(np.rint(50 * np.log(distance))).size >= FEWEST_DISTANCES:
        scaled = stacks * (sizes / np.median(sizes))[:, None].astype(np.float32)
        slowest = velocity_range[0] if velocity_range else min(typical / 4, 100.0)
        data = _real_spectra(scaled, lag, distance, frequency, slowest)
        bins = Bins(distance, np.ones(distance.size), wavefield)
        fitted = _fit(data, bins, frequency, (limits[0], max(1.5 * limits[1], limits[0] * 4)))
    phase, _, group, *_ = fitted
    slow, fast = typical / 3, 2.5 * typical
    if np.isfinite(phase).any():
        known = np.fmin(group, phase)
        typical = float(np.nanmedian(known))
        slow, fast = 0.4 * np.nanmin(known), 1.5 * np.nanmax(phase)
    limits = velocity_range or (float(f"{slow:.2g}"), float(f"{fast:.2g}"))
    return ArrayCurve(frequency, wavefield, limits, typical, *fitted)


def _typical(
    stacks: Array, lag: Array, distance: Array, frequency: Array, limits: tuple[float, float]
) -> float:
    """Return the median group velocity (m/s) of the clearest arrivals of the longer pairs."""
    speed = snr = np.empty(0)
    if distance.size:
        rows = np.argsort(distance)[distance.size // 2 :]
        rows = rows[:: -(-rows.size // 64)]
        first, last = distance[rows] / limits[1], distance[rows] / limits[0]
        centres = np.geomspace(frequency[0], frequency[-1], 6)
        bank = FilterBank(lag, centres, np.full(6, 8.0), last.max())
        peaks = bank.peaks(bank.whitened(stacks[rows, None], last)[:, 0], first, last)
        held = np.isfinite(peaks.time)
        speed, snr = (distance[rows, None] / peaks.time)[held], peaks.snr[held]
    if not snr.any():
        return float(np.sqrt(limits[0] * limits[1]))
    weights = np.minimum(snr, 8) ** 4
    return float(np.quantile(speed, 0.5, weights=weights, method="inverted_cdf"))


def _real_spectra(
    stacks: Array, lag: Array, distance: Array, frequency: Array, slowest: float
) -> Array:
    """Return (frequency, pair): the spectra of the two sides' mean, without the late noise."""
    interval = lag[1] - lag[0]
    mirrored = (-lag > lag[0] - interval / 2) & (-lag < lag[-1] + interval / 2)
    stacks = stacks - stacks.mean(axis=1, keepdims=True)
    stacks = stacks * np.where(mirrored, 1, 2) * ramp((1 - np.abs(lag) / np.abs(lag).max()) / 0.05)
    late = (np.abs(lag) - distance[:, None] / slowest).astype(np.float32)
    data = np.empty((frequency.size, distance.size))
    for row, one in enumerate(frequency):
        window = np.clip(2 - late * np.float32(one / 2), 0, 1)
        data[row] = (stacks * window) @ np.cos(2 * np.pi * one * lag)
    data /= np.median(np.abs(data), axis=1, keepdims=True) + 1e-300
    # A pair whose size is far from that of J0 has another gain, and must not rule the fit.
    gain = np.sqrt(np.mean(data**2, axis=0) * distance) + 1e-300
    gain /= np.median(gain)
    return data * np.clip(gain, 1 / 1.3, 1.3) / gain


def _fit(data: Array, bins: Bins, frequency: Array, limits: tuple[float, float]) -> Array:
    """Return the fields of `ArrayCurve` from `phase_velocity` on, for phase speeds in `limits`."""
    omega, distance = 2 * np.pi * frequency, bins.distance
    # J0 is the same function of k at all frequencies, so one table serves them all.
    lowest = max(omega[0] / limits[1], 0.5 / distance.max())
    highest = max(min(omega[-1] / limits[0], 300 / np.median(distance)), 2 * lowest)
    step = max(
        min(0.25 / (highest * distance.max()), 0.01), np.log(highest / lowest) / _MOST_TRIALS
    )
    trials = lowest * np.exp(step * np.arange(int(np.log(highest / lowest) / step) + 1))
    shapes = bins.shapes(trials).real * bins.weight
    data = data * bins.weight
    data /= np.linalg.norm(data, axis=1, keepdims=True) + 1e-300
    fits = data @ (shapes / np.linalg.norm(shapes, axis=1, keepdims=True)).T
    speed = omega[:, None] / trials
    allowed = (speed >= limits[0]) & (speed <= limits[1])
    path = _best_path(np.maximum(fits, 0) ** 2 * allowed, np.log(omega[1] / omega[0]) / step)

    rows = np.arange(frequency.size)
    index = path.copy()
    for _ in range(int(0.05 / step) + 1):
        index = np.clip(index, 1, trials.size - 2)
        index += fits[rows[:, None], index[:, None] + np.arange(-1, 2)].argmax(axis=1) - 1
    position, coherence = refine_peak(fits, index)
    k, coherence = lowest * np.exp(step * position), np.clip(coherence, 1e-3, 1 - 1e-9)

    shape = bins.shapes(k).real * bins.weight
    slope = (bins.shapes(k * (1 + 1e-5)).real * bins.weight - shape) / 1e-5
    norm = np.linalg.norm(shape, axis=1, keepdims=True)
    shape, slope = shape / norm, slope / norm
    slope -= shape * np.sum(shape * slope, axis=1, keepdims=True)
    residual = data - coherence[:, None] * shape
    lever = coherence * np.sum(slope**2, axis=1)
    error = np.linalg.norm(slope * residual, axis=1) / lever
    error *= np.sqrt(distance.size / (distance.size - 3))
    evidence = coherence * np.sqrt((distance.size - 2) / (1 - coherence**2))

    inner = (index > 1) & (index < trials.size - 2) & allowed[rows, index]
    good = inner & (evidence > _EVIDENCE) & (error < 0.1) & (k * distance.max() > 2)
    good &= coherence > 0.9 * (fits * allowed).max(axis=1)
    good = _longest_run(good, np.log(k), np.log(omega), error, coherence)
    phase = np.where(good, omega / k, np.nan)
    ratio, ratio_error = _slope(np.log(omega), np.log(k), np.where(good, error, np.inf))
    group = np.where(ratio_error < 0.15 * ratio, phase / ratio, np.nan)
    # Scatter of σ rad about J0 lowers the coherence to exp(−σ² / 2).
    spread = np.sqrt(-2 * np.log(coherence)) / (k * bins.centre)
    spread = np.hypot(np.clip(spread, 0.015, 0.15), error)
    return np.array(
        [
            phase,
            phase * error,
            group,
            group * np.hypot(ratio_error / ratio, error),
            coherence,
            spread,
        ]
    )


def _best_path(score: Array, shift: float) -> NDArray[np.intp]:
    """Return the trial at each frequency along the best curve whose c / U is from 0.7 to 3.5.

    shift: the trials by which k rises from one frequency to the next where c = U.
    """
    least, most = int(0.7 * shift), int(np.ceil(3.5 * shift))
    totals = [score[0]]
    for row in score[1:]:
        before = np.concatenate([np.zeros(most), totals[-1]])
        reach = np.lib.stride_tricks.sliding_window_view(before, most - least + 1)
        totals.append(row + reach[: row.size].max(axis=1))
    path = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        first, last = max(path[-1] - most, 0), max(path[-1] - least, 0)
        path.append(first + int(total[first : last + 1].argmax()))
    return np.array(path[::-1])


def _longest_run(
    good: NDArray[np.bool_], log_k: Array, log_omega: Array, error: Array, coherence: Array
) -> NDArray[np.bool_]:
    """Keep the best run of `good` frequencies without a jump; two may be missing within it."""
    rows = np.flatnonzero(good)
    rise, gap = np.diff(log_k[rows]), np.diff(log_omega[rows])
    slack = 0.01 + 3 * np.hypot(error[rows[1:]], error[rows[:-1]])
    broken = (np.diff(rows) > 3) | (rise < 0.7 * gap - slack) | (rise > 3.5 * gap + slack)
    best = max(np.split(rows, np.flatnonzero(broken) + 1), key=lambda run: coherence[run].sum())
    return np.isin(np.arange(good.size), best) & (best.size >= 4)


def _slope(x: Array, y: Array, error: Array) -> tuple[Array, Array]:
    """Return dy/dx and its error from a parabola around each x; an infinite error drops a y."""
    offset = x - x[:, None]
    held = np.isfinite(error)
    floor = np.median(error[held]) if held.any() else 1.0
    # Noisier picks need a longer base.
    width = np.clip(10 * floor, 0.07, 0.25)
    weight = np.exp(-0.5 * (offset / width) ** 2) / (error**2 + floor**2 + 1e-12)
    powers = offset[:, None] ** np.arange(3)[:, None]
    weighted = powers * weight[:, None]
    gains = (np.linalg.pinv(weighted @ powers.mT) @ weighted)[:, 1]
    # Neighbouring frequencies share their noise.
    return np.maximum(gains @ y, 1e-9), np.sqrt(2 * gains**2 @ np.where(held, error, 0) ** 2)
