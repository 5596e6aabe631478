"""Bringing a tool's traces to our lags and times, and to our order of stations."""

import dataclasses
import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.archive.sac import true_rate
from noisecloud.core.errors import InputError
from noisecloud.core.times import DAY, SECOND
from noisecloud.exchange.settings import ImportSettings
from noisecloud.exchange.traces import FileTraces

log = logging.getLogger(__name__)

# Sides that differ by at most this many samples are cut to one length, so that they mirror.
_SLACK = 4
# MSNoise's default length of a window, in s.
_USUAL_WINDOW = 1800


def conformed(traces: FileTraces, settings: ImportSettings) -> FileTraces:
    """Return (time, sample) in float32 with a known zero lag, positive from a to b, and a <= b.

    Lags that do not mirror onto themselves, such as one-sided ones, keep the order of their pair.
    """
    data = np.atleast_2d(traces.data)
    size = data.shape[-1]
    if data.dtype.kind not in "fiu" or data.ndim != 2 or size < 3:
        raise ValueError(f"it holds {data.dtype} of shape {data.shape}, and no correlations")
    if not 0 < traces.delta < np.inf:
        raise ValueError(f"its sample interval is {traces.delta}")
    zero = stored_zero(traces, settings)
    if traces.backwards != settings.reverse:
        data, zero = data[:, ::-1], size - 1 - zero
    surplus = 2 * zero - (size - 1)
    mirrors = abs(surplus) <= _SLACK and 0 < zero < size - 1
    if mirrors and surplus.is_integer():
        cut = int(surplus)
        data = data[:, max(cut, 0) : size + min(cut, 0)]
        zero = (data.shape[1] - 1) / 2
    with np.errstate(over="ignore"):
        data = data.astype(np.float32)
    changes: dict[str, Any] = {"data": data, "zero": zero, "delta": 1 / true_rate(traces.delta)}
    if traces.a > traces.b and mirrors:
        # R points from a to b and T follows it, so each of them changes sign with the order.
        sign = (-1) ** sum(channel[-1] in "RT" for channel in traces.channels)
        changes |= {"a": traces.b, "b": traces.a, "channels": traces.channels[::-1]}
        changes |= {"data": sign * data[:, ::-1], "zero": round(data.shape[1] - 1 - zero, 3)}
        changes["path"] = traces.path and (traces.path[0], traces.path[2], traces.path[1])
    return dataclasses.replace(traces, backwards=False, **changes)


def stored_zero(traces: FileTraces, settings: ImportSettings) -> float:
    """Return the stored sample that is zero lag."""
    size = traces.data.shape[-1]
    given = size // 2 if settings.zero_lag == "centre" else settings.zero_lag
    zero = traces.zero if given is None else given
    if zero is None or not -0.01 <= zero <= size - 0.99:
        raise ValueError(
            f"zero lag is not known to be among its {size} samples; set zero_lag to "
            '"centre" or to the number of that sample, which is 0 for one-sided correlations'
        )
    # A float32 header misses the sample by a little.
    half = round(2 * zero) / 2
    return half if abs(zero - half) < 0.02 else round(float(zero), 3)


def window_starts(ends: NDArray[np.int64]) -> tuple[NDArray[np.int64], float]:
    """Return the starts (ns) and the length (s) of windows that are dated by their last sample.

    The files do not state the length. Windows slide from midnight on, so it is the earliest time
    of day at which one ends, if that gives a usual overlap; otherwise they are taken to adjoin.
    """
    # A last sample may lie just before the window's end, and its stamp is cut to the second.
    seconds = -(-ends // SECOND)
    day = DAY // SECOND
    # Only windows that end on round times show that. Others may well end at such a second.
    unit = 5 if np.isin(seconds % 5, (0, 4)).all() else day
    seconds += seconds % unit == unit - 1
    distinct = np.unique(seconds)
    since_midnight = (distinct - 1) % day + 1
    length = int(since_midnight.min())
    gaps, counts = np.unique(np.diff(distinct), return_counts=True)
    hop = int(gaps[counts.argmax()]) if gaps.size else day
    days = np.count_nonzero(since_midnight == length)
    if hop >= day:  # No day has two windows.
        hop = length if days > 1 else min(length, _USUAL_WINDOW)
    overlap = 1 - hop / length
    if not (0 <= overlap < 0.96 and (days > 1 or round(overlap, 3) in (0, 0.25, 0.5, 0.75))):
        length = hop
    sure = days > 1 or since_midnight.min() == hop
    log.log(
        logging.INFO if sure else logging.WARNING,
        "The windows are dated by their ends, and are taken to be %d s long.%s",
        length,
        ""
        if sure
        else " Too few days start at midnight to be sure: check it against corr_duration.",
    )
    return (seconds - length) * SECOND, float(length)


def check_symmetry(trace: NDArray[Any], zero: float, subject: str) -> None:
    """Refuse a zero lag that an autocorrelation contradicts: it is even about the true one."""
    reach = int(min(zero, trace.size - 1 - zero)) - _SLACK
    if reach < 8 or not zero.is_integer():
        return
    lags, trace = np.arange(1, reach + 1), trace.astype(float)
    odd = {}
    for centre in range(int(zero) - _SLACK, int(zero) + _SLACK + 1):
        left, right = trace[centre - lags], trace[centre + lags]
        odd[centre] = np.sum((left - right) ** 2) / (np.sum(left**2 + right**2) or np.nan)
    best = min(odd, key=lambda centre: odd[centre])
    if odd[best] < 1e-4 and odd[int(zero)] > max(100 * odd[best], 1e-5):
        raise InputError(
            f"{subject}: this autocorrelation is even about sample {best}, but zero lag should be "
            f"at sample {zero:g}. Set zero_lag = {best}."
        )
