"""Fit one step's energies by Gauss-Newton steps with Levenberg-Marquardt's safeguard."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from noisecloud.sources import start
from noisecloud.sources.energy import Mask, Windows, band_pass, log_energy, observe
from noisecloud.sources.flags import judge
from noisecloud.sources.gains import fit_gains, gain_directions
from noisecloud.sources.green import Array, Index
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.synthesis import waves

Single = NDArray[np.float32]

# Times that a step is shortened before the search gives up.
RETRIES = 8
FEWEST_TRACES = 3


@dataclass(frozen=True)
class Problem:
    """What all time steps share.

    tensor: (trace, frequency × part, function), from `basis_spectra`.
    frequency: multiples of 1 / period. gain: what the tensor lacks to be in physical units.
    spectrum: P at each frequency, or None to estimate it. settings: with all defaults derived.
    stations: the `incidence` of the traces.
    """

    tensor: Single
    frequency: Array
    period: float
    gain: Array
    spectrum: Array | None
    windows: Windows
    roughness: Array
    stations: Array
    settings: SourceSettings

    def gain_rule(self, rows: Index) -> start.GainRule:
        """Return which amplitudes of these traces are unknown."""
        if self.settings.measurement == "asymmetry":
            return start.GainRule(each_trace=True)
        return start.GainRule(self.stations[rows] if self.settings.gains else None)


class FilteredStep(NamedTuple):
    """ccf: (trace, lag) in multiples of `unit`, and 0 for a trace that is not `used`."""

    ccf: Array
    used: Mask
    unit: float


class SourceSolution(NamedTuple):
    """One step's result. The modelled spectra are spectrum × gain × (tensor @ weights)."""

    weights: Array  # (function,): m², in the data's unit
    spectrum: Array  # (frequency,)
    gain: Array  # (station,)
    misfit: Array  # (iteration,), from the uniform map on
    waveform_fit: float
    velocity_mismatch: float
    flag: int
    sensitivity: Array  # (function,)
    residual: Array  # (trace, branch): ln(E_obs / E_syn)
    error: Array  # (trace, branch)
    snr: Array  # (trace, branch)
    spectra: Array | None  # (trace, frequency × part), for `predicted` and `bias`
    slopes: Array | None  # (trace, branch, frequency × part), if `kernels` are


class SourceFit(NamedTuple):
    """A model m, with its weighted residuals and their derivative by the tensor's spectra."""

    model: Array
    residual: Array
    slopes: Array

    @property
    def misfit(self) -> float:
        return 0.5 * float((self.residual**2).sum())


