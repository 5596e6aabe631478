"""Shear velocity with depth from phase velocities, by iterated damped least squares.

The unknowns are ln Vs of fixed layers. The prior is centred on the rule of Xia, Miller and Park
(1999): Vs is about 1.1 times the phase velocity, at a third of the wavelength.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.optimize import brentq

from noisecloud.dsp.least_squares import FitFlag, LeastSquares, LinearSolution
from noisecloud.layers.waves import Array, Layers, Wave, phase_velocity, solve_mode

#: The number of layers, with the half-space.
LAYERS = 21
# The prior: the standard deviation of ln Vs, and its correlation length in ln(depth).
_PRIOR_STD, _PRIOR_LENGTH = 0.3, 1.0
# No array stands on ground that is layered to better than this share of its velocities.
_LEAST_ERROR = 0.01
# The largest Vp / Vs of dry soil, of soil that may be dry or wet, and of wet soil.
_DRY, _SOIL, _WET = 1.8, 3.0, 10.0
_MOST_ITERATIONS, _SETTLED = 20, 0.1
# Brocher (2005), equations 9 and 1: Vp from Vs, and density from Vp, in km/s and g/cm³.
_VP, _DENSITY = (
    (0.9409, 2.0947, -0.8206, 0.2683, -0.0251),
    (0, 1.6612, -0.4721, 0.0671, -0.0043, 0.000106),
)


class Curves(NamedTuple):
    """Measured phase velocities and their errors in m/s, each with its frequency and wave."""

    frequency: Array
    wave: list[Wave]
    velocity: Array
    error: Array

    @property
    def wavelength(self) -> Array:
        """Each value's wavelength, in m."""
        return self.velocity / self.frequency


class LayerFit(NamedTuple):
    """The model, and for each layer the error of Vs (m/s), the resolution and the flag."""

    layers: Layers
    error: Array
    resolution: Array
    flag: NDArray[np.int16]
    misfit_reduction: float
    resolved_depth: float


def materials(vs: Array, vp_vs: float | None, most_ratio: float) -> tuple[Array, Array]:
    """Return Vp (m/s) and density (kg/m³). Brocher's relations for rock get limits for soil."""
    valid = np.minimum(vs, 4500)
    vp = vs * np.minimum(1e3 * polyval(valid / 1e3, _VP) / valid, most_ratio)
    density = np.maximum(1e3 * polyval(np.minimum(vp, 8500) / 1e3, _DENSITY), 1800)
    return vp if vp_vs is None else vp_vs * vs, density


def thicknesses(first: float, depth: float) -> Array:
    """Return layers that grow by one factor from `first` (m) and end at `depth`, and a last 0."""
    powers = np.arange(LAYERS - 1)
    growth = 1.0
    if first * powers.size < depth:
        growth = brentq(lambda factor: first * np.sum(factor**powers) - depth, 1, 10)
    return np.append(depth * growth**powers / np.sum(growth**powers), 0)


