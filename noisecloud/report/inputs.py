"""What the user adds to the figures: events, and a known answer."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from noisecloud.core.errors import InputError, suggest
from noisecloud.core.times import end_ns, start_ns, to_moment
from noisecloud.tables.reading import TableColumns, read_table

MOST_EVENTS, MOST_NODES = 2000, 4_000_000
_TIME = {"time": ("date", "datetime", "start", "origin time", "day")}
_LABEL = {"label": ("name", "event", "title", "description", "comment")}
_DVV = {"dvv": ("dv/v",)}


class MarkedEvent(NamedTuple):
    """`time` and `end` are nanoseconds since 1970; they are equal for an instant."""

    time: int
    end: int
    label: str


def read_events(source: Any) -> tuple[MarkedEvent, ...]:
    """Read a file or a DataFrame, or a list of {time, label, end}."""
    if isinstance(source, list | tuple):
        events = [_event(one, f"event {n}") for n, one in enumerate(source, 1)]
    else:
        dates = _TIME | {"end": ("end time", "end date", "until")}
        table = read_table(source, what="events", dates=dates, texts=_LABEL, required=["time"])
        times = _times(table)
        events = []
        for row, time in enumerate(times):
            end = table.get("end", times)[row]
            label = table["label"][row] if "label" in table else ""
            # A spreadsheet's end date means that whole day, as in the settings.
            end = end.astype("M8[D]") if end == end.astype("M8[D]") else end
            ends = {"end": end} if "end" in table and not np.isnat(end) else {}
            events.append(_event({"time": time, "label": label} | ends, table.where(row)))
    if len(events) > MOST_EVENTS:
        raise InputError(
            f"{len(events):,} events are more than the {MOST_EVENTS:,} that a figure can mark. "
            "Keep the important ones"
        )
    return tuple(events)


def _event(given: Any, where: str) -> MarkedEvent:
    if isinstance(given, MarkedEvent):
        return given
    if not isinstance(given, Mapping) or "time" not in given:
        raise InputError(f'{where} must be like {{time = 2010-10-14, label = "Eruption"}}')
    for key in given.keys() - set(MarkedEvent._fields):
        raise InputError(
            f"{where} has the unknown key {key!r}. {suggest(key, MarkedEvent._fields)}"
        )
    try:
        time = start_ns(to_moment(given["time"]))
        end = end_ns(to_moment(given["end"])) if "end" in given else time
    except ValueError as error:
        raise InputError(f"{where}: its time and end {error}") from None
    if end < time:
        raise InputError(f"{where} ends before it begins. Swap its time and end")
    return MarkedEvent(time, end, str(given.get("label", "")))


def _times(table: TableColumns) -> np.ndarray:
    for row in np.flatnonzero(np.isnat(table["time"])).tolist():
        raise InputError(f"{table.where(row)} has no time. Give one, or delete the row")
    return table["time"]


def read_truth(source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising times and the dv/v of a file, DataFrame, Series or DataArray."""
    source = source.to_series() if hasattr(source, "to_series") else source
    source = source.to_frame("dvv") if hasattr(source, "to_frame") else source
    table = read_table(source, what="truth", dates=_TIME, numbers=_DVV, required=["time", "dvv"])
    order = np.argsort(_times(table))
    return table["time"][order], table["dvv"][order]


def read_true_map(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rising nodes x and y (m) and dvv (y, x), of a table or an .npz file."""
    if path.suffix.lower() == ".npz":
        x, y, values = _arrays(path)
    else:
        numbers, units = {"x": (), "y": ()} | _DVV, {"x": "m", "y": "m"}
        table = read_table(path, what="true map", numbers=numbers, required=numbers, units=units)
        x, y, values = table["x"], table["y"], table["dvv"]
    (east, column), (north, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    nodes = np.unique(row * east.size + column).size
    if not np.isfinite(x + y).all() or not east.size * north.size / 4 <= nodes == values.size > 0:
        raise InputError(f"{path} must give each node of a grid once, with its x, y and dvv")
    grid = np.full((north.size, east.size), np.nan)
    grid[row, column] = values
    return east, north, grid


def _arrays(path: os.PathLike[str]) -> list[np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 8 * MOST_NODES:
                raise ValueError(f"it holds more than {MOST_NODES:,} numbers")
        with np.load(path, allow_pickle=False) as arrays:
            x, y, values = (arrays[name].astype(float) for name in ("x", "y", "dvv"))
        if x.shape != values.shape:
            if values.shape != (y.size, x.size):
                raise ValueError(f"dvv has the shape {values.shape}")
            x, y = np.meshgrid(x, y)
        return [x.ravel(), y.reshape(x.size), values.ravel()]
    except (OSError, KeyError, ValueError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: {error}. Save it with numpy.savez of x, y and dvv(y, x)"
        ) from None
