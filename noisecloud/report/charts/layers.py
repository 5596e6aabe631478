"""Figures of the layered model."""

import numpy as np
import xarray as xr

from noisecloud.report.chart import GREY, INK, Axis, Chart, Line
from noisecloud.report.charts.hatching import doubtful, in_words
from noisecloud.report.reduce import labels_of, length_unit, pick, variable

_SOURCE = "invert_layers"


def layers(result: xr.Dataset) -> Chart:
    """Draw the shear velocity of `invert_layers`, and dashed one standard deviation each way.

    Flagged layers are grey. The half-space is drawn a fifth deeper than its top.
    """
    vs, error, top = (variable(result, n, _SOURCE).values for n in ("vs", "vs_error", "top"))
    thickness = variable(result, "thickness", _SOURCE).values
    metres, unit = length_unit(top)
    down = np.column_stack([top, top + np.where(thickness > 0, thickness, top / 5)]) / metres
    flag = variable(result, "flag", _SOURCE).compute()
    flagged = doubtful(flag).values

    def steps(values: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(values, 2), np.where(shown[:, None], down, np.nan).ravel()

    held = np.isfinite(vs)
    lines = [Line(*steps(vs + side * error, held), style="dashed") for side in (-1, 1)]
    lines.append(Line(*steps(vs, held & ~flagged)))
    if flagged.any():
        lines.append(Line(*steps(vs, flagged), f"flagged: {in_words(flag)}", GREY))
    depth = float(result.get("resolved_depth", np.nan)) / metres
    title = f"resolved down to {depth:.3g} {unit}" if np.isfinite(depth) else ""
    return Chart(Axis("Vs (m/s)"), Axis(f"depth ({unit})", reverse=True), lines, title=title)


def layers_fit(result: xr.Dataset) -> Chart:
    """Draw the phase velocities that `invert_layers` fitted, and dashed those of its model."""
    variable(result, "predicted", _SOURCE)
    frequency, lines = labels_of(result, "frequency"), []
    for n, name in enumerate(labels_of(result, "component")):
        one = pick(result, component=name)
        speed, error = one["observed"].values, one["observed_error"].values
        lines.append(Line(frequency, speed, name, n, low=speed - error, high=speed + error))
        lines.append(Line(frequency, one["predicted"].values, "" if n else "model", INK, "dashed"))
    return Chart(Axis("frequency (Hz)"), Axis("phase velocity (m/s)"), lines)
