"""Spectral lines: sinusoids from a machine or a digitiser, which do not decay along a trace.

They are subtracted, where the trace is quietest, rather than filtered out: a notch would make a
strong arrival ring at the very frequency of the line.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.dsp.filters import band_gain, band_support, tukey
from noisecloud.dsp.fourier import BACKWARD, FORWARD, RealBand, padded, transform
from noisecloud.dsp.interpolation import phasor

Array = NDArray[np.floating]
Complex = NDArray[np.complexfloating]

#: A line has this many times the median power of the frequencies beside it.
PROMINENCE = 20
#: Independent values over which envelopes and the medians of spectra are taken.
ENVELOPE_CELL, SPECTRUM_CELL = 4, 16
#: What is this many times stronger in the early half of the lags is a resonance of the ground.
DECAY = 3
MOST_LINES = 12
_TINY = np.float32(1e-30)


class Cleaned(NamedTuple):
    """`traces` without their lines, and `frequency` (row, line) of those, in Hz, padded with NaN.

    The most prominent line comes first.
    """

    traces: Array
    frequency: Array


class LineRemover:
    """Removes the lines in `band` (Hz) from traces on the even axis `time` (s).

    A trace that holds too few periods to tell a line from its neighbours is left as it is.
    """

    def __init__(self, time: Array, band: tuple[float, float]) -> None:
        sample = (time[-1] - time[0]) / (time.size - 1)
        band = band_support(band, 0.5 / sample)
        self._time, self._size = time, fft.next_fast_len(time.size, real=True)
        frequency = fft.rfftfreq(self._size, sample)
        first, end = np.searchsorted(frequency, band_support(band, 0.5 / sample))
        self._band, self._frequency = RealBand(self._size, first, end), frequency[first:end]
        self._gain = band_gain(self._frequency, band, 0.5 / sample).astype(np.float32)
        self._points = fft.next_fast_len(max(self._frequency.size, 1))
        self._span = self._size * sample
        edge = min(round(1 / band[0] / sample), time.size // 20)
        self._ends = tukey(time.size, edge).astype(np.float32)

        # The band's analytic signal is looked at in whole cells, clear of the tapered ends.
        coarse = time[0] + np.arange(self._points) * (self._span / self._points)
        inside = np.flatnonzero((coarse >= time[edge]) & (coarse <= time[-1 - edge]))
        self._inside = inside[: inside.size // ENVELOPE_CELL * ENVELOPE_CELL]
        self._coarse = coarse[self._inside] - time[0]
        lapse = np.abs(coarse[self._inside])
        self._early = lapse < lapse.mean() if lapse.size else lapse > 0
        self._shapes = _shapes(coarse[self._inside], time)

    def __call__(self, traces: Array, known: Sequence[float] = (), scale: float = 1.0) -> Cleaned:
        """Clean finite `traces` (row, time), of about the size `scale`; copy only if need be.

        known: frequencies (Hz) that are removed even where one trace alone does not show them.
        """
        found = np.full((len(traces), MOST_LINES + len(known)), np.nan)
        if self._inside.size < 2 * SPECTRUM_CELL:
            return Cleaned(traces, found)
        signal, rows = self._analytic(traces, scale), np.arange(len(traces))
        lines = []
        for turn in range(MOST_LINES):
            frequency = self._most_prominent(signal[rows] if turn else signal)
            rows, frequency = rows[np.isfinite(frequency)], frequency[np.isfinite(frequency)]
            if not rows.size:
                break
            found[rows, turn] = frequency
            lines.append((rows, frequency, self._subtract(signal, rows, frequency)))
            # Without this line the envelope is nearer that of the rest, so each fit gets better.
            for among, earlier, amplitude in lines:
                at = np.searchsorted(among, rows)
                amplitude[at] += self._subtract(signal, rows, earlier[at])
        for turn, each in enumerate(known, MOST_LINES):
            rows, frequency = np.arange(len(traces)), np.array([each])
            found[~(np.abs(found - each) < 1 / self._span).any(axis=1), turn] = each
            lines.append((rows, frequency, self._subtract(signal, rows, frequency)))
        if not lines:
            return Cleaned(traces, found)
        traces, shapes = traces.copy(), _shapes(self._time, self._time)
        for rows, frequency, amplitude in lines:
            gain = np.maximum(np.interp(frequency, self._frequency, self._gain), 0.3)
            wave = _wave(frequency, self._time - self._time[0]) / gain[:, None].astype("f4")
            traces[rows] -= ((amplitude @ shapes) * wave).real * scale
        order = np.argsort(np.isnan(found), axis=1, kind="stable")
        return Cleaned(traces, np.take_along_axis(found, order, axis=1))

    def _analytic(self, traces: Array, scale: float) -> Complex:
        """Return the analytic signal of the band, with its lowest frequency moved to zero."""
        ends = (self._ends.astype(float) / scale).astype(np.result_type(traces.dtype, np.float32))
        spectrum = self._band.spectrum(padded(traces, self._size, ends))
        spectrum = padded(spectrum, self._points, self._gain * np.float32(2 / self._size))
        return transform(spectrum, BACKWARD)[:, self._inside[0] : self._inside[-1] + 1].copy()

    def _weight(self, signal: Complex) -> Array:
        """Return 1 / envelope², up to a factor for each row."""
        level = np.abs(signal).reshape(-1, ENVELOPE_CELL) ** 2 @ np.ones(ENVELOPE_CELL, np.float32)
        level = level.reshape(len(signal), -1)
        wider = np.concatenate([level[:, :1], level, level[:, -1:]], axis=1)
        level = wider[:, :-2] + wider[:, 2:] + 2 * level
        level /= level.mean(axis=1, keepdims=True) + _TINY
        return np.repeat(1 / (level + np.float32(1e-8)), ENVELOPE_CELL, axis=1)

    def _most_prominent(self, signal: Complex) -> Array:
        """Return the frequency (Hz) of each row's clearest line, or NaN."""
        weight, size = self._weight(signal), 2 * self._points
        spectrum = transform(padded(signal, size, np.sqrt(weight)), FORWARD)
        power = np.abs(spectrum) ** 2
        cells = self._points // SPECTRUM_CELL
        some = power[:, : 2 * cells * SPECTRUM_CELL : 2].reshape(len(power), cells, -1)
        floor = np.zeros((len(power), cells + 2), np.float32)
        floor[:, 1:-1] = np.sort(some)[..., SPECTRUM_CELL // 2]
        # The highest of three medians, so that the edge of a pass-band is no peak.
        floor = np.maximum(np.maximum(floor[:, :-2], floor[:, 2:]), floor[:, 1:-1])
        floor = np.maximum(floor, 0.1 * power.mean(axis=1, keepdims=True)) + _TINY
        widths = [2 * SPECTRUM_CELL] * (cells - 1) + [size - 2 * SPECTRUM_CELL * (cells - 1)]
        ratio = power / np.repeat(floor, widths, axis=1)
        frequency = np.full(len(signal), np.nan)
        rows = np.flatnonzero(ratio.max(axis=1) > PROMINENCE)
        if not rows.size:
            return frequency
        # The spectrum of an autocorrelation is real, so chance makes its peaks twice as high.
        centred = _wave(-np.arange(size) / self._span, self._time[:1] + self._coarse[0])[:, 0]
        mirrored = np.abs(spectrum[rows] ** 2 / (power[rows] + _TINY) @ centred) / size
        rows = rows[ratio[rows].max(axis=1) > PROMINENCE * (1 + 2 * mirrored**2)]
        best = ratio[rows].argmax(axis=1)
        before, top, after = (power[rows, (best + step) % size] ** 0.25 for step in (-1, 0, 1))
        offset = np.clip(
            (after - before) / np.maximum(4 * top - 2 * (before + after), _TINY), -1, 1
        )
        above = (best + offset) / (2 * self._span)
        terms = signal[rows] * weight[rows] * _wave(-above, self._coarse)
        early, late = (
            np.abs(terms @ half) / (weight[rows] @ half) for half in (self._early, ~self._early)
        )
        frequency[rows] = np.where(early < DECAY * late, above + self._frequency[0], np.nan)
        return frequency

    def _subtract(self, signal: Complex, rows: NDArray[np.intp], frequency: Array) -> Complex:
        """Take a line out of some rows of `signal`, and return its amplitude (row, shape)."""
        wave, shapes = _wave(frequency - self._frequency[0], self._coarse), self._shapes
        weight = self._weight(signal[rows]).astype(float)
        normal = (weight @ (shapes[:, None] * shapes).reshape(9, -1).T).reshape(-1, 3, 3)
        normal *= 1 + 1e-4 * np.eye(3)
        right = (signal[rows] * wave.conj() * weight) @ shapes.T
        amplitude = np.linalg.solve(normal, right[..., None])[..., 0].astype(np.complex64)
        signal[rows] -= (amplitude @ shapes) * wave
        return amplitude


def _shapes(at: Array, time: Array) -> Array:
    """Return (3, at): a line's amplitude is constant, but for a slight detuning and fading."""
    along = 2 * (at - time[0]) / (time[-1] - time[0]) - 1
    return np.array([np.ones(at.size), along, along**2], np.float32)


def _wave(frequency: Array, time: Array) -> Complex:
    turns = np.outer(frequency, time)
    return phasor(2 * np.pi * (turns - np.rint(turns)))
