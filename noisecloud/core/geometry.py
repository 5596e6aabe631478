"""Station positions, in degrees or local metres, and the geometry of their pairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError, listed
from noisecloud.core.labels import aliases
from noisecloud.core.omissions import Omission, advice

Array = NDArray[np.float64]

#: Along a great circle of a sphere with the Earth's mean radius.
METRES_PER_DEGREE = 111_195
POSITION_ATTRS = {
    "latitude": described("degrees_north", "latitude (WGS84)"),
    "longitude": described("degrees_east", "longitude (WGS84)"),
    "x": described("m", "local easting"),
    "y": described("m", "local northing"),
    "elevation": described("m", "elevation"),
}
# A map has its own x and y, so results on a grid carry the stations' as station_x and station_y.

# What programs and people write for "unknown". No angle is 999 either, but a length may be.
_UNKNOWN = (-9999, -9999.9, -9999.99, -99999, -999999, -12345, 9999, 9999.9, 99999, 999999)
_UNKNOWN_DEGREES = (-999, -999.9, -999.99, 999, 999.9, 999.99)


def placeholders(
    labels: Sequence[str], given: Array, *, geographic: bool
) -> tuple[NDArray[np.bool_], list[Omission]]:
    """Find the coordinates that stand for "unknown", and return them with advice on each.

    given: (station, 3): longitude and latitude, or x and y in m; and elevation in m.
    """
    points = given[:, :2]
    coded = np.isin(points, _UNKNOWN + _UNKNOWN_DEGREES * geographic)
    # One of x and y may well be such a number.
    unknown = coded[:, 0] | coded[:, 1] if geographic else coded[:, 0] & coded[:, 1]
    # These are real places in an array that lies around its own origin.
    zero = (points == 0).all(axis=1) | np.isin(points, _UNKNOWN_DEGREES).all(axis=1)
    others = points[~(zero | unknown) & np.isfinite(points).all(axis=1)]
    if zero.any() and not _is_origin(others, geographic):
        unknown |= zero
    no_height = np.isin(given[:, 2], _UNKNOWN)
    notes = []
    for row in np.flatnonzero(unknown | no_height).tolist():
        east, north, up = given[row]
        what, value = "position", f"{north:g}, {east:g}" if geographic else f"{east:g}, {north:g}"
        if not unknown[row]:
            what, value = "elevation", f"{up:g}"
        seen = f"its {what} is given as {value}, which is a placeholder"
        remedy = f"give the true {what} in `stations`"
        notes.append(advice(labels[row], seen=seen, done="it is not used", remedy=remedy))
    return np.column_stack([unknown, unknown, no_height]), notes


def _is_origin(others: Array, geographic: bool) -> bool:
    """Whether the other stations make 0, 0 a real place: the origin of a local or made-up array."""
    distance = np.hypot(*others.T)
    if not distance.size:
        return not geographic
    spread, on_axis = np.ptp(others, axis=0).max(), (others == 0).any(axis=1)
    if geographic:
        # No land lies within 4° of it. A real network on the equator is small beside its distance.
        made_up = on_axis.all() or (on_axis.any() and distance.min() <= 2 * spread)
        return bool(distance.min() < 4 or made_up)
    return bool(distance.min() <= (max(100e3, 10 * spread) if spread else 1000e3))


@dataclass(frozen=True)
class Positions:
    """Where stations are: `latitude` and `longitude`, or `x` and `y`, and maybe `elevation`.

    Each column has one value for each label, NaN where it is unknown. There may be no column.
    """

    labels: tuple[str, ...]
    columns: Mapping[str, Array]

    @classmethod
    def of(cls, dataset: Any) -> Self:
        """Take the positions that lie along the `station` dimension of a Dataset."""
        columns = {
            name: np.asarray(dataset[name], float)
            for name in POSITION_ATTRS
            if name in dataset.variables and dataset[name].dims == ("station",)
        }
        return cls(tuple(str(label) for label in dataset["station"].values), columns)

    @property
    def geographic(self) -> bool:
        """Whether positions are in degrees."""
        return "latitude" in self.columns

    @property
    def placed(self) -> NDArray[np.bool_]:
        """Which stations have a position."""
        return ~np.isnan(np.add(*self.horizontal()))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self.labels)}

    def find(self, label: str) -> int | None:
        """Return the row for NET.STA.LOC, else for NET.STA, else for STA, else None."""
        return next((self._rows[name] for name in aliases(label) if name in self._rows), None)

    def select(self, labels: Sequence[str]) -> "Positions":
        """Return the positions of `labels`, in that order, with NaN for an unknown station."""
        rows = [-1 if (row := self.find(label)) is None else row for label in labels]
        columns = {name: np.append(values, np.nan)[rows] for name, values in self.columns.items()}
        return Positions(tuple(labels), columns)

    def without_placeholders(self, omissions: list[Omission]) -> "Positions":
        """Return these with NaN for such values as 0, 0 and -9999, and add the advice on them."""
        names = (*(("longitude", "latitude") if self.geographic else ("x", "y")), "elevation")
        absent = np.full(len(self.labels), np.nan)
        given = np.column_stack([self.columns.get(name, absent) for name in names])
        unset, notes = placeholders(self.labels, given, geographic=self.geographic)
        omissions += notes
        cleared = dict(zip(names, np.where(unset, np.nan, given).T, strict=True))
        columns = {name: cleared.get(name, values) for name, values in self.columns.items()}
        return Positions(self.labels, columns)

    def horizontal(self) -> tuple[Array, Array]:
        """Return (longitude, latitude) or (x, y); NaN where unknown."""
        unknown = np.full(len(self.labels), np.nan)
        east, north = ("longitude", "latitude") if self.geographic else ("x", "y")
        return self.columns.get(east, unknown), self.columns.get(north, unknown)

    def require(self, purpose: str) -> None:
        """Refuse stations without a position, naming them and what needs it."""
        missing = np.flatnonzero(~self.placed)
        if missing.size:
            raise InputError(
                f"{purpose} needs station positions, and there is none for "
                f"{listed(self.labels[row] for row in missing)}. Give `stations` with latitude "
                "and longitude, or x and y, for each of them."
            )

    def between(self, a: NDArray[np.intp], b: NDArray[np.intp]) -> tuple[Array, Array, Array]:
        """Return distance (m), and the direction of travel from a to b at a and at b.

        `a` and `b` are rows. Directions are degrees clockwise from north; they differ on the
        WGS84 ellipsoid. Both are 0 for stations at the same place.
        """
        east, north = self.horizontal()
        if self.geographic and len(a):
            from pyproj import Geod

            # Lists, because pyproj takes an array of one element for a scalar.
            ends = [column[rows].tolist() for rows in (a, b) for column in (east, north)]
            at_a, back, distance = np.array(Geod(ellps="WGS84").inv(*ends))
            at_b = back + 180
        else:
            dx, dy = east[b] - east[a], north[b] - north[a]
            distance, at_a = np.hypot(dx, dy), np.degrees(np.arctan2(dx, dy))
            at_b = at_a
        distance = np.where(a == b, 0.0, distance)
        at_a, at_b = (np.where(distance == 0, 0.0, angle % 360) for angle in (at_a, at_b))
        return distance, at_a, at_b

    def coords(self) -> dict[str, tuple[str, Any, dict[str, str]]]:
        """Return the coordinates along `station`, as xarray takes them."""
        labels = np.array(self.labels, object)
        return {"station": ("station", labels, {"long_name": "NET.STA or NET.STA.LOC"})} | {
            name: ("station", values, POSITION_ATTRS[name]) for name, values in self.columns.items()
        }
