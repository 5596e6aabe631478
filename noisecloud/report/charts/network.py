"""Figures of the stations: where they are, when they recorded, and their noise."""

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS, Positions
from noisecloud.core.projection import Projection
from noisecloud.cube.shape import checked
from noisecloud.report.chart import INK, TIME, Array, Axis, Chart, Image, Line, edges, spanning
from noisecloud.report.charts.changes import MOST_LINES, station_rows
from noisecloud.report.reduce import (
    MOST_CELLS,
    along_time,
    in_time_cells,
    length_unit,
    naming,
    pick,
    quantiles,
    variable,
)
from noisecloud.waveforms.blocks import DatasetWaveforms

_FREQUENCY = Axis("frequency (Hz)", log=True)


def stations(dataset: xr.Dataset) -> Chart:
    """Draw the stations of any Dataset that has their positions, on one scale east and north."""
    if "station" not in getattr(dataset, "coords", ()) or not dataset["station"].size:
        raise InputError("plot.stations needs a Dataset with the dimension `station`.")
    names = {"x": "station_x", "y": "station_y"} if "station_x" in dataset.coords else {}
    # A single station's coordinates are scalars.
    coords = {
        name: dataset[own].variable.set_dims("station")
        for name in ("station", *POSITION_ATTRS)
        if (own := names.get(name, name)) in dataset.variables
        if set(dataset[own].dims) <= {"station"}
    }
    return of_positions(Positions.of(xr.Dataset(coords=coords)))


def of_positions(positions: Positions) -> Chart:
    """Return the map of `positions`; degrees are projected about the network's centre."""
    projection = Projection.around(positions)
    east, north = projection.to_metres(positions)
    metres, unit = length_unit(np.append(east, north))
    title = ""
    if projection.origin:
        latitude, longitude = projection.origin
        title = f"around {abs(latitude):.4f}° {'NS'[latitude < 0]}, "
        title += f"{abs(longitude):.4f}° {'EW'[longitude < 0]}"
    line = Line(east / metres, north / metres, colour=0, style="stations", names=positions.labels)
    spans = np.nan_to_num(quantiles(np.column_stack([line.x, line.y]), [0, 1]).T)
    half = 0.62 * np.ptp(spans, axis=1).max() or 1
    x, y = (
        Axis(f"{word} ({unit})", (middle - half, middle + half))
        for word, middle in zip(("east", "north"), spans.mean(axis=1), strict=True)
    )
    return Chart(x, y, [line], title=title, equal=True)


def availability(dataset: xr.Dataset) -> Chart:
    """Draw how much data each station has over time.

    dataset: waveforms, which are read whole, for the share of each day with samples; or a cube,
        for the windows of each station's best pair as a share of the most in any step.
    """
    if "waveform" in getattr(dataset, "data_vars", ()):
        return of_coverage(_recorded(dataset))
    return of_coverage(correlated(checked(dataset, "plot.availability")["windows"]))


def _recorded(waveforms: xr.Dataset) -> xr.DataArray:
    blocks = DatasetWaveforms(waveforms, "plot.availability")
    first, end, size = blocks.samples.start, blocks.samples.stop, blocks.block_size
    starts = np.array(sorted(blocks.fingerprints)) * size
    lengths = np.diff(np.clip([*starts, end], first, end)).tolist()
    data = blocks.input.data.chunk({"station": 1, "channel": 1, "time": tuple(lengths)}).data
    counts = data.map_blocks(_count, chunks=(*data.chunks[:2], (1,) * len(starts)), dtype=int)
    times = np.array([round(start * blocks.sample_ns) for start in starts.tolist()], "M8[ns]")
    coords = {"station": np.array(blocks.positions.labels, object), "time": times}
    return xr.DataArray(counts.compute().max(axis=1) / size, coords)


def _count(samples: Array) -> Array:
    return np.isfinite(samples).sum(axis=-1, keepdims=True)


def correlated(windows: xr.DataArray) -> xr.DataArray:
    """Return (station, time): the most windows of a station's pairs, over the most of any."""
    best = windows.fillna(0).max("component").transpose("pair", "time").values
    ends = np.array([windows["station_a"].values, windows["station_b"].values], str)
    names, rows = np.unique(ends, return_inverse=True)
    a, b = rows.reshape(2, -1)
    most = np.array([best[(a == n) | (b == n)].max(axis=0) for n in range(names.size)])
    return xr.DataArray(
        most / (most.max() or 1), {"station": names, "time": windows["time"].values}
    )


def of_coverage(share: xr.DataArray, most: int = MOST_CELLS, step: int = 0) -> Chart:
    """Return the image of `share` (station, time), a fraction."""
    return station_rows(100 * share, "data (%)", most, step, limits=(0, 100), scale="amount")


def _decibels(psd: xr.DataArray) -> tuple[xr.DataArray, str]:
    unit = psd.attrs.get("units", "1").replace("m s-1", "m/s").replace("m s-2", "m/s²")
    unit = unit.replace(")^2 Hz-1", ")²/Hz").replace("(counts)", "counts")
    psd = psd.compute()
    return psd.copy(data=10 * np.log10(psd.where(psd > 0).values)), f"power (dB re 1 {unit})"


def spectra(result: xr.Dataset, *, station: str | None = None, channel: str | None = None) -> Chart:
    """Draw the median noise spectrum of every station, from `measure_spectra`.

    With a `station`, draw that one in a band from the 10th to the 90th percentile over time.
    The default channel is the first.
    """
    psd = pick(variable(result, "psd", "measure_spectra"), channel=channel)
    if station is not None:
        psd = pick(psd, station=station)
    level, label = _decibels(along_time(psd).transpose("time", ..., "frequency"))
    frequency = level["frequency"].values
    low, middle, high = quantiles(level.values, [0.1, 0.5, 0.9])
    if middle.ndim == 1:
        lines = [Line(frequency, middle, low=low, high=high)]
    else:
        names = [str(name) for name in level["station"].values]
        lines = [
            Line(frequency, row, name, n)
            if len(names) <= MOST_LINES
            else Line(frequency, row, colour="#8fb8d8", style="thin", names=[name])
            for n, (name, row) in enumerate(zip(names, middle, strict=True))
        ]
        if len(names) > MOST_LINES:
            lines.append(Line(frequency, quantiles(middle, [0.5])[0], "median station", INK))
    return Chart(_FREQUENCY, Axis(label), lines, title=naming(level, "station", "channel"))


def spectrogram(
    result: xr.Dataset,
    *,
    station: str | None = None,
    channel: str | None = None,
    most: int = MOST_CELLS,
) -> Chart:
    """Draw a station's noise against time and frequency; by default the first one and channel."""
    psd = variable(result, "psd", "measure_spectra")
    level, label = _decibels(pick(psd, station=station, channel=channel))
    time, values = in_time_cells(level, most)
    frequency = edges(level["frequency"].values, log=True)
    image = Image(time, frequency, values.T, label, spanning(values, 0.98), "sequential")
    return Chart(TIME, _FREQUENCY, image=image, title=naming(level, "station", "channel"))
