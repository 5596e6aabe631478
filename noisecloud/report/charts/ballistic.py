"""Figures of ballistic surface waves: their dispersion, and changes with frequency and depth."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.report.chart import INK, TIME, Axis, Chart, Image, Line, centred, edges
from noisecloud.report.charts.changes import over_frequency
from noisecloud.report.charts.hatching import doubtful, hatched, in_words
from noisecloud.report.reduce import (
    MOST_CELLS,
    at_time,
    in_time_cells,
    labels_of,
    length_unit,
    naming,
    pick,
    variable,
)

_SOURCE = "monitor_ballistic"
_SHEAR = "dVs/Vs (%)"


def _modes(result: xr.Dataset) -> list[xr.Dataset]:
    return [pick(result, mode=mode) for mode in labels_of(result, "mode")]


def _with_flag(chart: Chart, flag: xr.DataArray, most: int) -> Chart:
    """Hatch the cells of an image over time that hold a flagged value."""
    assert chart.image
    flag = flag.compute()
    cells = in_time_cells(1.0 * doubtful(flag), most)[1].T > 0
    return hatched(chart, chart.image.x, chart.image.y, cells, in_words(flag))


def _rings(x: np.ndarray, y: np.ndarray, flag: xr.DataArray) -> list[Line]:
    """Return rings on the flagged points of a curve, if it has any."""
    marked = doubtful(flag).values
    rings = Line(x[marked], y[marked], f"flagged: {in_words(flag)}", INK, "rings")
    return [rings] if marked.any() else []


def dispersion(result: xr.Dataset) -> Chart:
    """Draw each mode's measured phase velocity, and dashed that of the model."""
    variable(result, "phase_velocity", _SOURCE)
    frequency, lines = result["frequency"].values, []
    for n, mode in enumerate(_modes(result)):
        speed, error = mode["phase_velocity"].values, mode["phase_velocity_error"].values
        label = f"mode {naming(mode, 'mode')}"
        lines.append(Line(frequency, speed, label, n, low=speed - error, high=speed + error))
        if "phase_velocity_flag" in mode:
            lines += _rings(frequency, speed, mode["phase_velocity_flag"].compute())
        if "model_phase_velocity" in mode:
            model = mode["model_phase_velocity"].values
            lines.append(Line(frequency, model, "" if n else "model", INK, "dashed"))
    return Chart(Axis("frequency (Hz)"), Axis("phase velocity (m/s)"), lines)


def fk(result: xr.Dataset) -> Chart:
    """Draw the reference's power against wavenumber and frequency, with the picked modes."""
    power = variable(result, "fk_power", f"{_SOURCE}, from enough distance bins,")
    frequency = power["frequency"].values
    x, y = edges(1000 * power["wavenumber"].values), edges(frequency)
    values = power.transpose("frequency", "wavenumber").values
    image = Image(x, y, values, "power / peak of its frequency", (0, 1), "sequential")
    lines = [
        Line(
            2000 * np.pi * frequency / mode["phase_velocity"].values,
            frequency,
            f"mode {naming(mode, 'mode')}",
            (1, 3, 5, 4)[n % 4],
            "dashed",
        )
        for n, mode in enumerate(_modes(result))
    ]
    return Chart(Axis("wavenumber (rad/km)"), Axis("frequency (Hz)"), lines, image)


def phase_change(result: xr.Dataset, *, mode: int | None = None, most: int = MOST_CELLS) -> Chart:
    """Draw a mode's change of phase velocity against time and frequency; by default the first."""
    change = pick(variable(result, "phase_change", _SOURCE), mode=mode).compute()
    if change.count():
        held = np.flatnonzero(np.isfinite(change.values.reshape(-1, change.shape[-1])).any(axis=0))
        change = change.isel(frequency=slice(held[0], held[-1] + 1))
    chart = over_frequency(100 * change, "dC/C (%)", most)
    if "flag" in result:
        flag = pick(result["flag"], mode=mode).sel(frequency=change["frequency"])
        chart = _with_flag(chart, flag, most)
    return dataclasses.replace(chart, y=Axis(chart.y.label), title=f"mode {naming(change, 'mode')}")


def depth(result: xr.Dataset, *, most: int = MOST_CELLS) -> Chart:
    """Draw the change of shear velocity against time and depth."""
    change = variable(result, "vs_change", f"{_SOURCE} with a `model`")
    time, values = in_time_cells(100 * change, most)
    metres, unit = length_unit(change["depth"].values)
    bounds = np.maximum(edges(change["depth"].values), 0) / metres
    image = Image(time, bounds, values.T, _SHEAR, centred(values))
    chart = Chart(TIME, Axis(f"depth ({unit})", reverse=True), image=image)
    return _with_flag(chart, result["vs_flag"], most) if "vs_flag" in result else chart


def profile(result: xr.Dataset, *, time: Any = None) -> Chart:
    """Draw the change of shear velocity with depth, and dashed one standard deviation each way.

    The default time is the last step with data.
    """
    change = at_time(100 * variable(result, "vs_change", f"{_SOURCE} with a `model`"), time)
    error = 100 * at_time(result["vs_change_error"], change.coords.get("time")).values
    metres, unit = length_unit(change["depth"].values)
    down = np.where(change.notnull(), change["depth"].values / metres, np.nan)
    lines = [Line(change.values + side * error, down, style="dashed") for side in (-1, 1)]
    lines.append(Line(change.values, down))
    if "vs_flag" in result:
        flag = at_time(result["vs_flag"], change.coords.get("time"))
        lines += _rings(change.values, down, flag)
    y = Axis(f"depth ({unit})", reverse=True)
    return Chart(Axis(_SHEAR), y, lines, title=naming(change, "time"))
