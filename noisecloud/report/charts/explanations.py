"""Figures of dv/v beside its explanation."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, suggest
from noisecloud.core.flag_counts import reasons_of
from noisecloud.report.chart import GREY, INK, PALETTE, TIME, Axis, Chart, Line, spanning
from noisecloud.report.charts.alarms import SERIES, alarm_lines, one_series
from noisecloud.report.charts.changes import PERCENT
from noisecloud.report.reduce import MOST_POINTS, labels_of, naming, pick, series, variable

PARTS = ("model", "terms", "residual")
_LABELS = {"model": PERCENT, "terms": "each term (%)", "residual": "residual (%)"}
#: Alarms have the first two colours.
_TERM_COLOURS = PALETTE[2:]


def explanation(
    result: xr.Dataset,
    alarms: xr.Dataset | None = None,
    *,
    part: str | None = None,
    station: str | None = None,
    pair: Any = None,
    group: str | None = None,
    most: int = MOST_POINTS,
) -> Chart:
    """Draw dv/v with its model from `explain_dvv`, and below them each term and the residual.

    alarms: a result of `detect_changes`, whose alarms are marked on the residual.
    part: "model", "terms" or "residual" draws only that, and does not shift it down.
    station, pair, group: the series to draw, where the result has several. Default: the first.
    """
    variable(result, "contribution", "explain_dvv")
    labels_of(result, "term")
    if part not in (None, *PARTS):
        raise InputError(f"There is no part {part!r}. {suggest(part, PARTS)}")
    one = one_series(result, "explain_dvv", station, pair, group)
    terms = [one.isel(term=n) for n in range(one.sizes["term"])] if "term" in one.dims else [one]

    def line(values: xr.DataArray, label: str, colour: str, style: str = "solid") -> Line:
        return series(100 * values, label=label, colour=colour, style=style, most=most)

    model = [line(one["dvv"], "measured", GREY, "thin"), line(one["predicted"], "model", INK)]
    colours = itertools.cycle(_TERM_COLOURS)
    shares = [line(term["contribution"], _label(term), next(colours)) for term in terms]
    residual = [line(one["residual"], "residual", "#555555", "thin")]
    if alarms is not None:
        own = {dim: one[dim].item() for dim in SERIES if dim in one.coords}
        alarm = pick(variable(alarms, "alarm", "detect_changes"), **own)
        if alarm.dims != ("time",):
            raise InputError(
                "These alarms watch other series. Give both results the same `series`."
            )
        alarm = alarm.compute().reindex(time=one["time"])
        residual += alarm_lines(100 * one["residual"], alarm, most)
    title = naming(one, *SERIES)
    if part:
        lines = dict(zip(PARTS, (model, shares, residual), strict=True))[part]
        return Chart(TIME, Axis(_LABELS[part], _limits(lines)), lines, title=title)
    return replace(
        _one_below_another([model, *([share] for share in shares), residual]), title=title
    )


def _label(term: xr.Dataset) -> str:
    flag = term["flag"].fillna(0).astype(int)
    reasons = ", ".join(reasons_of(flag.values, term["flag"].attrs)).replace("_", " ")
    return f"{term['term'].item()} ({reasons})" if reasons else str(term["term"].item())


def _limits(lines: list[Line]) -> tuple[float, float]:
    """Return limits that a few outliers among the measurements do not decide."""
    ends = []
    for line in (line for line in lines if np.isfinite(line.y).any()):
        low, high = np.nanmin(line.y), np.nanmax(line.y)
        if line.style == "thin":
            first, last = spanning(line.y, 0.9)
            low, high = max(low, 2.5 * first - 1.5 * last), min(high, 2.5 * last - 1.5 * first)
        ends += [low, high]
    low, high = spanning(np.array(ends))
    return low - (high - low) / 20, high + (high - low) / 20


def _one_below_another(rows: list[list[Line]]) -> Chart:
    """Shift each row of lines below the last. All keep one scale, and each gets its zero line."""
    bottom, top = _limits(rows[0])
    lines, gap = list(rows[0]), (top - bottom) / 20
    for row in rows[1:]:
        low, high = _limits(row) if np.nan_to_num(row[0].y).any() else (-gap, gap)
        shift = bottom - gap - max(high, 0)
        bottom = shift + min(low, 0)
        lines.append(Line(row[0].x[[0, -1]], np.full(2, shift), colour="#c4c4c4", style="dashed"))
        lines += [replace(line, y=line.y + shift) for line in row]
    axis = Axis(f"{PERCENT}, shifted apart", (bottom, top))
    return Chart(TIME, axis, lines, legend_beside=True)
