"""The page's first sections: whether the ground changed, and whether to believe it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from noisecloud.core.flag_counts import reasons_of
from noisecloud.report.chart import TIME, Axis, Chart
from noisecloud.report.charts import changes
from noisecloud.report.panels import Control, Headline, Panel, sentences, shown_of
from noisecloud.report.reduce import nanoseconds, pick, series, spread, when

#: The most pairs, and the most values, from which the quality is judged.
_MOST_PAIRS, _MOST_VALUES = 500, 2**23
_MEAN = ["network_dvv", "network_dvv_error", "network_count"]
#: What the results of the first release lack.
_DOUBTS = ["network_flag", "network_outliers"]
#: Fewer earlier steps do not tell how much a series scatters.
_FEWEST_PAST = 5
#: Bytes of one point of a line with its band.
POINT = 20


def with_mean_loaded(result: xr.Dataset) -> xr.Dataset:
    """Read the network's series now, so that damage to one table stays out of the shared chart."""
    names = [*_MEAN, *(name for name in _DOUBTS if name in result)]
    return result.assign(result[names].compute().data_vars)


def describe(result: xr.Dataset) -> str:
    """Name the method, the band and the coda window."""
    attrs = result.attrs
    return "{}, {:g}–{:g} Hz, coda {:g}–{:g} s".format(
        attrs["method"], *attrs["band"], *attrs["lags"]
    )


def headline(name: str, result: xr.Dataset) -> Headline:
    """Sum up the last step that has a mean."""
    last = result[_MEAN]
    held, times = np.flatnonzero(last["network_dvv"].notnull()), nanoseconds(result)
    if not held.size:
        advice = (
            "Every measurement is missing or flagged; Quality gives the reasons. A longer stack, "
            "or a band and a coda window of higher coherence, may mend that."
        )
        return Headline(name, "no value", [advice, describe(result)])
    value, error, count = (float(array[held[-1]]) for array in last.values())
    digits = int(np.clip(1 - np.floor(np.log10(100 * error)), 1, 6)) if error > 0 else 3
    text = f"{100 * value:+.{digits}f} ± {100 * error:.{digits}f} %".replace("-", "−")
    verdict = _verdict(result, held)
    total = result.sizes["pair"] * result.sizes["component"]
    remarks = [f"{when(times[held[-1]])}, from {count:,.0f} of {total:,} measurements.", verdict]
    if "network_outliers" in result and (far := int(result["network_outliers"][held[-1]])):
        remarks.append(f"The mean gives little weight to {far:,} of them, far from the rest.")
    if held[-1] < times.size - 1:
        remarks.append(f"The steps after it, up to {when(times[-1])}, have no good value.")
    return Headline(name, text, [*remarks, describe(result)])


def _verdict(result: xr.Dataset, held: np.ndarray) -> str:
    """Judge the last of the steps that are `held`, by its error and by the steps before it.

    An error bar knows nothing of seasons and noise sources. The series' own past does.
    """
    values, error = result["network_dvv"].values, float(result["network_dvv_error"][held[-1]])
    value, past = values[held[-1]], held[:-1]
    if "network_flag" in result:
        flag = result["network_flag"]
        if reasons := reasons_of(flag.values[held[-1]], flag.attrs):
            return f"This mean is flagged: {', '.join(reasons).replace('_', ' ')}."
        past = past[flag.values[past] == 0]
    if not error > 0:
        return "This step is its own reference, so it shows no change."
    if abs(value) < 2 * error:
        return "Within two standard deviations of the reference."
    way = f"{'Slower' if value < 0 else 'Faster'} than the reference"
    if past.size < _FEWEST_PAST:
        return f"{way}; there are too few earlier steps to say whether that is unusual."
    scatter = np.sqrt(np.mean(values[past] ** 2))
    usual = f"the series' past scatter about it, {100 * scatter:.2g} %"
    if abs(value) < 2 * scatter:
        return f"{way}, but within twice {usual}."
    measure = usual if scatter > error else "its error"
    return f"{way} by {abs(value) / max(scatter, error):.1f} times {measure}."


