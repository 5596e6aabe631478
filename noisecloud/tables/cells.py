"""Numbers, units and dates as people type them into a table."""

import contextlib
import datetime as dt
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError

#: Names the file, the line and the column of a row, to start a message.
Where = Callable[[int], str]

#: Each spelling, reduced by `key`, with its SI unit and the factor that leads there.
UNITS = {
    spelling: (unit, factor)
    for unit, factor, spellings in [
        ("m", 1.0, "m meter meters metre metres masl mamsl"),
        ("m", 1e3, "km kilometers kilometres"),
        ("m", 1e-2, "cm"),
        ("m", 1e-3, "mm"),
        ("m", 0.3048, "ft feet"),
        ("m", 0.0254, "in inch inches"),
        ("m/s", 1.0, "ms ms1 msec mps mpers"),
        ("m/s", 1e3, "kms kms1 kmsec kmps kmpers"),
        ("m/s", 0.3048, "fts"),
        ("kg/m3", 1.0, "kgm3"),
        ("kg/m3", 1e3, "gcm3 gcc tm3"),
        ("degree", 1.0, "° deg degree degrees dd decimaldegrees wgs84 °n °e degn dege"),
        ("degree", 1.0, "degreesnorth degreeseast n e dms ddm"),
        ("degree", -1.0, "°s °w degs degw w"),
        ("s", 1.0, "s sec seconds"),
        ("Hz", 1.0, "hz"),
        ("Pa", 1.0, "pa"),
        ("Pa", 1e2, "hpa mbar"),
        ("Pa", 1e3, "kpa"),
        ("degC", 1.0, "°c degc celsius c"),
        ("degF", 1.0, "°f degf fahrenheit f"),
        ("1", 1e-2, "percent pct"),
    ]
    for spelling in spellings.split()
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>", "-", "--"}
_NUMBER = re.compile(r"([+-]?(?:[\d.,][\d.,' ]*?(?:e[+-]?\d+)?|inf|infinity)) ?([a-z°%].*)?")
_DIGITS = {
    ".": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?(e[+-]?\d+)?"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SLASHED = re.compile(r"(\d\d?)[/-](\d\d?)[/-]\d{4}")
_CLOCK = re.compile(r"(.*?)(?:[t, ]+(\d{1,2})(:\d\d\S*?) ?([ap]m)?)? ?(?:utc|gmt)?")


def key(text: str) -> str:
    """Reduce a column's name or a unit to what its spellings share."""
    return re.sub(r"[^\w°]|_", "", text.casefold().replace("%", "percent"))


def _split(cell: str) -> tuple[str, str]:
    """Return a cell's digits, or "" if it has none, and the unit typed after them."""
    match = _NUMBER.fullmatch(re.sub("[−–]", "-", cell.lower()))
    return (match[1].strip(), match[2] or "") if match else ("", "")


def _marks(digits: str) -> list[str]:
    return [mark for mark, form in _DIGITS.items() if form.fullmatch(digits)]


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks that some cell proves: 1,5 proves the comma, 1,500 nothing."""
    if not any("," in cell for cell in cells):
        return {"."}
    return {marks[0] for cell in cells if len(marks := _marks(_split(cell)[0])) == 1}


def to_numbers(
    cells: Sequence[str], marks: set[str], unit: str, where: Where
) -> tuple[NDArray[np.float64], str]:
    """Read a column whose header gives `unit`. Return its values and unit, in SI if known.

    An empty cell is NaN. `marks` comes from `decimal_marks` over the whole table.
    """
    found = UNITS.get(key(unit), (unit, 1.0))
    if marks == {"."}:
        with contextlib.suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells]) * found[1], found[0]
    values = np.full(len(cells), np.nan)
    bare = None
    typed_units = set()
    for row, cell in enumerate(cells):
        if cell.lower() in _MISSING:
            continue
        digits, typed = _split(cell)
        own = UNITS.get(key(typed)) if typed else found
        value = _value(digits, marks, row, where) if own else None
        if value is None or own is None or (found[0] and own[0] != found[0]):
            raise InputError(
                f"{where(row)}: {cell[:40]!r} is not a number{f' in {unit}' if unit else ''}. "
                "Write it like -1234.5, or leave the cell empty."
            )
        values[row] = value * own[1]
        if typed:
            typed_units.add(own)
        elif value and not unit:
            bare = row
    kinds = {kind for kind, _ in typed_units}
    if len(kinds) > 1 or (bare is not None and any(abs(f) != 1 for _, f in typed_units)):
        raise InputError(
            f"{where(bare or 0)}: the cells of this column differ in their units. Give one unit "
            "in the header, and plain numbers below it."
        )
    return values, found[0] or next(iter(kinds), "")


def _value(digits: str, proven: set[str], row: int, where: Where) -> float | None:
    if "inf" in digits:
        return -math.inf if digits.startswith("-") else math.inf
    marks = _marks(digits)
    if not marks:
        return None
    mark = marks[0]
    if len(marks) == 2 and "," in digits and len(proven) == 1:
        (mark,) = proven
    elif len(marks) == 2 and ("," in digits or ("." in digits and proven == {","})):
        raise InputError(
            f"{where(row)}: {digits!r} could be {digits.replace(',', '.')} or "
            f"{re.sub('[.,]', '', digits)}. Use a decimal point throughout, and no mark between "
            "thousands."
        )
    try:
        return float(re.sub(r"[,' ]" if mark == "." else r"[.' ]", "", digits).replace(",", "."))
    except ValueError:
        return None


def to_dates(
    cells: Sequence[str], where: Where, others: Sequence[str] = ()
) -> NDArray[np.datetime64]:
    """Read a column of dates or times as UTC, in microseconds. An empty cell is NaT.

    others: cells that are not read, but may show whether the day or the month comes first.
    """
    slashed = list(map(_SLASHED.match, cells))
    seen = [*slashed, *map(_SLASHED.match, set(others))] if any(slashed) else []
    day_first = {int(m[1]) > 12 for m in seen if m and max(int(m[1]), int(m[2])) > 12}
    values = np.full(len(cells), "NaT", "datetime64[us]")
    for row, (cell, match) in enumerate(zip(cells, slashed, strict=True)):
        if cell.lower() in _MISSING:
            continue
        if match and int(match[1]) != int(match[2]) and len(day_first) != 1:
            raise InputError(
                f"{where(row)}: in {cell[:40]!r} either the day or the month could come first. "
                "Write dates as 2024-01-31."
            )
        try:
            moment = dt.datetime.fromisoformat(_iso(cell, True in day_first))
            if moment.tzinfo:
                moment = moment.astimezone(dt.UTC).replace(tzinfo=None)
        except (ValueError, OverflowError):
            raise InputError(
                f"{where(row)}: {cell[:40]!r} is not a date. Write it as 2024-01-31 or "
                "2024-01-31T12:00:00, in UTC."
            ) from None
        values[row] = moment
    return values


def _iso(cell: str, day_first: bool) -> str:
    match = _CLOCK.fullmatch(cell.lower()) if len(cell) < 60 else None
    if not match:
        raise ValueError(cell)
    date, hour, rest, half = match.groups()
    parts = re.split(r"[-/., ]+", date)
    names = [part for part in parts if part[:3] in _MONTHS]
    if len(parts) == 3 and names:
        day, year = sorted((part for part in parts if part not in names), key=len)
        date = f"{year}-{_MONTHS.index(names[0][:3]) + 1:02}-{day:0>2}"
    elif len(parts) == 3:
        if len(parts[0]) != 4:
            parts = parts[::-1] if day_first or "." in date else [parts[2], *parts[:2]]
        date = "{}-{:0>2}-{:0>2}".format(*parts)
    elif re.fullmatch(r"\d{4}[-.,]\d{3}", date):
        date = dt.datetime.strptime(" ".join(parts), "%Y %j").date().isoformat()
    if hour is None:
        return date.upper()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return f"{date}T{hours:02}{rest}".upper()
