"""The plan of the alarms. A job is a run of series over all times."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.alarms.settings import AlarmSettings
from noisecloud.alarms.watching import FEWEST_VALUES, AlarmFlag, watch
from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.core.times import DAY, SECOND, end_ns, iso, start_ns, to_moment
from noisecloud.cube.flags import flag_attrs
from noisecloud.dvv.measured import MeasuredSeries

MOST_STEPS = 2**20
#: The most series in a job, and the most values.
_SERIES, _VALUES = 64, 2**20
#: CPU seconds for a threshold and for a step; bytes for the simulation and for a step.
_SECONDS, _STEP_SECONDS, _BYTES, _STEP_BYTES = 0.06, 3e-6, 2**27, 1200

_ALARM = {"flag_values": [-1, 0, 1], "flag_meanings": "fall none rise"}
_OVER_TIME: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "score": (float, "cumulative sum in thresholds; negative for a fall", {}),
    "alarm": (np.int8, "-1 during a fall, +1 during a rise, else 0", _ALARM),
    "change": (float, "the watched series less the level of its baseline", {}),
    "flag": (np.int16, "reasons not to trust the alarm; 0 is good", flag_attrs(AlarmFlag)),
}
_OF_SERIES: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "scatter": (float, "standard deviation of the baseline, widened if that is short", {}),
    "threshold": (float, "cumulative sum that raises an alarm, in units of scatter", {}),
    "wait": (np.int8, "later values that show whether a value is an outlier", {}),
}


def plan(measurements: Any, settings: AlarmSettings, memory: int) -> Plan:
    """Plan the alarms of a result of `measure_dvv` or `explain_dvv`, or of a table."""
    explained = isinstance(measurements, xr.Dataset) and "residual" in measurements
    if isinstance(measurements, xr.Dataset) and "series" not in settings.model_fields_set:
        own = measurements.attrs.get("series", "") if explained else ""
        settings = settings.model_copy(update={"series": own} if own in measurements.dims else {})
    watched = "residual" if explained else "dvv"
    measured = MeasuredSeries(measurements, settings.series, "detect_changes", watched)
    time, dims = measured.time, measured.dims
    if time.size > MOST_STEPS:
        raise InputError(
            f"detect_changes: there are {time.size:,} steps, and the limit is {MOST_STEPS:,}. "
            "Average them, or select a shorter time."
        )
    unsettled = _unsettled(settings, measured.attrs, time, explained)
    settings = derive(settings, baseline=_default_baseline(measured.attrs, time, explained))
    assert settings.baseline
    inside = (time >= start_ns(settings.baseline[0])) & (time < end_ns(settings.baseline[1]))
    named = f"baseline = [{', '.join(one.isoformat() for one in settings.baseline)}]"
    refusal = (
        f"detect_changes: {named} needs at least {FEWEST_VALUES} usable values that vary. The "
        f"data run from {iso(time[0])} to {iso(time[-1])}. Choose a longer quiet time with data."
    )
    if inside.sum() < FEWEST_VALUES:
        raise InputError(refusal)

    length = int(np.clip(_VALUES // time.size, 1, _SERIES))
    variables = {
        name: Variable(along, dtype, described("1", meaning) | more, dict.fromkeys(dims, length))
        for along, table in (((*dims, "time"), _OVER_TIME), (dims, _OF_SERIES))
        for name, (dtype, meaning, more) in table.items()
    }
    attrs = provenance(settings, watched=watched, unsettled=[one.reason for one in unsettled])
    layout = Layout(measured.coords, variables, attrs)
    task = partial(_watch_all, variables, inside, settings.false_alarms)

    def jobs() -> Iterator[Job]:
        for rows in runs(measured.size, length):
            seconds = (rows.stop - rows.start) * (_SECONDS + _STEP_SECONDS * time.size)
            yield Job(dict.fromkeys(dims, rows), Call(task, measured.read(rows)), seconds)

    def review(result: xr.Dataset) -> None:
        if result["threshold"].isnull().all():
            raise InputError(refusal)

    needs = {"select a shorter time": _BYTES + _STEP_BYTES * time.size}
    return Plan(layout, jobs, needs, review=review, advice=[*measured.advice, *unsettled])


def _watch_all(
    variables: Mapping[str, Variable],
    inside: NDArray[np.bool_],
    false_alarms: float,
    time: Times,
    measured: tuple[np.ndarray, ...],
) -> dict[str, np.ndarray]:
    each = zip(*measured[:2], strict=True)
    found = [watch(time, values, errors, inside, false_alarms) for values, errors in each]
    rows = slice(None) if variables["wait"].dims else 0
    result = {}
    for name, variable in variables.items():
        empty = np.full(time.shape * (name in _OVER_TIME), variable.fill)
        result[name] = np.array([one.get(name, empty) for one in found], variable.dtype)[rows, ...]
    return result


def _default_baseline(attrs: Mapping[str, Any], time: Times, explained: bool) -> tuple:
    if explained and "period" in attrs:
        return tuple(map(to_moment, attrs["period"]))
    end = time[0] + min((time[-1] - time[0]) // 2 + SECOND, 365 * DAY)
    return tuple(to_moment(np.datetime64(int(one), "ns")) for one in (time[0], end))


def _unsettled(
    settings: AlarmSettings, attrs: Mapping[str, Any], time: Times, explained: bool
) -> list[Omission]:
    """Name what lets new data change the alarms of the past."""
    fitted = explained and "period" in attrs
    last = settings.baseline[1] if settings.baseline else fitted and to_moment(attrs["period"][1])
    step = np.diff(time[-2:]).sum()
    growing = end_ns(last) > time[-1] + step if last else time[-1] - time[0] < 730 * DAY
    reference = str(attrs.get("reference"))
    causes = {
        ("the baseline grows with the record", "set a `baseline` that has ended"): growing,
        (f'dv/v has the reference "{reference}"', "give it a fixed `reference`"): (
            reference in ("mean", "latest", "none")
        ),
        ("dv/v has a centred stack", 'set stack_align = "trailing"'): (
            "stack" in attrs and attrs.get("stack_align") == "centred"
        ),
        ("dv/v has lost its trend", "leave `detrend` out"): attrs.get("detrend"),
        ("the explanation is fitted to all times, and so to a change too", "give it a `period`"): (
            explained and not fitted
        ),
    }
    done = "new data can therefore change the alarms of the past"
    return [
        advice("alarms", seen=seen, done=done, remedy=remedy)
        for (seen, remedy), holds in causes.items()
        if holds
    ]
