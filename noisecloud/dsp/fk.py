"""The waves that make up a section at each frequency, and the filter that keeps one of them.

The spectrum of a symmetrised correlation is real, and in a diffuse field each mode adds a
multiple of J0(k r) to it (Aki 1957). Fitting such terms takes the place of a Fourier transform
over distance, and so bins may be empty or unevenly filled. Noise that runs along a line of sensors
adds cos(k r) instead, which neither spreads nor has the eighth of a cycle of J0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
#: A diffuse field on ZZ, a diffuse field on RR or TT, or noise that runs along the pairs.
Wavefield = Literal["vertical", "horizontal", "inline"]

MOST_WAVES = 4
#: Wavenumbers closer than this many cycles over the aperture count as one wave.
RESOLVED = 0.6
# The gain in twice the log likelihood that a wave must bring, with a tied and a free phase.
_EVIDENCE = (8.0, 16.0)
# Below this share of the strongest wave's amplitude, a peak may be that wave's side lobe.
_FAINTEST = 0.02
_FILTER_ROUNDS = 4
# The filter fits a complex parabola to each wave.
_TERMS = 6
# Inline waves must leave less than this share of what diffuse ones leave unexplained.
_INLINE_MISFIT = 0.7


class Waves(NamedTuple):
    """(frequency, MOST_WAVES), NaN where fewer were found.

    wavenumber, error: rad/m. decay: 1/m, beyond the wavefield's own spreading.
    strength: the wave's weighted rms over the bins. noise: that of one bin's residual.
    """

    wavenumber: Array
    error: Array
    decay: Array
    strength: Array
    noise: Array


@dataclass(frozen=True)
class Bins:
    """The mean distance (m) and the number of windows of each bin that holds data.

    wavefield: gives a wave's shape, which is J0, J0 - J2 or a cosine.
    """

    distance: Array
    windows: Array
    wavefield: Wavefield

    @cached_property
    def weight(self) -> Array:
        """Each bin's factor in a fit. The nearest count less, as their amplitude is extreme."""
        weight = self.windows * np.minimum(1, 4 * self.distance / self.distance.max()) ** 2
        return np.sqrt(weight / weight.sum())

    @cached_property
    def centre(self) -> float:
        """The mean distance of the waves' weighted energy, in m."""
        return float(np.average(self.distance, weights=self.weight**2 / self.distance))

    @cached_property
    def aperture(self) -> float:
        """The length (m) of an evenly filled section that resolves wavenumbers as well."""
        spread = (self.distance - self.centre) ** 2
        return float(np.sqrt(12 * np.average(spread, weights=self.weight**2 / self.distance)))

    @property
    def cycle(self) -> float:
        """The wavenumber of one cycle over the aperture, in rad/m."""
        return 2 * np.pi / self.aperture

    def free(self, wavenumber: Array) -> NDArray[np.bool_]:
        """Whether the section is long and dense enough to fit a wave's phase and decay as well.

        That takes two cycles and 16 bins, or one cycle and 80. Below, both are the shape's.
        """
        count = self.distance.size
        return (wavenumber > np.clip(80 / count, 1, 2) * self.cycle) & (count >= 16)

    def shapes(self, wavenumber: Array, decay: Array | float = 0.0) -> Complex:
        """Return J0 + i Y0, or its like, times the decay, (..., bin), for each wavenumber (...)."""
        x = wavenumber[..., None] * self.distance
        shape = np.exp(1j * x) if self.wavefield == "inline" else special.j0(x) + 1j * special.y0(x)
        if self.wavefield == "horizontal":
            shape = 2 * (shape - special.j1(x) / x - 1j * (special.y1(x) / x))
        return shape * np.exp(-np.asarray(decay)[..., None] * (self.distance - self.centre))

    def scan(self, wavenumber: Array) -> Array:
        """Return orthonormal weighted shapes, (2, wavenumber, bin); the second is 0 if tied."""
        shapes = self.shapes(wavenumber) * self.weight
        first = shapes.real / np.linalg.norm(shapes.real, axis=1, keepdims=True)
        second = shapes.imag - first * np.sum(first * shapes.imag, axis=1, keepdims=True)
        second *= (self.free(wavenumber) / (np.linalg.norm(second, axis=1) + 1e-30))[:, None]
        return np.stack([first, second])


def fk_power(spectrum: Array, bins: Bins, wavenumber: Array) -> Array:
    """Return the power that one wave explains, (frequency, wavenumber), of (frequency, bin)."""
    return _power(bins.scan(wavenumber), spectrum * bins.weight)


