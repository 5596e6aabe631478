"""Maps of velocities, their changes and noise sources, and figures that judge an inversion."""

import dataclasses
from typing import Any, Literal

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, suggest
from noisecloud.report import reduce
from noisecloud.report.chart import INK, TIME, Axis, Chart, Image, Line, centred, edges
from noisecloud.report.charts.changes import PERCENT
from noisecloud.report.charts.hatching import doubtful, hatched, in_words
from noisecloud.report.reduce import MOST_POINTS, at_time, length_unit, naming, series, to_peak

#: The factor, the label and the colour scale of each variable on a grid.
_MAPS: dict[str, tuple[float, str, Any]] = {
    "dvv": (100, PERCENT, "diverging"),
    "dvv_error": (100, "standard deviation (%)", "sequential"),
    "resolution": (1, "resolution", "sequential"),
    "velocity": (1, "phase velocity (m/s)", "diverging"),
    "velocity_error": (1, "standard deviation (m/s)", "sequential"),
    "source": (1, "source strength / peak", "sequential"),
    "sensitivity": (1, "sensitivity / peak", "sequential"),
}


def dvv_map(
    result: xr.Dataset,
    *,
    time: Any = None,
    variable: Literal["dvv", "dvv_error", "resolution"] = "dvv",
    limit: float | None = None,
) -> Chart:
    """Draw a map of `map_dvv` with the stations, by default for the last step with data.

    Flagged nodes of dv/v are hatched.
    limit: the end of the colour scale, in the unit that it shows (percent for dv/v).
    """
    return _map(result, variable, ("dvv", "dvv_error", "resolution"), "map_dvv", time, limit)


def source_map(
    result: xr.Dataset, *, time: Any = None, variable: Literal["source", "sensitivity"] = "source"
) -> Chart:
    """Draw a map of `invert_sources`, scaled to its peak, by default the last step with data.

    A flagged map is hatched.
    """
    return _map(result, variable, ("source", "sensitivity"), "invert_sources", time, 1.0)


def velocity_map(
    result: xr.Dataset,
    *,
    frequency: float | None = None,
    variable: Literal["velocity", "velocity_error", "resolution"] = "velocity",
    limit: float | None = None,
) -> Chart:
    """Draw a map of `map_velocity` with the stations. Flagged nodes of the velocity are hatched.

    frequency: in Hz; the nearest is drawn. Default: the one with the most paths.
    limit: the end of the colour scale; for the velocity, its distance from the median, in m/s.
    """
    held = reduce.variable(result, "velocity", "map_velocity")
    hertz = reduce.labels_of(held, "frequency")
    at = int(np.argmax(result["paths"].fillna(0).values)) if "paths" in result else 0
    if frequency is not None:
        if not hertz.min() / 1.2 <= frequency <= hertz.max() * 1.2:
            raise InputError(
                f"frequency = {frequency:g} Hz lies outside the maps, from {hertz.min():.3g} to "
                f"{hertz.max():.3g} Hz."
            )
        at = int(np.abs(np.log(hertz / frequency)).argmin())
    one = result.isel(frequency=at, missing_dims="ignore")
    known = ("velocity", "velocity_error", "resolution")
    chart = _map(one, variable, known, "map_velocity", None, limit)
    return dataclasses.replace(chart, title=f"{hertz[at]:.3g} Hz")


def _map(
    result: xr.Dataset, name: str, known: tuple[str, ...], source: str, time: Any, top: float | None
) -> Chart:
    if name not in known:
        raise InputError(f"There is no map of {name!r}. {suggest(name, known)}")
    array = reduce.variable(result, name, source)
    if not {"x", "y"} <= set(array.dims):
        raise InputError(f"This figure needs `{name}` on a grid (y, x), as {source} gives.")
    array = at_time(array, time)
    chart = of_grid(array, result, top)
    if name not in ("dvv", "source", "velocity") or "flag" not in result:
        return chart
    flag = at_time(result["flag"], array.coords.get("time"))
    # `where` spreads a flag over the dimensions of its condition.
    flag = flag.max([dim for dim in flag.dims if dim not in array.dims], keep_attrs=True)
    return with_flag(chart, flag.broadcast_like(array))


def with_flag(chart: Chart, flag: xr.DataArray) -> Chart:
    """Hatch the nodes of a map that `flag` (y, x) doubts."""
    flag = flag.transpose("y", "x").compute()
    metres, _ = length_unit(np.append(flag["x"], flag["y"]))
    x, y = (edges(flag[name].values) / metres for name in "xy")
    return hatched(chart, x, y, doubtful(flag).values, in_words(flag))


def top_of(array: xr.DataArray) -> float:
    """Return the end of a colour scale that holds all of `array`, in the unit that is shown."""
    return _MAPS[str(array.name)][0] * centred(array.values)[1]


def of_grid(array: xr.DataArray, result: xr.Dataset, top: float | None) -> Chart:
    """Return the map of `array` (y, x), over the extent and with the stations of `result`."""
    factor, label, scale = _MAPS[str(array.name)]
    values = factor * array.transpose("y", "x").values
    if array.name == "source":
        values = to_peak(values.ravel()).reshape(values.shape)
    middle = 0.0
    if array.name == "velocity" and np.isfinite(values).any():
        middle = float(np.nanmedian(values))
    top = top or top_of(array - middle)
    metres, unit = length_unit(np.append(result["x"], result["y"]))
    x, y = (edges(array[name].values) / metres for name in "xy")
    image = Image(
        x, y, values, label, (middle - top if scale == "diverging" else 0, middle + top), scale
    )
    lines = []
    if "station_x" in result.coords:
        east, north = (np.ravel(result[name]) / metres for name in ("station_x", "station_y"))
        names = np.ravel(result["station"]).tolist()
        lines.append(Line(east, north, colour=INK, style="stations", names=names))
    axes = (
        Axis(f"{word} ({unit})", tuple(edges(result[name].values)[[0, -1]] / metres))
        for word, name in (("east", "x"), ("north", "y"))
    )
    return Chart(next(axes), next(axes), lines, image, naming(array, "time"), equal=True)


def l_curve(result: xr.Dataset) -> Chart:
    """Draw the L-curve of `map_dvv` or `monitor_ballistic`, and mark the damping in use."""
    misfit = reduce.variable(result, "l_curve_misfit", "map_dvv or monitor_ballistic").values
    norm, trials = result["l_curve_norm"].values, result["trial_std"].values
    held = (misfit > 0) & (norm > 0)
    used = result.attrs.get("model_std")
    if used:
        # The far ends of the trials would squeeze the corner out of sight.
        held &= np.abs(np.log10(trials / used)) <= 2
    misfit, norm, trials = misfit[held], norm[held], trials[held]
    lines = [Line(misfit, norm, names=[f"model_std = {trial:.2g}" for trial in trials])]
    if used and held.any():
        at = [np.exp(np.interp([np.log(used)], np.log(trials), np.log(v))) for v in (misfit, norm)]
        lines.append(Line(at[0], at[1], f"model_std = {used:.2g}", 1, "rings"))
    x = Axis("rms residual (standard errors)", log=True)
    return Chart(x, Axis("norm of the model", log=True), lines)


def misfit(result: xr.Dataset, *, most: int = MOST_POINTS) -> Chart:
    """Draw the misfit reduction of `map_dvv`, `monitor_ballistic` or `invert_sources`."""
    share = reduce.variable(result, "misfit_reduction", "an inversion")
    return Chart(TIME, Axis("misfit reduction (%)"), [series(100 * share, most=most)])
