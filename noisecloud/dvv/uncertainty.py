"""The error of a velocity change, from what the aligned reference leaves unexplained.

To first order an estimate is Σ g(t) δ(t) / Σ g(t) t over the local delays δ. Only the part of the
residual that is in quadrature with the reference moves a delay, so changes of amplitude do not
count as noise, while noise in the reference does. The variance of the sum follows from the
residual's envelope and, by Bartlett's formula, from the overlap of its spectrum with the signal's.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from noisecloud.dsp.fourier import FORWARD, padded, transform
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.departures import Departures, patterns
from noisecloud.dvv.stretching import energy, scaled

#: Independent values in each cell over which envelopes and spectra are averaged.
CELL = 2
TINY = np.float32(1e-30)


class Noise(NamedTuple):
    """What the residual says about each row.

    error: one standard deviation of dvv by stretching.
    chance: one standard deviation of the correlation coefficient with an unrelated waveform.
    sharpness: the correlation coefficient of the two codas' derivatives with respect to dvv.
    memory: (row, side), how many samples along `lapse` make one independent value of the noise.
    inflation: the factor on a variance for mirrored sides, and for a residual of few values.
    departures: from the stretch. Their delays are in units of the window's last lapse time.
    """

    error: Array
    chance: Array
    sharpness: Array
    memory: Array
    inflation: Array
    departures: Departures


def power(values: Complex) -> Array:
    """Return the squared modulus."""
    return np.abs(values) ** 2


def cells(values: Array, width: int) -> Array:
    """Sum the last axis over whole cells of `width` samples, and divide by the root of that."""
    width = min(width, values.shape[-1])
    end = values.shape[-1] // width * width
    total = values[..., :end:width].copy()
    for start in range(1, width):
        total += values[..., start:end:width]
    total *= width**-0.5
    return total


def assess(coda: Coda, current: Complex, model: Complex) -> Noise:
    """Compare `current` with the aligned reference `model`: (row, side, lapse), of unit energy."""
    match = np.vecdot(model, current).real.sum(axis=1)
    residual = current - scaled(model, match)
    lapse = (coda.lapse / coda.lapse[-1]).astype(np.float32)
    size = CELL * fft.next_fast_len(-(-lapse.size // CELL))
    squared = coda.omega(size) ** 2
    lever = lapse * np.float32(size**-0.5)
    signal, noise = (transform(padded(each, size, lever), FORWARD) for each in (model, residual))
    signal_power, noise_power = power(signal), power(noise)
    own, rest = ((each @ squared).sum(axis=1) for each in (signal_power, noise_power))
    mixed = np.vecdot(signal, noise * squared).real.sum(axis=1)
    curvature = match * own + mixed
    sharpness = curvature / np.sqrt(np.abs(own * (match * (curvature + mixed) + rest)) + TINY)

    noise_spectrum = cells(noise_power, CELL)
    overlap = size / (signal_power.sum(axis=2) * noise_power.sum(axis=2) + TINY)
    memory = np.vecdot(cells(signal_power, CELL), noise_spectrum) * overlap
    weighted = np.vecdot(cells(signal_power * squared, CELL), noise_spectrum) * overlap

    envelope = power(model)
    mixture = model.conj() * residual
    product = np.ascontiguousarray(mixture.imag)
    quadrature = product**2 / (envelope + TINY)
    width = max(round(CELL / ((coda.band[1] - coda.band[0]) * coda.interval)), 1)
    envelopes, quadratures = cells(envelope, width), cells(quadrature, width)
    leverage = cells(envelope * lapse**2, width)
    score = np.vecdot(leverage, quadratures) * weighted
    chance_by_cell = np.vecdot(envelopes, cells(power(residual), width)) * memory / 2
    chance = chance_by_cell.sum(axis=1) / (energy(residual) + TINY)

    twice = _shared_by_sides(product * lapse)
    # The fit has used up two of the residual's degrees of freedom, of which there are 1 / chance.
    inflation = twice / np.maximum(1 - 2 * chance * twice, 0.25)
    # A variance that rests on few values is often too small, as Student's t has it.
    repeated = (np.vecdot(leverage, leverage) * np.maximum(memory / width, 0.1)).sum(axis=1)
    freedom = np.maximum(leverage.sum(axis=(1, 2)) ** 2 / (repeated * twice + TINY) - 1, 3)
    inflation *= freedom / (freedom - 2)
    spread = np.sqrt(score.sum(axis=1) * inflation)
    error = spread / np.maximum(curvature, 1e-3 * own + TINY)
    # Noise sharpens the peak that it picks. The curvature's relative variance is that of the phase.
    second, fourth = ((envelope @ lapse**order).sum(axis=1) + TINY for order in (2, 4))
    phase_variance = error**2 * (own / second) * (fourth / second)
    error = error / np.sqrt(np.maximum(1 - 2 * phase_variance, 0.25)) / coda.lapse[-1]

    rows, single, double = len(model), *patterns(coda, lapse)
    centres = cells(lapse, width) / np.sqrt(min(width, lapse.size))
    coherent = mixture.real + match[:, None, None] * envelope
    omega = np.sqrt(own / (signal_power.sum(axis=(1, 2)) + TINY))[:, None] * coda.lapse[-1]
    variance = envelopes * quadratures * (memory * inflation[:, None])[..., None]
    departures = Departures(
        (product.reshape(rows, -1) @ single).astype(float),
        (coherent.reshape(rows, -1) @ double * omega).reshape(rows, 4, 4).astype(float),
        (variance.reshape(rows, -1) @ patterns(coda, centres)[1]).reshape(rows, 4, 4).astype(float),
    )
    chance = np.sqrt(chance * twice)
    return Noise(error.astype(float), chance, sharpness, memory, inflation, departures)


def _shared_by_sides(terms: Array) -> Array:
    """Return the variance of a sum over (row, side, lapse) over that for independent sides.

    It is 2 where one side mirrors the other, as in an autocorrelation.
    """
    if terms.shape[1] == 1:
        return np.ones(len(terms))
    apart = np.vecdot(terms, terms).sum(axis=1) + TINY
    return 1 + 2 * np.maximum(np.vecdot(terms[:, 0], terms[:, 1]), 0) / apart
