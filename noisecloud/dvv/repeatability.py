"""Waveform coherence and signal-to-noise ratios of one pair, by band and lag, on plain arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.cube.traces import usable
from noisecloud.dsp.filters import band_gain, tukey
from noisecloud.dvv.coda import Array
from noisecloud.dvv.conditioning import ROWS


def repeatability(
    lag: Array,
    bands: Sequence[tuple[float, float]],
    centres: Array,
    window: float,
    ccf: Array,
    windows: NDArray[np.integer],
) -> dict[str, Array]:
    """Return the variables of `measure_coherence` for `ccf` (time, lag).

    The ratio of the stack to its standard error follows Clarke and others (2011).
    """
    valid, scale = usable(ccf)
    steps = np.flatnonzero(valid & (windows > 0))
    weight = windows[steps] / max(windows[steps].sum(), 1)
    sample, size = lag[1] - lag[0], fft.next_fast_len(3 * lag.size // 2, real=True)
    gains = [band_gain(fft.rfftfreq(size, sample), band, 0.5 / sample) for band in bands]
    member = (np.abs(lag[:, None] - centres) <= window / 2).astype(float)
    taper = tukey(lag.size, lag.size // 100)
    late, ends = (np.abs(lag) >= 0.8 * np.abs(lag).max()) & (taper == 1), taper / scale
    blocks = [slice(start, start + ROWS) for start in range(0, steps.size, ROWS)]

    def spectrum(traces: Array) -> np.ndarray:
        return fft.rfft((traces - traces.mean(axis=-1, keepdims=True)) * ends, size)

    mean = sum((weight[rows] @ ccf[steps[rows]] for rows in blocks), np.zeros(lag.size))
    stacks = fft.irfft(spectrum(mean) * gains, size)[:, : lag.size]
    whole = stacks**2 @ member
    coherence, scatter = np.zeros((2, len(bands), centres.size))
    peak = np.full((len(ccf), len(bands)), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        for rows in blocks:
            spectra, share = spectrum(ccf[steps[rows]]), weight[rows, None]
            for band, gain in enumerate(gains):
                traces = fft.irfft(spectra * gain, size)[:, : lag.size]
                squares = traces**2
                own, mixed = squares @ member, (traces * stacks[band]) @ member
                others = whole[band] - 2 * share * mixed + share**2 * own
                coherence[band] += ((mixed - share * own) / np.sqrt(own * others)).sum(axis=0)
                scatter[band] += weight[rows] @ (own - 2 * mixed + whole[band])
                peak[steps[rows], band] = np.sqrt(squares.max(1) / squares[:, late].mean(1))
        count = steps.size if steps.size > 1 else np.nan
        noise = np.maximum(scatter / (count - 1), 1e-14 * whole)
        snr = np.sqrt(np.maximum(whole / noise - 1, 0))
    return {"waveform_coherence": coherence / count, "snr": snr, "peak_snr": peak}
