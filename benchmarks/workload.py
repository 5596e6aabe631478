"""The benchmark's archive and settings, and one way to measure any command (Linux only)."""

import compileall
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peers.harness import measure

import noisecloud
from noisecloud.kernels.build import build

build()  # pip has done so, unless this is a bare checkout.

PEERS = Path(__file__).resolve().parent / "peers"
JOB = json.loads((PEERS / "workloads.json").read_text())["benchmark"]
NOISECLOUD = str(Path(sys.executable).with_name("noisecloud"))
_RECORD = 4096


class Cost(NamedTuple):
    """Seconds, and the peak of the summed resident memory in MiB."""

    cpu: float
    wall: float
    memory: float


def cost_of(command, workers, log):
    """Run a command on the cores that the peers get."""
    with open(log, "a") as file:
        wall, cpu, peak = measure(command, sorted(os.sched_getaffinity(0))[-workers:], file)
    return Cost(cpu, wall, peak / 2**20)


def make_archive(folder, stations, days):
    """Write the archive unless it is there. Days after the second repeat the first two."""
    if not (folder / "complete").exists():
        size = ["--stations", str(stations), "--days", str(min(days, 2))]
        subprocess.run([sys.executable, PEERS / "make_archive.py", folder, *size], check=True)
        for day in range(2, days):
            repeat_day(folder, day % 2, day, folder)
        (folder / "complete").touch()
    return folder


def repeat_day(archive, old, new, target):
    """Copy a day of 2020 to another by changing the day of the year in each record's header."""
    for path in archive.glob(f"SDS/*/*/*/*/*.{old + 1:03d}"):
        records = np.fromfile(path, ">u2").reshape(-1, _RECORD // 2)
        records[:, 11] = new + 1
        copy = target / path.relative_to(archive).with_suffix(f".{new + 1:03d}")
        copy.parent.mkdir(parents=True, exist_ok=True)
        records.tofile(copy)


def make_project(folder, archive, *, keep, stations=None, waveforms="", more=""):
    """Write the peers' workload as an ordinary project, with an empty store."""
    shutil.rmtree(folder / "store.zarr", ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "noisecloud.toml").write_text(f"""
[waveforms]
archive = {json.dumps(str(archive / "SDS"))}
stations = {json.dumps(str(stations or archive / "stations.xml"))}
sampling_rate = {JOB["rate"]}
keep = {json.dumps(keep)}
{waveforms}

[correlations.main]
components = {json.dumps(JOB["components"])}
band = [{JOB["freqmin"]}, {JOB["freqmax"]}]
window = {JOB["window"]}
max_lag = {JOB["maxlag"]}
normalize = "onebit"
whiten = true
step = "1h"

{more}
""")
    return folder


def run_project(folder, workers):
    """Measure `noisecloud run`, start-up included. It finds its cores by itself."""
    # pip compiles what it installs, as it has for the peers; an editable install is not.
    compileall.compile_dir(Path(noisecloud.__file__).parent, quiet=1)
    return cost_of([NOISECLOUD, "run", str(folder), "--no-report"], workers, folder / "run.log")
