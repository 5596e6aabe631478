"""The nodes that a map is solved on, the kernels and rays on them, and the prior between them.

dv/v is bilinear between nodes. Coda waves reach far beyond any map, so the map's nodes are
surrounded by more, ever wider apart, which take up what happens there.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.dsp.least_squares import Covariance
from noisecloud.maps.transport import Rings, kernel_rings

Array = NDArray[np.float64]

_GROWTH = 1.5
# Points at which a kernel is sampled, per node spacing.
_SAMPLING = 1.6


@dataclass(frozen=True)
class MapGrid:
    """Nodes x and y (m), of which all but `rim` at each end are the map's, `spacing` apart."""

    x: Array
    y: Array
    rim: int
    spacing: float

    @classmethod
    def around(cls, x: Array, y: Array, reach: float) -> Self:
        """Surround the map's nodes with others, out to `reach` (m) or further."""
        spacing = float(x[1] - x[0])
        out = [spacing]
        while out[-1] < reach:
            out.append(out[-1] + spacing * _GROWTH ** len(out))
        beyond = np.array(out)
        x, y = (np.r_[axis[0] - beyond[::-1], axis, axis[-1] + beyond] for axis in (x, y))
        return cls(x, y, len(out), spacing)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.x.size * self.y.size

    @property
    def inside(self) -> NDArray[np.intp]:
        """The flat index of each of the map's nodes, (y, x)."""
        inner = slice(self.rim, -self.rim)
        return np.arange(self.size).reshape(self.y.size, self.x.size)[inner, inner]

    def kernel(
        self, kind: str, a: complex, b: complex, paths: tuple[float, float], mean_free_path: float
    ) -> Array:
        """Return the weight of each node, flat, in the dv/v that a pair measures.

        a, b: the stations as x + iy. paths: the coda window times the velocity. All in metres.
        """
        first, last = (path / mean_free_path for path in paths)
        distance = abs(b - a)
        # Pairs of nearly the same length share their rings, stretched to fit each of them.
        closeness = np.log1p(-distance / paths[1])
        similar = -last * np.expm1(np.round(closeness / 0.002) * 0.002)
        if (similar >= first) != (distance >= paths[0]):
            similar = distance / mean_free_path
        rings = _shared_rings(kind, float(similar), first, last)
        rings = Rings(rings.edges * mean_free_path, rings.share)
        middle = (a + b) / 2
        ends = [self.rim, -self.rim - 1]
        farthest = np.abs(self.x[ends] + 1j * self.y[ends, None] - middle).max()
        quarter, share = _points(rings, distance, self.spacing / _SAMPLING, farthest)
        points = np.stack([quarter, -quarter, quarter.conj(), -quarter.conj()])
        return self._deposit(middle + points * ((b - a) / distance if distance else 1), share)

    def ray(self, a: complex, b: complex) -> Array:
        """Return the weight of each node, flat, in the mean along the line from a to b (m)."""
        count = int(np.clip(4 * abs(b - a) / self.spacing, 4, 4000))
        points = np.asarray(a + (b - a) * (np.arange(count) + 0.5) / count, complex)
        return self._deposit(points, np.full(count, 1 / count))

    def _deposit(self, points: NDArray[np.complex128], share: Array) -> Array:
        """Divide each point's share among its four nodes; the outermost take what lies beyond."""
        (column, right), (row, up) = _between(points.real, self.x), _between(points.imag, self.y)
        node, total = (row * self.x.size + column).ravel(), np.zeros(self.size)
        for offset, part in ((0, share * (1 - up)), (self.x.size, share * up)):
            for step, weight in ((offset, part * (1 - right)), (offset + 1, part * right)):
                total[step:] += np.bincount(node, weight.ravel(), self.size - step)
        return total

    def bumps(self, centres: NDArray[np.complex128], width: float) -> Array:
        """Return (centre, node): Gaussians of the standard deviation `width` (m), peaking at 1."""
        nodes = (self.x + 1j * self.y[:, None]).ravel()
        squared = np.abs(nodes - centres[:, None]) ** 2
        return np.exp((squared.min(axis=1, keepdims=True) - squared) / (2 * width**2))

    def prior(self, length: float, uniform_share: float) -> Covariance:
        """Return the covariance (1 - uniform_share) exp(-distance / length) + uniform_share.

        exp(-r) = ∫ exp(-u - r² / 4u) du / √(π u) is summed to 0.2 % as 14 Gaussians. Each
        is a product of one matrix along x and one along y, so the whole is never formed.
        """
        u = np.exp(np.arange(-13, 3, 1.2))
        weights = np.sqrt(u) * np.exp(-u)
        weights *= (1 - uniform_share) / weights.sum()
        along_x, along_y = (
            np.exp(
                -np.minimum((axis - axis[:, None]) ** 2 / (4 * length**2 * u[:, None, None]), 99)
            )
            for axis in (self.x, self.y)
        )

        def times(rows: Array) -> Array:
            result = np.empty_like(rows)
            for row, out in zip(rows, result, strict=True):
                terms = along_y @ row.reshape(self.y.size, self.x.size) @ along_x
                out[:] = np.tensordot(weights, terms, 1).ravel() + uniform_share * row.sum()
            return result

        return Covariance(times, np.ones(self.size))


_shared_rings = lru_cache(maxsize=4096)(kernel_rings)


def _between(values: Array, nodes: Array) -> tuple[NDArray[np.intp], Array]:
    """Return the node below each value, and how far the value lies towards the next."""
    place = np.interp(values, nodes, np.arange(nodes.size))
    below = np.minimum(place.astype(np.intp), nodes.size - 2)
    return below, place - below


def _points(
    rings: Rings, distance: float, step: float, farthest: float
) -> tuple[NDArray[np.complex128], Array]:
    """Split the rings' cells into points `step` apart, and wider beyond the radius `farthest`."""
    width, sectors = np.diff(rings.edges), rings.share.shape[1]
    steps = step + 0.1 * np.maximum(rings.edges[:-1] - farthest, 0)
    arc = np.hypot(rings.edges[1:], distance / 2) * np.pi / (2 * sectors)
    # The upper limit only binds for stations far outside a very fine map.
    across, along = (np.clip(np.ceil(size / steps), 1, 64).astype(int) for size in (width, arc))
    counts = across * along * sectors
    ring = np.repeat(np.arange(width.size), counts)
    index = np.arange(ring.size) - (np.cumsum(counts) - counts)[ring]
    outward, around = np.divmod(index, (along * sectors)[ring])
    minor = rings.edges[ring] + (outward + 0.5) * (width / across)[ring]
    angle = (around + 0.5) * (np.pi / (2 * sectors * along))[ring]
    points = np.hypot(minor, distance / 2) * np.cos(angle) + 1j * minor * np.sin(angle)
    return points, rings.share[ring, around // along[ring]] / (across * along)[ring]