@dataclass(frozen=True)
class _LayerProblem:
    curves: Curves
    thickness: Array
    vp_vs: float | None
    most_ratio: float = _SOIL

    @cached_property
    def middle(self) -> Array:
        """The middle of each layer in m; for the half-space, a little below its top."""
        base = np.cumsum(self.thickness)
        return np.append((base - self.thickness / 2)[:-1], 1.3 * base[-1])

    @cached_property
    def start(self) -> Array:
        order = np.argsort(self.curves.wavelength)
        depth, vs = self.curves.wavelength[order] / 3, 1.1 * self.curves.velocity[order]
        # A running mean keeps the noise of the curve out of the prior.
        near = np.log(self.middle)[:, None] + np.linspace(-0.3, 0.3, 7)
        return self.trapping(np.interp(near, np.log(depth), np.log(vs)).mean(axis=1), 1.15)

    @cached_property
    def covariance(self) -> Array:
        place = np.log(self.middle + self.curves.wavelength.min() / 4)
        return np.exp(-np.abs(place - place[:, None]) / _PRIOR_LENGTH)

    @cached_property
    def error(self) -> Array:
        return np.hypot(self.curves.error / self.curves.velocity, _LEAST_ERROR)

    def trapping(self, model: Array, factor: float = 1.03) -> Array:
        """Keep the half-space faster than the waves, or it would not hold them."""
        return np.append(model[:-1], max(model[-1], np.log(factor * self.curves.velocity.max())))

    def layers(self, model: Array) -> Layers:
        vp, density = materials(np.exp(model), self.vp_vs, self.most_ratio)
        return Layers(self.thickness, vp, np.exp(model), density)

    def residual(self, model: Array) -> Array:
        """Return ln(measured / modelled); NaN where the model has no such wave."""
        layers, at = self.layers(model), zip(self.curves.frequency, self.curves.wave, strict=True)
        return np.log(self.curves.velocity / [phase_velocity(layers, f, 0, wave) for f, wave in at])

    def weighted(self, residual: Array) -> Array:
        """Return the errors, widened for values that miss by over two of them (Huber weights)."""
        return self.error * np.sqrt(np.maximum(np.abs(residual) / self.error / 2, 1))

    def cost(self, model: Array, residual: Array) -> float:
        size, change = np.abs(residual) / self.error, (model - self.start) / _PRIOR_STD
        misfit = np.where(size < 2, size**2, 4 * size - 4).sum()
        return float(misfit + change @ np.linalg.solve(self.covariance, change))

    def kernel(self, model: Array) -> Array:
        """Return d ln c / d ln Vs, (value, layer), where Vp follows Vs."""
        layers = self.layers(model)
        follows = np.log(self.layers(model + 1e-3).vp / layers.vp) / 1e-3
        rows = []
        for frequency, wave in zip(self.curves.frequency, self.curves.wave, strict=True):
            mode = solve_mode(layers, frequency, 0, wave)
            layer = layers.at(mode.depth)
            rows.append(np.bincount(layer, mode.by_vs + follows[layer] * mode.by_vp, LAYERS))
        return np.array(rows)

    def step(
        self, model: Array, residual: Array, kernel: Array, scale: float = 1
    ) -> LinearSolution:
        """Solve the problem that is linear about `model`, for the difference from the prior."""
        data = residual + kernel @ (model - self.start)
        solver = LeastSquares(kernel, self.covariance)
        return solver.solve(data, self.weighted(residual), _PRIOR_STD, scale)

    def descend(self, model: Array) -> "_Descent | None":
        """Iterate from `model` until the cost settles; None if that does not carry the waves."""
        residual = self.residual(model)
        if np.isnan(residual).any():
            return None
        for _ in range(_MOST_ITERATIONS):
            kernel, before = self.kernel(model), self.cost(model, residual)
            change = self.start + self.step(model, residual, kernel).model[0] - model
            change /= max(np.abs(change).max() / 0.5, 1)
            for share in 0.5 ** np.arange(5):
                trial = self.trapping(model + share * change)
                missed = self.residual(trial)
                if self.cost(trial, missed) < before:
                    model, residual = trial, missed
                    break
            if before - self.cost(model, residual) < _SETTLED:
                break
        return _Descent(self.cost(model, residual), self, model, residual, kernel)


class _Descent(NamedTuple):
    cost: float
    problem: _LayerProblem
    model: Array
    residual: Array
    kernel: Array


def fit_layers(curves: Curves, max_depth: float, vp_vs: float | None) -> LayerFit | None:
    """Fit `LAYERS` layers; None if not even the starting model carries the waves."""
    problem = _LayerProblem(curves, thicknesses(curves.wavelength.min() / 8, max_depth), vp_vs)
    best = problem.descend(problem.start)
    if best is None:
        return None
    if vp_vs is None and len(set(curves.wave)) > 1:
        # Love waves do not feel Vp, so the two kinds together tell dry soil from wet.
        others = [replace(problem, most_ratio=one).descend(best.model) for one in (_DRY, _WET)]
        best = min(filter(None, [best, *others]), key=lambda one: one.cost)
    _, problem, model, residual, kernel = best

    rms = float(np.sqrt(np.mean((residual / problem.error) ** 2)))
    found = problem.step(model, residual, kernel, max(rms, 1))
    spread = found.error[0]
    if vp_vs is None:
        dry = replace(problem, vp_vs=_DRY).residual(model) - residual
        shift = LeastSquares(kernel, problem.covariance).solve(dry, problem.error, _PRIOR_STD)
        spread = np.hypot(spread, np.nan_to_num(shift.model[0]) / 2)

    layers = problem.layers(model)
    resolved = (found.error[0] < 0.7 * _PRIOR_STD) & (layers.tops < curves.wavelength.max() / 2)
    bases = (layers.tops + layers.thickness)[resolved]
    flag = FitFlag.UNRESOLVED * ~resolved | FitFlag.POOR_FIT * (rms > 3)
    weight, measured = problem.error**-2, np.log(curves.velocity)
    scatter = weight @ (measured - np.average(measured, weights=weight)) ** 2
    reduction = float(1 - weight @ residual**2 / max(scatter, measured.size))
    depth = float(bases.max(initial=0))
    return LayerFit(layers, layers.vs * spread, found.resolution[0], flag, reduction, depth)