@dataclass(frozen=True)
class Energies:
    """Predicts the measurements of a model, and compares them with the data.

    to_lags: turns the tensor's spectra into traces. observed: ln E(trace, branch).
    mix: (measurement, branch), which makes the measurements of the two ln E.
    weight: (trace, measurement), 0 for a trace that is missing.
    gains: from `gain_directions`. What the stations' gains can explain is no misfit.
    """

    tensor: Single
    to_lags: Array
    branches: Mask
    observed: Array
    mix: Array
    weight: Array
    gains: Array | None = None

    def spectra(self, model: Array) -> Array:
        flat = self.tensor.reshape(-1, model.size) @ (model**2).astype(np.float32)
        return flat.reshape(len(self.tensor), -1).astype(float)

    def predict(self, model: Array) -> tuple[Array, Array]:
        return log_energy(self.spectra(model), self.to_lags, self.branches)

    def fit(self, model: Array) -> SourceFit:
        predicted, slopes = self.predict(model)
        residual = self.weight * ((self.observed - predicted) @ self.mix.T)
        slopes = self.weight[..., None] * (self.mix @ slopes)
        return SourceFit(model, self._without_gains(residual.ravel()), slopes)

    def _without_gains(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.gains is None:
            return values
        gains = self.gains.astype(values.dtype)
        return values - gains @ (gains.T @ values)

    def by_weights(self, fit: SourceFit) -> Single:
        """Return the derivative of the weighted predictions by m²: (measurement, function)."""
        return (fit.slopes.astype(np.float32) @ self.tensor).reshape(-1, fit.model.size)

    def jacobian(self, fit: SourceFit) -> Single:
        return self._without_gains(self.by_weights(fit)) * (2 * fit.model).astype(np.float32)


def descend(
    energies: Energies, fit: SourceFit, prior: Array, steps: int, tolerance: float
) -> tuple[SourceFit, list[float]]:
    """Lower misfit + (m - 1)ᵀ Q (m - 1) / 2, with Q the `prior`; return the fit and each misfit.

    Each step solves (JᵀJ + Q + λ) Δm = Jᵀ Δd - Q (m - 1), and λ grows until the step lowers the
    objective without raising the misfit.
    """
    history: list[float] = []
    restraint, slow = 1e-2, 0
    diagonal = np.diag_indices(fit.model.size)
    while len(history) < steps and slow < 2:
        jacobian = energies.jacobian(fit)
        normal = jacobian.T @ jacobian
        level = np.trace(normal) / len(normal)
        normal += prior
        pull = prior @ (fit.model - 1)
        right = (fit.residual.astype(np.float32) @ jacobian - pull).astype(np.float32)
        before = fit.misfit + 0.5 * pull @ (fit.model - 1)
        for _ in range(RETRIES):
            system = normal.copy()
            system[diagonal] += restraint * level
            restraint *= 5
            try:
                factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
            except LinAlgError:
                continue
            trial = energies.fit(abs(fit.model + cho_solve(factor, right, check_finite=False)))
            after = trial.misfit + 0.5 * (trial.model - 1) @ prior @ (trial.model - 1)
            if after < before and trial.misfit <= fit.misfit:
                break
        else:
            break
        restraint = max(restraint / 15, 1e-5)
        slow = slow + 1 if after > (1 - tolerance) * before else 0
        fit = trial
        history.append(fit.misfit)
    return fit, history


def filtered(problem: Problem, ccf: Array) -> FilteredStep | None:
    """Band-pass ccf(trace, lag), with NaN for a missing trace. None if too few have data."""
    assert problem.settings.band
    used = np.isfinite(ccf).all(axis=1) & (np.ptp(np.nan_to_num(ccf), axis=1) > 0)
    if used.sum() < FEWEST_TRACES:
        return None
    unit = float(np.median(abs(ccf[used]).max(axis=1)))
    ccf = np.where(used[:, None], ccf, 0).astype(float) / unit
    ccf -= ccf.mean(axis=1, keepdims=True)
    return FilteredStep(band_pass(ccf, problem.windows.step, problem.settings.band), used, unit)


def spread_rows(used: Mask, most: int = start.TRACES) -> Index:
    """Return as many of the `used` traces as a fit of waveforms needs."""
    rows = np.flatnonzero(used)
    return rows[np.linspace(0, rows.size - 1, min(rows.size, most)).astype(int)]


def starting_spectrum(problem: Problem, rows: Index, data: start.ObservedSpectra) -> Array:
    """Return P × gain with a peak of 1: the one given, or that of the uniform map."""
    if problem.spectrum is None:
        spectrum = start.fit_spectrum(data, problem.tensor[rows].sum(axis=2).astype(float))
    else:
        spectrum = problem.spectrum * problem.gain
    return spectrum / spectrum.max()


def _first_map(problem: Problem, ccf: Array, used: Mask) -> tuple[Array | None, Array, float]:
    """Return the weights, spectrum and mismatch of a `WaveformMap`; no weights if not asked for."""
    rows, windows = spread_rows(used), problem.windows
    data = start.ObservedSpectra.of(
        ccf[rows], windows.lag, windows.direct()[rows], problem.frequency
    )
    spectrum = starting_spectrum(problem, rows, data)
    if problem.settings.start == "uniform":
        return None, spectrum, 0.0
    fitter = start.WaveformFit(
        problem.tensor[rows], data, spectrum, problem.roughness, problem.gain_rule(rows)
    )
    return fitter.fit(data, refit_spectrum=problem.spectrum is None)[:3]


def solve(problem: Problem, ccf: Array) -> SourceSolution | None:
    """Invert ccf(trace, lag), with NaN for a missing trace. None if too few traces have data."""
    settings, windows, stations = problem.settings, problem.windows, problem.stations
    assert settings.damping is not None
    if not (step := filtered(problem, ccf)):
        return None
    ccf, used, unit = step
    data = observe(ccf, windows, used)
    first, spectrum, mismatch = _first_map(problem, ccf, used)

    asymmetry = settings.measurement == "asymmetry"
    mix = np.array([[1.0, -1.0]]) if asymmetry else np.eye(2)
    floor = settings.error_floor
    variance = np.where(used[:, None], data.variance * (settings.weighting == "snr"), np.inf)
    weight = floor / np.sqrt(floor**2 + np.where(mix, variance[:, None], 0).sum(axis=2))
    trust = 1 / (floor**2 + variance)
    observed = np.where(used[:, None], data.log_energy, 0)
    inside = abs(windows.lag) <= windows.last.max()
    to_lags = np.repeat(spectrum, 2)[:, None] * waves(problem.frequency, windows.lag[inside])
    branches = np.ascontiguousarray(windows.branches()[..., inside])
    energies = Energies(problem.tensor, to_lags, branches, observed, mix, weight)
    free_gains = settings.gains and not asymmetry
    held = used @ stations > 0

    def levels(model: Array) -> tuple[float, Array]:
        """Return the factor of the map, and the ln g about it, that best fit the energies."""
        excess = np.average(observed - energies.predict(model)[0], axis=1, weights=trust + 1e-300)
        if not free_gains:
            return float(np.exp(np.average(excess, weights=trust.sum(axis=1)))), np.zeros(held.size)
        gains = fit_gains(stations, excess, trust.sum(axis=1))
        return float(np.exp(2 * gains[held].mean())), gains - gains[held].mean()

    # From here on the uniform map of the right strength is m = 1, whatever the unit.
    ones = np.ones(problem.tensor.shape[2])
    scale = levels(ones)[0]
    to_lags *= scale
    history = [energies.fit(ones).misfit]
    if free_gains:
        energies = replace(energies, gains=gain_directions(stations, weight))
    fit = energies.fit(ones)
    if first is not None:
        trial = energies.fit(np.sqrt(first * levels(np.sqrt(first))[0]))
        fit = min(fit, trial, key=lambda one: one.misfit)
    if fit.misfit < history[0]:
        history.append(fit.misfit)

    prior = settings.damping**2 * np.eye(ones.size) + settings.smoothing**2 * problem.roughness
    steps = settings.max_iterations + 1 - len(history)
    fit, more = descend(energies, fit, prior, steps, settings.tolerance)
    level, gains = levels(fit.model)
    # The typical station has a gain of 1, so that one loud site does not scale the map.
    typical = np.median(gains[held])
    gains -= typical
    model = fit.model * (np.sqrt(level) * np.exp(typical) if free_gains or asymmetry else 1)
    predicted, slopes = energies.predict(model)
    scale *= unit * problem.period / 2
    trace_gains = (stations @ gains)[:, None]
    spectra = scale * np.exp(trace_gains) * np.repeat(spectrum, 2) * energies.spectra(model)
    modelled = spectra @ waves(problem.frequency, windows.lag)
    flag, waveform_fit = judge(ccf, modelled, data.noise, windows, mismatch, asymmetry)
    power = spectrum / problem.gain
    factor = 1 / power.max() if problem.spectrum is None else problem.spectrum.max() / power.max()
    residual = observed - predicted - trace_gains
    misfit = np.array(history + more)
    if free_gains and misfit.size > 1:  # the map's level was fitted once more, with the gains
        misfit[-1] = min(misfit[-1], 0.5 * ((weight * residual) ** 2).sum())
    blank = np.where(used, 1, np.nan)[:, None]
    return SourceSolution(
        weights=scale / factor * model**2,
        spectrum=factor * power,
        gain=np.where(held, np.exp(gains), np.nan),
        misfit=misfit,
        waveform_fit=waveform_fit,
        velocity_mismatch=np.nan if first is None else mismatch,
        flag=flag,
        sensitivity=np.linalg.norm(energies.by_weights(fit), axis=0).astype(float),
        residual=blank * residual,
        error=blank * np.sqrt(floor**2 + variance),
        snr=blank * data.snr,
        spectra=spectra if settings.predicted or settings.bias else None,
        slopes=slopes * factor / scale if settings.kernels else None,
    )
