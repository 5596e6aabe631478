"""A network's pairs in local metres, the grid that suits them, and their kernels on it."""

import abc
import logging
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError, listed
from noisecloud.core.geometry import Positions
from noisecloud.core.projection import Projection, extent_around, grid_axes, grid_coords
from noisecloud.maps.grid import Array, MapGrid
from noisecloud.maps.settings import NodeSettings, PriorSettings, ScatteringSettings

log = logging.getLogger(__name__)
Gridded = TypeVar("Gridded", bound=NodeSettings)
Smoothed = TypeVar("Smoothed", bound=PriorSettings)

MOST_NODES = 100_000
# One gigabyte of kernels.
MOST_WEIGHTS = 125_000_000
# Each step factors a matrix of this size, in 200 MB.
_MOST_UNKNOWNS = 5000
# Beyond this many mean free paths, a length was given in kilometres.
_MOST_SCATTERINGS = 2000


@dataclass(frozen=True)
class PairNetwork(abc.ABC):
    """Measurements to be located, one to a row.

    a, b: each row's stations, as rows of `positions`.
    places: each station as x + iy, in m. purpose: the function that messages name.
    """

    positions: Positions
    projection: Projection
    places: NDArray[np.complex128]
    a: NDArray[np.intp]
    b: NDArray[np.intp]
    purpose: str

    #: What measures, for messages.
    wave: ClassVar[str]

    @property
    @abc.abstractmethod
    def reached(self) -> NDArray[np.bool_]:
        """Whether each row has a kernel."""

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The distance (m) from its stations within which a kernel holds nearly all its weight."""

    @property
    @abc.abstractmethod
    def farthest(self) -> float:
        """The distance (m) from the stations beyond which a map sees nothing."""

    @property
    def sites(self) -> NDArray[np.complex128]:
        """The distinct places that measure; sensors side by side count as one."""
        places = self.places[np.union1d(self.a, self.b)]
        width = max(np.ptp(places.real), np.ptp(places.imag), self.reach)
        return places[np.unique(np.round(places / min(10, width / 1000)), return_index=True)[1]]

    @property
    def midpoints(self) -> NDArray[np.complex128]:
        """The middles of up to 64 pairs, which sample the ground among the stations."""
        middles = np.unique((self.places[self.a] + self.places[self.b])[self.reached] / 2)
        return middles[:: -(-middles.size // 64)]

    def resolved_length(self) -> float:
        """Return twice the median distance (m) between neighbours, or a quarter of the width."""
        sites = self.sites
        if sites.size < 2:
            return self.reach / 2
        nearest = np.median([np.partition(np.abs(sites - site), 1)[1] for site in sites])
        return float(min(2 * nearest, max(np.ptp(sites.real), np.ptp(sites.imag)) / 4))

    def with_grid(self, settings: Gridded) -> tuple[Gridded, MapGrid]:
        """Return the settings with the grid's defaults filled in, and that grid."""
        x, y = self.sites.real, self.sites.imag
        width = max(np.ptp(x), np.ptp(y))
        margin = width / 5 if width else self.reach / 2
        side = np.diff(settings.extent)[::2].max() if settings.extent else width + 2 * margin
        round_numbers = 10 ** np.floor(np.log10(side / 50)) * np.array([1, 2, 2.5, 5, 10])
        if side < width / 100:
            log.warning(
                "%s: extent spans %g m of a network of %.0f m. Check that it is in metres",
                self.purpose,
                side,
                width,
            )
        spacing = settings.spacing or float(round_numbers[round_numbers >= side / 50.001][0])
        extent = extent_around(x, y, margin, spacing)
        settings = derive(settings, spacing=spacing, extent=extent, origin=self.projection.origin)
        axes = grid_axes(settings.extent or extent, spacing, most=MOST_NODES, purpose=self.purpose)
        return settings, self.grid(*axes)

    def with_prior(self, settings: Smoothed) -> tuple[Smoothed, MapGrid]:
        """Return what `with_grid` does, with the correlation length, for an inversion."""
        settings, grid = self.with_grid(settings)
        if min(grid.size, self.a.size) > _MOST_UNKNOWNS:
            raise InputError(
                f"{self.purpose}: {self.a.size:,} kernels on a grid of {grid.size:,} nodes, with "
                "those around the map, are too large for memory: one of the two must be at most "
                f"{_MOST_UNKNOWNS:,}. Raise spacing, narrow extent, or use fewer pairs."
            )
        length = settings.correlation_length or float(f"{self.resolved_length():.2g}")
        if length < grid.spacing / 20:
            log.warning(
                f"{self.purpose}: with correlation_length = {length:g} m, nodes {grid.spacing:g} m "
                "apart are not smoothed at all. Check that both are in metres"
            )
        return derive(settings, correlation_length=length), grid

    def grid(self, x: Array, y: Array) -> MapGrid:
        """Return the grid of a map with the nodes x and y, or say why it does not suit."""
        sites = self.sites
        beyond = np.max(
            [x[0] - sites.real, sites.real - x[-1], y[0] - sites.imag, sites.imag - y[-1]], axis=0
        )
        if beyond.min() > self.farthest:
            raise InputError(
                f"{self.purpose}: no {self.wave} reaches the map, which spans x = {x[0]:g} to "
                f"{x[-1]:g} and y = {y[0]:g} to {y[-1]:g} m. The stations span x = "
                f"{sites.real.min():.0f} to {sites.real.max():.0f} and y = {sites.imag.min():.0f} "
                f"to {sites.imag.max():.0f} m: give an extent in metres that covers them."
            )
        grid = MapGrid.around(x, y, self.reach + max(beyond.max(), 0))
        if grid.size * self.a.size > MOST_WEIGHTS:
            raise InputError(
                f"{self.purpose}: {self.a.size:,} kernels on a grid of {grid.size:,} nodes, with "
                f"those around the map, are too large for memory: the limit is {MOST_WEIGHTS:,} "
                "values. Raise spacing, narrow extent, or use fewer pairs."
            )
        return grid

    def coords(self, grid: MapGrid) -> dict[str, Any]:
        """Return the coordinates of a result on the map's nodes."""
        inner = slice(grid.rim, -grid.rim)
        return grid_coords(grid.x[inner], grid.y[inner], self.positions, self.projection)


