"""The source spectrum, and a first map that keeps the energy fit out of its local minima."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import inv

from noisecloud.sources.energy import Mask
from noisecloud.sources.green import Array
from noisecloud.sources.synthesis import waves

Single = NDArray[np.float32]

# The most traces in the waveform fit: they outnumber the unknowns many times over.
TRACES = 300
# Weight of the map's roughness, relative to the mean weight that the data give one function.
SMOOTHING = 0.01
ROUNDS, ADMM_STEPS = 4, 60


class ObservedSpectra(NamedTuple):
    """The data in the model's terms, each (trace, frequency × part).

    observed: the spectra of the direct waves. derivative: theirs by frequency.
    noise: what `observed` would be without signal.
    """

    frequency: Array
    observed: Array
    derivative: Array
    noise: Array

    @classmethod
    def of(cls, ccf: Array, lag: Array, direct: Mask, frequency: Array) -> "ObservedSpectra":
        """Transform ccf(trace, lag), which holds only noise where `direct` is false."""
        transform = waves(frequency, lag).T
        lengths = np.minimum(direct.sum(axis=1) / np.maximum((~direct).sum(axis=1), 1), 4)
        noise = (ccf * ~direct) @ transform * np.sqrt(lengths)[:, None]
        derivative = -2j * np.pi * ((ccf * direct * lag) @ transform).view(complex)
        return cls(frequency, (ccf * direct) @ transform, derivative.view(float), noise)


def _power(spectra: Array) -> Array:
    return (spectra.reshape(len(spectra), -1, 2) ** 2).sum(axis=2)


def fit_spectrum(data: ObservedSpectra, modelled: Array) -> Array:
    """Return the P(f) by which modelled spectra get the mean power of the observed ones.

    Dividing by the modelled power removes the colour that propagation adds.
    """
    power, noise_power = _power(data.observed), _power(data.noise)
    share = 1 / (power + noise_power).sum(axis=1)
    total = share @ power
    # Where the noise seems to be everything, a tenth of the amplitude is kept.
    signal = np.maximum(total - share @ noise_power, 0.01 * total)
    model = _power(modelled)
    # Each modelled trace counts as much as its observed one, whatever the stations' gains.
    # That weight depends on the spectrum, so the two are balanced in turn.
    counts = share * np.maximum((power - noise_power).sum(axis=1), 0.01 * power.sum(axis=1))
    squared = signal / model.sum(axis=0)
    for _ in range(30):
        squared = signal / ((counts / np.maximum(model @ squared, 1e-300)) @ model)
    return np.sqrt(squared)


def _non_negative(inverse: Single, right: Array, penalty: float) -> Array:
    """Minimise a quadratic over x ≥ 0 by ADMM, given the inverse of its Hessian + penalty."""
    feasible, dual = np.zeros_like(right), np.zeros_like(right)
    for _ in range(ADMM_STEPS):
        free = inverse @ (right + penalty * (feasible - dual)).astype(np.float32)
        feasible = np.maximum(free + dual, 0)
        dual += free - feasible
    return feasible


def _norm(spectra: Array) -> Array:
    return np.maximum(np.linalg.norm(spectra, axis=1), 1e-300)


def fit_waveforms(
    tensor: Single,
    data: ObservedSpectra,
    spectrum: Array,
    roughness: Array,
    *,
    refit_spectrum: bool,
    free_gains: bool,
) -> tuple[Array, Array]:
    """Return the weights ≥ 0 of the basis functions that best fit the spectra, and P(f).

    Waveforms are linear in the weights, so this fit has one minimum. Only the shape of the result
    matters, not its scale. `free_gains` lets each trace have an unknown amplitude.

    A uniform change of velocity is one more unknown, and is thrown away. Without it the map would
    shift to mimic a true change, which would then pass for a bias of the sources.
    """
    colour = np.repeat(spectrum, 2)
    uniform, size = _norm(tensor.sum(axis=2) * colour), _norm(data.observed)
    gains = uniform / size if free_gains else np.full(size.size, 1 / np.median(size / uniform))
    # No trace may rule the fit by being far too loud or far too quiet.
    share = 1 / np.maximum(uniform, gains * size)[:, None]
    matrix = (tensor * (share * colour).astype(np.float32)[..., None]).reshape(-1, tensor.shape[2])

    # The velocity scales the frequency in the Green's functions, but not in P.
    slope = np.gradient(np.log(spectrum + 1e-3 * spectrum.max()), data.frequency)
    stretch = (data.derivative - data.observed * np.repeat(slope, 2)) * np.repeat(data.frequency, 2)
    stretch = (stretch * gains[:, None] * share).ravel()
    stretch = (stretch / np.linalg.norm(stretch)).astype(np.float32)
    overlap = stretch @ matrix
    normal = matrix.T @ matrix - np.outer(overlap, overlap)

    level = float(np.median(np.diag(normal)))
    identity, penalty = np.eye(len(normal), dtype=np.float32), 0.1 * level
    system = normal + SMOOTHING * level * roughness + penalty * identity
    inverse = inv(system, check_finite=False).astype(np.float32)
    for _ in range(ROUNDS if refit_spectrum or free_gains else 1):
        recolour = colour / np.maximum(np.repeat(spectrum, 2), 0.05 * colour + 1e-300)
        target = (data.observed * gains[:, None] * share * recolour).astype(np.float32).ravel()
        right = target @ matrix - (target @ stretch) * overlap
        weights = _non_negative(inverse, right.astype(float), penalty)
        weights += 0.003 * weights.mean() + 1e-9  # a coefficient at zero could never leave it
        modelled = (tensor @ weights.astype(np.float32)).astype(float)
        if refit_spectrum:
            spectrum = fit_spectrum(data, modelled)
            spectrum *= colour.max() / spectrum.max()
        if free_gains:
            gains = _norm(modelled * np.repeat(spectrum, 2)) / size
    return weights, spectrum
