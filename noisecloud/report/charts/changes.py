"""Figures of velocity changes and clocks over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError
from noisecloud.report.chart import GREY, INK, TIME, Axis, Chart, Image, Line, centred, edges
from noisecloud.report.inputs import read_truth
from noisecloud.report.reduce import (
    MOST_CELLS,
    MOST_POINTS,
    along_time,
    in_time_cells,
    naming,
    pick,
    quantiles,
    series,
    variable,
)

PERCENT = "dv/v (%)"
#: More stations than this are rows of an image, not lines.
MOST_LINES = 8


def dvv(
    result: xr.Dataset,
    *,
    pair: Any = None,
    component: str | None = None,
    station: str | None = None,
    group: str | None = None,
    truth: Any = None,
    label: str | None = None,
) -> Chart:
    """Draw dv/v over time in a band of one standard deviation, from `measure_dvv`.

    It is the network's mean, or that of one `station`, `group` or `pair`, or a pair's `component`.
    Flagged values are drawn as rings.
    truth: a known dv/v: a file or DataFrame with `time` and `dvv`, a Series or a DataArray.
    label: the curve's name in the legend, for several results on one `ax`.
    """
    variable(result, "network_dvv", "measure_dvv")
    given = {"pair": pair, "station": station, "group": group}
    kinds = [key for key, value in given.items() if value is not None]
    if component is not None or "pair" not in result.dims:
        kinds = kinds or ["pair"]
    if len(kinds) > 1 or (component is not None and kinds != ["pair"]):
        raise InputError("Choose one of `pair` (with its `component`), `station` and `group`.")
    kind = kinds[0] if kinds else "network"
    variable(result, f"{kind}_dvv", "measure_dvv, with `groups` for a group,")
    chosen = pick(result, **{key: given[key] for key in kinds})
    label = label or ("" if truth is None else "measured")
    if kind == "pair" and (component is not None or result["component"].size == 1):
        chosen = pick(chosen, component=component)
        lines = trace_lines(chosen, label)
    else:
        lines = mean_lines(chosen, kind, label)
    title = naming(chosen, *kinds, "component") if kinds else ""
    return Chart(TIME, Axis(PERCENT), lines + true_lines(truth), title=title)


def mean_lines(result: xr.Dataset, kind: str, label: str, **style: Any) -> list[Line]:
    """Return the good and the flagged values of `network_dvv`, `station_dvv` or their like."""
    names = {f"{kind}_{name}": name for name in ("dvv", "dvv_error", "flag")}
    mean = xr.Dataset({new: result[old] for old, new in names.items() if old in result})
    # The means of the first release have no flag.
    return trace_lines(mean if "flag" in mean else mean.assign(flag=0), label, **style)


def trace_lines(trace: xr.Dataset, label: str, **style: Any) -> list[Line]:
    """Return the good and the flagged values of one pair and component."""
    trace = trace[["dvv", "dvv_error", "flag"]].compute()
    value, good = 100 * trace["dvv"], trace["flag"] == 0
    lines = [series(value.where(good), 100 * trace["dvv_error"].where(good), label=label, **style)]
    if (value.notnull() & ~good).any():
        name = f"{label}, flagged" if label else "flagged"
        lines.append(series(value.where(~good), label=name, style="rings", **style))
    return lines


def true_lines(truth: Any) -> list[Line]:
    """Return the line of a known dv/v, or none."""
    if truth is None:
        return []
    time, values = read_truth(truth)
    return [Line(time, 100 * values, "truth", INK, "dashed")]


def quality(result: xr.Dataset, *, most: int = MOST_POINTS) -> Chart:
    """Draw how far to trust a result of `measure_dvv`, over time.

    One curve is the median coherence of all pairs and components, in a band from the 10th to the
    90th percentile. The other is the share of them that has a value and no flag.
    """
    variable(result, "coherence", "measure_dvv")
    coherence = along_time(result["coherence"]).compute()
    flag = along_time(result["flag"]).values.reshape(len(coherence), -1)
    time = {"time": coherence["time"].values}
    low, middle, high = (
        series(xr.DataArray(each, time), most=most).y
        for each in quantiles(coherence.values.reshape(flag.shape).T, [0.1, 0.5, 0.9])
    )
    share = xr.DataArray((flag == 0).mean(axis=1), time)
    good = series(share, most=most, label="share in use", colour=GREY)
    lines = [good, Line(good.x, middle, "coherence", 2, low=low, high=high)]
    return Chart(TIME, Axis("coherence, share", (-0.05, 1.05)), lines)


def station_dvv(result: xr.Dataset) -> Chart:
    """Draw the mean dv/v of each station's pairs over time, a row for each station."""
    return station_rows(100 * variable(result, "station_dvv", "measure_dvv"), PERCENT)


def station_rows(
    array: xr.DataArray, label: str, most: int = MOST_CELLS, step: int = 0, **style: Any
) -> Chart:
    """Return an image of `array` (station, time); `most` and `step` are as for `in_time_cells`."""
    array = array if "station" in array.dims else array.expand_dims("station")
    time, values = in_time_cells(array, most, step)
    names = [str(name) for name in array["station"].values]
    style = {"limits": centred(values, 0.995)} | style
    image = Image(time, edges(range(len(names))), values.T, label, **style)
    return Chart(TIME, Axis("", names=names, reverse=True), image=image)


def frequency_dvv(result: xr.Dataset) -> Chart:
    """Draw the network's dv/v against time and frequency, from the method "wavelet"."""
    source = 'measure_dvv with method = "wavelet"'
    return over_frequency(100 * variable(result, "network_frequency_dvv", source), PERCENT)


def over_frequency(array: xr.DataArray, label: str, most: int = MOST_CELLS) -> Chart:
    """Return an image of `array` (time, frequency)."""
    time, values = in_time_cells(array, most)
    frequency = edges(array["frequency"].values, log=True)
    image = Image(time, frequency, values.T, label, centred(values, 0.995))
    return Chart(TIME, Axis("frequency (Hz)", log=True), image=image)


def clocks(
    result: xr.Dataset, *, stations: Sequence[str] | str | None = None, most: int = MOST_CELLS
) -> Chart:
    """Draw the clock errors of `solve_clocks`, each in a band of one standard deviation.

    stations: those to draw; by default all. More than eight become the rows of an image.
    """
    variable(result, "clock_error", "solve_clocks")
    result = result[["clock_error", "clock_error_std"]].compute()
    result = result if "station" in result.coords else result.assign_coords(station="")
    if stations is None:
        stations = np.ravel(result["station"].values).tolist()
    stations = [stations] if isinstance(stations, str) else stations
    each = [pick(result, station=name) for name in stations]
    label = "clock ahead by (s)"
    if len(each) > MOST_LINES:
        chosen = result["clock_error"].sel(station=list(stations))
        return station_rows(chosen, label, most, limits=centred(chosen.values))
    lines = [
        series(one["clock_error"], one["clock_error_std"], most=most, label=name, colour=n)
        for n, (name, one) in enumerate(zip(stations, each, strict=True))
    ]
    return Chart(TIME, Axis(label), lines)
