"""`detect_changes`: alarms from dv/v, or from what an explanation leaves of it."""

from typing import Any

import xarray as xr

from noisecloud.alarms import stage
from noisecloud.alarms.settings import AlarmSettings
from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes


@takes(AlarmSettings)
def detect_changes(measurements: Any, settings: AlarmSettings) -> xr.Dataset:
    """Raise an alarm where dv/v leaves the level of its baseline, by a cumulative sum (Page 1954).

    measurements: a result of `measure_dvv`; one of `explain_dvv`, whose residual is watched; or a
        table (a DataFrame or a file) with `time`, `dvv` and perhaps `dvv_error`.

    Returns, over time, `alarm`: -1 during a fall, +1 during a rise, else 0; `score`, which raises
    an alarm at -1 or +1; `change`, the series less its baseline's level; and `flag`. After the
    baseline, a value depends only on the data up to its own time. The result is computed at once.

        alarms = nc.detect_changes(dvv, baseline=("2020-01-01", "2020-12-31"), false_alarms=0.5)
        falling = alarms.time[alarms.alarm == -1]
    """
    return evaluate(stage.plan, measurements, settings, at_once=True)