def likelier_wavefield(spectrum: Array, bins: Bins, trials: Array, highest: Array) -> Bins:
    """Return the diffuse `bins`, or inline ones if those fit far better; as for `find_waves`.

    At each frequency the strongest wave is fitted with the phase of either shape. Its decay is
    free, since damping and the distance of a source say nothing about the noise's direction.
    """
    inline = replace(bins, wavefield="inline")
    data, left = spectrum * bins.weight, []
    total = np.sum(data**2, axis=1)
    for one in (bins, inline):
        strongest = np.argmax(fk_power(spectrum, one, trials) * (trials < highest[:, None]), axis=1)
        near = np.maximum(
            trials[strongest, None] + one.cycle * np.linspace(-0.5, 0.5, 41), trials[0]
        )
        waves = one.shapes(near).real * one.weight
        explained = np.zeros(total.size)
        for decay in np.linspace(-2, 3, 6):
            shapes = waves * np.exp(-decay * (bins.distance - bins.centre) / bins.aperture)
            fitted = (shapes @ data[..., None])[..., 0] / np.linalg.norm(shapes, axis=-1)
            explained = np.maximum(explained, fitted.max(axis=1))
        left.append(np.sum(total - explained**2))
    return inline if left[1] < _INLINE_MISFIT * left[0] else bins


def find_waves(spectrum: Array, bins: Bins, trials: Array, highest: Array) -> Waves:
    """Split each row of `spectrum` (frequency, bin) into the waves that stand out of its noise.

    The strongest peak of what is left is added, and all waves are then refitted together, so
    that none is pulled by another's side lobes (Li and Stoica 1996, doi:10.1109/78.485924).
    trials: the wavenumbers searched, in rad/m; `highest` limits them at each frequency.
    """
    found = np.full((len(Waves._fields), len(spectrum), MOST_WAVES), np.nan)
    scan, count = bins.scan(trials), bins.distance.size
    for row, data in enumerate(spectrum * bins.weight):
        residual, kept = data, np.empty((len(Waves._fields), 0))
        while kept.shape[1] < MOST_WAVES and residual.any():
            apart = np.abs(trials[:, None] - kept[0]).min(axis=1, initial=np.inf)
            power = _power(scan, residual) * (trials < highest[row])
            start = np.append(kept[0], trials[np.argmax(power * (apart > RESOLVED * bins.cycle))])
            free = bins.free(start)
            spare = count - 2 * (start.size + free.sum())
            if spare < 2:
                break
            waves, left = _refine(data, bins, start, np.append(kept[2], 0.0))
            gain = spare * np.log(residual @ residual / max(left @ left, 1e-12 * (data @ data)))
            if (
                gain < _EVIDENCE[int(free[-1])]
                or waves[3].min() < _FAINTEST * waves[3].max()
                or np.diff(np.sort(waves[0])).min(initial=np.inf) < RESOLVED * bins.cycle
            ):
                break
            waves[[1, 4]] *= np.sqrt(left @ left / spare)
            residual, kept = left, waves
        found[:, row, : kept.shape[1]] = kept
    return Waves(*found)


def strengths(spectrum: Array, bins: Bins, waves: Waves) -> Array:
    """Return the `strength` that each of `waves` has in another `spectrum` (frequency, bin)."""
    shapes = _weighted_shapes(bins, waves)
    design = np.concatenate([shapes.real, shapes.imag * bins.free(waves.wavenumber)[..., None]], 1)
    fitted = np.einsum("fbw,fb->fw", np.linalg.pinv(design), spectrum * bins.weight)
    parts = (fitted[..., None] * design).reshape(len(spectrum), 2, MOST_WAVES, -1).sum(axis=1)
    return np.linalg.norm(parts, axis=-1)


def keep_mode(spectrum: Array, bins: Bins, waves: Waves) -> Array:
    """Remove from `spectrum` (frequency, bin) all of `waves` but the first.

    Each wave may have changed by a complex polynomial in distance, as a change of its velocity
    makes it. The others' fitted parts are subtracted. Unlike a window in wavenumber, this leaves
    the first wave's delay untouched up to the ends of the section.
    """
    turn = np.zeros(waves.wavenumber.shape)
    clear = (waves.strength > 30 * waves.noise) & bins.free(waves.wavenumber)
    for _ in range(_FILTER_ROUNDS):
        design, normal = _filter_terms(bins, waves, turn)
        fitted = np.linalg.solve(normal, design @ (spectrum * bins.weight)[..., None])
        # A wave whose phase turns far along the section is fitted again at its new wavenumber.
        level, slope, _ = np.moveaxis([1, 1j] @ fitted.reshape(*turn.shape, 2, 3), -1, 0)
        more = clear * (slope * level.conj()).imag / (np.abs(level) ** 2 + np.finfo(float).tiny)
        if np.abs(more).max() < 0.2:
            break
        turn += np.clip(more, -2, 2)
    return spectrum - (fitted.mT[..., _TERMS:] @ design[:, _TERMS:])[:, 0] / bins.weight


