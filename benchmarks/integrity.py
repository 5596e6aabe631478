"""What it costs to guard a store against damage: python benchmarks/integrity.py FOLDER

The checksums and fsync are timed where they are called, inside one run of the main workload with
one worker, since the difference between two whole runs is smaller than their scatter.
"""

import argparse
import os
import shutil
import threading
import time
from collections import Counter
from pathlib import Path

import xarray as xr
from workload import make_archive, make_project
from zarr.codecs import Crc32cCodec

import noisecloud as nc
from noisecloud.store import disk, wrappers
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.objects import receipt_of

cpu, wall = Counter(), Counter()


def timed(owner, name, label):
    """Add up a function's CPU time, and its wall time where it holds up the run."""
    function = getattr(owner, name)

    def wrapper(*arguments):
        started = time.thread_time(), time.perf_counter()
        result = function(*arguments)
        cpu[label] += time.thread_time() - started[0]
        if label == "checksums" or threading.current_thread() is threading.main_thread():
            wall[label] += time.perf_counter() - started[1]
        return result

    setattr(owner, name, wrapper)


def overhead(folder, stations, days):
    archive = make_archive(folder / f"archive-{stations}-{days}", stations, days)
    project = make_project(folder / "project", archive, keep=True)
    timed(Crc32cCodec, "_encode_sync", "checksums")
    timed(Crc32cCodec, "_decode_sync", "checksums")
    timed(wrappers, "receipt_of", "checksums")
    timed(os, "fsync", "fsync")
    timed(disk.Syncer, "wait", "fsync")
    started = time.process_time(), time.perf_counter()
    nc.run(project, workers=1, report=False)
    all_cpu, all_wall = time.process_time() - started[0], time.perf_counter() - started[1]
    print(f"{stations} stations, {days} days: {all_cpu:.2f} s of CPU, {all_wall:.2f} s of wall")
    for label in cpu:
        print(f"{label}: {cpu[label] / all_cpu:.1%} of CPU, {wall[label] / all_wall:.1%} of wall")


def listing(folder, days=400, each=25):
    """Time `verify` of made-up objects, each in a folder of its own as waveforms are."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "noisecloud.toml").write_text("[dvv.main]\ncorrelations = 'main'\n")
    store = Store(folder / "store.zarr")
    nc.save(xr.Dataset({"a": ("x", [1.0])}), store.name, "made/up")
    ledger = Ledger(store, "made/up")
    for day in range(1, days + 1):
        for row in range(each):
            store.write(key := f"made/up/a/c/{row + 1}/{day}/0", b"content")
            ledger.enter(day, str(row), "made up", 1, {})
            ledger.pages[day].setdefault("objects", {})[str(row)] = {key: receipt_of(b"content")}
    ledger.flush(ledger.pages)
    ledger.note(seal=ledger.seal())
    store.delete(key)
    started = time.process_time(), time.perf_counter()
    found = nc.verify(folder, workers=1)
    took = time.process_time() - started[0], time.perf_counter() - started[1]
    assert [one["key"] for one in found["damaged"]] == [key]
    print(
        f"verify of {found['objects']:,} objects: {took[0]:.2f} s of CPU, {took[1]:.2f} s of wall"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stations", type=int, default=8)
    parser.add_argument("--days", type=int, default=2)
    options = parser.parse_args()
    overhead(options.folder.resolve(), options.stations, options.days)
    listing(options.folder.resolve() / "listing")
