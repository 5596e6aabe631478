"""Named columns from a DataFrame, or from a table as spreadsheets and people save it."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from noisecloud.core.errors import InputError, listed
from noisecloud.core.times import FIRST_YEAR, LAST_YEAR
from noisecloud.tables.angles import to_degrees
from noisecloud.tables.cells import UNITS, Where, decimal_marks, key, to_dates, to_numbers
from noisecloud.tables.codes import missing_codes
from noisecloud.tables.grid import CellGrid, Text, find_header, from_frame, parse
from noisecloud.tables.headers import Aliases, match_header
from noisecloud.tables.text import decode, read_bytes
from noisecloud.tables.workbook import Workbook, is_workbook, read_workbook

#: Of the rows that are not read, this many may still show the decimal mark.
_WITNESSES = 5000


class TableColumns(dict[str, np.ndarray]):
    """The columns that were found, by name. `units` has the unit of each that states one.

    `factors` has what each was multiplied by, for the unit in its header.
    `codes` has, for each measured series, the cells that stand for a missing value, by row.
    """

    def __init__(self, grid: CellGrid) -> None:
        super().__init__()
        self.name, self.where = grid.name, grid.where
        self.units: dict[str, str] = {}
        self.factors: dict[str, float] = {}
        self.codes: dict[str, dict[int, str]] = {}


@dataclass
class NamedCells:
    """A table whose columns are known, but still text, so that rows can be chosen first.

    index, stated: the position of each column that was found, and the unit in its header.
    """

    grid: CellGrid
    index: dict[str, int]
    stated: dict[str, str]

    def cells(self, name: str) -> list[str]:
        """Return a column's cells; empty ones if the table lacks it."""
        absent = name not in self.index
        return [""] * len(self.grid.places) if absent else self.grid.columns[self.index[name]]

    def where(self, position: int) -> Where:
        """Return what names the file, the line and the column of a cell."""
        return lambda row: f"{self.grid.where(row)}, column {self.grid.header[position]!r}"

    def take(self, rows: Sequence[int]) -> "NamedCells":
        """Return a table of some of the rows, without those that do not fit the header."""
        grid = replace(self.grid.take(rows), broken={})
        return NamedCells(grid, dict(self.index), dict(self.stated))


def read_table(
    source: Any,
    *,
    what: str,
    numbers: Aliases | None = None,
    texts: Aliases | None = None,
    dates: Aliases | None = None,
    required: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    measured: Collection[str] = (),
) -> TableColumns:
    """Read the named columns of a file, a workbook, a DataFrame or a dict of columns.

    what: the table's role, for messages, such as "model".
    numbers: give float64, NaN for an empty cell. A unit in the header or the cells, such as
        "Vp (km/s)" or "depth_km", is converted to SI, and °F to °C.
    texts: give str objects, "" for an empty cell.
    dates: give datetime64[ns] in UTC, NaT for an empty cell.
    required: the columns that must exist. The result lacks the others if the table does.
    units: the SI unit that a column must have if it states one: "m", "m/s", "kg/m3", "degree",
        "s", "Hz", "Pa" or "1". Degrees may have minutes, seconds and a hemisphere.
    measured: those of `numbers` that are measured series, such as the weather. In them -9999,
        999.9 and their like give NaN, and are listed in the result's `codes`.

    Headers match in any case and spacing. A DataFrame's index counts as a column: under its
    name, if that is asked for; else as the first of `dates` if it holds times; else as "row" if
    it holds numbers, or as "index".
    """
    cells = read_cells(
        source, what=what, numbers=numbers, texts=texts, dates=dates, required=required, units=units
    )
    table = convert(cells, numbers=numbers or (), dates=dates or (), units=units)
    for name in (name for name in measured if name in table):
        column = cells.cells(name)
        if rows := np.flatnonzero(missing_codes(column, table[name])).tolist():
            table[name][rows], table.codes[name] = np.nan, {row: column[row] for row in rows}
    return table


def read_cells(
    source: Any,
    *,
    what: str,
    numbers: Aliases | None = None,
    texts: Aliases | None = None,
    dates: Aliases | None = None,
    required: Collection[str] = (),
    units: Mapping[str, str] | None = None,
) -> NamedCells:
    """Do the first half of `read_table`: find the header, and split the rows into cells."""
    numbers, dates = numbers or {}, dates or {}
    wanted = {**numbers, **(texts or {}), **dates}
    grid = _grid(source, what, wanted, required, next(iter(dates), "index"))
    found = {
        name: _in_unit(matches, (units or {}).get(name))
        for name, matches in match_header(grid.header, wanted).items()
    }
    _check_header(grid, found, what, wanted, required)
    stated = {name: matches[0][1] for name, matches in found.items()}
    index = {name: matches[0][0] for name, matches in found.items()}
    first = {name: "".join(grid.columns[index[name]][:1]) for name in numbers if name in found}
    if _holds_units(list(first.values())):
        stated |= {name: unit for name, unit in first.items() if key(unit)}
        for cells in (grid.places, *grid.columns):
            del cells[0]
    if not (grid.places or grid.broken):
        raise InputError(f"{grid.name} has no rows below its header. Add the rows of the {what}.")
    return NamedCells(grid, index, stated)


