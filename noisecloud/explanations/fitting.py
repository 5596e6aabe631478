"""The robust fit of one series: coefficients by least squares, time constants by a search.

The fit itself does not whiten the data. That would favour the fastest wiggles of the weather,
which the ground and the measurement smooth in ways that no term describes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from noisecloud.dvv.measured import Array

#: Huber's (1964) limit in standard deviations, beyond which a residual loses weight.
HUBER = 2.0
#: Beyond so many it soon loses all, once the fit has found its way.
OUTLIER = 5
_ROUNDS = 12
#: A value that rests on guesses may be off by so many of their standard deviations.
_MISTRUST = 3
_RIDGE = 1e-12


def between_trials(table: Array, place: float) -> Array:
    """Return the row of `table` (trial, ...) at a place between two trials."""
    below = max(min(int(place), len(table) - 2), 0)
    return table[below] + (place - below) * (table[min(below + 1, len(table) - 1)] - table[below])


def solver(design: Array, weight: Array) -> Array:
    """Return (parameter, time), which takes data to their weighted least-squares coefficients."""
    weighted = design * weight
    normal = weighted @ design.T
    size = np.sqrt(np.diag(normal)) + 1e-150
    scaled = normal / np.outer(size, size) + _RIDGE * np.eye(len(size))
    return (np.linalg.inv(scaled) / np.outer(size, size)) @ weighted


@dataclass
class SeriesFit:
    """A fit as it proceeds. Arrays hold the steps of the fit, and a missing one has no weight.

    shapes, doubts: of each term, as in `Term`. precision: 1 / the relative error of each datum.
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
        self.coefficients[-1] = np.median(self.data[self.held])
        self._reweigh(self.design())

    def design(self) -> Array:
        """Return (parameter, time): the terms at their time constants, and the offset."""
        rows = map(between_trials, self.shapes, self.places)
        return np.array([*rows, np.ones(self.data.size)])

    def beside(self, term: int) -> Array:
        """Return what can stand in for a term: the others, and changes of their time constants."""
        rows = list(np.delete(self.design(), term, axis=0))
        for other, (shapes, place) in enumerate(zip(self.shapes, self.places, strict=True)):
            last = len(shapes) - 1
            if other != term and 0 < place < last:
                # Over several trials, so that a change of delay is one of the seasons' phase.
                ends = (min(place + last / 20, last), max(place - last / 20, 0))
                rows.append(between_trials(shapes, ends[0]) - between_trials(shapes, ends[1]))
        return np.array(rows)

    def run(self, squares: Sequence[Array]) -> None:
        """Search the time constants in turn until they settle. `squares` are `shapes` squared."""
        for number in range(_ROUNDS):
            before = self.places.copy()
            for term, shapes in enumerate(self.shapes):
                if len(shapes) > 1:
                    self.places[term] = self._search(term, squares[term])
            design, scatter = self.design(), self.scatter
            for _ in range(3):
                self.coefficients = solver(design, self.weight) @ self.data
                self._reweigh(design, rejects=number > 1)
            settled = abs(self.places - before).max(initial=0) < 0.05
            if number > 1 and settled and self.scatter > 0.99 * scatter:
                break

    def _search(self, term: int, squares: Array) -> float:
        """Return the place among a term's trials that takes the most off the misfit."""
        others = self.beside(term)
        solve, weighted = solver(others, self.weight), others * self.weight
        left = self.data - solve @ self.data @ others
        products = self.shapes[term] @ np.vstack([left * self.weight, weighted, solve]).T
        size, shared = squares @ self.weight, np.prod(np.split(products[:, 1:], 2, axis=1), axis=0)
        gain = products[:, 0] ** 2 / np.maximum(size - shared.sum(axis=1), 1e-9 * size + 1e-300)
        best = int(gain.argmax())
        if best in (0, gain.size - 1):
            return best
        low, top, high = gain[best - 1 : best + 2]
        return best + (high - low) / (2 * (2 * top - low - high) or np.inf)

    def _reweigh(self, design: Array, rejects: bool = False) -> None:
        self.residual = self.data - self.coefficients @ design
        size = abs(self.residual * self.precision)
        floor = 1e-9 * abs(self.data).max() + 1e-100
        self.scatter = max(1.4826 * float(np.median(size[self.held])), floor)
        variance = np.ones(self.data.size)
        for doubt, place, factor in zip(self.doubts, self.places, self.coefficients, strict=False):
            if doubt is not None:
                guess = _MISTRUST * factor * between_trials(doubt, place) * self.precision
                variance += (guess / self.scatter) ** 2
        self.trust = self.precision**2 / np.minimum(variance, 1e4)
        size = abs(self.residual) * np.sqrt(self.trust) / self.scatter
        self.weight = self.trust * HUBER / np.maximum(size, HUBER)
        if rejects:
            self.weight *= (OUTLIER / np.maximum(size, OUTLIER)) ** 2
