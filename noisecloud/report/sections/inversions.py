"""The sections on maps, layers, noise sources and depth."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import xarray as xr

from noisecloud.core.flag_counts import reasons_of
from noisecloud.report.chart import TIME, Axis, Chart
from noisecloud.report.charts import ballistic, changes, layers, places, traces
from noisecloud.report.charts.hatching import doubtful, in_words
from noisecloud.report.inputs import read_true_map
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import nanoseconds, series, spread, when
from noisecloud.report.sections.changes import POINT

_MOST_NODES, _MOST_FRAMES, _MOST_LAGS = 101, 120, 800
#: Bytes that a chart takes beside its values.
_OVERHEAD = 600


def _coarse(grid: xr.Dataset) -> xr.Dataset:
    """Average neighbouring nodes of a grid that is finer than the page."""
    joined = math.ceil(max(grid.sizes["x"], grid.sizes["y"]) / _MOST_NODES)
    grid = grid.reset_coords(drop=True)
    windows = {dim: min(joined, grid.sizes[dim]) for dim in "xy"}
    return grid.coarsen(windows, boundary="trim").mean() if joined > 1 else grid


def _frames(result: xr.Dataset, names: list[str], room: float) -> tuple[xr.Dataset, Control, str]:
    """Return the steps that fit in `room`, their slider, and a note on the rest."""
    nodes = math.prod(min(result.sizes[dim], _MOST_NODES) for dim in "xy")
    most = min(_MOST_FRAMES, int(room / len(names) / (2 * nodes + _OVERHEAD)))
    steps = spread(result.sizes["time"], most)
    frames = _coarse(result[names].isel(time=steps)).compute()
    held = np.flatnonzero(frames[names[0]].notnull().any(["x", "y"]))
    labels = [when(ns) for ns in nanoseconds(frames)]
    slider = Control("Time", labels, slider=True, start=int(held[-1]) if held.size else 0)
    return frames, slider, shown_of(steps.size, result.sizes["time"], "steps")


def _fit(result: xr.Dataset, room: float) -> Panel:
    share = result["misfit_reduction"]
    charts = [places.misfit(result, most=int(room / 10 / POINT))]
    note = "The share of the data that the model explains."
    if share.size == 1 and share.count():
        charts, note = [], f"The model explains {100 * float(share[0]):.1f} % of the data."
    if result.sizes.get("trial_std"):
        charts.append(places.l_curve(result))
        note += " The ring on the L-curve marks the damping in use."
    return Panel("Fit", note, [charts] if charts else (), columns=len(charts))


def maps(result: xr.Dataset, true_map: Path | None, room: float) -> list[Panel]:
    """Return the maps of dv/v, its error and the resolution, on one scale for all times."""
    titles = {"dvv": "measured", "dvv_error": "error", "resolution": "resolution"}
    frames, slider, note = _frames(result, list(titles), 0.8 * room)
    tops = {name: places.top_of(frames[name]) for name in titles}
    known = []
    if true_map:
        x, y, values = read_true_map(true_map)
        truth = _coarse(xr.Dataset({"dvv": (("y", "x"), values)}, {"x": x, "y": y}))["dvv"]
        tops["dvv"] = max(tops["dvv"], places.top_of(truth))
        known = [dataclasses.replace(places.of_grid(truth, result, tops["dvv"]), title="truth")]
        note = sentences("The true map does not move with the slider.", note)
    views = []
    if "flag" in result:
        flags = result["flag"][spread(result.sizes["time"], frames.sizes["time"])].compute()
    for step in range(frames.sizes["time"]):
        charts = [
            dataclasses.replace(places.of_grid(frames[name][step], result, tops[name]), title=title)
            for name, title in titles.items()
        ]
        if "flag" in result:
            charts[0] = places.with_flag(charts[0], flags[step])
        views.append([charts[0], *known, *charts[1:]])
    about = "Red is slower. Hatched nodes are flagged, and are not to be believed."
    columns = 2 if known else 3
    return [Panel("", sentences(about, note), views, [slider], columns), _fit(result, room)]


def velocity_maps(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the maps of phase velocity, its error and the resolution, for each frequency."""
    held = np.flatnonzero(result["paths"].values)
    if not held.size:
        return [Panel("", "Every phase velocity is missing or flagged, so there is no map.")]
    titles = {"velocity": "measured", "velocity_error": "error", "resolution": "resolution"}
    nodes = math.prod(min(result.sizes[dim], _MOST_NODES) for dim in "xy")
    most = min(_MOST_FRAMES, int(room / len(titles) / (2 * nodes + _OVERHEAD)))
    shown = result.isel(frequency=held[spread(held.size, most)]).compute()
    frames, views, labels = _coarse(shown[list(titles)]), [], []
    for at, hertz in enumerate(shown["frequency"].values):
        charts = [
            dataclasses.replace(places.of_grid(frames[name][at], shown, None), title=title)
            for name, title in titles.items()
        ]
        views.append([places.with_flag(charts[0], shown["flag"][at]), *charts[1:]])
        paths, outliers = (int(shown[name][at]) for name in ("paths", "outliers"))
        labels.append(f"{hertz:.3g} Hz, {paths:,} paths, {outliers:,} rejected")
    slider = Control("Frequency", labels, slider=True, start=int(shown["paths"].values.argmax()))
    about = "Red is slower. Hatched nodes are flagged, and are not to be believed."
    note = sentences(about, shown_of(len(views), held.size, "frequencies"))
    return [Panel("", note, views, [slider], 3)]


