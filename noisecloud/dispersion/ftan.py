"""Frequency-time analysis: each pair's group time and phase, the latter up to whole cycles.

Gaussian filters give the envelopes whose peaks are the group times (Bensen et al. 2007,
doi:10.1111/j.1365-246X.2007.03374.x). The dispersion that those times describe is then taken out
of the spectrum, as by a phase-matched filter, and the same filters measure the phase that is left.
So a filter's width does not bias the phase, and the phase is easily followed along frequency.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from noisecloud.dispersion.stacks import Array, spectra
from noisecloud.dsp.filters import ramp
from noisecloud.dsp.medians import median

Complex = NDArray[np.complexfloating]
Mask = NDArray[np.bool_]

#: An envelope's peak must be this many times the rms of the noise, and so many to be followed.
LEAST_SNR, FOLLOWED_SNR = 4.0, 2.5
# Lags at which the noise is sampled.
_NOISE_SAMPLES = 48
_TINY = 1e-30


class Peaks(NamedTuple):
    """The highest peak of each envelope. Heights are in units of the noise's rms.

    time: in s, NaN where there is no peak. later, earlier: the height of the next best peak.
    side_time, side_snr: (2, ...), the highest point of the positive and of the negative side.
    """

    time: Array
    snr: Array
    later: Array
    earlier: Array
    side_time: Array
    side_snr: Array


class Arrivals(NamedTuple):
    """(pair, frequency): the group `time` (s), the `phase` delay (rad), and their errors.

    The phase is unwrapped along frequency. slip: its step (rad) to the next frequency, beyond
    what the group times explain. off_centre: how far the filtered wave's frequency is from the
    filter's, in the filter's widths. side_phase: the difference between the sides, in rad.
    on_ridge: whether the peak belongs to the pair's curve. Only there is the phase measured.
    """

    time: Array
    time_error: Array
    phase: Array
    phase_error: Array
    slip: Array
    off_centre: Array
    side_phase: Array
    on_ridge: Mask
    peaks: Peaks


def default_alpha(cycles: Array) -> Array:
    """Return α for a wave that travels for so many periods; a longer path bears a narrower one."""
    return np.clip(4.5 * np.sqrt(cycles), 5, 50)


class FilterBank:
    """The filters exp(−α (f / f₀ − 1)²) at each `frequency` f₀ (Hz), for arrivals up to `last` s.

    width: each filter's standard deviation in Hz. duration: that of its envelope in s.
    """

    def __init__(self, lag: Array, frequency: Array, alpha: Array, last: float) -> None:
        self.lag, self.frequency = lag, frequency
        self.width = frequency / np.sqrt(2 * alpha)
        self.duration = 1 / (2 * np.pi * self.width)
        self.length = min(np.abs(lag).max(), 1.3 * last + 40 * self.duration.max())
        bins, _ = spectra(np.zeros(lag.size), lag, self.length)
        self.bins = bins[bins <= (frequency + 4 * self.width).max()]
        self.offset = ((self.bins[:, None] - frequency) / self.width).astype(np.float32)
        self.gain = np.exp(-0.5 * np.minimum(self.offset**2, 16)) * (np.abs(self.offset) < 4)

    def whitened(self, parts: Array, last: Array) -> Complex:
        """Return the spectra of `parts` (pair, part, lag), flattened for waves up to `last` s.

        On a sloping spectrum, a filter would measure away from its centre.
        """
        spectrum = spectra(parts, self.lag, self.length)[1][..., : self.bins.size]
        window = ramp(2 - (np.abs(self.lag) - last[:, None]) / (2 * self.duration.max()))
        early = spectra(parts.sum(axis=1) * window.astype(np.float32), self.lag, self.length)[1]
        power = np.abs(early[:, : self.bins.size]) ** 2
        first, end = self.frequency[[0, -1]]
        nodes = np.exp(np.arange(np.log(first / 2), np.log(2.5 * end), 0.1))
        reach = np.maximum(0.25 * nodes, self.bins[1])
        near = 1 / (1 + ((self.bins[:, None] - nodes) / reach) ** 2 / 8) ** 8
        level = 0.5 * np.log(power @ (near / near.sum(axis=0)).astype(np.float32) + _TINY)
        # Where the correlations hold nothing, there is nothing to bring up.
        inside = np.flatnonzero((nodes >= first / 1.06) & (nodes <= end * 1.06))
        level = np.maximum(level, level[:, inside].max(axis=1, keepdims=True) - np.log(300))
        edge = np.clip(np.arange(nodes.size), inside[0], inside[-1])
        level = np.maximum(level, level[:, edge] - np.log(3))
        level -= np.median(level[:, inside], axis=1, keepdims=True)
        # Evening out small ups and downs would only add noise.
        level -= np.clip(level, -np.log(2), np.log(2))
        gain = np.exp(-interpolated(self.bins, nodes, level)).astype(np.float32)
        return spectrum * gain[:, None]

    def sides(self, spectrum: Complex, index: int, finer: int = 1) -> tuple[Array, Complex]:
        """Return times (s) and the two sides (2, pair, time) through a filter, less its carrier."""
        passed = np.flatnonzero(self.gain[:, index])
        used = slice(passed[0], passed[-1] + 1)
        size = fft.next_fast_len(int(12 * finer * self.width[index] / self.bins[1]) + 8)
        signal = fft.ifft(spectrum[:, used] * self.gain[used, index], size)
        time = np.arange(size // 2) / (size * self.bins[1])
        count = np.arange(np.count_nonzero(time <= self.length))
        return time[count], np.stack([signal[:, : count.size], signal[:, -count].conj()])

    def peaks(self, spectrum: Complex, first: Array, last: Array) -> Peaks:
        """Pick `spectrum` (pair, bin) between each pair's `first` and `last` time (s)."""
        found = [
            _pick(*self.sides(spectrum, index), first, last, duration)
            for index, duration in enumerate(self.duration)
        ]
        return Peaks(*(np.stack(field, axis=-1) for field in zip(*found, strict=True)))

    def filtered(self, spectrum: Array | Complex, delay: Array) -> tuple[Complex, Complex]:
        """Return each filter's output at zero time once `delay` (rad) is out, and its moment.

        The moment over the output is the frequency's offset in widths, less i times the group
        time in durations.
        """
        turned = spectrum * np.exp(1j * delay.astype(np.float32))[:, None]
        flat = turned.reshape(-1, self.bins.size)
        both = np.hstack([self.gain, self.gain * self.offset])
        outputs = np.ascontiguousarray(flat.real) @ both + 1j * (flat.imag.copy() @ both)
        output, moment = np.split(outputs.reshape(*turned.shape[:2], -1).astype(complex), 2, -1)
        return output, moment

    def delay(self, time: Array, at: Array) -> tuple[Array, Array]:
        """Integrate group `time` (pair, frequency), measured `at` Hz, over angular frequency.

        Returns the phase (rad) at each bin and at each filter's centre.
        """
        ends = np.array([self.frequency[0] / 1.4, self.frequency[-1] * 1.4])
        nodes = np.column_stack([np.full(len(at), ends[0]), at, np.full(len(at), ends[1])])
        # Beyond the band, the curve keeps the slope of its ends.
        slopes = np.diff(np.log(time), axis=1) / np.log(self.frequency[1] / self.frequency[0])
        slope = np.column_stack([np.median(slopes[:, :3], 1), np.median(slopes[:, -3:], 1)])
        beyond = time[:, [0, -1]] * (ends / at[:, [0, -1]]) ** np.clip(slope, -1, 1)
        values = np.column_stack([beyond[:, 0], time, beyond[:, 1]])
        dense = interpolated(self.bins, np.maximum.accumulate(nodes, axis=1), values)
        step = 2 * np.pi * self.bins[1]
        phase = step * (dense.cumsum(axis=1) - dense / 2)
        below = np.minimum((self.frequency / self.bins[1]).astype(int), self.bins.size - 2)
        share = self.frequency / self.bins[1] - below
        mean = dense[:, below] + share / 2 * (dense[:, below + 1] - dense[:, below])
        return phase, phase[:, below] + step * share * mean


