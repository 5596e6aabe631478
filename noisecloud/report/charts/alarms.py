"""Figures of a watched series with its alarms."""

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, suggest
from noisecloud.report.chart import GREY, PALETTE, TIME, Axis, Chart, Line
from noisecloud.report.reduce import MOST_POINTS, naming, pick, series, variable

SERIES = ("station", "pair", "group")
PARTS = {"change": "change from the baseline (%)", "score": "score"}


def alarms(
    result: xr.Dataset,
    *,
    part: str = "change",
    station: str | None = None,
    pair: str | tuple[str, str] | None = None,
    group: str | None = None,
    most: int = MOST_POINTS,
) -> Chart:
    """Draw a result of `detect_changes`, with falls in red and rises in blue.

    part: "change" draws the watched series, and "score" the evidence with its thresholds.
    station, pair, group: the series to draw, where the result has several. Default: the first.
    """
    variable(result, "alarm", "detect_changes")
    if part not in PARTS:
        raise InputError(f"There is no part {part!r}. {suggest(part, PARTS)}")
    one = one_series(result, "detect_changes", station, pair, group)
    values = one[part] * (100 if part == "change" else 1)
    lines = [series(values, colour=GREY, style="thin", most=most)]
    lines += alarm_lines(values, one["alarm"], most)
    for level in (-1.0, 1.0) if part == "score" and values.notnull().any() else ():
        lines.append(Line(lines[0].x[[0, -1]], np.full(2, level), colour=GREY, style="dashed"))
    return Chart(TIME, Axis(PARTS[part]), lines, title=naming(one, *SERIES))


def alarm_lines(values: xr.DataArray, alarm: xr.DataArray, most: int) -> list[Line]:
    """Return the stretches of `values` during falls and during rises."""
    return [
        series(values.where(alarm == sign), label=label, colour=colour, most=most)
        for sign, label, colour in ((-1, "alarm: fall", PALETTE[1]), (1, "alarm: rise", PALETTE[0]))
        if (alarm == sign).any()
    ]


def one_series(result: xr.Dataset, source: str, *wanted: object) -> xr.Dataset:
    """Load the station, pair or group that is `wanted` from a result of the function `source`."""
    labels = dict(zip(SERIES, wanted, strict=True))
    for dim, label in labels.items():
        if label is not None and dim not in result.coords:
            raise InputError(f'This result has no {dim}. Give {source} series = "{dim}".')
    return pick(result, **labels).compute()