def network(results: Mapping[str, xr.Dataset], truth: Path | None, room: float) -> list[Panel]:
    """Return the mean of every table in one chart."""
    most = int(room / len(results) / POINT)
    named = len(results) > 1 or truth
    lines = [
        line
        for n, (name, result) in enumerate(results.items())
        for line in changes.mean_lines(
            result, "network", name if named else "", colour=n, most=most
        )
    ]
    note = (
        "The weighted mean of all measurements that have no flag, in a band of one standard "
        "deviation. Slower ground is negative. Rings are means that have a flag themselves."
    )
    chart = Chart(TIME, Axis(changes.PERCENT), lines + changes.true_lines(truth))
    return [Panel("", note, [[chart]])]


def quality(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the coherence, the flags, and the means by station, group and frequency."""
    pairs = result.sizes["pair"]
    rows = spread(pairs, min(_MOST_PAIRS, _MOST_VALUES * pairs // result["flag"].size))
    sample = result[["coherence", "flag"]].isel(pair=rows).compute()
    note = sentences(
        "The median coherence with the reference, from the 10th to the 90th percentile, and the "
        "share of the measurements in the mean. Doubt a change that comes with a fall of either.",
        _flags(sample["flag"]),
        shown_of(rows.size, pairs, "pairs"),
    )
    panels = [Panel("Coherence", note, [[changes.quality(sample, most=int(room / 4 / POINT))]])]
    if result.sizes.get("station", 0) > 1:
        most = int(room / 6 / result.sizes["station"])
        chart = changes.station_rows(100 * result["station_dvv"], changes.PERCENT, most)
        note = "The mean of each station's pairs. A change in one row alone may be its instrument."
        panels.append(Panel("By station", note, [[chart]]))
    if "group" in result.dims:
        names = result["group"].values.tolist()
        most = int(room / 4 / POINT / len(names))
        lines = [
            line
            for n, name in enumerate(names)
            for line in changes.mean_lines(
                pick(result, group=name), "group", name, colour=n, most=most
            )
        ]
        panels.append(Panel("By group", "", [[Chart(TIME, Axis(changes.PERCENT), lines)]]))
    if "network_frequency_dvv" in result:
        array = 100 * result["network_frequency_dvv"]
        most = int(room / 8 / result.sizes["frequency"])
        chart = changes.over_frequency(array, changes.PERCENT, most)
        panels.append(Panel("By frequency", "Lower frequencies reach deeper.", [[chart]]))
    return panels


def _flags(flag: xr.DataArray) -> str:
    """Say how many measurements are left out, for each reason."""
    counts = reasons_of(flag.values, flag.attrs)
    reasons = ", ".join(f"{name.replace('_', ' ')} ({count:,})" for name, count in counts.items())
    flagged = np.count_nonzero(flag.values)
    if not flagged:
        return f"None of {flag.size:,} measurements is flagged."
    return f"{flagged:,} of {flag.size:,} measurements are flagged and left out: {reasons}."


def clocks(result: xr.Dataset, room: float) -> list[Panel]:
    """Return all clocks together, and in a large network each alone as well."""
    trusted = ", ".join(np.ravel(result.attrs.get("trusted", ())))
    result = result[["clock_error", "clock_error_std"]].compute()
    names = result["station"].values.tolist()
    unsolved = result["station"].values[result["clock_error"].isnull().all("time")]
    note = sentences(
        f"Against the trusted {trusted}." if trusted else "Against the rest of the network.",
        f"No good pair ties {', '.join(unsolved)} to the others." if unsolved.size else "",
    )
    most = int(room / len(names) / (POINT + 2))
    panels = [Panel("", note, [[changes.clocks(result, most=most)]])]
    if len(names) > changes.MOST_LINES:
        errors = (pick(result, station=name).values() for name in names)
        axis = Axis("clock error (s)")
        views = [[Chart(TIME, axis, [series(*both, most=most)])] for both in errors]
        worst = int(abs(result["clock_error"]).fillna(0).max("time").values.argmax())
        panels.append(Panel("One station", "", views, [Control("Station", names, start=worst)]))
    return panels
