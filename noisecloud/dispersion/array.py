"""The array's mean curve, from the fit of J0 to all pairs, and the typical speed of its arrivals.

In a diffuse field the real part of a ZZ spectrum goes as J0(k r), and that of RR or TT as
J0 - J2 (Aki 1957). That fixes k without any doubt about cycles, even on short paths.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from noisecloud.dispersion.ftan import FilterBank
from noisecloud.dispersion.stacks import Array, stack_parts
from noisecloud.dsp.filters import ramp
from noisecloud.dsp.fk import Bins, Wavefield
from noisecloud.dsp.peaks import refine_peak

#: With fewer distances, J0 is not fitted. No more pairs than `MOST_PAIRS` are needed for it.
FEWEST_DISTANCES, MOST_PAIRS = 6, 600
#: The group velocities of surface waves, in m/s, for a search with nothing else to go by.
WIDEST = (40.0, 5500.0)
#: The fit's amplitude must be so many times its error, and more where a few pairs give that error.
_EVIDENCE = 4.5
_MOST_TRIALS, _MOST_ADDED = 3000, 19


class ArrayCurve(NamedTuple):
    """One component's mean velocities (m/s) at each `frequency` (Hz); NaN where J0 does not fit.

    coherence: the correlation of J0 with the data. spread: the share by which a pair's phase
    velocity may be expected to differ from the mean. velocity_range: where arrivals are looked
    for, and `typical` their group velocity, in m/s.
    added: the number of frequencies below the band.
    """

    frequency: Array
    wavefield: Wavefield
    velocity_range: tuple[float, float]
    typical: float
    added: int
    phase_velocity: Array
    phase_velocity_error: Array
    group_velocity: Array
    group_velocity_error: Array
    coherence: Array
    spread: Array

    def packed(self) -> Array:
        """Return it as one array of `packed_shape`, which a store can hold."""
        packed = np.full(packed_shape(self.frequency.size - self.added), np.nan)
        packed[0, :4] = *self.velocity_range, self.typical, self.added
        packed[1:, : self.frequency.size] = self.frequency, *self[5:]
        return packed

    @classmethod
    def unpacked(cls, packed: Array, component: str) -> Self:
        """Undo `packed`."""
        slowest, fastest, typical, added = packed[0, :4].tolist()
        frequency, *rest = packed[1:, np.isfinite(packed[1])]
        return cls(frequency, _wavefield(component), (slowest, fastest), typical, int(added), *rest)


def packed_shape(frequencies: int) -> tuple[int, int]:
    """Return the shape of a packed `ArrayCurve`, for a band of so many frequencies."""
    return 8, frequencies + _MOST_ADDED


def _wavefield(component: str) -> Wavefield:
    return "vertical" if component == "ZZ" else "horizontal"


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
    guess: float | None = None,
) -> ArrayCurve:
    """Fit the mean curve to `stacks` (pair, lag) of pairs that are `distance` m apart.

    Where a `guess` must do in its place, the frequencies below the band are added for the pairs.
    """
    wavefield = _wavefield(component)
    parts, shares = stack_parts(stacks[:, None], np.ones((len(stacks), 1)))
    held = shares.any(axis=1) & (distance > 0)
    # J0 also lies in the amplitudes, so the pairs get their own sizes back.
    sizes = np.ptp(stacks[held], axis=1).astype(float)
    stacks, distance = parts[held, 0], distance[held]
    limits = velocity_range or WIDEST
    typical = _typical(stacks, lag, distance, frequency, limits)
    # Longer waves may fix the cycles where those of the band cannot.
    below = frequency[0] * (frequency[1] / frequency[0]) ** np.arange(-_MOST_ADDED, 0)
    band, wider = frequency, np.append(below[below * np.abs(lag).max() > 3], frequency)
    frequency = wider if guess else band
    fitted = np.full((6, frequency.size), np.nan)
    if np.unique(np.rint(50 * np.log(distance))).size >= FEWEST_DISTANCES:
        scaled = stacks * (sizes / np.median(sizes))[:, None].astype(np.float32)
        slowest = velocity_range[0] if velocity_range else min(typical / 4, 100.0)
        bins = Bins(distance.astype(float), np.ones(distance.size), wavefield)
        for tried in (band, wider):
            data = _real_spectra(scaled, lag, distance, tried, slowest)
            found = _fit(data, bins, tried, (limits[0], 3 * limits[1]))
            if np.isfinite(found[0]).any():
                fitted, frequency = found, tried
                break
    phase, _, group, *_ = fitted
    slow, fast = typical / 3, min(2.5 * typical, WIDEST[1])
    if np.isfinite(phase).any():
        known = np.fmin(group, phase)
        typical = float(np.nanmedian(known))
        slow, fast = 0.4 * np.nanmin(known), 1.5 * np.nanmax(phase)
    limits = velocity_range or (float(f"{slow:.2g}"), float(f"{fast:.2g}"))
    return ArrayCurve(frequency, wavefield, limits, typical, frequency.size - band.size, *fitted)


def _typical(
    stacks: Array, lag: Array, distance: Array, frequency: Array, limits: tuple[float, float]
) -> float:
    """Return the median group velocity (m/s) of the clearest arrivals of the longer pairs."""
    speed: Array = np.empty(0)
    snr = speed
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
    stacks, ends = stacks.astype(np.float32), (distance / slowest).astype(np.float32)[:, None]
    data = np.empty((frequency.size, distance.size))
    for row, one in enumerate(frequency.tolist()):
        kept = slice(*np.searchsorted(lag, np.array([-1, 1]) * (ends.max() + 4 / one)))
        window = np.clip(2 - (np.abs(lag[kept], dtype=np.float32) - ends) * (one / 2), 0, 1)
        data[row] = (stacks[:, kept] * window) @ np.cos(2 * np.pi * one * lag[kept]).astype(
            np.float32
        )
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
    count = np.log(highest / lowest) * max(4 * highest * distance.max(), 100)
    trials = np.geomspace(lowest, highest, int(min(count, _MOST_TRIALS)))
    table = _unit(bins.shapes(trials).real * bins.weight)
    speed = omega[:, None] / trials
    allowed = (speed >= limits[0]) & (speed <= limits[1])
    data = _unit(data * bins.weight)
    wave = _strongest(data, data @ table.T, trials, allowed, bins, omega)

    # The strongest wave is an overtone if a slower one explains most of what it leaves.
    slower = allowed & (trials > np.maximum(1.15 * wave.k, wave.k + 0.6 * bins.cycle)[:, None])
    left = _unit(wave.residual)
    other = _strongest(left, left @ table.T, trials, slower, bins, omega)
    other.good[:] &= (other.coherence > 0.7) & (wave.coherence < 0.99)
    if other.good.sum() >= max(4, wave.good.sum() / 3):
        wave = other

    error = np.where(wave.good, wave.error, np.inf)
    level, ratio, ratio_error = _smoothed(np.log(omega), np.log(wave.k), error)
    phase = np.where(wave.good, omega / np.exp(np.where(wave.good, level, 0)), np.nan)
    group = np.where(ratio_error < 0.15 * ratio, phase / ratio, np.nan)
    bias = ndimage.maximum_filter1d(wave.good * wave.bias, 5)
    # What the smoothing moves beyond the noise is a bend that it has rounded off.
    moved = wave.good * np.maximum(np.abs(level - np.log(wave.k)) - wave.error, 0)
    rounded = ndimage.maximum_filter1d(moved, 3)
    phase_error = phase * np.sqrt(wave.error**2 + bias**2 + rounded**2)
    # The bias comes and goes within about half an octave, and the group velocity has its slope.
    group_error = group * np.sqrt((ratio_error**2 + (4 * bias) ** 2) / ratio**2 + wave.error**2)
    # Scatter of σ rad about J0 lowers the coherence to exp(−σ² / 2).
    spread = np.sqrt(-2 * np.log(wave.coherence)) / (wave.k * bins.centre)
    spread = np.hypot(np.clip(spread, 0.015, 0.15), wave.error)
    return np.array([phase, phase_error, group, group_error, wave.coherence, spread])


class _Wave(NamedTuple):
    """At each frequency: k (rad/m), its relative error and bias, and the residual of each pair."""

    k: Array
    error: Array
    bias: Array
    coherence: Array
    good: NDArray[np.bool_]
    residual: Array


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _strongest(
    data: Array, fits: Array, trials: Array, allowed: NDArray[np.bool_], bins: Bins, omega: Array
) -> _Wave:
    """Follow the best wave through `fits` (frequency, trial), the coherence of `data` with J0."""
    step, rows, count = np.log(trials[1] / trials[0]), np.arange(omega.size), data.shape[1]
    index = _best_path(np.maximum(fits, 0) ** 2 * allowed, np.log(omega[1] / omega[0]) / step)
    for _ in range(int(0.05 / step) + 1):
        index = np.clip(index, 1, trials.size - 2)
        index += fits[rows[:, None], index[:, None] + np.arange(-1, 2)].argmax(axis=1) - 1
    position, coherence = refine_peak(fits, index)
    k, coherence = trials[0] * np.exp(step * position), np.clip(coherence, 1e-3, 1 - 1e-9)

    shape, moved = (_unit(bins.shapes(k * one).real * bins.weight) for one in (1, 1 + 1e-5))
    slope, residual = (moved - shape) / 1e-5, data - coherence[:, None] * shape
    error = np.linalg.norm(slope * residual, axis=1) / (coherence * np.sum(slope**2, axis=1))
    error = error * np.sqrt(count / (count - 3)) + 1e-6
    # A misfit that pairs of like length share is another wave, whose pull does not average out
    # over the pairs, but only over the wavelengths that they span.
    ordered = residual[:, np.argsort(bins.distance)]
    products = ordered[:, 1:] * ordered[:, :-1]
    shared, chance = np.maximum(products.sum(axis=1), 0), 2 * np.linalg.norm(products, axis=1)
    shared = np.sqrt(np.maximum(shared**2 - chance**2, 0))
    cycles = np.maximum(k * bins.centre / (2 * np.pi), 1)
    bias = np.sqrt(shared) / (coherence * np.linalg.norm(slope, axis=1) * cycles)
    evidence = coherence * np.sqrt((count - 2) / (1 - coherence**2))

    good = (index > 1) & (index < trials.size - 2) & allowed[rows, index]
    good &= (
        (evidence > max(_EVIDENCE, special.stdtrit(count - 2, 0.9997)))
        & (error < 0.1)
        & (k * bins.distance.max() > 2)
    )
    good &= coherence > 0.9 * (fits * allowed).max(axis=1)
    good = _longest_run(good, np.log(k), np.log(omega), error, coherence)
    return _Wave(k, error, bias, coherence, good, residual)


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


def _smoothed(x: Array, y: Array, error: Array) -> tuple[Array, Array, Array]:
    """Return y, dy/dx and its error from a parabola around each x. An infinite error drops a y."""
    offset = x - x[:, None]
    held = np.isfinite(error)
    floor = np.median(error[held]) if held.any() else 1.0
    # Noisier picks need a longer base.
    width = np.clip(10 * floor, 0.07, 0.25)
    # The cap keeps the weights of far frequencies from underflowing.
    weight = np.exp(-0.5 * np.minimum((offset / width) ** 2, 400)) / (error**2 + floor**2 + 1e-12)
    powers = offset[:, None] ** np.arange(3)[:, None]
    weighted = powers * weight[:, None]
    level, slope, bend = np.moveaxis(np.linalg.pinv(weighted @ powers.mT) @ weighted, 1, 0)
    # Neighbouring frequencies share their noise.
    slope_error = np.sqrt(2 * slope**2 @ np.where(held, error, 0) ** 2)
    # The slopes are rounded off as far as they bend within the base.
    rounded = ndimage.maximum_filter1d(held * np.abs(bend @ (slope @ y)) * width**2, 5)
    return level @ y, np.maximum(slope @ y, 1e-9), np.hypot(slope_error, rounded)