def layered_model(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the shear velocity with depth, and the curves that it comes from."""
    result = result.compute()
    note = (
        "Dashed lines lie one standard deviation to each side of the profile. The model explains "
        f"{100 * float(result['misfit_reduction']):.1f} % of the curves' variance."
    )
    return [Panel("", note, [[layers.layers(result), layers.layers_fit(result)]], columns=2)]


def sources(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the maps of the noise sources, and the dv/v that they alone would cause."""
    names = ["source", "sensitivity"]
    frames, slider, note = _frames(result, names, 0.8 * room)
    views = [
        [dataclasses.replace(places.of_grid(frames[n][step], result, 1.0), title=n) for n in names]
        for step in range(frames.sizes["time"])
    ]
    about = "Each step is scaled to its peak. Where the sensitivity is low, the data say little."
    if "flag" in result:
        flags = result["flag"][spread(result.sizes["time"], len(views))].compute()
        for view, flag, frame in zip(views, flags, frames["source"], strict=True):
            view[0] = places.with_flag(view[0], flag.broadcast_like(frame))
        if count := int(doubtful(result["flag"].compute()).sum()):
            reasons = in_words(result["flag"].compute())
            about += f" Hatched maps are not to be believed; steps flagged: {count} ({reasons})."
    panels = [Panel("", sentences(about, note), views, [slider], 2), _fit(result, room)]
    if "network_apparent_dvv" in result:
        change, most = 100 * result["network_apparent_dvv"], int(room / 20 / POINT)
        good = result.get("network_apparent_flag", xr.zeros_like(change)).compute() == 0
        lines = [series(change.where(good), most=most)]
        if change.where(~good).count():
            lines.append(series(change.where(~good), label="flagged", style="rings", most=most))
        note = "The network's dv/v that the moving sources would cause in unchanged ground."
        panels.append(Panel("Bias", note, [[Chart(TIME, Axis(changes.PERCENT), lines)]]))
    return panels


def depth(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the changes with depth and frequency, and the waves that they come from."""
    panels = []
    if "vs_change" in result:
        profiles = result[[n for n in ("vs_change", "vs_change_error", "vs_flag") if n in result]]
        profiles = profiles.compute()
        cells = result.sizes["depth"]
        image = ballistic.depth(profiles, most=int(room / 8 / cells))
        panels.append(Panel("Shear velocity", _load(result), [[image]]))
        steps = spread(result.sizes["time"], min(_MOST_FRAMES, int(room / 5 / (16 * cells + 800))))
        top = 105 * float((abs(profiles["vs_change"]) + profiles["vs_change_error"]).max())
        charts = [ballistic.profile(profiles.isel(time=[step])) for step in steps]
        x = dataclasses.replace(charts[0].x, limits=(-top, top) if top > 0 else None)
        views = [[dataclasses.replace(chart, x=x, title="")] for chart in charts]
        slider = Control("Time", [chart.title for chart in charts], True, steps.size - 1)
        note = "Dashed lines lie one standard deviation to each side."
        note = sentences(note, shown_of(steps.size, result.sizes["time"], "steps"))
        panels += [Panel("Profile", note, views, [slider]), _fit(result, room)]
    modes = result["mode"].values
    most = int(room / 8 / len(modes) / result.sizes["frequency"])
    charts = [ballistic.phase_change(result, mode=mode, most=most) for mode in modes]
    panels.append(Panel("Phase velocity change", "", [charts], columns=min(len(charts), 2)))
    joined = math.ceil(result.sizes["lag"] / _MOST_LAGS)
    section = result[["section"]].coarsen(lag=joined, boundary="trim").mean()
    charts = [traces.section(section), ballistic.dispersion(result)]
    if "fk_power" in result:
        every = math.ceil(result.sizes["wavenumber"] / 500)
        charts.append(ballistic.fk(result.isel(wavenumber=slice(None, None, every))))
    note = "Check that each mode's curve follows a ridge of the power."
    return [*panels, Panel("The reference", note, [charts], columns=2)]


def _load(result: xr.Dataset) -> str:
    if "diffusivity" not in result:
        return "Red is slower."
    names = ["diffusivity", "diffusivity_error", "stress_sensitivity", "stress_sensitivity_error"]
    flag = result.get("load_flag")
    reasons = "" if flag is None else ", ".join(reasons_of(flag.values, flag.attrs))
    doubt = reasons and f" This fit is flagged: {reasons.replace('_', ' ')}."
    return (
        "Red is slower. The load gives a diffusivity of {:.3g} ± {:.2g} m²/s and a stress "
        "sensitivity of {:.3g} ± {:.2g} per Pa, and explains {:.0%} of the phase changes."
    ).format(*(float(result[name]) for name in [*names, "load_misfit_reduction"])) + doubt
