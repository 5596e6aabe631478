"""Degrees as they are written on maps and in field books: 45°58'06"N, S 21 15.0, 55.71W."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.tables.cells import Where, key, to_numbers

#: For each coordinate, the sign of each way to write a hemisphere.
HEMISPHERES = {
    "latitude": {"n": 1, "north": 1, "s": -1, "south": -1},
    "longitude": {"e": 1, "east": 1, "w": -1, "west": -1},
}
_SIDE = r"(north|south|east|west|[nsew])"
_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREE, _MINUTE = r"(?:°|deg|d|\*)", r"(?:['′’]|min|m)"
# A final s stands for seconds only after an m for minutes, as in 45d58m06s.
_ANGLE = re.compile(
    rf"{_SIDE}? ?([+-]?) ?{_PART}"
    rf"(?:(?: ?{_DEGREE} ?| ?([nsew]) ?|[ :-]){_PART}"
    rf"(?:(?: ?(?:(m)|{_MINUTE}) ?|[ :-]){_PART} ?(?:[\"”]|['′’]{{2}}|sec|(?(6)s))?| ?{_MINUTE}?)"
    rf"| ?{_DEGREE}?) ?{_SIDE}?"
)
_PLAIN = re.compile(r"[+-]?[\d.,]*(?:[eE][+-]?\d+)?")


def to_degrees(
    cells: Sequence[str], marks: set[str], unit: str, where: Where, name: str
) -> tuple[NDArray[np.float64], str]:
    """Read a column of angles like `to_numbers`. `name` says which hemispheres it may have."""
    written = {
        row: match
        for row, cell in enumerate(cells)
        if not _PLAIN.fullmatch(cell)
        if (match := _ANGLE.fullmatch(" ".join(re.sub("[−–]", "-", cell).lower().split())))
    }
    plain = ["" if row in written else cell for row, cell in enumerate(cells)]
    values, found = to_numbers(plain, marks, unit, where)
    if key(unit) in ("dms", "ddm") and (packed := np.flatnonzero(values % 1 > 0)).size:
        raise InputError(
            f"{where(int(packed[0]))}: {cells[packed[0]]!r} could be decimal degrees, or hold "
            "minutes. Write it like 45°58'06\", or take the unit out of the header."
        )
    header_sign = to_numbers(["1"], {"."}, unit, where)[0][0]
    for row, match in written.items():
        before, sign, degrees, between, minutes, _, seconds, after = match.groups()
        parts = [float(part.replace(",", ".")) for part in (degrees, minutes, seconds) if part]
        sides = [HEMISPHERES.get(name, {}).get(side) for side in (before, between, after) if side]
        if len(sides) > 1 or None in sides:
            raise InputError(
                f"{where(row)}: {cells[row][:40]!r} has a hemisphere that does not fit the {name}. "
                "A latitude takes N or S, and a longitude E or W."
            )
        if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
            raise InputError(
                f"{where(row)}: {cells[row][:40]!r} is not an angle. Write it like 45.9683 or "
                "45°58'06\", with minutes and seconds below 60."
            )
        size = sum(part / 60**place for place, part in enumerate(parts))
        if sides:  # A minus beside S or W says the same twice.
            values[row] = -size if sign == "-" or sides == [-1] else size
        else:
            values[row] = header_sign * (-size if sign == "-" else size)
    return values, found or ("degree" if written else "")
