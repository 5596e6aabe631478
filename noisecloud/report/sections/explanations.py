"""The page's section on what explains dv/v, and what is left."""

import numpy as np
import xarray as xr

from noisecloud.core.flag_counts import reasons_of
from noisecloud.report.charts.alarms import SERIES
from noisecloud.report.charts.explanations import PARTS, explanation
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import spread

#: Bytes of one point of a line, and the fewest points that are worth drawing.
_POINT, _FEWEST = 12, 500
_MOST_SERIES = 40


def panels(result: xr.Dataset, alarms: xr.Dataset | None, room: float) -> list[Panel]:
    """Return the data with the model, the terms, and the residual with its `alarms`."""
    points = room / _POINT / (result.sizes["term"] + 5)
    dim = next((dim for dim in SERIES if dim in result.dims), None)
    each, controls, notes = [result], [], [""]
    if dim:
        rows = spread(result.sizes[dim], min(_MOST_SERIES, int(points / _FEWEST)))
        chosen = result.isel({dim: rows}).compute()
        each = [chosen.isel({dim: row}) for row in range(rows.size)]
        controls = [Control(dim.capitalize(), [str(name) for name in chosen[dim].values])]
        notes = [
            _flags(result["flag"].compute()),
            shown_of(rows.size, result.sizes[dim], f"{dim}s"),
        ]
    else:
        each = [result.compute()]
        notes = [_fitted(each[0].isel(term=n)) for n in range(result.sizes["term"])]
    most = int(points / len(each))
    views = [[explanation(one, alarms, part=part, most=most) for part in PARTS] for one in each]
    shares = result["variance_explained"].values
    fit = "There are too few values to fit the model."
    if np.isfinite(shares).any():
        fit = f"The model explains {np.nanmedian(shares):.0%} of the variance".replace("%", " %")
        fit += f", at the median {dim}." if dim else "."
    if period := result.attrs.get("period"):
        fit += " It is fitted from {} to {}, and predicts the rest.".format(*period)
    flagged = int(result["flagged_count"].sum())
    left_out = f"{flagged:,} flagged values of dv/v are left out." if flagged else ""
    return [Panel("", sentences(fit, *notes, left_out), views, controls)]


def _fitted(term: xr.Dataset) -> str:
    """Give a term's numbers and flags in a sentence."""
    text = f"{term['term'].item()}:"
    if np.isfinite(value := 100 * float(term["coefficient"])):
        unit, per = term["per"].item(), 1.0
        unit, per = ("year", 365.25 * 86400) if term["response"] == "trend" else (unit, per)
        text += f" {per * value:.3g} ± {100 * per * float(term['coefficient_error']):.2g} %"
        text += "" if term["response"] == "healing" else f" per {unit}"
    if np.isfinite(days := float(term["time_constant"]) / 86400):
        text += (
            f", with a time constant of {days:.4g} ± {term['time_constant_error'] / 86400:.3g} days"
        )
    reasons = ", ".join(reasons_of(term["flag"].values, term["flag"].attrs)).replace("_", " ")
    return f"{text} (flagged: {reasons})." if reasons else f"{text}."


def _flags(flag: xr.DataArray) -> str:
    """Count the series in which each term is flagged."""
    counts = (flag != 0).sum([dim for dim in flag.dims if dim != "term"]).to_series()
    flagged = ", ".join(f"{term} in {count:,}" for term, count in counts.items() if count)
    return f"Flagged terms, by their number of series: {flagged}." if flagged else ""
