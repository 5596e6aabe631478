"""The sections on the stations: their map, their data and their noise."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray as xr

from noisecloud.core.errors import listed
from noisecloud.core.geometry import Positions
from noisecloud.report.charts import network
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import pick, spread
from noisecloud.report.sampling import StoredGroup
from noisecloud.store.ledger import Ledger

#: Bytes of one station's and channel's charts with about 20 columns of time.
_LEAST_BYTES = 3300


def from_ledger(ledger: Ledger, room: float) -> list[Panel]:
    """Return the map and the availability of the waveforms, without reading a sample."""
    head, stored = ledger.head, ledger.head["axes"]["station"]
    columns = {name: np.array(values, float) for name, values in head["positions"].items()}
    positions = Positions(tuple(stored), columns).select(sorted(stored))
    length, (first, end) = head["block_ns"], head["extent"]
    blocks = range(first // length, (end - 1) // length + 1)
    share = np.zeros((len(stored), len(blocks)), np.float32)
    row = {label: n for n, label in enumerate(positions.labels)}
    for block, page in ledger.pages.items():
        for station, (_, covered) in page["done"].items() if block in blocks else ():
            share[row[station], block - blocks.start] = covered
    starts = (np.array(blocks) * length).astype("datetime64[ns]")
    array = xr.DataArray(share, {"station": list(positions.labels), "time": starts})
    chart = network.of_coverage(array, int(room / 2 / len(stored)), step=length)
    note = f"The share of each day that has samples; {100 * share.mean():.1f} % in all."
    return [_map(positions), Panel("Availability", note, [[chart]])]


def from_cubes(cubes: Mapping[str, StoredGroup], room: float) -> list[Panel]:
    """Return the same for correlations that came without waveforms, from the largest cube."""
    name, cube = max(cubes.items(), key=lambda item: item[1].dataset.sizes["pair"])
    sample = cube.read(["windows"], np.arange(cube.dataset.sizes["pair"]), 0.5)
    share = network.correlated(sample.data["windows"])
    chart = network.of_coverage(share, min(sample.cells, int(room / 2 / len(share))))
    note = f"The windows of each station's best pair in {name}, as a share of the most in a step."
    panels = [Panel("Availability", sentences(note, sample.note), [[chart]])]
    return [_map(Positions.of(cube.dataset)), *panels]


def _map(positions: Positions) -> Panel:
    unknown = ~positions.placed
    if unknown.all():
        return Panel("Map", "There is no map, since no station has a position.")
    missing = listed(np.array(positions.labels)[unknown], most=20)
    note = f"Not on the map, for want of a position: {missing}." if missing else ""
    return Panel("Map", note, [[network.of_positions(positions)]])


def noise(spectra: StoredGroup, room: float) -> list[Panel]:
    """Return all stations' spectra, and each one's spectrogram."""
    sizes = spectra.dataset.sizes
    rows = spread(sizes["station"], int(room / _LEAST_BYTES / sizes["channel"]))
    sample = spectra.read(["psd"], rows, 0.5)
    stations, channels = (sample.data[dim].values.tolist() for dim in ("station", "channel"))
    most = min(sample.cells, int(room / 3 / (rows.size * sizes["channel"] * sizes["frequency"])))
    together = [[network.spectra(sample.data, channel=channel)] for channel in channels]
    views = []
    for station in stations:
        for channel in channels:
            one = pick(sample.data, station=station, channel=channel)
            charts = network.spectrogram(one, most=most), network.spectra(one)
            views.append([dataclasses.replace(chart, title="") for chart in charts])
    note = sentences(
        "Each station's median over time.",
        sample.note,
        shown_of(rows.size, sizes["station"], "stations"),
    )
    controls = [Control("Station", stations), Control("Channel", channels)]
    about = "The spectrogram, and the median spectrum from the 10th to the 90th percentile."
    return [
        Panel("All stations", note, together, controls[1:]),
        Panel("One station", about, views, controls, columns=2),
    ]
