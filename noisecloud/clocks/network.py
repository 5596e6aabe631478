"""Each station's clock from the shifts of its pairs, one time step at a time.

A link is one component of one pair, and measures clock[b] - clock[a]. Arrays are (time, link) or
(time, node), in s. A node is a station; all trusted stations share node 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from noisecloud.dsp.medians import median

Array = NDArray[np.floating]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Reweighting by 1 / residual leads towards L1; a higher power then finishes the approach.
POWERS = (1.0,) * 6 + (1.5,) * 6
# A link is an outlier beyond this many standard deviations.
OUTLIER = 5.0
# Values that one batch of time steps may hold.
BATCH = 2**19


class Clocks(NamedTuple):
    """clock, std: (time, node), NaN where unsolved. residual, outlier: (time, link).

    `residual` is the shift less the solution, wherever other links tie the two stations.
    """

    clock: Array
    std: Array
    residual: Array
    outlier: Mask


@dataclass(frozen=True)
class ClockNetwork:
    """Links from node `a` to node `b`. `grounded`: node 0 is right; otherwise the median is."""

    a: Index
    b: Index
    nodes: int
    grounded: bool

    def solve(self, shift: Array, error: Array) -> Clocks:
        """Solve each step from its finite shifts and their standard deviations."""
        main = self._largest(
            self._islands(np.any(np.isfinite(shift), axis=0, keepdims=True)), True
        )[0]
        parts = [self._solve(shift[steps], error[steps], main) for steps in self._batches(shift)]
        return Clocks(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def residuals(self, shift: Array, through: Mask) -> Array:
        """Return each shift less what the links `through` imply; NaN where they give no path."""
        parts = []
        for steps in self._batches(shift):
            links = np.isfinite(shift[steps]) & through & (self.a != self.b)
            island = self._islands(links)
            fitted = self._fit(np.nan_to_num(shift[steps]), 1.0 * links, island)
            tied = island[:, self.a] == island[:, self.b]
            parts.append(np.where(tied, shift[steps] - fitted, np.nan))
        return np.concatenate(parts)

    def _batches(self, shift: Array) -> list[slice]:
        step = max(BATCH // max(self.nodes**2, self.a.size), 1)
        return [slice(first, first + step) for first in range(0, len(shift), step)]

    def _fit(self, shift: Array, weight: Array, island: Index) -> Array:
        """Return the shifts that the weighted least-squares clocks predict."""
        matrix, side = self._normal_equations(shift, weight, island)
        return self._differences(np.linalg.solve(matrix, side[..., None])[..., 0])

    def _solve(self, shift: Array, error: Array, main: Mask) -> Clocks:
        measured = np.isfinite(shift)
        shift = np.where(measured, shift, 0.0).astype(float)
        typical = np.nan_to_num(median(np.where(measured, error, np.nan)), nan=1.0)[:, None]
        # One link that claims to be far better than the rest must not overrule them.
        error = np.where(measured, np.maximum(error, typical / 10), 1.0)
        outlier = self._outliers(shift, np.maximum(error, typical), measured)
        kept = measured & ~outlier & (self.a != self.b)

        island = self._islands(kept)
        weight = kept / error**2
        matrix, side = self._normal_equations(shift, weight, island)
        covariance = np.linalg.inv(matrix)
        clock = np.einsum("tij,tj->ti", covariance, side)
        residual = shift - self._differences(clock)
        # Where the loops close worse than the errors allow, the errors grow to match.
        misfit = (weight * residual**2).sum(axis=1) + 2
        covariance *= np.maximum(misfit / (self._spare(kept, island) + 2), 1)[:, None, None]

        solved = island == island[:, :1] if self.grounded else self._largest(island, main)
        clock = np.where(solved, clock, np.nan)
        variance = np.einsum("tii->ti", covariance)
        datum = np.broadcast_to(1.0 * (np.arange(self.nodes) == 0), clock.shape)
        if not self.grounded:
            clock -= median(clock)[:, None]
            datum = _near_median(clock, covariance)
        towards = np.einsum("tij,tj->ti", covariance, datum)
        variance = variance - 2 * towards + (towards * datum).sum(axis=1, keepdims=True)
        # The median also differs by chance from the mean of the clocks that agree with it.
        variance += np.nansum(clock * datum, axis=1, keepdims=True) ** 2
        tied = measured & (island[:, self.a] == island[:, self.b])
        std = np.where(solved, np.sqrt(np.maximum(variance, 0)), np.nan)
        return Clocks(clock, std, np.where(tied, residual, np.nan), outlier)

    def _outliers(self, shift: Array, error: Array, measured: Mask) -> Mask:
        """Return the links that an L1 solution leaves far from the rest."""
        links = measured & (self.a != self.b)
        island = self._islands(links)
        # Every link has one vote here: a wrong link can claim any precision.
        floor = error.min(axis=1, keepdims=True, where=measured, initial=error.max())
        weight = 1.0 * links
        for power in POWERS:
            residual = np.abs(shift - self._fit(shift, weight, island))
            weight = links / np.clip(residual / floor, 1, 1e7) ** power
        misfit = residual / error
        # L1 fits a tree of links exactly, so only the spare links show the scatter.
        ranked = -np.sort(-misfit * links, axis=1)
        scale = 1.4826 * ranked[np.arange(len(shift)), self._spare(links, island) // 2]
        outlier = links & (misfit > OUTLIER * np.maximum(scale, 1)[:, None])
        # A station whose links disagree half and half has no clock to be believed.
        torn = 2 * self._degree(outlier) >= np.maximum(self._degree(links), 1)
        torn[:, 0] &= not self.grounded
        return outlier | links & (torn[:, self.a] | torn[:, self.b])

    def _normal_equations(self, shift: Array, weight: Array, island: Index) -> tuple[Array, Array]:
        """Return the graph's Laplacian, with each island's first node held at 0, and its side."""
        steps, nodes = island.shape
        cells = np.arange(steps)[:, None] * nodes**2 + self.a * nodes + self.b
        sums = np.bincount(cells.ravel(), weight.ravel(), steps * nodes**2)
        matrix = -sums.astype(float).reshape(steps, nodes, nodes)
        matrix = matrix + matrix.transpose(0, 2, 1)
        diagonal, own = -matrix.sum(axis=2), np.arange(nodes)
        matrix[:, own, own] += diagonal + (island == own) * np.where(diagonal > 0, diagonal, 1)
        return matrix, self._gather(weight * shift, self.b) - self._gather(weight * shift, self.a)

    def _islands(self, links: Mask) -> Index:
        """Label each node with the first node that `links` tie it to."""
        time, link = np.nonzero(links)
        size = len(links) * self.nodes
        ends = (time * self.nodes + self.a[link], time * self.nodes + self.b[link])
        graph = sparse.coo_array((np.ones(link.size), ends), shape=(size, size))
        labels = csgraph.connected_components(graph, directed=False)[1]
        first = np.unique(labels, return_index=True)[1]
        return (first[labels] % self.nodes).reshape(-1, self.nodes)

    def _largest(self, island: Index, allowed: Mask | bool) -> Mask:
        """Mark each step's largest island of two or more among the `allowed` nodes."""
        sizes = self._gather(np.broadcast_to(1.0 * allowed, island.shape), island)
        return (island == sizes.argmax(axis=1)[:, None]) & (sizes.max(axis=1) > 1)[:, None]

    def _spare(self, links: Mask, island: Index) -> Index:
        """Return the number of links beyond those that a tree needs."""
        return links.sum(axis=1) - (island != np.arange(self.nodes)).sum(axis=1)

    def _degree(self, links: Mask) -> Array:
        return self._gather(1.0 * links, self.a) + self._gather(1.0 * links, self.b)

    def _gather(self, values: Array, node: Index) -> Array:
        cells = np.arange(len(values))[:, None] * self.nodes + node
        total = np.bincount(cells.ravel(), values.ravel(), len(values) * self.nodes)
        return total.astype(float).reshape(-1, self.nodes)

    def _differences(self, clock: Array) -> Array:
        return clock[:, self.b] - clock[:, self.a]


def _near_median(clock: Array, covariance: Array) -> Array:
    """Return equal weights on the clocks that agree with the median, and so share in fixing it."""
    distance = np.nan_to_num(np.abs(clock), nan=np.inf)
    rows, middle = np.arange(len(clock)), distance.argmin(axis=1)
    variance = np.einsum("tii->ti", covariance)
    apart = variance - 2 * covariance[rows, middle] + variance[rows, middle, None]
    near = distance <= distance[rows, middle, None] * (1 + 1e-9) + 3 * np.sqrt(np.abs(apart))
    return near / near.sum(axis=1, keepdims=True)
