"""Figures of the correlations themselves."""

import datetime as dt
import json
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.times import SECOND, end_ns, start_ns, to_moment
from noisecloud.cube.shape import checked
from noisecloud.report.chart import INK, TIME, Array, Axis, Chart, Image, Line, centred, edges
from noisecloud.report.reduce import (
    MOST_CELLS,
    along_time,
    at_time,
    in_time_cells,
    length_unit,
    means,
    naming,
    nanoseconds,
    pick,
    to_peak,
)

#: A section of more traces than this is an image.
MOST_WIGGLES = 40
_AMPLITUDE = "amplitude / peak"


def correlations(
    cube: xr.Dataset,
    *,
    pair: Any = None,
    component: str | None = None,
    dvv: xr.Dataset | None = None,
) -> Chart:
    """Draw one pair's correlations over time, each scaled to its peak; by default the first pair.

    dvv: a result of `measure_dvv`, whose coda window is marked.
    """
    trace = pick(checked(cube, "plot.correlations"), pair=pair, component=component)
    return over_time(trace, [] if dvv is None else [dvv], MOST_CELLS)


def over_time(trace: xr.Dataset, results: list[xr.Dataset], most: int) -> Chart:
    """Return the image of one pair and component, in at most `most` rows."""
    ccf = along_time(trace["ccf"]).compute()
    time, values = in_time_cells(ccf.copy(data=to_peak(ccf.values)), most)
    # Direct waves saturate, so that the coda shows.
    limits = centred(values, 0.97)
    image = Image(edges(ccf["lag"].values), time, values, _AMPLITUDE, limits, exact=False)
    title, windows = naming(trace, "pair", "component"), coda_windows(trace, results)
    return Chart(_lag_axis(ccf), TIME, image=image, title=title, windows=windows)


def reference(
    cube: xr.Dataset,
    *,
    pair: Any = None,
    component: str | None = None,
    dvv: xr.Dataset | None = None,
    time: Any = None,
) -> Chart:
    """Draw one pair's reference, and over it the step at `time`, by default the last with data.

    dvv: a result of `measure_dvv`, which gives the coda window and the reference's period. The
        reference is the linear stack of that period, or of all steps if it has no fixed one.
    """
    trace = pick(checked(cube, "plot.reference"), pair=pair, component=component)
    results = [] if dvv is None else [dvv]
    steps = reference_steps(trace, results)
    mean = stacked(trace if steps is None else trace.isel(time=steps))
    return against_reference(trace, mean.values, steps is not None, results, time)


def against_reference(
    trace: xr.Dataset, mean: Array, fixed: bool, results: list[xr.Dataset], time: Any = None
) -> Chart:
    """Return the lines of a stack `mean`, which is the reference if `fixed`, and of one step."""
    step, lag = at_time(trace["ccf"], time), trace["lag"].values
    peak = np.fmax.reduce(np.abs(mean)) or np.nan
    lines = [
        Line(lag, step.values / peak, naming(step, "time"), 1, "thin"),
        Line(lag, mean / peak, "reference" if fixed else "stack of all steps", INK, "thin"),
    ]
    title, windows = naming(trace, "pair", "component"), coda_windows(trace, results)
    return Chart(_lag_axis(trace), Axis(_AMPLITUDE), lines, title=title, windows=windows)


def reference_steps(cube: xr.Dataset, results: list[xr.Dataset]) -> Array | None:
    """Mark the steps in the first result's reference; None if it is not one of fixed steps."""
    attrs, times = results[0].attrs if results else {}, nanoseconds(cube)
    period = attrs.get("reference", "none")
    if isinstance(period, str) and period.startswith("["):
        period = json.loads(period)[0]
    if not isinstance(period, str):
        first, last = map(to_moment, period)
        steps = (times >= start_ns(first)) & (times < end_ns(last) + isinstance(last, dt.datetime))
    elif period == "latest":
        steps = times > nanoseconds(results[0])[-1] - round(attrs["reference_length"] * SECOND)
    else:
        steps = np.full(times.size, period == "mean")
    return steps if steps.any() else None


def stacked(cube: xr.Dataset) -> xr.DataArray:
    """Return the mean over time, each step weighted by its windows."""
    weight = cube["windows"].where(cube["ccf"].notnull().all("lag"), 0).astype(np.float32)
    total = weight.sum("time")
    return ((cube["ccf"] * weight).sum("time") / total.where(total > 0)).compute()


def coda_windows(trace: xr.Dataset, results: list[xr.Dataset]) -> list[tuple[float, float]]:
    """Return the spans of lag in which `results` measured this pair."""
    found = []
    for result in results:
        pairs = np.ravel(result["pair"].values) == trace["pair"].values
        sides = result.attrs.get("sides", "both")
        limits = (np.ravel(result[name].values)[pairs].tolist() for name in ("lag_min", "lag_max"))
        for first, last in zip(*limits, strict=True):
            if sides != "negative":
                found.append((first, last))
            if sides != "positive":
                found.append((-last, -first))
    return [span for span in dict.fromkeys(found) if span[0] < span[1]]


def section(dataset: xr.Dataset, *, component: str | None = None) -> Chart:
    """Draw each pair's stack at its distance, scaled to its peak.

    dataset: a cube, or a result of `monitor_ballistic` for its binned reference section.
    Up to 40 traces are curves, and more an image. Pairs without a distance are drawn in order if
    no pair has one, and are otherwise left out.
    """
    if "section" in getattr(dataset, "data_vars", ()):
        traces = dataset["section"].compute()
        return of_traces(traces.assign_coords(distance=traces["offset"]))
    return of_traces(stacked(pick(checked(dataset, "plot.section"), component=component)))


def of_traces(traces: xr.DataArray) -> Chart:
    """Return the section of `traces` (any, lag), which have a coordinate `distance`."""
    values, lag = to_peak(traces.transpose(..., "lag").values), traces["lag"].values
    distance = traces["distance"].values
    if np.isnan(distance).all():
        place, y = np.arange(distance.size), Axis("", names=traces["pair"].values.tolist())
    else:
        metres, unit = length_unit(distance)
        place, y = distance / metres, Axis(f"distance ({unit})")
    rows = np.flatnonzero(np.isfinite(place) & np.isfinite(values).any(axis=1))
    rows = rows[np.argsort(place[rows], kind="stable")]
    place, values, title = place[rows], values[rows], naming(traces, "component")
    span = (np.ptp(place) if rows.size else 0) or 1
    if rows.size <= MOST_WIGGLES:
        height = span / np.clip(rows.size, 6, 25)
        names = traces["pair"].values[rows] if "pair" in traces.dims else [""] * rows.size
        lines = [
            Line(lag, at + height * trace, colour=INK, style="thin", names=[str(name)])
            for at, trace, name in zip(place, values, names, strict=True)
        ]
        return Chart(_lag_axis(traces), y, lines, title=title)
    count = min(np.unique(place).size, 400)
    bins = np.rint((place - place[0]) / span * (count - 1)).astype(int)
    held = np.unique(bins)
    values = to_peak(means(values, bins, count)[held])
    # Rows reach halfway to their neighbours, since distances are seldom even.
    bounds = np.maximum(edges(means(place, bins, count)[held]), 0 if y.label else -1)
    image = Image(edges(lag), bounds, values, _AMPLITUDE, (-1, 1), exact=False)
    return Chart(_lag_axis(traces), y, image=image, title=title)


def _lag_axis(data: Any) -> Axis:
    return Axis("lag (s)", (float(data["lag"][0]), float(data["lag"][-1])))
