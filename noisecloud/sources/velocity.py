"""Refine the medium from the waveforms, by one factor on all its speeds.

A medium that is s times faster has at the frequency s f the Green's functions that the given one
has at f. So a trial needs no new model, only the data's spectra at s f.
"""

import numpy as np

from noisecloud.sources.green import Array
from noisecloud.sources.solver import Problem, filtered, spread_rows, starting_spectrum
from noisecloud.sources.start import ObservedSpectra, WaveformFit

#: Trials reach this factor and its inverse. Newton's steps may go on as far as the limits, for
#: which the windows and the grid of the given medium still do.
WIDEST, LIMITS = 1.25, (0.75, 1.5)
#: A medium that is nearer than this fraction stays as it was given.
CLOSE = 0.005
#: Waveforms that fit this well are on the right cycle; those that fit so badly say nothing.
SURE, USELESS = 0.95, 0.6
NEWTON_STEPS = 6


def velocity_factor(problem: Problem, ccf: Array) -> float:
    """Return the factor that fits the stack of ccf(trace, step, lag); 1 if the data do not say."""
    stack, count = np.zeros((len(ccf), ccf.shape[2])), np.zeros((len(ccf), 1))
    for step in ccf.swapaxes(0, 1):
        if found := filtered(problem, step):
            stack += found.ccf
            count += found.used[:, None]
    if not count.any():
        return 1.0
    rows, windows = spread_rows(count[:, 0] > 0), problem.windows
    stack, direct = stack[rows] / count[rows], windows.direct()[rows]

    def spectra(factor: float) -> ObservedSpectra:
        return ObservedSpectra.of(stack, windows.lag, direct, problem.frequency * factor)

    def fitter_at(factor: float) -> WaveformFit:
        data = spectra(factor)
        spectrum = starting_spectrum(problem, rows, data)
        rule = problem.gain_rule(rows)
        return WaveformFit(problem.tensor[rows], data, spectrum, problem.roughness, rule)

    factor, fitter = 1.0, fitter_at(1.0)
    best = fitter.fit(spectra(1.0))
    if best.fit < SURE:
        # From one trial to the next, the latest wave moves by a third of a cycle.
        cycles = windows.quiet[rows].max() * np.average(problem.frequency, weights=best.spectrum)
        trials = np.geomspace(1 / WIDEST, WIDEST, int(6 * np.log(WIDEST) * cycles) + 3)
        factor = float(max([1.0, *trials], key=lambda one: fitter.fit(spectra(one), rounds=2).fit))
        best = best if factor == 1 else fitter_at(factor).fit(spectra(factor))
    for _ in range(NEWTON_STEPS):
        if best.fit < USELESS or abs(best.mismatch) < CLOSE:
            break
        factor *= 1 + float(np.clip(best.mismatch, -0.1, 0.1))
        best = fitter_at(factor).fit(spectra(factor))
    else:
        return 1.0
    factor *= 1 + best.mismatch
    trusted = best.fit >= USELESS and LIMITS[0] <= factor <= LIMITS[1]
    return round(factor, 3) if trusted and abs(factor - 1) >= CLOSE else 1.0