def convert(
    cells: NamedCells,
    *,
    numbers: Collection[str],
    dates: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    whole: NamedCells | None = None,
) -> TableColumns:
    """Do the second half of `read_table`. whole: the table that these rows were taken from."""
    grid = cells.grid
    if grid.broken:
        raise InputError(next(iter(grid.broken.values()))[1])
    last = [cell for column in grid.columns for cell in column[-1:] if cell]
    if grid.place_word == "line" and last and last[0].rstrip(":") in ("Total", "total", "Sum"):
        raise InputError(f"{grid.where(-1)} is a row of totals. Delete it.")
    numeric = [name for name in numbers if name in cells.index]
    seen = [cell for name in numeric for cell in cells.cells(name)]
    seen += [cell for name in numeric if whole for cell in whole.cells(name)[:_WITNESSES]]
    table, marks = TableColumns(grid), decimal_marks(seen)
    for name, position in cells.index.items():
        column, where, stated = grid.columns[position], cells.where(position), cells.stated[name]
        if name in numbers:
            expected = (units or {}).get(name)
            if expected == "degree":
                table[name], unit = to_degrees(column, marks, stated, where, name)
            else:
                table[name], unit = to_numbers(column, marks, stated, where)
            if unit == "degF":
                table[name], unit = (table[name] - 32) / 1.8, "degC"
            if unit and expected and unit != expected and column:
                raise InputError(f"{where(0)}: cannot use the unit {unit!r}. Give {expected}.")
            table.units |= {name: unit} if unit else {}
            table.factors[name] = UNITS.get(key(stated), ("", 1.0))[1]
        elif name in dates:
            table[name] = _times(column, where)
        else:
            table[name] = np.array(column, object)
    return table


def _times(cells: Sequence[str], where: Where) -> np.ndarray:
    times = to_dates(cells, where)
    outside = (times < np.datetime64(f"{FIRST_YEAR}")) | (
        times >= np.datetime64(f"{LAST_YEAR + 1}")
    )
    if outside.any():
        raise InputError(
            f"{where(int(outside.argmax()))}: the year must be from {FIRST_YEAR} to {LAST_YEAR}."
        )
    return times.astype("datetime64[ns]")


def _grid(
    source: Any, what: str, wanted: Aliases, required: Collection[str], time_name: str
) -> CellGrid:
    """Split a source into cells. Of a workbook, take the first sheet with the most columns."""
    if isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), read_bytes(source)
        packed = is_workbook(content)
        source = read_workbook(content, name) if packed else Text(name, decode(content, name))
    if not isinstance(source, Text | Workbook):
        return from_frame(source, what, wanted, time_name)
    sheets = source.sheets if isinstance(source, Workbook) else [source]
    if not any(sheet.content.strip() for sheet in sheets):
        raise InputError(f"{source.name} is empty. Save the table again, with a header line.")
    headers = [(sheet, find_header(sheet.content, wanted, required)) for sheet in sheets]
    sheet, header = max(headers, key=lambda found: found[1].rank[:2])
    if header.rank[0] < len(required) or not any(header.rank[1:2]):
        return CellGrid(sheet.name, header.titles, [[] for _ in header.titles], [])
    return parse(sheet, header)


def _in_unit(matches: list[tuple[int, str]], expected: str | None) -> list[tuple[int, str]]:
    """Of `lat_deg` and `lat_sec`, keep the column that can be in the expected unit."""
    fit = [one for one in matches if not one[1] or UNITS.get(key(one[1]), "?")[0] == expected]
    return fit if expected and fit else matches


def _check_header(
    grid: CellGrid, found: Mapping[str, list], what: str, wanted: Aliases, required: Collection[str]
) -> None:
    missing = [name for name in required if name not in found]
    if missing or not found:
        titles = listed((repr(title[:30]) for title in grid.header if title), most=12)
        raise InputError(
            f"{grid.name} has no column {listed(missing or wanted, most=12)}; its header reads "
            f"{titles}. Start the {what} with a line that names the columns."
        )
    for name, matches in found.items():
        first = matches[0][0]
        if any(grid.columns[first] != grid.columns[other] for other, _ in matches[1:]):
            titles = listed(repr(grid.header[position]) for position, _ in matches)
            raise InputError(f"{grid.name} has several columns for {name}: {titles}. Keep one.")


def _holds_units(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells if cell]
    return any(key(word) in UNITS for word in words) and not any(
        re.match(r"[-+.,]*\d", word) for word in words
    )