def interpolated(at: Array, nodes: Array, values: Array) -> Array:
    """Interpolate each row of `values` linearly; `nodes` are shared, or have a row for each."""
    rows = zip(np.broadcast_to(nodes, values.shape), values, strict=True)
    return np.array([np.interp(at, *row) for row in rows])


def _pick(time: Array, sides: Complex, first: Array, last: Array, duration: float) -> Peaks:
    rows, step = np.arange(len(first)), time[1]
    last = np.minimum(last, 0.95 * time[-1] - 2 * duration)
    end = int(np.clip(last.max() / step + 3, 3, time.size))
    inside = (time[:end] > first[:, None] - step) & (time[:end] < last[:, None] + step)
    envelope = np.abs(sides[0, :, :end] + sides[1, :, :end])
    tops = np.zeros_like(envelope)
    middle = envelope[:, 1:-1]
    tops[:, 1:-1] = middle * ((middle > envelope[:, :-2]) & (middle >= envelope[:, 2:]))
    tops *= inside
    each = np.abs(sides[..., :end])
    index = np.concatenate([tops[None], each * inside]).argmax(axis=2)
    times, heights = _top(np.concatenate([envelope[None], each]), index, step)
    arrival, height = times[0], heights[0]
    found = tops.any(axis=1) & (arrival >= first) & (arrival <= last)

    # The noise is taken near the arrival, since it may fade with lag.
    span = np.minimum(2 * arrival + 40 * duration, 0.95 * time[-1])
    sampled = (span[:, None] * np.linspace(0, 1, _NOISE_SAMPLES) / step).astype(int)
    away = np.abs(time[sampled] - arrival[:, None]) > 3 * duration
    positive, negative = sides[:, rows[:, None], sampled]
    samples = np.where(away, np.abs([positive + negative, positive, negative]), np.nan)
    # The median of a Rayleigh distribution is 1.18 times the rms of the signal under it.
    noise = median(samples.reshape(-1, _NOISE_SAMPLES)).reshape(3, -1) / 1.18
    # In quiet data, the ripples beside a wave outside the window must not pass for an arrival.
    floor = 1e-3 * np.abs(sides[..., ::2]).max(axis=(0, 2)) + _TINY
    noise = np.maximum(np.nan_to_num(noise, nan=np.inf), floor)

    apart = (time[:end] - arrival[:, None]) / duration
    later, earlier = ((tops * (sign * apart > 2)).max(axis=1) / noise[0] for sign in (1, -1))
    snr = found * height / noise[0]
    arrival = np.where(found, arrival, np.nan)
    return Peaks(arrival, snr, later, earlier, times[1:], heights[1:] / noise[1:])


