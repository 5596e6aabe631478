"""Filtered event records, and the pairs among them that are alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.doublets.hum import hum_left
from noisecloud.dsp.filters import band_gain, band_support, tukey
from noisecloud.dsp.lines import LineRemover
from noisecloud.dsp.peaks import refine_peak

Array = NDArray[np.floating]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Samples in the shortest period. A parabola then finds a peak to a hundredth of a sample.
OVERSAMPLING = 8
# Samples that one vectorised step handles, so that it stays in the cache.
BATCH = 2**18


@dataclass(frozen=True)
class FilteredRecords:
    """Band-passed records on one time base, each counted from its own first sample.

    samples: (event, sample), of unit energy, and zero after each record's end.
    rate: of `samples`, in Hz. duration, peak: (event,), in s; `peak` is the largest amplitude.
    hum: (event,), the mean square of what is left of a machine's noise.
    """

    samples: Array
    rate: float
    band: tuple[float, float]
    duration: Array
    peak: Array
    hum: Array


def condition(traces: Sequence[Array], rate: float, band: tuple[float, float]) -> FilteredRecords:
    """Remove each trace's trend and spectral lines; taper, band-pass and resample it."""
    lengths = np.array([trace.size for trace in traces])
    size = fft.next_fast_len(math.ceil(lengths.max() + 8 * rate / band[0]), real=True)
    resized = fft.next_fast_len(math.ceil(size * OVERSAMPLING * band[1] / rate), real=True)
    gain = band_gain(fft.rfftfreq(size, 1 / rate), band, rate / 2)
    kept = np.ceil(lengths * resized / size).astype(int)
    samples = np.zeros((len(traces), kept.max()), np.float32)
    remover = lru_cache(4)(lambda size: LineRemover(np.arange(size) / rate, band))
    new_rate, hum = rate * resized / size, []
    for row, trace, count in zip(samples, traces, kept, strict=True):
        ramp = np.linspace(-1, 1, trace.size)
        level = trace - trace.mean(dtype=float)
        level = level - ramp * (ramp @ level) / (ramp @ ramp)
        cleaned = remover(trace.size)(level[None], scale=level.std() or 1.0).traces[0]
        taper = tukey(trace.size, round(min(rate / band[0], 0.05 * trace.size)))
        filtered = fft.irfft(fft.rfft(cleaned * taper, size) * gain, resized)[:count]
        norm = np.linalg.norm(filtered) or 1.0
        row[:count] = filtered / norm
        hum.append(hum_left(cleaned, level - cleaned, rate, band) * (size / resized / norm) ** 2)
    peak = np.array([np.abs(row).argmax() for row in samples]) / new_rate
    return FilteredRecords(samples, new_rate, band, lengths / rate, peak, np.array(hum))


def similar_pairs(
    records: FilteredRecords, threshold: float
) -> Iterator[tuple[Index, Index, Array, Array]]:
    """Yield (a, b, correlation, shift) in batches, for all a < b that exceed `threshold`.

    correlation: the largest value of the whole records' normalised cross-correlation.
    shift: its lag in s, positive where the waves come later in record b than in record a.
    """
    count, length = records.samples.shape
    size = fft.next_fast_len(2 * length, real=True)
    low, high = (f * size / records.rate for f in band_support(records.band, records.rate / 2))
    inside = slice(int(low), math.ceil(high) + 1)
    spectra = np.array([fft.rfft(row, size)[inside].copy() for row in records.samples])
    # The envelope bounds the correlation, and needs only the band's bins. Sampled at twice the
    # bandwidth, it shows at least cos(pi / 4) of its peak (Bernstein's inequality).
    narrow = fft.next_fast_len(2 * spectra.shape[1])
    least = threshold * math.cos(math.pi / 4) * size / (2 * narrow)
    step = max(BATCH // size, 1)
    for a in range(count - 1):
        conjugate = spectra[a].conj()
        for first in range(a + 1, count, step):
            cross = spectra[first : first + step] * conjugate
            near = np.flatnonzero(np.abs(fft.ifft(cross, narrow)).max(axis=1) > least)
            if not near.size:
                continue
            full = np.zeros((near.size, size // 2 + 1), cross.dtype)
            full[:, inside] = cross[near]
            ccf = np.roll(fft.irfft(full, size), length, axis=1)
            position, height = refine_peak(ccf, ccf.argmax(axis=1))
            alike = height > threshold
            b = first + near[alike]
            shift = (position[alike] - length) / records.rate
            yield np.full(b.size, a), b, np.minimum(height[alike], 1.0), shift


def with_common_peaks(
    records: FilteredRecords, a: Index, b: Index, shift: Array
) -> FilteredRecords:
    """Move each event's `peak` to the median of its own and its partners', the later of two.

    Where P and S are about as large, or clipped, repeats of one source peak at different waves.
    Their pairs would then measure different parts of the coda.
    """
    own = np.arange(records.peak.size)
    event = np.concatenate([own, a, b])
    peak = np.concatenate([records.peak, records.peak[b] - shift, records.peak[a] + shift])
    count = np.bincount(event)
    return replace(records, peak=peak[np.lexsort((peak, event))][count.cumsum() - (count + 1) // 2])
