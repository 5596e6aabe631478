"""`write_demo`: an ordinary project on synthetic records, with the truth beside them."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pymseed import DataEncoding, MS3Record

from noisecloud._version import __version__
from noisecloud.core.errors import InputError, listed
from noisecloud.core.files import write_whole
from noisecloud.core.projection import Projection
from noisecloud.demo import medium
from noisecloud.maps.forward import predict_dvv

log = logging.getLogger(__name__)

DAYS = pd.date_range("2024-01-01", periods=31)
#: The seasons take this many days, which are also the reference; the drop comes after them.
CYCLE, DROP_DAY = 20, 23
TRUTH = "truth.csv"

#: The seasons are the ground's answer to the temperature: dv/v for a degree, so many days later.
PER_DEGREE, DELAY_DAYS = 2e-4, 2
_MEAN_TEMPERATURE = 8
_SEED = 2
_ORIGIN = (45.0, 3.0)
_LAGS = (15, 60)
_PLACES = medium.spiral(12, 54e3)
_CODES = [f"S{number + 1:02}" for number in range(_PLACES.size)]
_MARK = ".noisecloud-demo"
_SETTINGS = f"""\
# Twelve synthetic stations for a month, with seasons that take {CYCLE} days and follow the
# temperature, and a sudden drop of velocity in the north-west, which raises an alarm.
# Change anything here, then run `noisecloud run` in this folder.
store = "store.zarr"

[waveforms]
archive = "SDS"
stations = "stations.csv"
sampling_rate = 1

[spectra]
step = "6h"

[correlations.main]
components = ["ZZ"]
pairs = ["cross", "auto"]
band = [0.08, 0.45]
window = 3600
max_lag = 100
normalize = "clip"
whiten = false
step = "1D"

[dvv.main]
correlations = "main"
method = "stretching"
band = [0.1, 0.42]
lags = {list(_LAGS)}
reference = [{DAYS[0].date()}, {DAYS[CYCLE - 1].date()}]

[maps.main]
dvv = ["main"]
velocity = {medium.VELOCITY:g}
mean_free_path = {medium.MEAN_FREE_PATH:g}
origin = {list(_ORIGIN)}
extent = [-60000, 60000, -60000, 60000]
spacing = 4000

[explanations.main]
environment = "weather.csv"
period = [{DAYS[0].date()}, {DAYS[CYCLE - 1].date()}]

[alarms.main]
baseline = [{DAYS[0].date()}, {DAYS[CYCLE - 1].date()}]
false_alarms = 1