def _top(envelope: Array, index: NDArray[np.intp], step: float) -> tuple[Array, Array]:
    """Return the time and height of the Gaussian through three samples around each `index`."""
    index = np.clip(index, 1, envelope.shape[2] - 2)
    around = np.take_along_axis(envelope, index[..., None] + np.arange(-1, 2), axis=2)
    before, top, after = np.log(around.astype(float) + _TINY).transpose(2, 0, 1)
    shift = np.clip((after - before) / 2 / np.maximum(2 * top - before - after, 1e-9), -0.5, 0.5)
    return (index + shift) * step, np.exp(top + shift * (after - before) / 4)


def measure_arrivals(
    bank: FilterBank, parts: Array, shares: Array, first: Array, last: Array, added: int
) -> Arrivals:
    """Measure the stacks of `stack_parts` between each pair's `first` and `last` time (s).

    added: the number of the bank's frequencies that lie below the band.
    """
    spectrum = bank.whitened(parts, last)
    whole = spectrum.sum(axis=1)
    peaks = bank.peaks(whole, first, last)
    ridge, on_ridge = _ridge(peaks, bank, np.sqrt(first * last), added)
    mean = whole.real[:, None]

    delay, _ = bank.delay(ridge, np.broadcast_to(bank.frequency, ridge.shape))
    output, moment = bank.filtered(mean, delay)
    off_centre = (moment / (output + _TINY))[:, 0].real
    at = bank.frequency + bank.width * np.clip(off_centre, -1, 1)
    delay, centre = bank.delay(ridge, at)

    traces = np.concatenate([mean, whole[:, None], whole.conj()[:, None], spectrum.real], axis=1)
    output, moment = bank.filtered(traces, delay)
    total = output[:, :1] + _TINY
    ratio = moment[:, :1] / total
    left = np.unwrap(-np.angle(total[:, 0]), axis=1)
    # What each trace adds to the phase and to the group time of the mean, to first order.
    pulls = np.stack([output / total, (moment - ratio * output) / total]).imag
    snr = np.maximum(peaks.snr, 0.1)
    noise = np.stack([1 / snr**2, 0.5 / snr**2])
    variance = _variance(noise, pulls[:, :, 1], pulls[:, :, 3:], shares)
    time_error = bank.duration * np.sqrt(variance[1])

    # The filters round off the curve's bends. That is undone as far as it exceeds the noise.
    centred = interpolated(bank.frequency, np.maximum.accumulate(at, axis=1), ridge)
    change = centred - ridge - bank.duration * np.clip(ratio[:, 0].imag, -1, 1)
    undone = change**3 / (change**2 + (3.5 * time_error) ** 2 + _TINY)
    # A sharp bend spoils all the filters that reach it, also one whose own change is 0.
    nearby = ndimage.maximum_filter1d(on_ridge * np.abs(undone) / bank.duration, 7, axis=1)
    bias = np.maximum(np.abs(change) / bank.duration, nearby)
    return Arrivals(
        np.where(on_ridge, np.maximum(ridge + undone, ridge / 2), peaks.time),
        np.hypot(time_error, on_ridge * bias * bank.duration),
        centre + left,
        np.sqrt(variance[0] + (bias / 4) ** 2 + 0.005**2),
        np.diff(left, axis=1),
        off_centre,
        np.angle(output[:, 1] * output[:, 2].conj()),
        on_ridge,
        peaks,
    )


