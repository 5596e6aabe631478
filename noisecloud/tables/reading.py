"""Named columns from a DataFrame, or from a text table as spreadsheets and people save it."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from noisecloud.core.errors import InputError, listed
from noisecloud.core.times import FIRST_YEAR, LAST_YEAR
from noisecloud.tables.cells import UNITS, decimal_marks, key, to_dates, to_numbers
from noisecloud.tables.text import read_text

#: Each column's name, and the other headers that mean the same, the best first.
Aliases = Mapping[str, Sequence[str]]

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 50


class Text(NamedTuple):
    """A table that has been decoded already, and the name of its file."""

    name: str
    content: str


class TableColumns(dict[str, np.ndarray]):
    """The columns that were found, by name. `units` has the unit of each that states one."""

    def __init__(self, name: str, places: Sequence[str]) -> None:
        super().__init__()
        self.name = name
        self.places = places
        self.units: dict[str, str] = {}

    def where(self, row: int) -> str:
        """Name the file and the line of a row, to start a message."""
        return f"{self.name}, {self.places[row]}"


class _Cells(NamedTuple):
    name: str
    header: list[str]
    rows: list[list[str]]
    places: list[str]


def read_table(
    source: Any,
    *,
    what: str,
    numbers: Aliases | None = None,
    texts: Aliases | None = None,
    dates: Aliases | None = None,
    required: Collection[str] = (),
    units: Mapping[str, str] | None = None,
) -> TableColumns:
    """Read the named columns of a file, a DataFrame or a dict of columns; others are ignored.

    what: the table's role, for messages, such as "model".
    numbers: give float64, NaN for an empty cell. A unit in the header or the cells, such as
        "Vp (km/s)" or "depth_km", is converted to SI.
    texts: give str objects, "" for an empty cell.
    dates: give datetime64[ns] in UTC, NaT for an empty cell.
    required: the columns that must exist. The result lacks the others if the table does.
    units: the SI unit that a column must have if it states one: "m", "m/s", "kg/m3", "degree",
        "s", "Hz" or "Pa".

    Headers match in any case and spacing. A DataFrame's index counts as a column: under its
    name, if that is asked for; else as the first of `dates` if it holds times; else as "row" if
    it holds numbers, or as "index".
    """
    numbers, texts, dates = numbers or {}, texts or {}, dates or {}
    wanted = {**numbers, **texts, **dates}
    if isinstance(source, str | os.PathLike):
        source = Text(os.fspath(source), read_text(source))
    if isinstance(source, Text):
        grid = _parse(source, wanted, required)
    else:
        grid = _frame(source, what, wanted, next(iter(dates), "index"))
    found = _match(grid.header, wanted)
    _check_header(grid, found, what, wanted, required)
    stated = {name: matches[0][1] for name, matches in found.items()}
    index = {name: matches[0][0] for name, matches in found.items()}
    numeric = [name for name in numbers if name in found]
    if grid.rows and _holds_units([grid.rows[0][index[name]] for name in numeric]):
        stated |= {name: unit for name in numeric if key(unit := grid.rows[0][index[name]])}
        del grid.rows[0], grid.places[0]
    if not grid.rows:
        raise InputError(f"{grid.name} has no rows below its header. Add the rows of the {what}.")

    table = TableColumns(grid.name, grid.places)
    cells = {name: [row[column] for row in grid.rows] for name, column in index.items()}
    marks = decimal_marks([cell for name in numeric for cell in cells[name]])
    for name, column in cells.items():

        def where(row: int, header: str = grid.header[index[name]]) -> str:
            return f"{table.where(row)}, column {header!r}"

        if name in numbers:
            table[name], unit = to_numbers(column, marks, stated[name], where)
            expected = (units or {}).get(name, unit)
            if unit and unit != expected:
                raise InputError(f"{where(0)}: cannot use the unit {unit!r}. Give {expected}.")
            table.units |= {name: unit} if unit else {}
        elif name in dates:
            times = to_dates(column, where)
            outside = (times < np.datetime64(f"{FIRST_YEAR}")) | (
                times >= np.datetime64(f"{LAST_YEAR + 1}")
            )
            if outside.any():
                raise InputError(
                    f"{where(int(outside.argmax()))}: the year must be from {FIRST_YEAR} to "
                    f"{LAST_YEAR}."
                )
            table[name] = times.astype("datetime64[ns]")
        else:
            table[name] = np.array(column, object)
    return table


def _clean(cell: str) -> str:
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return cell.strip(" \t\n\x00\u200b")


def _readings(header: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to read a header as a name and a unit."""
    bracket = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", header)
    if bracket:
        yield key(bracket[1]), bracket[2].strip()
    for gap in re.finditer(r"[_ /,]+(?:in[_ ])?|(?=°)", header[:80]):
        unit = header[gap.end() :]
        if key(unit) in UNITS or key(unit) == "utc":
            yield key(header[: gap.start()]), unit
    yield key(header), ""


def _match(header: Sequence[str], wanted: Aliases) -> dict[str, list[tuple[int, str]]]:
    """Return, for each name, the position and unit of the columns that bear its best alias."""
    columns: dict[str, dict[int, str]] = {}
    for position, title in enumerate(header):
        for name, unit in _readings(title):
            columns.setdefault(name, {}).setdefault(position, unit)
    found = {}
    for name, aliases in wanted.items():
        best = next((key(alias) for alias in (name, *aliases) if key(alias) in columns), None)
        if best is not None:
            found[name] = list(columns[best].items())
    return found


