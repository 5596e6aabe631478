"""The columns of a user's table, such as the weather, brought to the steps of dv/v."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.plan import Times
from noisecloud.core.times import DAY, iso
from noisecloud.dvv.measured import TIME_COLUMN, Array
from noisecloud.explanations.settings import ResponseKind, is_rain, usual_response
from noisecloud.explanations.timing import StepGrid
from noisecloud.tables.headers import without_unit
from noisecloud.tables.reading import TableColumns, read_cells, read_table

_WHAT = "environment"
#: A gap is bridged if it is no longer than so many rows, or than so many ns.
_BRIDGED_ROWS, _BRIDGED = 3, 7 * DAY


class Driver(NamedTuple):
    """A column at each step of a grid.

    amount: it is a total over each step, as rain is, and not a level, as temperature is.
    values: less their mean over the fit's period; guessed where they are not known.
    guessed: the share of each value that was not measured.
    absent: the steps beyond the column's ends, or in a gap that is too long to bridge.
    """

    name: str
    response: ResponseKind
    unit: str
    amount: bool
    values: Array
    guessed: Array
    absent: NDArray[np.bool_]


def read_drivers(
    source: Any, terms: Mapping[str, ResponseKind] | None, grid: StepGrid
) -> tuple[list[Driver], list[Omission]]:
    """Read the columns of `terms`, or else those with a usual response. Also give advice."""
    source = source.to_dataframe() if hasattr(source, "to_dataframe") else source
    said: list[Omission] = []
    if terms is None:
        terms, said = _usual_terms(source)
    columns = dict.fromkeys(terms, ())
    table = read_table(
        source,
        what=_WHAT,
        numbers=columns,
        dates=TIME_COLUMN,
        required=["time", *columns],
        measured=columns,
    )
    if np.isnat(table["time"]).any():
        row = int(np.isnat(table["time"]).argmax())
        raise InputError(f"{table.where(row)} has no time. Give one, or delete the row.")
    drivers = []
    for name, response in terms.items():
        drivers.append(_driver(table, name, response, grid, said))
        said += _gaps(table, drivers[-1], grid)
    return drivers, said


def _usual_terms(source: Any) -> tuple[dict[str, ResponseKind], list[Omission]]:
    cells = read_cells(source, what=_WHAT, dates=TIME_COLUMN, required=["time"])
    titles = [one for n, one in enumerate(cells.grid.header) if n != cells.index["time"]]
    titles = [title for title in titles if title not in ("", "row", "index")]
    usual = {name: usual_response(name) for name in map(without_unit, titles)}
    others = listed((title for title in titles if usual[without_unit(title)] == "linear"), most=12)
    terms: dict[str, ResponseKind]
    terms = {name: response for name, response in usual.items() if response != "linear"}
    if not terms:
        raise InputError(
            f"{cells.grid.name} has no column named for temperature or rain, only "
            f'{others or "its times"}. Choose columns in `terms`, as in {{lake = "linear"}}.'
        )
    seen, remedy = f"there is no usual response to {others}", "to use one, give `terms`"
    return terms, [advice(_WHAT, seen=seen, done="no such column is used", remedy=remedy)] * bool(
        others
    )


def _rows(table: TableColumns, name: str) -> tuple[Times, Times, Array]:
    """Return the start and the length (ns) of each row, in order, and the column's values."""
    start, first, each = np.unique(table["time"].astype(np.int64), True, True)
    values = table[name][first]
    differs = ~np.isclose(values[each], table[name], rtol=0, atol=0, equal_nan=True)
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"{table.where(row)}: {iso(start[each[row]])} comes twice, with two values of {name}. "
            "Give one site, with its times in UTC."
        )
    if np.isfinite(values).sum() < 2:
        raise InputError(f"{table.name} has fewer than two values of {name}. Leave that term out.")
    # A row lasts until the next, unless rows are missing there. Months differ by a tenth.
    gaps = np.diff(start)
    usual = ndimage.percentile_filter(gaps / 1e6, 30, size=15, mode="mirror").astype(int) * 10**6
    length = np.where(gaps <= 1.15 * usual, gaps, np.maximum(usual, 1))
    return start, np.append(length, length[-1]), values