def noise_gain(bins: Bins, waves: Waves, inside: NDArray[np.bool_]) -> Array:
    """Return the factor by which `keep_mode` raises the variance of a slope, (frequency,).

    The slope is the first wave's delay over the distances `inside` (frequency, bin). The factor
    is far above 1 where another wave is barely resolved from it.
    """
    design, normal = _filter_terms(bins, waves, np.zeros(waves.wavenumber.shape))
    lever = (design[:, [0, 3]] * inside[:, None] * bins.windows * bins.distance) / bins.weight**2
    others = design @ lever.mT
    others[:, :_TERMS] = 0
    filtered = lever - np.linalg.solve(normal, others).mT @ design
    before, after = ((v**2 @ (bins.weight**2 / bins.windows)).sum(1) for v in (lever, filtered))
    return np.divide(after, before, out=np.ones(before.size), where=before > 0)


def _filter_terms(bins: Bins, waves: Waves, turn: Array) -> tuple[Array, Array]:
    """Return each wave's terms (frequency, wave × _TERMS, bin), and their damped normal matrix.

    A term has the size that it is expected to have, in units of the noise.
    turn: the phase (rad) that each wave gains over one aperture.
    """
    along = (bins.distance - bins.centre) / bins.aperture
    shapes = _weighted_shapes(bins, waves)
    shapes *= np.exp(1j * turn[..., None] * along) if turn.any() else 1
    shapes /= np.linalg.norm(shapes.real, axis=-1, keepdims=True) + 1e-30
    shapes *= np.minimum(np.nan_to_num(waves.strength / waves.noise), 1e4)[..., None]
    columns = shapes[:, :, None] * np.array([np.ones(along.size), along, 0.03 * along**2])
    design = np.concatenate([columns.real, -columns.imag], 2).reshape(len(turn), -1, along.size)
    return design, design @ design.mT + np.eye(design.shape[1])


def _weighted_shapes(bins: Bins, waves: Waves) -> Complex:
    return np.nan_to_num(bins.shapes(waves.wavenumber, waves.decay)) * bins.weight


def _power(scan: Array, data: Array) -> Array:
    first, second = data @ scan[0].T, data @ scan[1].T
    # A power spectrum is positive, so J0 with a negative factor is no wave.
    return np.where(scan[1].any(axis=1), first, np.maximum(first, 0)) ** 2 + second**2


def _refine(data: Array, bins: Bins, k: Array, decay: Array) -> tuple[Array, Array]:
    """Fit waves to weighted data by Gauss-Newton steps; error and noise are for a unit residual."""
    free, cycle, size = bins.free(k)[:, None], bins.cycle, k.size
    along = (bins.distance - bins.centre) * cycle
    for _ in range(12):
        shapes = bins.shapes(k, decay) * bins.weight
        linear = np.vstack([shapes.real, shapes.imag * free])
        a, b = np.linalg.lstsq(linear.T, data)[0].reshape(2, size, 1)
        parts = a * shapes.real + b * shapes.imag
        residual = data - parts.sum(axis=0)
        moved = ((a - 1j * b) * bins.shapes(k + 1e-5 * cycle, decay)).real * bins.weight
        design = np.vstack([(moved - parts) / 1e-5, -along * parts * free, linear])
        norm = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        inverse = np.linalg.pinv(design / norm, 1e-7).T / norm
        step = np.clip(inverse[: 2 * size] @ residual, -0.15, 0.15)
        k = np.maximum(k + cycle * step[:size], k / 2)
        decay = np.clip(decay + cycle * step[size:], -0.3 * cycle, cycle)
        if np.abs(step).max() < 2e-3:
            break
    error = cycle * np.linalg.norm(inverse[:size], axis=1)
    waves = [k, error, decay, np.linalg.norm(parts, axis=1), np.ones(size)]
    return np.array(waves), residual
