"""The robust fit of one series: coefficients by least squares, time constants by a search.

The fit itself does not whiten the data. That would favour the fastest wiggles of the weather,
which the ground and the measurement smooth in ways that no term describes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from noisecloud.dvv.measured import Array

#: Huber's (1964) limit in standard deviations, beyond which a residual loses weight.
HUBER = 2.0
#: Beyond so many it soon loses all.
OUTLIER = 5
_ROUNDS = 12
#: A value that rests on guesses may be off by so many of their standard deviations.
_MISTRUST = 3
_RIDGE = 1e-12


def between_trials(table: Array, place: float) -> Array:
    """Return the row of `table` (trial, ...) at a place between two trials."""
    below = max(min(int(place), len(table) - 2), 0)
    return table[below] + (place - below) * (table[min(below + 1, len(table) - 1)] - table[below])


def peak(gain: Array) -> float:
    """Return the place of the largest value, between trials by a parabola."""
    best = int(gain.argmax())
    if best in (0, gain.size - 1):
        return best
    low, top, high = gain[best - 1 : best + 2]
    return best + (high - low) / (2 * (2 * top - low - high) or np.inf)


def inverse(normal: Array) -> Array:
    """Invert normal equations. Terms that are the same get equal shares."""
    size = np.sqrt(np.where(np.diag(normal) > 1e-200, np.diag(normal), 1))
    sizes = np.outer(size, size)
    return np.linalg.inv(normal / sizes + _RIDGE * np.eye(size.size)) / sizes


def robust_sizes(design: Array, data: Array, precision: Array) -> Array:
    """Return Huber's fit of (parameter, time) to data whose errors are 1 / `precision`."""
    sizes = np.zeros(len(design))
    for _ in range(_ROUNDS):
        weighted = design * precision**2 / np.maximum(abs(data - sizes @ design) * precision, HUBER)
        sizes = inverse(weighted @ design.T) @ (weighted @ data)
    return sizes


@dataclass
class SeriesFit:
    """A fit as it proceeds. Arrays hold the steps of the fit; `data` have a median of zero.

    shapes, doubts: of each term, as in `ModelTerm`. precision: 1 / each datum's relative error.
    places: where each term's time constant lies among its trials.
    coefficients: of the terms, and last the offset. scatter: of residual × precision, robustly.
    trust: the weight for errors and guesses. weight: that times the weight against outliers.
    """

    shapes: Sequence[Array]
    doubts: Sequence[Array | None]
    data: Array
    precision: Array

    def __post_init__(self) -> None:
        self.held: NDArray[np.bool_] = self.precision > 0
        self.places = np.array([len(one) // 2 for one in self.shapes], float)
        self.coefficients = np.zeros(len(self.shapes) + 1)
        #: (parameter, time): the terms at their time constants, and the offset.
        self.design = np.ones((self.coefficients.size, self.data.size))
        self._slopes: dict[int, Array] = {}
        self._doubts: dict[int, Array] = {}
        for term, place in enumerate(self.places):
            self.move(term, place)
        values, self._spikes = self.data[self.held], np.zeros(self.data.size)
        self._spikes[self.held] = abs(values - ndimage.median_filter(values, 7, mode="mirror"))
        self._reweigh(early=True)

    def move(self, term: int, place: float) -> None:
        """Give a term another time constant."""
        shapes, doubt, last = self.shapes[term], self.doubts[term], len(self.shapes[term]) - 1
        self.places[term], self.design[term] = place, between_trials(shapes, place)
        if doubt is not None:
            self._doubts[term] = (_MISTRUST * between_trials(doubt, place) * self.precision) ** 2
        self._slopes.pop(term, None)
        if 0 < place < last:
            # Over several trials, so that a change of delay is one of the seasons' phase.
            later, earlier = min(place + last / 20, last), max(place - last / 20, 0)
            self._slopes[term] = between_trials(shapes, later) - between_trials(shapes, earlier)

    def beside(self, term: int) -> Array:
        """Return what can stand in for a term: the others, and changes of their time constants."""
        rows = [row for other, row in enumerate(self.design) if other != term]
        return np.array(rows + [row for other, row in self._slopes.items() if other != term])

    def run(self, squares: Sequence[Array]) -> None:
        """Search the time constants in turn until they settle. `squares` are `shapes` squared."""
        for number in range(_ROUNDS):
            before = self.places.copy()
            for term, shapes in enumerate(self.shapes):
                if len(shapes) > 1:
                    self.move(term, self._search(term, squares[term]))
            scatter = self.scatter
            self.solve({}, early=number == 0)
            settled = abs(self.places - before).max(initial=0) < 0.1
            if number and settled and self.scatter > 0.98 * scatter:
                break

    def _search(self, term: int, squares: Array) -> float:
        """Return the place among a term's trials that takes the most off the misfit."""
        others = self.beside(term)
        weighted = others * self.weight
        solve = inverse(weighted @ others.T)
        left = self.data - solve @ (weighted @ self.data) @ others
        products = np.vstack([left * self.weight, weighted]) @ self.shapes[term].T
        size, shared = squares @ self.weight, np.sum(products[1:] * (solve @ products[1:]), axis=0)
        return peak(products[0] ** 2 / np.maximum(size - shared, 1e-9 * size + 1e-300))

    def solve(self, known: Mapping[int, float], *, early: bool = False) -> None:
        """Fit the coefficients that are not `known`, and renew the weights."""
        self.coefficients[list(known)] = list(known.values())
        free = np.delete(np.arange(len(self.design)), list(known))
        data = self.data - sum(size * self.design[term] for term, size in known.items())
        for _ in range(2):
            weighted = self.design[free] * self.weight
            self.coefficients[free] = inverse(weighted @ self.design[free].T) @ (weighted @ data)
            self._reweigh(early=early)

    def without_spikes(self) -> Array:
        """Return the data, with the model in place of values far from it and from neighbours."""
        wild = np.minimum(abs(self.residual), self._spikes) * self.precision
        return self.data - self.residual * (wild > OUTLIER * self.scatter)

    def _reweigh(self, *, early: bool) -> None:
        """Weigh the residuals. An `early` fit may be far off, and then rejects only spikes."""
        self.residual = self.data - self.coefficients @ self.design
        size = abs(self.residual)
        floor = 1e-9 * abs(self.data).max() + 1e-100
        self.scatter = max(1.4826 * float(np.median((size * self.precision)[self.held])), floor)
        factors = (self.coefficients / self.scatter) ** 2
        variance = 1 + sum(factors[term] * doubt for term, doubt in self._doubts.items())
        self.trust = self.precision**2 / np.minimum(variance, 1e4)
        unit = np.sqrt(self.trust) / self.scatter
        wild = unit * (np.minimum(size, self._spikes) if early else size)
        self.weight = self.trust * HUBER / np.maximum(unit * size, HUBER)
        self.weight *= (OUTLIER / np.maximum(wild, OUTLIER)) ** 2
