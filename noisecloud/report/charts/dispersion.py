"""Figures of dispersion: all curves together, and a pair's frequency-time picture."""

from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError
from noisecloud.cube.traces import in_order, times_of
from noisecloud.cube.weights import in_period
from noisecloud.dispersion.ftan import envelopes
from noisecloud.dispersion.measure import measure_dispersion
from noisecloud.dispersion.settings import DispersionSettings
from noisecloud.dispersion.stacks import whole_stack
from noisecloud.report.chart import Axis, Chart, Image, Line, edges
from noisecloud.report.charts import ballistic
from noisecloud.report.charts.hatching import doubtful, in_words
from noisecloud.report.reduce import labels_of, length_unit, naming, pick, spread, variable

_SOURCE = "measure_dispersion"
_FREQUENCY = Axis("frequency (Hz)", log=True)
#: For each kind of velocity: the network's colour, and the paler one of the pairs.
_COLOURS = {"phase": ("#0072b2", "#a6cee3"), "group": ("#d55e00", "#f6c5a0")}


def _curve(result: xr.Dataset, name: str, label: str, colour: str, where: Any = True) -> Line:
    speed, error = result[name].where(where).values, result[f"{name}_error"].values
    x = result["frequency"].values
    return Line(x, speed, label, colour, low=speed - error, high=speed + error)


def dispersion(
    result: xr.Dataset, *, component: str | None = None, kind: str | None = None, most: int = 300
) -> Chart:
    """Draw the unflagged curves of up to 300 pairs, and the network's with its error.

    kind: "phase" or "group". Default: both.
    A result of `monitor_ballistic` gives each mode's phase velocity, and dashed that of the model.

    Example:
        nc.plot.dispersion(curves, component="ZZ", kind="phase")
    """
    if "group_velocity" not in getattr(result, "data_vars", ()):
        variable(result, "phase_velocity", f"{_SOURCE} or monitor_ballistic")
        return ballistic.dispersion(result)
    if kind not in (None, *_COLOURS):
        raise InputError(f'kind = {kind!r} must be "phase" or "group".')
    result = pick(result, component=component)
    if "pair" in result.dims:
        result = result.isel(pair=spread(result.sizes["pair"], most))
    result, pairs, means = result.compute(), [], []
    for name in [kind] if kind else _COLOURS:
        good = result[f"{name}_velocity"].where(result["flag"] == 0).values
        # One line, broken after each pair.
        y = np.pad(np.atleast_2d(good), [(0, 0), (0, 1)], constant_values=np.nan)
        x = np.tile(np.pad(result["frequency"].values, (0, 1), "edge"), len(y))
        pairs.append(Line(x, y.ravel(), "", _COLOURS[name][1], "thin"))
        label = f"{name} velocity of the network"
        means.append(_curve(result, f"network_{name}_velocity", label, _COLOURS[name][0]))
    y_axis = Axis(f"{kind or ''} velocity (m/s)".strip())
    return Chart(_FREQUENCY, y_axis, [*pairs, *means], title=naming(result, "pair", "component"))


def frequency_time(
    cube: xr.Dataset,
    *,
    dispersion: xr.Dataset | None = None,
    pair: Any = None,
    component: str | None = None,
) -> Chart:
    """Draw a pair's envelopes against frequency and group velocity, with its picks.

    dispersion: a result of `measure_dispersion`. Default: one is made with the default settings.
    pair, component: by default the first. Flagged group velocities are rings.

    Example:
        nc.plot.frequency_time(cube, dispersion=curves, pair=("XX.A", "XX.B"))
    """
    cube = in_order(cube, "This figure")
    result = measure_dispersion(cube) if dispersion is None else dispersion
    variable(result, "alpha", _SOURCE)
    if result.sizes.get("frequency", 0) < 2:
        raise InputError("This figure needs two or more frequencies of `dispersion`.")
    result = pick(result, pair=pair, component=component).compute()
    cube = pick(cube, **{dim: labels_of(result, dim)[0] for dim in ("pair", "component")})
    period = DispersionSettings.read({"period": result.attrs.get("period")}, where=_SOURCE).period
    cube = cube.isel(time=in_period(times_of(cube), period, "period"))
    stack = whole_stack(cube["ccf"].values[None], cube["windows"].values[None])[0]

    frequency, distance = result["frequency"].values, float(result["distance"])
    good = result["flag"] == 0
    top = np.fmax(
        float(result["fastest"]), 1.05 * float(result["phase_velocity"].where(good).max())
    )
    velocity = np.linspace(float(result["slowest"]), top, 150)
    values = np.full((velocity.size, frequency.size), np.nan)
    if result["alpha"].notnull().all():
        given = cube["lag"].values, frequency, result["alpha"].values
        values = envelopes(stack, *given, distance / velocity)
    label = "envelope / peak of its frequency"
    image = Image(
        edges(frequency, log=True), edges(velocity), values, label, (0, 1), "amount", False
    )
    lines = [
        _curve(result, "group_velocity", "group velocity", "#e69f00", good),
        _curve(result, "phase_velocity", "phase velocity", "#cc3377", good),
    ]
    doubted = result["group_velocity"].where(doubtful(result["flag"]))
    if doubtful(result["flag"]).any():
        label = f"flagged: {in_words(result['flag'])}"
        lines.append(Line(frequency, doubted.values, label, "#e69f00", "rings"))
    metres, unit = length_unit(distance)
    title = f"{naming(result, 'pair', 'component')}, {distance / metres:.3g} {unit}"
    return Chart(_FREQUENCY, Axis("velocity (m/s)"), lines, image, title)
