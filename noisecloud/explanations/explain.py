"""`explain_dvv`: from velocity changes to their causes."""

from typing import Any

import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.explanations import stage
from noisecloud.explanations.settings import ExplanationSettings


@takes(ExplanationSettings)
def explain_dvv(
    measurements: Any, environment: Any = None, *, settings: ExplanationSettings
) -> xr.Dataset:
    """Fit dv/v as a sum of responses to the weather, healing after earthquakes, and a trend.

    measurements: a result of `measure_dvv`, or a table (a DataFrame or a file) with `time`, `dvv`
        and perhaps `dvv_error`. Flagged values are left out.

    Returns `dvv`, `predicted`, `residual` and `residual_flag` (time); `contribution` (term, time);
    `coefficient`, `time_constant` in s, their `_error` and `flag` (term); `offset` and
    `variance_explained`. `series` adds its dimension to each. A coefficient is dv/v for one unit
    of a column, the step at an earthquake, or dv/v a second. Believe it where `flag` is 0.

    Example:
        model = nc.explain_dvv(dvv, "weather.csv", earthquakes=["2020-03-18"])
        model["coefficient"].sel(term="rain")
    """
    return evaluate(stage.plan, measurements, settings, at_once=True)
