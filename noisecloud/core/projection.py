"""Stations and regular grids in local metres, and the way back to latitude and longitude."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS, Positions

Array = NDArray[np.float64]
Extent = tuple[float, float, float, float]


@dataclass(frozen=True)
class Projection:
    """The azimuthal equidistant projection of WGS84 about `origin`, (latitude, longitude).

    x points east and y north, in metres. With no origin, positions are local and pass through.
    """

    origin: tuple[float, float] | None = None

    @classmethod
    def around(cls, positions: Positions) -> Self:
        """Centre on the stations' mean direction, which the antimeridian does not disturb."""
        longitude, latitude = np.radians(positions.horizontal())
        known = np.isfinite(longitude + latitude)
        if not positions.geographic or not known.any():
            return cls()
        equatorial = np.mean((np.cos(latitude) * np.exp(1j * longitude))[known])
        north = np.arctan2(np.mean(np.sin(latitude[known])), abs(equatorial))
        centre = np.degrees([north, np.angle(equatorial)]).round(6)
        return cls((float(centre[0]), float(centre[1])))

    @classmethod
    def of(cls, crs: Any) -> Self:
        """Return the projection that gave the attribute `crs`; a local one for anything else."""
        origin = re.search(r"lat_0=(\S+) \+lon_0=(\S+)", str(crs))
        return cls((float(origin[1]), float(origin[2]))) if origin else cls()

    @property
    def crs(self) -> str | None:
        """The projection as a PROJ string, which results keep as their attribute `crs`."""
        if self.origin is None:
            return None
        return "+proj=aeqd +lat_0={} +lon_0={} +datum=WGS84 +units=m".format(*self.origin)

    def to_metres(self, positions: Positions) -> tuple[Array, Array]:
        """Return each station's x and y; NaN where its position is unknown."""
        return self._transform(*positions.horizontal(), inverse=False)

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Return the latitude and the longitude (-180 to 180) of points; needs an origin."""
        longitude, latitude = self._transform(x, y, inverse=True)
        return latitude, longitude

    def _transform(self, east: ArrayLike, north: ArrayLike, inverse: bool) -> tuple[Array, Array]:
        points = np.array(np.broadcast_arrays(east, north), float)
        if self.origin is not None:
            from pyproj import Proj

            # Lists, because pyproj takes an array of one element for a scalar.
            first, second = points.reshape(2, -1).tolist()
            moved = Proj(self.crs)(first, second, inverse=inverse)
            points = np.where(np.isnan(points.sum(axis=0)), np.nan, np.reshape(moved, points.shape))
        return points[0], points[1]


def extent_around(x: Array, y: Array, margin: float, spacing: float) -> Extent:
    """Return an extent at least `margin` beyond the points, on multiples of `spacing`."""
    low = np.floor((np.array([np.nanmin(x), np.nanmin(y)]) - margin) / spacing) * spacing
    high = np.ceil((np.array([np.nanmax(x), np.nanmax(y)]) + margin) / spacing) * spacing
    return float(low[0]), float(high[0]), float(low[1]), float(high[1])


def grid_axes(extent: Extent, spacing: float, *, most: int, purpose: str) -> tuple[Array, Array]:
    """Return the nodes x and y: from the lower limits, `spacing` apart, up to the upper ones.

    A grid of more than `most` nodes is refused before any memory is taken.
    """
    xmin, xmax, ymin, ymax = extent
    nx, ny = ((span / spacing + 1e-6) // 1 + 1 for span in (xmax - xmin, ymax - ymin))
    given = f"{purpose}: extent = {[float(limit) for limit in extent]} and spacing = {spacing:g} m"
    if not nx * ny <= most:
        raise InputError(
            f"{given} give a grid of {nx:.0f} × {ny:.0f} nodes, too large for memory: the limit "
            f"here is {most:,}. Raise spacing or narrow extent; both are in metres."
        )
    if min(nx, ny) < 2:
        raise InputError(
            f"{given} give a grid of {nx:.0f} × {ny:.0f} nodes, and it needs 2 each way. "
            "Lower spacing or widen extent; both are in metres."
        )
    return xmin + spacing * np.arange(nx), ymin + spacing * np.arange(ny)


def grid_coords(x: Array, y: Array, positions: Positions, projection: Projection) -> dict[str, Any]:
    """Return the coordinates of a result on a grid, as xarray takes them.

    They are `x`, `y`, `station`, `station_x`, `station_y` and, for a geographic network,
    `latitude(y, x)` and `longitude(y, x)`.
    """
    east, north = projection.to_metres(positions)
    coords: dict[str, Any] = {
        "x": ("x", x, POSITION_ATTRS["x"]),
        "y": ("y", y, POSITION_ATTRS["y"]),
        "station": positions.coords()["station"],
        "station_x": ("station", east, described("m", "local easting of the station")),
        "station_y": ("station", north, described("m", "local northing of the station")),
    }
    if projection.origin is not None:
        degrees = projection.to_degrees(x[None, :], y[:, None])
        for name, values in zip(("latitude", "longitude"), degrees, strict=True):
            coords[name] = (("y", "x"), values, POSITION_ATTRS[name])
    return coords
