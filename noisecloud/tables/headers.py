"""Which column of a table is which, and in what unit."""

import re
from collections.abc import Iterator, Mapping, Sequence

from noisecloud.tables.cells import UNITS, key

#: Each column's name, and the other headers that mean the same, the best first.
Aliases = Mapping[str, Sequence[str]]


def _readings(header: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to read a header as a name and a unit."""
    bracket = re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", header)
    if bracket:
        yield key(bracket[1]), bracket[2].strip()
    for gap in re.finditer(r"[_ /,]+(?:in[_ ])?|(?=[°%])", header[:80]):
        unit = header[gap.end() :]
        if key(unit) in UNITS or key(unit) == "utc":
            yield key(header[: gap.start()]), unit
    if degrees := re.fullmatch(r"(?i)(lat|long?)[_ ]?(d|deg)", header):
        yield key(degrees[1]), "deg"
    yield key(header), ""


def without_unit(header: str) -> str:
    """Return a header as the name under which its column is read in SI units."""
    name = next(_readings(header))[0]
    return next(header[:n] for n in range(len(header) + 1) if key(header[:n]) == name)


def match_header(header: Sequence[str], wanted: Aliases) -> dict[str, list[tuple[int, str]]]:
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
