"""Errors and flags of the terms, for residuals that are smooth in time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.cube.flags import raised
from noisecloud.dsp.smooth_residuals import spread_of_sums
from noisecloud.dvv.measured import Array
from noisecloud.explanations.fitting import HUBER, SeriesFit, between_trials, inverse
from noisecloud.explanations.flags import TermFlag

#: Time constants that fit worse by so many standard deviations count as ruled out.
_RULED_OUT = 2.2
#: A search finds chance fits. So it takes more to rule out one that makes its term smaller.
_BY_CHANCE = 3.3
#: How far from the best one others are tried, in trials.
_AWAY = 2.0 ** np.arange(-1, 9)
#: No place between two trials is known better.
_FINEST = 0.02


class TermErrors(NamedTuple):
    """For each term: the error of its coefficient and of its place among the trials, its flag."""

    coefficient: Array
    place: Array
    flag: NDArray[np.int16]


def term_errors(fit: SeriesFit) -> TermErrors:
    """Return one standard deviation of everything that was fitted.

    With fixed time constants, a coefficient is a weighted sum of the data. Each time constant
    then adds what the coefficients change by among those of its trials that fit about as well.
    A trial fits worse by |d|² / (standard deviation of d · noise) if its model differs by d.
    """
    design, root = fit.design, np.sqrt(fit.trust)
    limit, scaled = HUBER * fit.scatter, fit.residual * root
    # Huber's estimate scatters as least squares would on this noise.
    noise = np.clip(scaled, -limit, limit) / max(np.mean(abs(scaled[fit.held]) <= limit), 0.5)
    scaled = (design * root)[:, fit.held]
    spread, sums = spread_of_sums(scaled, noise[fit.held]), inverse(scaled @ scaled.T)[:-1] @ scaled
    variance, count = spread(sums) ** 2, len(fit.shapes)
    places, flag = np.full(count, np.nan), np.zeros(count, np.int16)
    inflation = np.empty(count)
    cleaned = fit.coefficients @ design + noise / np.where(fit.held, root, np.inf)
    for term, (shapes, best) in enumerate(zip(fit.shapes, fit.places, strict=True)):
        others, last = fit.beside(term), len(shapes) - 1
        away = np.unique(np.clip(best + np.r_[-_AWAY, _AWAY], 0, last))
        away = away[abs(away - best) > 0.1]
        rows = np.array([cleaned, *(between_trials(shapes, at) for at in (best, *away))])
        weighted = others * fit.trust
        shares = rows @ weighted.T @ inverse(weighted @ others.T)
        own = (rows - shares @ others) * root
        size = np.einsum("ij,ij->i", own[1:], own[1:]) + 1e-300
        centred = rows[1] - np.average(rows[1], weights=fit.trust)
        inflation[term] = centred**2 @ fit.trust / size[0]
        if not last:
            continue
        factors = own[1:] @ own[0] / size
        coefficients = shares[0, : count - 1] - factors[:, None] * shares[1:, : count - 1]
        coefficients = np.insert(coefficients, term, factors, axis=1)
        models = factors[:, None] * own[1:].compress(fit.held, axis=1)
        worse = np.maximum(factors[0] ** 2 * size[0] - factors[1:] ** 2 * size[1:], 0)
        sigmas = worse / (spread(models[1:] - models[0]) + 1e-300)
        near = (sigmas < _RULED_OUT) | (abs(away - best) < 0.6)
        places[term] = max(np.max((abs(away - best) / np.maximum(sigmas, 1))[near]), _FINEST)
        moves = (coefficients[1:] - coefficients[0]) / np.maximum(sigmas, 1)[:, None]
        counts = np.tile(near[:, None], count)
        counts[:, term] |= (sigmas < _BY_CHANCE) & (moves[:, term] * factors[0] < 0)
        variance += np.max(counts * moves**2, axis=0)
        at_bound = min(best, last - best) < 0.5
        flag[term] = raised(TermFlag.AT_BOUND, at_bound)
        flag[term] |= raised(TermFlag.UNRESOLVED, not at_bound and sigmas[[0, -1]].min() < 1)
    error = np.where((inflation > 1e8) | ~sums.any(axis=1), np.inf, np.sqrt(variance))
    size = abs(fit.coefficients[:-1])
    # Much that is shared does no harm where the rest still fixes the coefficient well.
    alike = (inflation > 100) | ((inflation > 10) & (size < 10 * error))
    flag |= raised(TermFlag.COLLINEAR, alike) | raised(TermFlag.NOT_NEEDED, ~(size > 2 * error))
    return TermErrors(error, places, flag)
