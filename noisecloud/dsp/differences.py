"""Values at the nodes of a graph, from the differences that its links measure.

Arrays are (row, link) or (row, node). Each row is a problem of its own on the same graph.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.floating]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class LinkGraph:
    """Links that each measure x[b] - x[a], between `nodes` nodes. Two may share both ends."""

    a: Index
    b: Index
    nodes: int

    def differences(self, values: Array) -> Array:
        """Return what each link would measure of `values`."""
        return values[:, self.b] - values[:, self.a]

    def islands(self, links: Mask) -> Index:
        """Label each node with the first node that `links` tie it to."""
        from scipy.sparse.csgraph import connected_components

        row, link = np.nonzero(links)
        size = len(links) * self.nodes
        ends = (row * self.nodes + self.a[link], row * self.nodes + self.b[link])
        labels = connected_components(sparse.coo_array((np.ones(link.size), ends), (size, size)))[1]
        first = np.unique(labels, return_index=True)[1]
        return (first[labels] % self.nodes).reshape(-1, self.nodes)

    def largest(self, island: Index, counted: Mask | bool = True) -> Mask:
        """Mark the island with the most `counted` nodes, if it has two or more."""
        sizes = _sum_into(self.nodes, island, np.broadcast_to(counted, island.shape))
        return (island == sizes.argmax(axis=1)[:, None]) & (sizes.max(axis=1) > 1)[:, None]

    def loops(self, links: Mask, island: Index) -> Index:
        """Return the number of `links` beyond those that it takes to tie each island together."""
        return links.sum(axis=1) - (island != np.arange(self.nodes)).sum(axis=1)

    def node_sums(self, values: Array | Mask) -> Array:
        """Return the sum of `values` over the links of each node."""
        return _sum_into(self.nodes, self.a, values) + _sum_into(self.nodes, self.b, values)

    def fit(self, difference: Array, weight: Array, island: Index) -> Array:
        """Return the x that minimises Σ weight (x[b] - x[a] - difference)².

        Differences leave one constant free in each island, so its first node is held at 0.
        """
        matrix, side = self._normal_equations(difference, weight, island)
        return np.linalg.solve(matrix, side[..., None])[..., 0]

    def fit_with_covariance(
        self, difference: Array, weight: Array, island: Index
    ) -> tuple[Array, Array]:
        """Return `fit`, and its covariance for `variance_about` if `weight` is 1 / variance."""
        matrix, side = self._normal_equations(difference, weight, island)
        covariance = np.linalg.inv(matrix)
        return np.einsum("rij,rj->ri", covariance, side), covariance

    def _normal_equations(
        self, difference: Array, weight: Array, island: Index
    ) -> tuple[Array, Array]:
        size, node = self.nodes, np.arange(self.nodes)
        matrix = _sum_into(size**2, self.a * size + self.b, -weight).reshape(-1, size, size)
        matrix = matrix + matrix.transpose(0, 2, 1)
        degree = -matrix.sum(axis=2)
        matrix[:, node, node] += degree + (island == node) * np.where(degree > 0, degree, 1)
        weighted = weight * difference
        return matrix, _sum_into(size, self.b, weighted) - _sum_into(size, self.a, weighted)


def variance_about(covariance: Array, datum: Array) -> Array:
    """Return the variance of x - Σ datum x at each node. The weights `datum` add up to 1."""
    with_datum = np.einsum("rij,rj->ri", covariance, datum)
    of_datum = (with_datum * datum).sum(axis=1, keepdims=True)
    return np.einsum("rii->ri", covariance) - 2 * with_datum + of_datum


def _sum_into(size: int, bins: Index, values: Array | Mask) -> Array:
    """Return (row, size): each row of `values`, added up by `bins`."""
    cells = np.arange(len(values))[:, None] * size + bins
    sums = np.bincount(cells.ravel(), values.ravel(), len(values) * size)
    return sums.astype(float, copy=False).reshape(-1, size)
