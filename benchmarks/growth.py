"""Whether a nightly run stays cheap as the record grows, and an analysis within its memory.

python benchmarks/growth.py day      # one more day after 40 and after 400, with fixed references
python benchmarks/growth.py memory   # a cube of 4 GB on a Dask cluster of 1 GB workers
"""

import argparse
import io
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import obspy
import pandas as pd
from scaling import measure

import noisecloud as nc

RATE, STATIONS = 2, 8
WAVEFORMS = f"""
[waveforms]
archive = "SDS"
stations = "stations.csv"
sampling_rate = {RATE}
keep = {{keep}}

[correlations.main]
band = [0.1, 0.8]
window = 1800
max_lag = 120
step = "4h"
"""
ANALYSES = """
[clocks.main]
lags = [0, 100]
band = [0.1, 0.8]
{reference}

[dvv.main]
band = [0.1, 0.8]
lags = [10, 100]
stack = "2D"
clocks = "main"
{reference}

[maps.main]
velocity = 2000
mean_free_path = 30000
model_std = 0.001
"""
FIXED = "reference = [2021-01-01, 2021-01-20]"


def places(count):
    xy = np.random.default_rng(0).uniform(0, 30e3, (count, 2))
    return pd.DataFrame(
        xy, pd.Index([f"XX.S{n:02d}" for n in range(count)], name="station"), ["x", "y"]
    )


def record(folder, days):
    """Write `days` of stations that hear one noise, each through its own echoes."""
    size = 86400 * RATE
    echoes = np.fft.rfft(np.random.default_rng(1).standard_normal((STATIONS, 120 * RATE)), size)
    for day in days:
        noise = np.fft.rfft(np.random.default_rng([2, day]).standard_normal(size))
        start = obspy.UTCDateTime(2021, 1, 1) + 86400 * day
        for number, samples in enumerate(np.fft.irfft(noise * echoes)):
            name = f"S{number:02d}"
            header = dict(network="XX", station=name, channel="MHZ", sampling_rate=RATE)
            encoded = io.BytesIO()
            trace = obspy.Trace(
                np.rint(10 * samples).astype(np.int32), header | {"starttime": start}
            )
            trace.write(encoded, "MSEED")
            parent = folder / "SDS" / str(start.year) / "XX" / name / "MHZ.D"
            parent.mkdir(parents=True, exist_ok=True)
            (parent / f"XX.{name}..MHZ.D.{start.year}.{start.julday:03d}").write_bytes(
                encoded.getvalue()
            )


def written_since(store, moment):
    files = (path.stat() for path in store.rglob("*") if path.is_file())
    return sum(one.st_size for one in files if one.st_mtime_ns >= moment)


def day(folder, options):
    """Each figure is the median of three days in a row."""
    places(STATIONS).to_csv(folder / "stations.csv")
    settings = WAVEFORMS.format(keep=options.keep) + ANALYSES.format(reference=FIXED)
    (folder / "noisecloud.toml").write_text(settings)
    medians, held = [], 0
    for count in (40, 400):
        record(folder, range(held, count))
        measure(folder)
        costs = []
        for held in range(count + 1, count + 4):
            record(folder, [held - 1])
            moment = time.time_ns()
            cpu = measure(folder, "--workers", "1")[1]
            costs.append((cpu, written_since(folder / "store.zarr", moment) / 1e6))
        medians.append(np.median(costs, axis=0))
        print("one more day after {}: {:.2f} CPU s, {:.2f} MB written".format(count, *medians[-1]))
    print("ratios: {:.2f} for the CPU, {:.2f} for the bytes".format(*medians[1] / medians[0]))


def noisy(block, coda, block_id=None):
    noise = np.random.default_rng(block_id).standard_normal(block.shape, np.float32)
    return coda[:, None, None] + 0.5 * noise


def watched(folder):
    """Return a run's wall seconds and peak MB. `ru_maxrss` would count this process's peak too."""
    command = [sys.executable, "-m", "noisecloud", "run", folder, "--no-report"]
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(command) as run:
        while run.poll() is None:
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())
            peak = int(found[1]) * 1024 / 1e6 if found else peak
            time.sleep(0.1)
    if run.returncode:
        sys.exit("the run failed")
    return time.perf_counter() - started, peak


def memory(folder, options):
    """The run is a process of its own, which reaches the workers through their scheduler."""
    from distributed import LocalCluster

    stations, lag = places(12), np.arange(-6000, 6001) / 5
    pairs = [(a, b) for a in stations.index for b in stations.index if a < b]
    steps = round(options.gigabytes * 1e9 / (4 * len(pairs) * lag.size))
    coda = np.random.default_rng(0).standard_normal((len(pairs), lag.size), np.float32)
    shape = (len(pairs), 1, steps, lag.size)
    empty = da.empty(shape, dtype=np.float32, chunks=(-1, 1, 24, -1))
    cube = nc.make_cube(
        empty.map_blocks(noisy, coda, dtype=np.float32).rechunk({0: 32}),
        pair=pairs,
        component="ZZ",
        time=pd.date_range("2021-01-01", periods=steps, freq="4h"),
        lag=lag,
        stations=stations,
    )
    nc.save(cube, folder / "store.zarr", "correlations/main")
    print(f"{cube.ccf.nbytes / 1e9:.1f} GB: {len(pairs)} pairs, {steps} steps, {lag.size} lags")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster:
        workers = set(cluster.scheduler.workers)
        for name, reference in (("fixed", FIXED), ("mean", "")):
            address = f'[cluster]\nkind = "scheduler"\naddress = "{cluster.scheduler_address}"\n'
            (folder / "noisecloud.toml").write_text(ANALYSES.format(reference=reference) + address)
            wall, peak = watched(folder)
            lost = len(workers - set(cluster.scheduler.workers))
            print(f"{name} references: {wall:.0f} s, {peak:.0f} MB in the run, {lost} workers lost")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case", choices=["day", "memory"])
    parser.add_argument("--keep", choices=["true", "false"], default="true", help="for `day`")
    parser.add_argument("--gigabytes", type=float, default=4, help="for `memory`")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"day": day, "memory": memory}[options.case](Path(scratch), options)
