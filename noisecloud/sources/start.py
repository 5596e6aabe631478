"""The source spectrum, and a first map that keeps the energy fit out of its local minima."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import inv

from noisecloud.sources.energy import Mask
from noisecloud.sources.gains import fit_gains
from noisecloud.sources.green import Array
from noisecloud.sources.synthesis import waves

Single = NDArray[np.float32]

# The most traces in the waveform fit: they outnumber the unknowns many times over.
TRACES = 300
# Weight of the map's roughness, relative to the mean weight that the data give one function.
SMOOTHING = 0.01
ROUNDS, ADMM_STEPS = 4, 60
# Restrains one round's change of a gain, in traces' worth of data.
GAIN_DAMPING = 0.05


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


class GainRule(NamedTuple):
    """The unknown amplitudes: those of `stations` (an `incidence`), of each trace, or none."""

    stations: Array | None = None
    each_trace: bool = False

    def factors(self, ratio: Array) -> Array:
        """Return the factor for each trace that such gains allow, nearest to `ratio`."""
        if self.stations is not None:
            equal = np.ones(ratio.size)
            return np.exp(self.stations @ fit_gains(self.stations, np.log(ratio), equal))
        return ratio if self.each_trace else np.full(ratio.size, np.median(ratio))


class WaveformMap(NamedTuple):
    """weights: ≥ 0, of the basis functions, on any scale. spectrum: P × gain, with a peak of 1.

    mismatch: by how much a faster medium would fit better, as a fraction of its speeds.
    fit: the correlation with the data, once that is allowed for.
    """

    weights: Array
    spectrum: Array
    mismatch: float
    fit: float


class WaveformFit:
    """Fits the spectra of direct waves. They are linear in the weights, so there is one minimum.

    The stations' gains and a uniform change of velocity are unknowns too. Without the gains, a
    loud site would become a source. Without the velocity, the map would shift to mimic a true
    change, which would then pass for a bias of the sources.

    data, spectrum: weigh the traces and the frequencies, for all data that are fitted later.
    """

    def __init__(
        self,
        tensor: Single,
        data: ObservedSpectra,
        spectrum: Array,
        roughness: Array,
        gains: GainRule,
    ) -> None:
        self._spectrum, self._gains = spectrum, gains
        self._colour = np.repeat(spectrum, 2)
        self._uniform = tensor.sum(axis=2).astype(float)
        uniform, size = _norm(self._uniform * self._colour), _norm(data.observed)
        # No trace may rule the fit by being far too loud or far too quiet.
        self._share = 1 / np.maximum(uniform, gains.factors(uniform / size) * size)[:, None]
        self._matrix = tensor * (self._share * self._colour).astype(np.float32)[..., None]
        flat = self._matrix.reshape(-1, tensor.shape[2])
        normal = flat.T @ flat
        level = float(np.median(np.diag(normal)))
        self._penalty = 0.1 * level
        system = normal + SMOOTHING * level * roughness + self._penalty * np.eye(len(normal))
        self._inverse = inv(system, check_finite=False).astype(np.float32)

    def fit(
        self, data: ObservedSpectra, *, refit_spectrum: bool = True, rounds: int = ROUNDS
    ) -> WaveformMap:
        """Fit the map, and in turn with it the gains and, if asked for, P(f)."""
        colour, spectrum, modelled = self._colour, self._spectrum, self._uniform
        shape = modelled
        for turn in range(rounds + 1):
            if refit_spectrum:
                spectrum = fit_spectrum(data, modelled)
                spectrum /= spectrum.max()
            if turn == rounds:
                break
            own = np.repeat(spectrum, 2)
            factors = self._gains.factors(_norm(modelled * own) / _norm(data.observed))
            scale = (
                factors[:, None] * self._share * colour / np.maximum(own, 0.05 * colour + 1e-300)
            )
            # The velocity scales the frequency in the Green's functions, but not in P.
            slope = np.gradient(np.log(spectrum + 1e-3), data.frequency)
            stretch = data.observed * np.repeat(slope, 2) - data.derivative
            stretch *= scale * np.repeat(data.frequency, 2)
            target = data.observed * scale
            weights, mismatch = self._solve(target, stretch, shape if turn else target)
            shape = (self._matrix @ weights.astype(np.float32)).astype(float)
            modelled = shape / (self._share * np.maximum(colour, 1e-30))
        corrected = (target - mismatch * stretch).ravel()
        fit = corrected @ shape.ravel() / np.linalg.norm(corrected) / np.linalg.norm(shape)
        return WaveformMap(weights, spectrum, mismatch, float(fit))

    def _solve(self, target: Array, stretch: Array, shape: Array) -> tuple[Array, float]:
        """Return w and ε of target ≈ matrix @ w + ε stretch + (each trace's gain − 1) shape."""
        parts = np.stack([target, stretch, shape], axis=1)
        overlaps = (parts.astype(np.float32) @ self._matrix).astype(float)
        products = parts @ parts.swapaxes(1, 2)
        stations = self._gains.stations
        if stations is None:
            stations = np.zeros((len(target), 0))
        # A factor that all stations share is the strength of the map.
        relative = stations - np.average(stations, axis=0, weights=products[:, 2, 2])
        # The normal equations of the other unknowns, which are eliminated by Woodbury's identity.
        coupling = np.vstack([overlaps[:, 1].sum(axis=0), relative.T @ overlaps[:, 2]])
        known = np.append(products[:, 0, 1].sum(), products[:, 0, 2] @ relative)
        cross = products[:, 1, 2] @ relative
        gains = (relative.T * products[:, 2, 2]) @ relative
        gains += GAIN_DAMPING * products[:, 2, 2].mean() * np.eye(len(gains))
        normal = np.block([[products[:, 1, 1].sum(), cross], [cross[:, None], gains]])
        spread = coupling.astype(np.float32) @ self._inverse
        update = np.linalg.solve(normal - spread @ coupling.T, spread).astype(np.float32)
        right = overlaps[:, 0].sum(axis=0) - np.linalg.solve(normal, known) @ coupling
        weights = _non_negative(self._inverse + spread.T @ update, right, self._penalty)
        mismatch = float(np.linalg.solve(normal, known - coupling @ weights)[0])
        # A coefficient at zero could never leave it.
        return weights + 0.003 * weights.mean() + 1e-9, mismatch