def runs_of(joined: Mask, strong: Mask, bank: FilterBank) -> tuple[NDArray[np.intp], Mask]:
    """Number from 1 the runs of frequencies that are each `joined` to the one before.

    Also mark those that are `strong` over two widths of a filter, which noise seldom is.
    """
    joined = np.pad(joined, [(0, 0), (1, 0)])
    run = np.cumsum(~joined, dtype=np.intp).reshape(joined.shape)
    widths = np.gradient(bank.frequency) / bank.width
    length = np.bincount(run.ravel(), (strong * widths).ravel())
    return run, length[run] >= min(2, 0.7 * widths.sum())


def _ridge(peaks: Peaks, bank: FilterBank, otherwise: Array, added: int) -> tuple[Array, Mask]:
    """Return each pair's curve of group times, and the peaks that lie on it.

    It is the strongest run of peaks, and those that continue it beyond a gap. Between and beyond
    them it is filled in, for a stray peak would spoil the phase of its neighbours.
    """
    # Within a period of zero lag, the two sides' waves overlap.
    followed = (peaks.snr >= FOLLOWED_SNR) & (peaks.time * bank.frequency > 0.8)
    level = np.log(np.where(followed, peaks.time, np.nan))
    most = max(2.5 * np.log(bank.frequency[1] / bank.frequency[0]), 0.1)
    run, kept = runs_of(np.abs(np.diff(level)) < most, peaks.snr >= LEAST_SNR, bank)
    # What lies below the band must not outvote the band.
    votes = np.minimum(peaks.snr, 10) * (np.arange(run.shape[1]) >= added)
    weight = np.bincount(run.ravel(), votes.ravel())[run] * kept
    ridge, index = np.outer(otherwise, np.ones(run.shape[1])), np.arange(run.shape[1])
    for row in np.flatnonzero(kept.any(axis=1)):
        at = index[kept[row]]
        gaps = np.diff(at)
        piece = np.append(0, np.cumsum(np.abs(np.diff(level[row, at])) > most * gaps**0.3))
        kept[row, at] = piece == piece[weight[row, at].argmax()]
        ridge[row] = np.interp(index, index[kept[row]], peaks.time[row, kept[row]])
    return ridge, kept


def _variance(noise: Array, side: Array, parts: Array, shares: Array) -> Array:
    """Return the variance that the noise gives, or that of the sides or the times if it is more.

    side: (..., pair, frequency), half the sides' difference. parts: (..., pair, part, frequency).
    Both have few degrees of freedom, so they are pooled over about an octave.
    """
    spare = 1 - (shares**2).sum(axis=1, keepdims=True)
    times = (parts**2).sum(axis=-2) / np.where(spare > 0.1, spare, np.inf)
    ratios = np.stack([side**2, times, np.ones_like(noise)]) / noise
    sides, times, weight = ndimage.uniform_filter1d(ratios, 13, axis=-1)
    # The sides' one degree of freedom must show twice the noise before it counts.
    return noise + np.maximum(np.maximum(sides - 2, times - 1), 0) / weight


def envelopes(stack: Array, lag: Array, frequency: Array, alpha: Array, time: Array) -> Array:
    """Return the picture (time, frequency) in which `stack` is picked; each column peaks at 1."""
    bank = FilterBank(lag, frequency, alpha, time.max())
    spectrum = bank.whitened(stack[None, None] / (np.ptp(stack) or 1), time.max()[None])[:, 0]
    columns = []
    for index in range(frequency.size):
        at, sides = bank.sides(spectrum, index, 4)
        columns.append(np.interp(time, at, np.abs(sides.sum(axis=0)[0]), right=np.nan))
    return np.transpose(columns) / (np.fmax.reduce(columns, axis=1) + _TINY)
