"""The shift and the stretch that turn a reference correlation into a current one.

The model is current(τ) = reference((τ - shift) · exp(dvv)). A clock moves both sides of a
correlation the same way, and a velocity change moves them apart, so the two are fitted together.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.dsp.filters import band_gain, tukey
from noisecloud.dsp.interpolation import cubic
from noisecloud.dsp.peaks import best_cycle, refine_peak

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]

# Samples in the shortest period, for the search and for cubic interpolation.
OVERSAMPLING = 8
NEWTON_STEPS = 3
# One wave train has too few independent samples to rule out chance. It counts as this many, so
# that a coherence above 0.94 is believed.
LEAST_FREEDOM = 12
# Samples that one vectorised step handles, so that it stays in the cache.
BATCH = 2**16


class Match(NamedTuple):
    """One value for each step.

    shift, error: in s, the second a standard deviation. dvv: the stretch, a fraction.
    coherence: the correlation coefficient after both are undone.
    evidence, margin: log-likelihood of this match over none, and over the next best cycle.
    """

    shift: Array
    error: Array
    dvv: Array
    coherence: Array
    evidence: Array
    margin: Array


class GridMatch(NamedTuple):
    """The best trial of each step. rival: the coherence of the next best cycle.

    unresolved: the trace is too short to show a stretch, so `dvv` is held at 0.
    """

    shift: Array
    dvv: Array
    coherence: Array
    rival: Array
    unresolved: Mask


class Matcher:
    """Compares correlations on a lag axis of its own, `self.lag`, whose rate suits the band.

    The correlations come on the lags `lag` (s), and are compared where |lag| lies within `lags`.
    Attributes: `window`, those lags as 1 or 0; `period` (s) at the band's centre; `max_stretch`,
    the largest change that the trials still find; `precision` (s), the error without any noise;
    `seconds`, about the CPU time of one match.
    """

    def __init__(
        self,
        lag: Array,
        band: tuple[float, float],
        lags: tuple[float, float],
        max_shift: float,
        max_dvv: float,
    ) -> None:
        rate = (lag.size - 1) / (lag[-1] - lag[0])
        padding = max_shift + 4 / band[0]
        self._size = size = fft.next_fast_len(lag.size + math.ceil(padding * rate), real=True)
        resized = fft.next_fast_len(math.ceil(size * OVERSAMPLING * band[1] / rate), real=True)
        self._interval = size / (resized * rate)
        self.lag = lag[0] + np.arange(resized) * size / (resized * rate)
        self._gain = band_gain(fft.rfftfreq(size, 1 / rate), band, rate / 2).astype(np.float32)

        edge = min(1 / band[0], (lag[-1] - lag[0]) / 20)
        self._taper = tukey(lag.size, round(edge * rate))
        self._untapered = (lag[0] + 2 * edge, lag[-1] - 2 * edge)
        inside = (np.abs(self.lag) >= lags[0]) & (np.abs(self.lag) <= lags[1])
        self.window = (inside & self._has_data(self.lag)).astype(np.float32)
        self._freedom = 2 * (band[1] - band[0]) * np.count_nonzero(self.window) * self._interval

        # Between two trial stretches, the last lag moves by a quarter of the shortest period.
        spacing = 1 / (4 * band[1] * min(lags[1], np.abs(lag).max()))
        self._stretches = np.linspace(-max_dvv, max_dvv, 2 * math.ceil(max_dvv / spacing) + 1)
        self.max_shift, self.max_stretch = max_shift, max_dvv + spacing / 2
        self.period = 2 / (band[0] + band[1])
        self.precision = 1e-4 * self.period
        self.seconds = resized * (4e-9 * self._stretches.size + 8e-8)

    def prepare(self, ccf: Array) -> Array:
        """Band-pass finite correlations (step, lag) onto `self.lag`, with unit energy."""
        level = ccf - ccf.mean(axis=-1, keepdims=True, dtype=float)
        level *= self._taper / (np.abs(level).max(axis=-1, keepdims=True) + 1e-300)
        spectrum = fft.rfft(level.astype(np.float32), self._size) * self._gain
        traces = fft.irfft(spectrum, self.lag.size)
        return traces / (np.sqrt(np.vecdot(traces**2, self.window))[:, None] + np.float32(1e-30))

    def align(self, traces: Array, shift: Array, dvv: Array) -> Array:
        """Undo each trace's shift and stretch; zero where that would need lags beyond the data."""
        return self._sample(traces, shift, dvv, self.lag)[0]

    def search(self, traces: Array, reference: Array) -> GridMatch:
        """Try every shift with every stretch, so that no cycle is skipped."""
        bank = self._stretched_spectra(reference)
        parts = [self._search(part, bank) for part in self._batches(traces)]
        return GridMatch(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def match(self, traces: Array, reference: Array) -> Match:
        """Search, and then refine each trace's shift and stretch by Newton's method."""
        bank = self._stretched_spectra(reference)
        omega = (2j * np.pi * fft.rfftfreq(self.lag.size, self._interval)).astype(np.complex64)
        derivatives = fft.irfft(fft.rfft(reference) * [omega**0, omega, omega**2], self.lag.size)
        # Four samples in the shortest period are enough for sums of products.
        used = np.flatnonzero(self.window)[::2]
        parts = [
            self._refine(part, self._search(part, bank), self.lag[used], derivatives[:, used])
            for part in self._batches(traces)
        ]
        return Match(*np.concatenate(parts, axis=1))

    def _batches(self, rows: Array) -> list[Array]:
        step = max(BATCH // self.lag.size, 1)
        return [rows[first : first + step] for first in range(0, len(rows), step)]

    def _stretched_spectra(self, reference: Array) -> Array:
        """Return the conjugate spectrum of the windowed reference at each trial stretch."""
        trials = self.align(reference[None], np.zeros(1), -self._stretches) * self.window
        return fft.rfft(trials / (np.linalg.norm(trials, axis=1, keepdims=True) + 1e-30)).conj()

    def _search(self, traces: Array, bank: Array) -> GridMatch:
        size, reach = self.lag.size, math.ceil((self.max_shift + self.period) / self._interval)
        shifts, spectra = np.arange(-reach, reach + 1) % size, fft.rfft(traces)
        coherence = np.stack([fft.irfft(spectra * trial, size)[:, shifts] for trial in bank])
        energy = fft.irfft(fft.rfft(traces**2) * fft.rfft(self.window).conj(), size)
        # Rounding in the transform must not pass for a match where the window is empty.
        coherence /= np.sqrt(np.maximum(energy[:, shifts], 1e-3))

        unresolved = self._fits_any_stretch(coherence)
        by_shift = np.where(unresolved[:, None], coherence[len(bank) // 2], coherence.max(axis=0))
        trough = coherence.min(axis=(0, 2))
        cycle = best_cycle(by_shift, self.period / self._interval, trough)
        trial = coherence[:, np.arange(len(traces)), cycle.sample].argmax(axis=0)
        shift, dvv = (cycle.position - reach) * self._interval, self._stretches[trial] * ~unresolved
        rival = np.where(cycle.reversed, -trough, cycle.rival)
        return GridMatch(shift, dvv, cycle.height, rival, unresolved)

    def _fits_any_stretch(self, coherence: Array) -> Mask:
        """Mark the steps that fit at both ends of the trials, as a single wave train does.

        Only noise would choose their stretch. coherence: (stretch, step, shift).
        """
        tops = np.clip(refine_peak(coherence, coherence.argmax(axis=-1))[1], 0, 1 - 1e-6)
        best, end = tops.max(axis=0), np.minimum(tops[0], tops[-1])
        return (end > 0.8 * best) & (self._freedom * np.log((1 - end**2) / (1 - best**2)) < 100)

    @np.errstate(divide="ignore", invalid="ignore")
    def _refine(self, traces: Array, start: GridMatch, lag: Array, reference: Array) -> Match:
        """Maximise the coherence. reference: (3, lag), with its first and second derivatives.

        The gradient is (g0, g1) and the Hessian [[h0, h1], [h1, h2]], for (-shift, dvv). A
        stretch delays each lag in proportion to it, so the digit is the power of lag in the sum.
        """
        shift, dvv, (wave, slope, curvature) = start.shift, start.dvv, reference
        # Unlike a matrix product, vecdot rounds a step alike whatever the size of its batch.
        powers = lag ** np.arange(3)[:, None, None]
        longest_move, last_lag = self.period / 4, np.abs(lag).max()
        prior_std = self._stretches[-1] / 2
        for _ in range(NEWTON_STEPS):
            aligned, present = self._sample(traces, shift, dvv, lag)
            model = wave * present
            energy, product = _dot(model, model), _dot(model, aligned)
            residual = aligned - (product / energy).astype(np.float32)[:, None] * model
            g0, g1 = np.vecdot(powers[:2], slope * residual)
            # The Hessian comes from both traces: the reference's own noise is no signal.
            h0, h1, h2 = -np.vecdot(powers, curvature * aligned)
            # The range of the search is a prior on the stretch, negligible beside a coda.
            prior = 4 * np.mean(residual**2, axis=1) * energy / np.abs(product) / prior_std**2
            prior += start.unresolved * 1e3 * np.abs(h0) * last_lag**2
            g1 = g1 - prior * dvv
            h2 = np.maximum(h2, h1**2 / h0 + h0 * (longest_move / 2) ** 2) + prior
            determinant = np.where(h0 > 0, h0 * h2 - h1**2, np.nan)
            move = np.nan_to_num([h2 * g0 - h1 * g1, h0 * g1 - h1 * g0] / determinant)
            move /= np.maximum((np.abs(move[0]) + np.abs(move[1]) * last_lag) / longest_move, 1)
            shift, dvv = shift - move[0] * np.exp(-dvv), dvv + move[1]

        influence = (h2[:, None] - h1[:, None] * lag) / determinant[:, None] * slope
        variance, freedom = _sandwich(influence, residual, model, slope)
        error = np.sqrt(variance + (h1 * prior * prior_std / determinant) ** 2 + self.precision**2)
        coherence = np.clip(product / np.sqrt(energy * _dot(aligned, aligned)), 0, 1 - 1e-9)
        evidence = _log_likelihood(coherence, freedom)
        rival = _log_likelihood(coherence * start.rival / start.coherence, freedom)
        return Match(shift, error, dvv, coherence, evidence, evidence - rival)

    def _sample(self, traces: Array, shift: Array, dvv: Array, lag: Array) -> tuple[Array, Mask]:
        """Return each trace at lag · exp(-dvv) + shift, or 0, and whether the data reach there."""
        at = lag * np.exp(-dvv)[:, None] + shift[:, None]
        present = self._has_data(at)
        return cubic(traces, (at - self.lag[0]) / self._interval).real * present, present

    def _has_data(self, lag: Array) -> Mask:
        return (lag >= self._untapered[0]) & (lag <= self._untapered[1])


def _sandwich(influence: Array, residual: Array, model: Array, slope: Array) -> tuple[Array, Array]:
    """Return the variance of Σ influence × noise, and the number of independent samples.

    The `residual` gives the size of the noise at each lag, and its correlation length.
    """
    noise = residual.astype(float) ** 2 + 1e-40
    length = _correlation_length(slope, residual)
    freedom = _dot(model, model) * noise.sum(axis=1) / (length * _dot(model**2, noise))
    return length * _dot(influence**2, noise) * freedom / np.maximum(freedom - 3, 1), freedom


def _log_likelihood(coherence: Array, freedom: Array) -> Array:
    """Return -N/2 ln(1 - R²). N is below `freedom`, which is an estimate and partly used up."""
    return -np.maximum(freedom**2 / (freedom + 10), LEAST_FREEDOM) / 2 * np.log1p(-(coherence**2))


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...l,...l->...", a, b).astype(float)


def _correlation_length(a: Array, b: Array) -> Array:
    """Return Σ ρ_a(k) ρ_b(k) over all lags k: the samples that one independent product spans."""
    size = fft.next_fast_len(a.shape[-1], real=True)
    first, second = (np.abs(fft.rfft(x, size)).astype(float) ** 2 + 1e-60 for x in (a, b))
    return size * _dot(first, second) / (2 * first.sum(axis=-1) * second.sum(axis=-1))
