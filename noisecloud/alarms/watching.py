"""One series: what its baseline teaches, and its score and alarm at each time."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from noisecloud.alarms.cusum import Array, follow, step_scatter, without_outliers
from noisecloud.alarms.threshold import SHORT, independent, threshold_for
from noisecloud.core.plan import Times
from noisecloud.core.times import DAY

YEAR = 365.25 * DAY
#: A baseline needs so many values.
FEWEST_VALUES = 10
#: A value is judged when so many later ones have shown whether it is an outlier.
_WAITS = np.arange(2, 13)
#: Runs of outliers may cause this share of the false alarms.
_RUNS = 0.1
#: What is left of a baseline beyond so many robust standard deviations does not widen its scatter.
_CLIP = 4
#: So many earlier values help to show whether a series has become noisier.
_RECENT = 6


class AlarmFlag(enum.IntEnum):
    """One bit of `flag` for each reason."""

    NO_DATA = 1
    NO_BASELINE = 2
    SHORT_BASELINE = 4
    RESTLESS_BASELINE = 8
    DENSER_THAN_BASELINE = 16


def watch(
    time: Times, values: Array, errors: Array, inside: NDArray[np.bool_], false_alarms: float
) -> dict[str, Any]:
    """Return the variables of one series. NaN is a gap, through which an alarm stays as it is.

    errors: NaN where unknown. inside: marks the baseline. false_alarms: in a year.
    """
    known = np.isfinite(values)
    flag = np.where(known, 0, AlarmFlag.NO_DATA)
    time, errors, inside = time[known], errors[known], inside[known]
    if inside.sum() < FEWEST_VALUES or np.ptp(values[known][inside]) == 0:
        return {"flag": flag | AlarmFlag.NO_BASELINE}
    gaps = np.diff(time[inside])
    step = float(np.median(gaps))
    # A long outage says nothing of how often values come.
    rate = false_alarms * np.minimum(gaps, 10 * step).mean() / YEAR
    middle = np.median(values[known][inside])
    series = values[known] - middle
    spread = _spread(series[inside])
    excess = _excess_variance(errors, inside, spread)

    baseline = series[inside] / np.sqrt(1 + excess[inside] / spread**2)
    scatter = step_scatter(baseline)
    wait = _wait(baseline, scatter, rate)
    cleaned = without_outliers(baseline, scatter, wait)
    if np.ptp(cleaned) == 0:
        return {"flag": flag | AlarmFlag.NO_BASELINE}
    quiet = np.clip(cleaned, *np.array([-_CLIP, _CLIP]) * _spread(cleaned))
    level, sigma = quiet.mean(), quiet.std()
    z = (quiet - level) / sigma
    correlation = max(float(z[1:] @ z[:-1]) / z.size, 0.0)
    outliers = (baseline - cleaned) / sigma
    threshold, limit, widening = threshold_for(rate, z, outliers, correlation, wait)
    sigma *= widening

    judged = (without_outliers(series, scatter, wait) - level) / sigma
    # Never more than the baseline's, which the threshold is made for.
    apart = np.maximum(np.diff(time, prepend=time[0]) / step, 1)
    # The error of a mean also grows where only some of its pairs change, which must not hide that.
    weight = np.maximum(1 / np.sqrt(1 + excess / sigma**2), _steadiness(series, scatter, wait))
    score, alarm = follow(judged, weight, correlation**apart, threshold, limit)
    raised = np.count_nonzero(((alarm != 0) & (np.diff(alarm, prepend=0) != 0))[inside][:-wait])
    score, alarm = np.pad(score[:-wait], (wait, 0)), np.pad(alarm[:-wait], (wait, 0))

    if independent(z.size, correlation) < SHORT:
        flag |= AlarmFlag.SHORT_BASELINE
    if raised and special.gammainc(raised, rate * z.size) < 0.01:
        flag |= AlarmFlag.RESTLESS_BASELINE
    dense = time[FEWEST_VALUES:] - time[:-FEWEST_VALUES] < FEWEST_VALUES * step / 3
    flag[np.flatnonzero(known)[FEWEST_VALUES:][dense]] |= AlarmFlag.DENSER_THAN_BASELINE
    latest = np.cumsum(known)
    return {
        "change": values - middle - level,
        "score": np.where(known, np.r_[0, score][latest], np.nan),
        "alarm": np.r_[0, alarm][latest],
        "flag": flag,
        "scatter": sigma,
        "threshold": threshold,
        "wait": wait,
    }


def _spread(values: Array) -> float:
    """Return a robust standard deviation."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))) or values.std())


def _excess_variance(errors: Array, inside: NDArray[np.bool_], spread: float) -> Array:
    """Return the variance that each value has beyond what is usual in the baseline.

    Errors that exceed the baseline's whole `spread` are overstated, and are scaled down to it.
    """
    given = errors[inside & np.isfinite(errors)]
    if not given.size:
        return np.zeros(errors.size)
    usual = np.median(given)
    return np.fmax(errors**2 - usual**2, 0) * (spread / max(usual, spread)) ** 2


def _steadiness(series: Array, scatter: float, wait: int) -> Array:
    """Return the baseline's `scatter` over that around each value, up to 1.

    Neither one step nor a steady slope counts as scatter.
    """
    steps = np.pad(np.diff(series), (_RECENT, wait))
    near = np.lib.stride_tricks.sliding_window_view(steps, _RECENT + wait)
    second = np.sort(np.abs(near - np.median(near, axis=1, keepdims=True)))[:, -2]
    return scatter / np.maximum(second / 1.5, scatter)


def _wait(baseline: Array, scatter: float, rate: float) -> int:
    """Return the least wait at which outliers of one sign are seldom the majority of a median."""
    share = np.mean(without_outliers(baseline, scatter, _WAITS[0]) != baseline) / 2
    runs = 2 * special.comb(2 * _WAITS, _WAITS) * share ** (_WAITS + 1)
    return int(_WAITS[np.count_nonzero(runs[:-1] > _RUNS * rate)])
