"""The cells of a text table or a DataFrame, as text under their headers."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from noisecloud.core.errors import InputError
from noisecloud.tables.cells import key
from noisecloud.tables.headers import Aliases, match_header

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 50
# A bracketed unit belongs to the word before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')
_COMMENT = re.compile(r"```|#(?![A-Z/0]+[!?]|N/A$)")
_NOT_ONLY_WORDS = re.compile(r'["#(\[]')


class Text(NamedTuple):
    """A table that has been decoded already, and the name of its file."""

    name: str
    content: str


@dataclass
class CellGrid:
    """A table before any cell is understood.

    places: each row's number in the file, or its label in a DataFrame, to follow `place_word`.
    broken: by place, the cells of each row that does not fit the header, and the message for it.
    """

    name: str
    header: list[str]
    columns: list[list[str]]
    places: list[Any]
    place_word: str = "line"
    broken: dict[Any, tuple[list[str], str]] = field(default_factory=dict)

    def where(self, row: int) -> str:
        """Name the file and the line of a row, to start a message."""
        return f"{self.name}, {self.place_word} {self.places[row]}"

    def take(self, rows: Sequence[int]) -> "CellGrid":
        """Return a table of some of the rows."""
        places, *columns = ([cells[row] for row in rows] for cells in (self.places, *self.columns))
        return replace(self, header=list(self.header), columns=columns, places=places)


class HeaderLine(NamedTuple):
    """A line that may be the header. A higher `rank` is a likelier one."""

    rank: tuple[int, ...]
    separator: str
    number: int
    titles: list[str]


def _clean(cell: str) -> str:
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return cell.strip(" \t\n\x00\u200b")


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each record's first line, and its cells as they stand."""
    if separator not in " |":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        number = 1
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
        return
    for number, line in enumerate(text.split("\n"), 1):
        if separator == "|":  # Quotes mean nothing in FDSN text.
            yield number, line.split("|")
        elif _NOT_ONLY_WORDS.search(line):
            words = _WORD.findall(line.partition(" #")[0] if line[:1] != "#" else line)
            yield number, [quoted or bare for quoted, bare in words]
        else:
            yield number, line.split()


def find_header(text: str, wanted: Aliases, required: Collection[str]) -> HeaderLine:
    """Find the separator and the line that give the most of the wanted columns."""
    lines = text.split("\n", _HEADER_LINES)
    told = re.fullmatch(r'"?sep=([^"])"?[,;]*', lines[0].rstrip(" "), re.IGNORECASE)
    best = HeaderLine((-1,), ",", 0, [])
    for separator, (number, line) in itertools.product(
        [told[1]] if told else _SEPARATORS, enumerate(lines[:_HEADER_LINES], 1)
    ):
        cells = next(_records(line[:20000].lstrip("#% "), separator), (0, []))[1]
        titles = list(map(_clean, cells))
        found = match_header(titles, wanted)
        # A sentence above the table may use the columns' names too, but among other words.
        needed = sum(name in found for name in required)
        rank = (needed, len(found), separator != " ", -len(titles) if found else 0)
        if any(titles) and rank > best.rank:
            best = HeaderLine(rank, separator, number, titles)
    return best


def parse(source: Text, header: HeaderLine) -> CellGrid:
    """Split the lines below the header into cells."""
    (name, text), (_, separator, first, titles) = source, header
    grid, width = CellGrid(name, titles, [], []), len(titles)
    # One list of all cells: a million lists of rows would keep the garbage collector busy.
    flat: list[str] = []
    try:
        for number, cells in _records("".join(text.split("\n", first)[first:]), separator):
            joined = "".join(cells)
            plain = joined.isascii() and joined.isprintable()
            if not plain or " " in joined:
                cells = list(map(str.strip if plain else _clean, cells))
                joined = "".join(cells)
            rule = not joined.strip("-:=")
            if rule or cells == titles or (joined[0] in "#`" and _COMMENT.match(cells[0])):
                continue
            if len(cells) != width or not plain:
                if misfit := _misfit(cells, width, separator, f"{name}, line {first + number}"):
                    grid.broken[first + number] = cells, misfit
                    continue
                cells = (cells + [""] * width)[:width]
            grid.places.append(first + number)
            flat += cells
    except csv.Error as error:
        raise InputError(f"{name}: {error}. Look for a quote that is never closed.") from None
    grid.columns = [flat[column::width] for column in range(width)]
    return grid


def _misfit(cells: list[str], width: int, separator: str, where: str) -> str:
    """Return a message if a row's values would land in the wrong columns."""
    if any("\n" in cell and cell.count(separator) >= width - 1 > 0 for cell in cells):
        raise InputError(f"{where}: a quote runs on into the next rows. Close or remove it.")
    if not any(cells[width:]) and (separator != " " or len(cells) == width):
        return ""
    fix = {
        ",": "Use decimal points, and put quotes around text that holds a comma.",
        " ": "Fill every column, or separate the columns with commas.",
    }.get(separator, "Name every column in the header.")
    return f"{where} has {len(cells)} values, but the header {width}. {fix}"


def from_frame(source: Any, what: str, wanted: Aliases, time_name: str) -> CellGrid:
    """Write a DataFrame's values as text. An unnamed index of times becomes `time_name`."""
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
    if len(names) == 1 and not match_header([str(names[0])], wanted):
        names = [unnamed]
    levels = [(name, index.get_level_values(n)) for n, name in enumerate(names)]
    taken = {key(str(name)) for name in frame.columns}
    columns = [*frame.items(), *(level for level in levels if key(str(level[0])) not in taken)]

    def cell(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        return _clean(str(value).removesuffix(".0") if isinstance(value, float) else str(value))

    cells = [list(map(cell, values)) for _, values in columns]
    header = [_clean(str(name)) for name, _ in columns]
    return CellGrid(f"The {what}", header, cells, list(index), "row")