def located(
    positions: Positions,
    pairs: list[tuple[str, str]],
    origin: tuple[float, float] | None,
    purpose: str,
) -> tuple[Positions, Projection, NDArray[np.complex128], NDArray[np.intp], NDArray[np.intp], str]:
    """Project the stations, and return the fields of a `PairNetwork`."""
    positions.select(sorted({label for pair in pairs for label in pair})).require(purpose)
    if origin and not positions.geographic:
        raise InputError(f"{purpose}: the stations have x and y already. Leave origin out.")
    projection = Projection(origin) if origin else Projection.around(positions)
    x, y = projection.to_metres(positions)
    a, b = np.array([[positions.find(label) for label in pair] for pair in pairs], np.intp).T
    return positions, projection, x + 1j * y, a, b, purpose


@dataclass(frozen=True)
class MapNetwork(PairNetwork):
    """Measurements in the coda. lags: (row, 2), each row's coda window in s."""

    lags: Array
    medium: ScatteringSettings

    wave = "coda wave"

    @classmethod
    def of(
        cls,
        positions: Positions,
        pairs: list[tuple[str, str]],
        lags: Array,
        medium: ScatteringSettings,
        purpose: str,
    ) -> Self:
        """Project the stations, and refuse a medium that cannot be theirs."""
        network = cls(*located(positions, pairs, medium.origin, purpose), lags, medium)
        a, b = network.a, network.b
        apart = network.places[a] != network.places[b]
        if not (network.reached[apart] if apart.any() else network.reached).any():
            raise InputError(
                f"{purpose}: at velocity = {medium.velocity:g} m/s, no wave gets from one station "
                "to another before its coda window ends. Give the velocity in m/s, and lags that "
                "end after the direct wave."
            )
        if network.longest_path > _MOST_SCATTERINGS * medium.mean_free_path:
            raise InputError(
                f"{purpose}: with mean_free_path = {medium.mean_free_path:g} m, the coda would "
                f"scatter more than {_MOST_SCATTERINGS} times. Give it in metres."
            )
        if late := ["-".join(pairs[row]) for row in np.flatnonzero(~network.reached)]:
            message = "%s leaves out %s: at velocity = %g m/s, the coda window ends before any wave"
            log.warning(message, purpose, listed(late), medium.velocity)
        return network

    @property
    def reached(self) -> NDArray[np.bool_]:
        """Whether each row's coda window ends after its direct wave."""
        distance = np.abs(self.places[self.a] - self.places[self.b])
        return distance < self.medium.velocity * self.lags[:, 1]

    @property
    def longest_path(self) -> float:
        """The distance (m) that the latest waves have travelled."""
        return self.medium.velocity * float(np.nanmax(self.lags[:, 1]))

    @property
    def reach(self) -> float:
        """The distance (m) from its stations within which a kernel holds nearly all its weight."""
        path = self.longest_path
        return min(path / 2, 2 * np.sqrt(path * self.medium.mean_free_path))

    @property
    def farthest(self) -> float:
        """Half of the longest path."""
        return self.longest_path / 2

    def kernels(self, grid: MapGrid, *, rescale: bool = True) -> Array:
        """Return G, (row, node), such that each row measures G @ dv/v; 0 where not `reached`.

        `rescale` removes the quadrature's error of about 0.1 % from kernels that sum to 1.
        """
        medium = self.medium
        weights = np.zeros((self.a.size, grid.size))
        for row in np.flatnonzero(self.reached):
            a, b = self.places[[self.a[row], self.b[row]]]
            first, last = medium.velocity * self.lags[row]
            weights[row] = grid.kernel(medium.kernel, a, b, (first, last), medium.mean_free_path)
            if rescale and medium.kernel != "intensity":
                weights[row] /= weights[row].sum()
        return weights
