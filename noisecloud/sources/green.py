"""Green's functions between the stations and the nodes of a source map.

Fourier convention: numpy's, so the outgoing wave is the Hankel function of the second kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
Fields = NDArray[np.complex64]
Index = NDArray[np.intp]

# At this distance, in cells, ln r equals its mean over a square cell about the singularity.
OWN_CELL = 0.346
# Entries of the distance table in a cell. The rounding shifts a phase by under 0.003 rad.
TABLE_STEPS = 512


class MapGeometry(NamedTuple):
    """The evenly spaced, increasing axes of the map and the stations' positions, in m."""

    x: Array
    y: Array
    station_x: Array
    station_y: Array

    @property
    def steps(self) -> tuple[float, float]:
        return float(self.x[1] - self.x[0]), float(self.y[1] - self.y[0])

    @property
    def cell_area(self) -> float:
        return self.steps[0] * self.steps[1]

    def distance(self, a: Index, b: Index) -> Array:
        """Return the distance between the stations in rows a and b."""
        east, north = self.station_x, self.station_y
        return np.hypot(east[b] - east[a], north[b] - north[a])


class Speeds(NamedTuple):
    """The shortest wavelength (m), and the range of group velocities (m/s), within a band."""

    wavelength: float
    slowest: float
    fastest: float


class Green(Protocol):
    """What each medium provides. G = fields × √gain, so that float32 holds any unit."""

    @property
    def gain(self) -> Array:
        """The factor of conj(G_a) G_b at each frequency."""

    def fields(self, nodes: Index) -> Iterator[Fields]:
        """Yield (station, channel, node) for each frequency; `nodes` index the flattened map."""


@dataclass(frozen=True)
class SimulatedGreen:
    """Green's functions that were simulated: one (frequency, node) array for each station."""

    stations: list[Fields]

    @property
    def gain(self) -> Array:
        return np.ones(len(self.stations[0]))

    def fields(self, nodes: Index) -> Iterator[Fields]:
        for index in range(self.gain.size):
            yield np.stack([field[index, nodes] for field in self.stations])[:, None]


@dataclass(frozen=True)
class Cylindrical:
    """One wave in a laterally uniform medium: G_ZZ = -i amplitude H0(k r).

    wavenumber (rad/m), amplitude: one value for each frequency.
    ellipticity: radial over vertical motion of a Rayleigh wave, positive if retrograde. With it
        the channels are Z (up), N and E, for a point force along `force` (Aki and Richards 2002,
        Quantitative Seismology, section 7.4); without it there is one channel.
    """

    layout: MapGeometry
    wavenumber: Array
    amplitude: Array
    ellipticity: Array | None = None
    force: str = "Z"

    @property
    def gain(self) -> Array:
        return self.amplitude**2

    def fields(self, nodes: Index) -> Iterator[Fields]:
        x, y, station_x, station_y = self.layout
        row, column = np.divmod(nodes, x.size)
        east = (station_x[:, None] - x[column]).astype(np.float32)
        north = (station_y[:, None] - y[row]).astype(np.float32)
        cell = self.layout.cell_area**0.5
        distance = np.maximum(np.hypot(east, north), OWN_CELL * cell)
        table, entry = np.unique(np.rint(distance * (TABLE_STEPS / cell)), return_inverse=True)
        table = table.astype(float) * (cell / TABLE_STEPS)
        # The direction of travel, which fades to nothing under the station.
        outward = {"N": north / distance, "E": east / distance}
        for index, wavenumber in enumerate(self.wavenumber):
            phase = wavenumber * table
            order0 = (-special.y0(phase) - 1j * special.j0(phase)).astype(np.complex64)[entry]
            if self.ellipticity is None:
                yield order0[:, None]
                continue
            ratio = np.float32(self.ellipticity[index])
            order1 = (-special.y1(phase) - 1j * special.j1(phase)).astype(np.complex64)[entry]
            if self.force == "Z":
                vertical, radial = order0, ratio * order1
            else:
                along = ratio * outward[self.force]
                vertical, radial = -along * order1, along * ratio * order0
            yield np.stack([vertical, radial * outward["N"], radial * outward["E"]], axis=1)