[report]
truth = "{TRUTH}"
true_map = "true_map.csv"
"""


def write_demo(folder: str | os.PathLike[str]) -> Path:
    """Write the demo's project into `folder`, ready for `run`, and return the folder.

    It holds noisecloud.toml, stations.csv, weather.csv, 34 MB of miniSEED under SDS, and the
    truth: the network's dv/v in truth.csv and the last day's map in true_map.csv. No file is ever
    replaced: a second call adds only what is missing, and a folder with other files of these names
    is refused.
    """
    folder = Path(folder).expanduser().absolute()
    texts = {
        "stations.csv": lambda: _stations().to_csv(float_format="%.6f"),
        "weather.csv": lambda: _weather().to_csv(float_format="%.2f"),
        TRUTH: lambda: _true_series().to_csv(float_format="%.7f"),
        "true_map.csv": lambda: _true_map().to_series().reset_index().to_csv(index=False),
        "noisecloud.toml": lambda: _SETTINGS,
    }
    _claim(folder, [*texts, "SDS", "store.zarr", "report.html"])
    for name, content in _records(folder):
        _write(folder, name, content)
    for name, text in texts.items():
        if not (folder / name).exists():
            _write(folder, name, text().encode())
    return folder


def true_change(day: int, x: xr.DataArray, y: xr.DataArray) -> xr.DataArray:
    """Return the true dv/v on (y, x) for the day of that number, against the reference."""
    places = y * 1j + x
    return places.copy(data=_season(day) + (day >= DROP_DAY) * medium.drop(places.values))


def _temperature(day: int) -> float:
    return _MEAN_TEMPERATURE + 5 * np.sin(2 * np.pi * (day + DELAY_DAYS) / CYCLE)


def _season(day: int) -> float:
    return PER_DEGREE * (_temperature(day - DELAY_DAYS) - _MEAN_TEMPERATURE)


def _weather() -> pd.Series:
    """Return the daily temperature. It begins before the records, since the ground lags behind."""
    days = range(-CYCLE, len(DAYS))
    time = pd.Index(DAYS[0] + pd.to_timedelta(days, "D"), name="time")
    return pd.Series(map(_temperature, days), time, name="temperature (degC)")


def _claim(folder: Path, names: list[str]) -> None:
    """Mark the folder as the demo's, unless that would put someone's files at risk."""
    mark, signature = folder / _MARK, f"noisecloud {__version__}\n".encode()
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} is a file, or lies under one. Give the demo a new folder.")
    if mark.is_file() and mark.read_bytes() == signature:
        return
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} already holds {listed(taken, most=8)}, which this demo did not write and "
            "will not replace. Give the demo a new folder."
        )
    _write(folder, _MARK, signature)


def _write(folder: Path, name: str, content: bytes) -> None:
    """Write a file whole or not at all, so that an interrupted demo can go on."""
    write_whole(folder / name, content, draft=folder / f"{_MARK}.{os.getpid()}")


def _stations() -> pd.DataFrame:
    latitude, longitude = Projection(_ORIGIN).to_degrees(_PLACES.real, _PLACES.imag)
    labels = pd.Index([f"XX.{code}" for code in _CODES], name="station")
    return pd.DataFrame({"latitude": latitude, "longitude": longitude}, labels)


def _true_map(half_width: float = 60e3) -> xr.DataArray:
    nodes = np.arange(-half_width, half_width + 1, 4e3)
    x, y = (xr.DataArray(nodes, {name: nodes}) for name in "xy")
    return true_change(len(DAYS) - 1, x, y).round(7).rename("dvv")


def _true_series() -> pd.Series:
    """Return the seasons plus the drop, averaged over where the pairs' coda waves travel."""
    felt = predict_dvv(
        _true_map(100e3) - _season(len(DAYS) - 1),
        stations=_stations(),
        origin=_ORIGIN,
        lags=_LAGS,
        velocity=medium.VELOCITY,
        mean_free_path=medium.MEAN_FREE_PATH,
    )
    drop = float(felt["dvv"].mean())
    values = [_season(day) + (day >= DROP_DAY) * drop for day in range(len(DAYS))]
    return pd.Series(values, DAYS.rename("time"), name="dvv")


def _records(folder: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the miniSEED of each day file that the folder lacks."""
    correlations = None
    for number, day in enumerate(DAYS):
        names = [f"SDS/{day:%Y}/XX/{code}/LHZ.D/XX.{code}..LHZ.D.{day:%Y.%j}" for code in _CODES]
        missing = [row for row, name in enumerate(names) if not (folder / name).exists()]
        if not missing:
            continue
        if correlations is None:
            log.info("simulating %d days of noise at %d stations", len(DAYS), len(_CODES))
            correlations = medium.exact_correlations(_PLACES, np.random.default_rng(_SEED))
        rng = np.random.default_rng([_SEED, number])
        noise = medium.day_of_noise(correlations[int(number >= DROP_DAY)], _season(number), rng)
        for row in missing:
            record = MS3Record(reclen=4096, encoding=DataEncoding.STEIM2)
            record.formatversion, record.samprate, record.starttime = 2, 1.0, day.value
            record.sourceid = f"FDSN:XX_{_CODES[row]}__L_H_Z"
            yield names[row], b"".join(record.generate(noise[row], "i"))