def _check_header(
    grid: _Cells, found: Mapping[str, list], what: str, wanted: Aliases, required: Collection[str]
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
        if any(row[first] != row[other] for other, _ in matches[1:] for row in grid.rows):
            titles = listed(repr(grid.header[position]) for position, _ in matches)
            raise InputError(f"{grid.name} has several columns for {name}: {titles}. Keep one.")


def _holds_units(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells if cell]
    return any(key(word) in UNITS for word in words) and not any(
        re.match(r"[-+.,]*\d", word) for word in words
    )


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each record's first line, and its cells."""
    if separator in " |":
        # Quotes mean nothing in FDSN text, and a bracketed unit belongs to the word before it.
        word = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')
        for number, line in enumerate(text.split("\n"), 1):
            if separator == "|":
                yield number, [_clean(cell) for cell in line.split("|")]
            else:
                words = word.findall(line.partition(" #")[0] if line[:1] != "#" else line)
                yield number, [_clean(quoted or bare) for quoted, bare in words]
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield number, [_clean(cell) for cell in cells]
        number = reader.line_num + 1


def _parse(source: Text, wanted: Aliases, required: Collection[str]) -> _Cells:
    """Find the separator and the header line that give the most of the wanted columns."""
    name, text = source
    if not text.strip():
        raise InputError(f"{name} is empty. Save the table again, with a header line.")
    lines = text.split("\n", _HEADER_LINES)
    told = re.fullmatch(r'"?sep=([^"])"?[,;]*', lines[0].rstrip(" "), re.IGNORECASE)
    best: tuple[tuple[int, ...], str, int, list[str]] = ((-1,), ",", 0, [])
    for separator, (number, line) in itertools.product(
        [told[1]] if told else _SEPARATORS, enumerate(lines[:_HEADER_LINES], 1)
    ):
        header = next(_records(line[:20000].lstrip("#% "), separator), (0, []))[1]
        found = _match(header, wanted)
        # A sentence above the table may use the columns' names too, but among other words.
        needed = sum(name in found for name in required)
        rank = (needed, len(found), separator != " ", -len(header) if found else 0)
        if any(header) and rank > best[0]:
            best = (rank, separator, number, header)
    score, separator, first, header = best
    grid = _Cells(name, header, [], [])
    if score[0] < len(required) or not any(score[1:2]):
        return grid
    try:
        for number, cells in _records("".join(text.split("\n", first)[first:]), separator):
            if _is_data(cells, header):
                grid.places.append(f"line {first + number}")
                grid.rows.append(_fit(cells, header, separator, f"{name}, {grid.places[-1]}"))
    except csv.Error as error:
        raise InputError(f"{name}: {error}. Look for a quote that is never closed.") from None
    if grid.rows and next(filter(None, grid.rows[-1])).rstrip(":") in ("Total", "total", "Sum"):
        raise InputError(f"{name}, {grid.places[-1]} is a row of totals. Delete it.")
    return grid


def _is_data(cells: list[str], header: list[str]) -> bool:
    rule = all(not cell.strip("-:=") for cell in cells)
    return not (rule or cells == header or re.match(r"```|#(?![A-Z/0]+[!?]|N/A$)", cells[0]))


def _fit(cells: list[str], header: list[str], separator: str, where: str) -> list[str]:
    """Give a row the header's length, unless its values would land in the wrong columns."""
    if any("\n" in cell and cell.count(separator) >= len(header) - 1 > 0 for cell in cells):
        raise InputError(f"{where}: a quote runs on into the next rows. Close or remove it.")
    if any(cells[len(header) :]) or (separator == " " and len(cells) != len(header)):
        fix = {
            ",": "Use decimal points, and put quotes around text that holds a comma.",
            " ": "Fill every column, or separate the columns with commas.",
        }.get(separator, "Name every column in the header.")
        raise InputError(f"{where} has {len(cells)} values, but the header {len(header)}. {fix}")
    return (cells + [""] * len(header))[: len(header)]


def _frame(source: Any, what: str, wanted: Aliases, time_name: str) -> _Cells:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | pd.Series | Mapping):
        raise InputError(
            f"The {what} must be a file's path or a DataFrame, not {type(source).__name__}."
        )
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"The {what} is not a table: {error}.") from None
    index = frame.index
    kind = getattr(index.dtype, "kind", "O")
    unnamed = time_name if kind == "M" else "row" if kind in "iuf" else "index"
    names = [name or unnamed for name in index.names]
    if len(names) == 1 and not _match([str(names[0])], wanted):
        names = [unnamed]
    levels = [(name, index.get_level_values(n)) for n, name in enumerate(names)]
    taken = {key(str(name)) for name in frame.columns}
    columns = [*frame.items(), *(level for level in levels if key(str(level[0])) not in taken)]

    def cell(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        return _clean(str(value).removesuffix(".0") if isinstance(value, float) else str(value))

    rows = [list(map(cell, row)) for row in zip(*(values for _, values in columns), strict=True)]
    header = [_clean(str(name)) for name, _ in columns]
    return _Cells(f"The {what}", header, rows, [f"row {label}" for label in index])