def _driver(
    table: TableColumns, name: str, response: ResponseKind, grid: StepGrid, said: list[Omission]
) -> Driver:
    start, length, values = _rows(table, name)
    amount = response == "reservoir" or is_rain(name)
    if is_rain(name):
        start, length, values = _rainfall(name, start, length, values, grid, said)
    known = np.isfinite(values)
    start, length, values = start[known], length[known], values[known]
    # In steps of the grid from here on.
    begin, end = grid.place(start), grid.place(start + length)
    edges = np.arange(grid.size + 1.0)

    def per_step(totals: Array) -> Array:
        sums = np.append(0, np.cumsum(totals))
        corners = np.column_stack([begin, end]).ravel(), np.repeat(sums, 2)[1:-1]
        return np.diff(np.interp(edges, *corners))

    measured = np.clip(per_step(end - begin).round(6), 0, 1)
    longest = np.maximum(_BRIDGED_ROWS * length[:-1], _BRIDGED) / grid.step
    bridged = np.append(np.where(begin[1:] - end[:-1] <= longest, begin[1:], end[:-1]), end[-1])
    row = np.searchsorted(begin, edges[1:] - 1e-6) - 1
    absent = (row < 0) | (edges[:-1] + 1e-6 > bridged[row])
    fitted = grid.in_fit & (measured > 0)
    if not fitted.any():
        raise InputError(
            f"{table.name} has {name} from {iso(start[0])} to {iso(start[-1])}, but none in the "
            f"time to fit, {' to '.join(map(iso, grid.fit))}. Give a table that covers that time."
        )
    if amount:
        totals = per_step(values)
        found = totals - measured * totals[fitted].sum() / measured[fitted].sum()
    else:
        # Rows within a step are averaged; others hold at their middle.
        middle = np.where(end - begin < 0.99, np.floor(begin + 1e-6) + 0.5, (begin + end) / 2)
        middles, each = np.unique(middle, return_inverse=True)
        found = np.interp(edges[:-1] + 0.5, middles, np.bincount(each, values) / np.bincount(each))
        found -= found[fitted].mean()
    # What rounding leaves of a constant column must not be fitted.
    found[abs(found) < 1e-10 * np.median(abs(values) / (end - begin if amount else 1))] = 0
    guessed = np.asarray(1 - measured if amount else absent, float)
    return Driver(name, response, table.units.get(name, ""), amount, found, guessed, absent)


def _rainfall(
    name: str, start: Times, length: Times, values: Array, grid: StepGrid, said: list[Omission]
) -> tuple[Times, Times, Array]:
    """Give each row its own rain, where a gauge counts up or a table lists only the wet rows."""
    seen = values[(start <= grid.fit[1]) & np.isfinite(values)]
    if seen.size < 20 or seen.min() < 0:
        return start, length, values
    rises, falls = np.sum(np.diff(seen) > 0), np.sum(np.diff(seen) < 0)
    gaps = np.diff(start[start <= grid.fit[1]])
    remedy = "if that is wrong, give the rain of every row, with 0 where it was dry"
    if rises > 10 + 5 * falls:
        done = "its increase from row to row is used"
        said.append(advice(name, seen="it is a running total", done=done, remedy=remedy))
        rise = np.diff(values, prepend=np.nan)
        # A gauge that was emptied starts from zero; a small fall is evaporation.
        rise = np.where(values < -rise, values, np.maximum(rise, 0))
        return start, length, np.where(np.diff(start, prepend=0) > 1.15 * length, np.nan, rise)
    if seen.min() > 0 and not (gaps % gaps.min()).any() and np.mean(gaps > gaps.min()) > 0.3:
        done = "the rows that are missing count as dry"
        said.append(advice(name, seen="only wet rows are listed", done=done, remedy=remedy))
        wet = np.minimum(np.append(np.diff(start), gaps.min()), gaps.min())
        dry = np.append(np.diff(start), wet[-1]) - wet
        both = [np.c_[one].ravel() for one in ((start, start + wet), (wet, dry), (values, 0 * wet))]
        return both[0][both[1] > 0], both[1][both[1] > 0], both[2][both[1] > 0]
    return start, length, values


def _gaps(table: TableColumns, driver: Driver, grid: StepGrid) -> Iterator[Omission]:
    """Say what is missing from a column."""
    remedy = "if it matters, fill it in from a nearby station"
    if codes := table.codes.get(driver.name):
        seen = f"{listed(dict.fromkeys(codes.values()), most=3)} stands for a missing value"
        done = f"its {len(codes)} rows count as gaps"
        yield advice(driver.name, seen=seen, done=done, remedy=remedy)
    if (steps := grid.time[driver.absent[grid.cells]]).size:
        seen = f"it has no value at {steps.size} steps, from {iso(steps[0])} to {iso(steps[-1])}"
        done = "they are not fitted, and have no residual where the model needs that value"
        yield advice(driver.name, seen=seen, done=done, remedy=remedy)
