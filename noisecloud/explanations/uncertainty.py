"""What the smoothness of the residuals means for the terms: their errors, and a better step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisecloud.dsp.smooth_residuals import SmoothNoise
from noisecloud.dvv.measured import Array
from noisecloud.explanations.fitting import HUBER, SeriesFit, between_trials, inverse, peak
from noisecloud.explanations.flags import TermFlag

#: Time constants that fit worse by so many standard deviations count as ruled out.
_RULED_OUT = 2.2
#: A search finds chance fits. So it takes more to rule out one that makes its term smaller.
_BY_CHANCE = 3.3
#: How far from the best one others are tried, in trials.
_AWAY = 2.0 ** np.arange(-1, 9)
#: No place between two trials is known better.
_FINEST = 0.02
#: Periods below so many steps keep equal weights, since a stack may have smoothed them.
_SHORTEST = 150


class TermErrors(NamedTuple):
    """The errors of a term's coefficient and of its place among the trials, and its flag."""

    coefficient: float
    place: float
    flag: int


class FitErrors:
    """Learns the noise of a finished `fit`. The terms `sudden` are then fitted again.

    A step is told from a slow drift by its suddenness, of which plain least squares makes no use.
    So earthquakes get generalised least squares, in which slow noise counts little.
    """

    def __init__(self, fit: SeriesFit, sudden: Sequence[int]) -> None:
        self.fit, self.sudden, self.root = fit, sudden, np.sqrt(fit.trust[fit.held])
        limit, scaled = HUBER * fit.scatter, self._scaled(fit.residual)
        # Huber's estimate scatters as least squares would on this noise.
        noise = np.clip(scaled, -limit, limit) / max(float(np.mean(abs(scaled) <= limit)), 0.5)
        self.noise = SmoothNoise(self._scaled(fit.design), noise)
        power = self.noise.power
        self.damping = np.maximum(power / power[2 * power.size // _SHORTEST], 1)
        self.data = self._scaled(fit.coefficients @ fit.design) + noise
        if sudden:
            self.whitened = self._whitened(self._scaled(fit.without_spikes()))
            self._fit_steps()

    def _scaled(self, rows: Array) -> Array:
        return rows.compress(self.fit.held, axis=-1) * self.root

    def _whitened(self, scaled: Array) -> Array:
        return self.noise.transform(scaled) / np.sqrt(self.damping)

    def _own(self, term: int, shapes: Array) -> tuple[Array, Array, Array]:
        """Return what the other terms leave of the data and of `shapes`, and all of the first."""
        others, rows, data = self._scaled(self.fit.beside(term)), self._scaled(shapes), self.data
        whole = rows[0] - self.root * (rows[0] @ self.root / (self.root @ self.root))
        if term in self.sudden:
            # The offset is no part of the cosine terms, but for the weights of the steps.
            sizes = np.linalg.norm(others, axis=1)
            others, rows, data = self._whitened(others), self._whitened(rows), self.whitened
            others, whole = others[np.linalg.norm(others, axis=1) > 1e-9 * sizes], rows[0]
        rows = np.vstack([data, rows])
        rows -= rows @ others.T @ inverse(others @ others.T) @ others
        return rows[0], rows[1:], whole

    def _spread(self, term: int, rows: Array) -> Array:
        """Return the standard deviation of the noise's product with rows of `_own`."""
        if term in self.sudden:
            return np.sqrt(rows**2 @ (self.noise.power / self.damping))
        return self.noise.spread(rows)

    def _fit_steps(self) -> None:
        fit = self.fit
        for term in list(self.sudden) * min(len(self.sudden), 2):
            # Healing changes slowly with its time constant, so a part of the trials will do.
            places = np.linspace(0, len(fit.shapes[term]) - 1, 25)
            data, own, _ = self._own(term, _at(fit.shapes[term], places))
            best = peak((own @ data) ** 2 / (np.sum(own**2, axis=1) + 1e-300))
            fit.move(term, best * places[1])
        sizes = {}
        for term in self.sudden:
            data, (own,), whole = self._own(term, fit.design[[term]])
            if own @ own > 1e-8 * (whole @ whole):
                sizes[term] = own @ data / (own @ own)
        fit.solve(sizes)

    def of(self, term: int) -> TermErrors:
        """Return one standard deviation of what was fitted for a term.

        At a fixed time constant, the coefficient is a weighted sum of the data. To its error adds
        what it changes by among the trials that fit about as well. A trial whose model differs by
        d fits worse by |d|² over the standard deviation of the noise's product with d.
        """
        shapes, best = self.fit.shapes[term], self.fit.places[term]
        last, place, flag = len(shapes) - 1, np.nan, 0
        away = np.unique(np.clip(best + np.r_[-_AWAY, _AWAY], 0, last))
        away = away[abs(away - best) > 0.1]
        data, own, whole = self._own(term, _at(shapes, np.r_[best, away]))
        size = np.einsum("ij,ij->i", own, own) + 1e-300
        factors, inflation = own @ data / size, whole @ whole / size[0]
        error = self._spread(term, own[0]) / size[0] if 0 < inflation < 1e8 else np.inf
        if last:
            gain = factors**2 * size
            worse = np.maximum(gain[0] * (1 - 1e-9) - gain[1:], 0)
            change = factors[1:, None] * own[1:] - factors[0] * own[0]
            sigmas = worse / (self._spread(term, change) + 1e-300)
            near = (sigmas < _RULED_OUT) | (abs(away - best) < 0.6)
            place = max(np.max((abs(away - best) / np.maximum(sigmas, 1))[near]), _FINEST)
            moves = (factors[1:] - factors[0]) / np.maximum(sigmas, 1)
            near |= (sigmas < _BY_CHANCE) & (moves * factors[0] < 0)
            error = np.hypot(error, abs(moves[near]).max())
            if min(best, last - best) < 0.5:
                flag = TermFlag.AT_BOUND
            elif sigmas[[0, -1]].min() < 1:
                flag = TermFlag.UNRESOLVED
        value = abs(self.fit.coefficients[term])
        # Much that is shared does no harm where the rest still fixes the coefficient well.
        if inflation > 100 or (inflation > 10 and value < 10 * error):
            flag |= TermFlag.COLLINEAR
        return TermErrors(float(error), place, flag | TermFlag.NOT_NEEDED * (not value > 2 * error))


def _at(shapes: Array, places: Array) -> Array:
    return np.array([between_trials(shapes, place) for place in places])
