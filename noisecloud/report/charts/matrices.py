"""Figures that show how a dv/v came about."""

from typing import Any

import numpy as np
import xarray as xr

from noisecloud.report.chart import TIME, Axis, Chart, Image, centred, edges, spanning
from noisecloud.report.charts.changes import PERCENT
from noisecloud.report.reduce import (
    MOST_CELLS,
    at_time,
    in_time_cells,
    labels_of,
    naming,
    pick,
    quantiles,
    series,
    variable,
)


def similarity(result: xr.Dataset, *, pair: Any = None, component: str | None = None) -> Chart:
    """Draw a pair's similarity matrix, with the measured dv/v on it.

    It needs `measure_dvv` with `keep_similarity`. The default is the first pair and component.
    """
    variable(result, "similarity", "measure_dvv with keep_similarity = True")
    trace = pick(result, pair=pair, component=component)
    time, values = in_time_cells(trace["similarity"], MOST_CELLS)
    trials = edges(100 * trace["trial_dvv"].values)
    image = Image(time, trials, values.T, "correlation coefficient", (-1, 1))
    middles = trace["dvv"].assign_coords(time=trace["time"] + (time[1] - time[0]) / 2)
    best = series(100 * middles, colour="#f0e442", style="dots")
    return Chart(TIME, Axis(PERCENT), [best], image, naming(trace, "pair", "component"))


def delays(result: xr.Dataset, *, time: Any = None, component: str | None = None) -> Chart:
    """Draw the delay of each pair in each lag window at one time; those not in the fit are grey.

    It needs `measure_dvv` with the method "mwcs" or "dtw" and `keep_delays`. The default is the
    last step with data.
    """
    variable(result, "delay", 'measure_dvv with method = "mwcs" and keep_delays = True')
    result = pick(result, component=component)
    step = at_time(1000 * result["delay"].where(result["delay_used"] == 1), time)
    lag = step["window_lag"].values
    names = [str(name) for name in labels_of(step, "pair")]
    values, bounds = step.transpose(..., "window_lag").values.reshape(-1, lag.size), edges(lag)
    middle = np.searchsorted(lag, 0)
    if 0 < middle < lag.size > 2:
        # No window lies between the two codas.
        bounds = np.concatenate([edges(lag[:middle]), edges(lag[middle:])])
        values = np.insert(values, middle, np.nan, axis=1)
    image = Image(bounds, edges(range(len(names))), values, "delay (ms)", centred(values, 0.99))
    pairs = Axis("", names=names, reverse=True)
    return Chart(Axis("lag (s)"), pairs, image=image, title=naming(step, "component", "time"))


def station_matrix(result: xr.Dataset, *, time: Any = None) -> Chart:
    """Draw the dv/v between each two stations at one time, by default the last with data.

    A faulty station shows as a row and a column that differ from the rest.
    """
    step = at_time(100 * variable(result, "pair_dvv", "measure_dvv"), time)
    ends = [labels_of(step, end) for end in ("station_a", "station_b")]
    names, rows = np.unique(np.array(ends, str), return_inverse=True)
    a, b = rows.reshape(2, -1)
    values = np.full((names.size, names.size), np.nan)
    values[b, a] = values[a, b] = step.values
    bounds = edges(range(names.size))
    return Chart(
        Axis("", names=names.tolist()),
        Axis("", names=names.tolist(), reverse=True),
        image=Image(bounds, bounds, values, PERCENT, centred(values, 0.995)),
        title=naming(step, "time"),
        equal=True,
    )


def coherence(result: xr.Dataset, *, pair: Any = None, component: str | None = None) -> Chart:
    """Draw how well the correlations repeat, against lag and band, from `measure_coherence`.

    It is the median over the pairs and components that are not chosen.
    """
    array = variable(result, "waveform_coherence", "measure_coherence")
    chosen = {"pair": pair, "component": component}
    array = pick(array, **{dim: label for dim, label in chosen.items() if label is not None})
    planes = array.transpose(..., "band_centre", "lag_centre").values
    values = quantiles(planes.reshape(-1, *planes.shape[-2:]), [0.5])[0]
    limits = zip(*(np.ravel(array[end].values) for end in ("band_min", "band_max")), strict=True)
    names = [f"{low:.3g}–{high:.3g}" for low, high in limits]
    lag, top = edges(array["lag_centre"].values), np.ceil(10 * spanning(values)[1]) / 10
    scale = (0, float(np.clip(top, 0.1, 1)))
    image = Image(lag, edges(range(len(names))), values, "coherence", scale, "sequential")
    title = naming(array, "pair", "component")
    return Chart(Axis("lag (s)"), Axis("band (Hz)", names=names), image=image, title=title)
