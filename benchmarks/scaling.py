"""How time and memory grow with days, stations and workers, through the real command.

python benchmarks/scaling.py days       # 10 stations for 3, 10 and 30 days
python benchmarks/scaling.py stations   # 25 to 200 stations for a day
python benchmarks/scaling.py plan       # --dry-run of 1,000 stations x 3 components x 365 days
python benchmarks/scaling.py workers    # one worker against two; needs a quiet machine

The archives are Steim-2 day files of white noise at 20 Hz, one encoded day under many headers.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import obspy

RATE, RECORD = 20, 4096
SETTINGS = """
[waveforms]
archive = "SDS"
stations = "stations.csv"
sampling_rate = {rate}

[correlations.main]
components = {components}
band = [0.1, 1.0]
window = 1800
overlap = {overlap}
max_lag = 60
normalize = "onebit"
whiten = true
step = "1D"

[cluster]
{cluster}
"""


def configure(folder, stations, components=("ZZ",), overlap=0, cluster=""):
    rows = [f"XX,S{n:04d},{1000 * (n % 32)},{1000 * (n // 32)}" for n in range(stations)]
    (folder / "stations.csv").write_text("\n".join(["network,station,x,y", *rows]))
    text = SETTINGS.format(rate=RATE, components=list(components), overlap=overlap, cluster=cluster)
    (folder / "noisecloud.toml").write_text(text)
    shutil.rmtree(folder / "store.zarr", ignore_errors=True)


def day_files(folder, stations, channels, days):
    """Yield the station, channel, day of the year and path of each file of an SDS archive."""
    for station in (f"S{n:04d}" for n in range(stations)):
        for channel in (f"BH{letter}" for letter in channels):
            parent = folder / "SDS" / "2021" / "XX" / station / f"{channel}.D"
            parent.mkdir(parents=True, exist_ok=True)
            for day in range(1, days + 1):
                yield station, channel, day, f"{parent}/XX.{station}..{channel}.D.2021.{day:03d}"


def record(folder, stations, channels, days):
    """Write the files that are missing."""
    samples = np.random.default_rng(0).normal(0, 300, 86400 * RATE).astype(np.int32)
    header = {"network": "XX", "sampling_rate": RATE, "starttime": obspy.UTCDateTime(2021, 1, 1)}
    encoded = io.BytesIO()
    obspy.Trace(samples, header).write(encoded, "MSEED", reclen=RECORD, byteorder=">")
    records = np.frombuffer(encoded.getvalue(), np.uint8).reshape(-1, RECORD).copy()
    for station, channel, day, path in day_files(folder, stations, channels, days):
        if not os.path.exists(path):
            records[:, 8:18] = list(f"{station}  {channel}".encode())
            records[:, 22:24] = divmod(day, 256)
            records.tofile(path)


def measure(folder, *arguments):
    """Return the wall seconds, CPU seconds and peak MB of one run, and what it printed."""
    command = [sys.executable, "-m", "noisecloud", "run", folder, "--no-report", *arguments]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
        said = run.stdout.read().decode()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit(said)
    cpu = usage.ru_utime + usage.ru_stime
    return time.perf_counter() - started, cpu, usage.ru_maxrss * 1024 / 1e6, said


def row(folder, stations, days):
    record(folder, stations, "Z", days)
    configure(folder, stations)
    _, cpu, peak, _ = measure(folder, "--workers", "1")
    size = f"{stations} stations, {stations * (stations - 1) // 2} pairs, {days} days"
    print(f"{size}: {cpu:.1f} CPU s, peak {peak:.0f} MB", flush=True)


def days(folder, options):
    for count in (3, 10, 30):
        row(folder, options.stations or 10, count)


def stations(folder, options):
    most = options.stations or 200
    for count in (most // 8, most // 4, most // 2, most):
        row(folder, count, 1)


def plan(folder, options):
    """A dry run believes the names of an SDS archive, so its files are links to hollow ones."""
    count = options.stations or 1000
    for _, _, day, path in day_files(folder, count, "ZNE", 365):
        if day == 1:
            first = path
            with open(path, "wb") as file:
                file.truncate(2 * 86400 * RATE)
        else:
            os.link(first, path)
    configure(folder, count, ("ZZ", "NN", "EE"), cluster='memory = "4GB"')
    wall, cpu, peak, said = measure(folder, "--dry-run")
    print(said)
    print(f"{count} stations x 3 x 365: {cpu:.1f} CPU s, {wall:.1f} s, peak {peak:.0f} MB")


def workers(folder, options):
    count = options.stations or 50
    record(folder, count, "ZNE", options.days)
    components = [a + b for a in "ZNE" for b in "ZNE"]
    other = folder / "other"
    other.mkdir()
    (other / "SDS").symlink_to(folder / "SDS")

    def wall(project, number):
        configure(project, count, components, 0.75, "processes = true" * options.processes)
        return measure(project, "--workers", str(number))[0]

    one, two = wall(folder, 1), wall(folder, 2)
    with ThreadPoolExecutor(2) as pool:
        apart = np.mean(list(pool.map(wall, (folder, other), (1, 1))))
    print(f"one worker {one:.1f} s, two {two:.1f} s, two independent runs {apart:.1f} s")
    print(f"two workers: {one / two:.2f} times one, {apart / 2 / two:.2f} of two independent runs")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (days, stations, plan, workers)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case", choices=cases)
    parser.add_argument("--stations", type=int)
    parser.add_argument("--days", type=int, default=6, help="for `workers`")
    parser.add_argument("--processes", action="store_true", help="for `workers`")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        cases[options.case](Path(scratch), options)
