"""How format_1.zip was made: python make_format_1.py, with commit 5762711 installed.

The zip stands for the stores that users hold, so never write it again with later code. It has:

SDS/        five stations for three days, with the first hour of each day
next/       the files of a fourth day, which no store has seen
kept/       a project with every kind of group
direct/     a project with `keep = false`, which removes the instruments' responses
*/seen.json what that release's `status` and `open_dataset` gave
"""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import obspy
from obspy.core.inventory import Channel, Inventory, Network, Response, Station

import noisecloud as nc

PLACES = {"A": 0j, "B": 21e3 + 4e3j, "C": 47e3 - 9e3j, "D": 12e3 + 38e3j, "E": 62e3 + 30e3j}
COMMON = """
[correlations.main]
band = [0.05, 0.3]
window = 600
max_lag = 80
step = "1D"

[dvv.main]
correlations = "main"
lags = [5, 60]
reference = [2020-01-01, 2020-01-02]
"""
KEPT = f"""
[waveforms]
archive = "../SDS"
stations = "stations.csv"
sampling_rate = 1

[spectra]
window = 600
per_octave = 2
{COMMON}clocks = "main"

[dvv.imported]
correlations = "imported"
lags = [5, 60]

[clocks.main]
correlations = "main"
trusted = ["XX.A"]
reference = [2020-01-01, 2020-01-02]

[maps.main]
dvv = ["main"]
velocity = 2000
mean_free_path = 30000
spacing = 15000

[ballistic.main]
correlations = "main"
modes = [{{ number = 0, band = [0.1, 0.25], group_velocity = [1500, 2600], phase_velocity = 2000 }}]

[sources.main]
correlations = "main"
velocity = 2000
spacing = 5000
basis_spacing = 40000
max_iterations = 3
"""
DIRECT = f"""
[waveforms]
archive = "../SDS"
stations = "stations.xml"
sampling_rate = 1
response = "velocity"
pre_filter = [0.02, 0.04, 0.35, 0.45]
keep = false
{COMMON}"""


def describe(dataset):
    """Return the attributes, and each variable's shape and a checksum of its values."""
    found = {"attrs": dataset.attrs, "variables": {}}
    for name, variable in dataset.variables.items():
        values = variable.values
        if values.dtype.kind in "OTU":
            kind, content = "text", json.dumps(values.tolist()).encode()
        else:
            kind, content = str(values.dtype), values.tobytes()
        found["variables"][name] = {
            "sizes": list(variable.sizes.items()),
            "dtype": kind,
            "attrs": variable.attrs,
            "sha256": hashlib.sha256(content).hexdigest(),
        }
    return json.loads(json.dumps(found, default=lambda value: value.tolist()))


def record(archive, day):
    """Write an hour of plane waves that come from all sides at 2000 m/s."""
    frequency = np.fft.rfftfreq(3600)
    # Most of the noise repeats each day, so that one hour gives coherent correlations.
    usual, own = (np.random.default_rng(seed).normal(size=(72, 1801, 2)) for seed in (0, day))
    noise = (usual + 0.1 * own) @ [1, 1j]
    towards = np.exp(2j * np.pi * np.arange(72) / 72)
    start = obspy.UTCDateTime(2020, 1, day)
    for name, place in PLACES.items():
        delay = (place * towards.conj()).real[:, None] / 2000
        samples = np.fft.irfft((noise * np.exp(-2j * np.pi * frequency * delay)).sum(axis=0))
        header = {"network": "XX", "station": name, "channel": "LHZ", "starttime": start}
        path = archive / f"2020/XX/{name}/LHZ.D/XX.{name}..LHZ.D.2020.{day:03d}"
        path.parent.mkdir(parents=True, exist_ok=True)
        trace = obspy.Trace(np.rint(100 * samples).astype(np.int32), header)
        trace.write(str(path), "MSEED", reclen=512)


def inventory():
    poles = [-0.037 + 0.037j, -0.037 - 0.037j]
    response = Response.from_paz([0j, 0j], poles, 1e9, 0.1, "M/S", "COUNTS", 0.1)
    stations = []
    for name, place in PLACES.items():
        at = (place.imag / 111e3, place.real / 111e3, 0)
        channel = Channel("LHZ", "", *at, 0, azimuth=0, dip=-90, response=response)
        stations.append(Station(name, *at, channels=[channel]))
    return Inventory([Network("XX", stations)])


def make(root):
    for day in (1, 2, 3):
        record(root / "SDS", day)
    record(root / "next", 4)
    (root / "SDS/2020/XX/A/LHZ.D/XX.A..LHZ.D.2019.365").write_text("A file that is left out.")
    kept, direct = root / "kept", root / "direct"
    for project, settings in ((kept, KEPT), (direct, DIRECT)):
        project.mkdir()
        (project / "noisecloud.toml").write_text(settings.lstrip())
    rows = [f"XX,{name},{place.real},{place.imag}\n" for name, place in PLACES.items()]
    (kept / "stations.csv").write_text("".join(["network,station,x,y\n", *rows]))
    inventory().write(str(direct / "stations.xml"), "STATIONXML")

    nc.run(direct, workers=1, report=False)
    nc.export(nc.open_dataset(direct / "store.zarr", "correlations/main"), root / "cube.nc")
    command = ["import", "../cube.nc", "--name", "imported"]
    subprocess.run([sys.executable, "-m", "noisecloud", *command], cwd=kept, check=True)
    (root / "cube.nc").unlink()
    nc.run(kept, workers=1, report=False)

    for project in (kept, direct):
        status = nc.status(project)["groups"]
        names = [name for name in status if name != "archive"]
        groups = {name: describe(nc.open_dataset(project / "store.zarr", name)) for name in names}
        (project / "seen.json").write_text(json.dumps({"status": status, "groups": groups}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder))
        shutil.make_archive(str(Path(__file__).with_name("format_1")), "zip", folder)
