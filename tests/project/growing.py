"""A project on a saved cube that grows, and a record of what a run does to its store."""

import contextlib
import os
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd

import noisecloud as nc

PLACES = {"A": 0j, "B": 21e3 + 4e3j, "C": 47e3 - 9e3j, "D": 12e3 + 38e3j, "E": 62e3 + 30e3j}
REFERENCE = "reference = [2020-01-01, 2020-01-04]"
TABLES = {
    "alarms": "baseline = [2020-01-01, 2020-01-12]",
    "clocks": f'trusted = ["XX.A"]\nband = [0.05, 0.3]\n{REFERENCE}',
    "dispersion": "band = [0.1, 0.25]\nvelocity_range = [1500, 2600]",
    "tomography": "spacing = 15000",
    "layers": "",
    "dvv": f'band = [0.05, 0.3]\nlags = [5, 70]\nstack = "2D"\n{REFERENCE}',
    "explanations": "trend = true",
    "maps": "velocity = 2000\nmean_free_path = 30000\nspacing = 15000\nmodel_std = 0.01",
    "ballistic": "modes = [{number = 0, band = [0.1, 0.25], group_velocity = [1500, 2600], "
    f"phase_velocity = 2000}}]\n{REFERENCE}",
    "sources": "band = [0.05, 0.12]\nvelocity = 2000\nspacing = 5000\nbasis_spacing = 40000\n"
    "max_iterations = 2",
}


def cube_of(days, changed=None):
    """Direct waves at 2000 m/s and a coda; the noise of the day `changed` is another draw."""
    pairs = [(a, b) for a in PLACES for b in PLACES if a < b]
    lag = np.arange(-160, 161) / 2
    travel = np.array([abs(PLACES[a] - PLACES[b]) / 2000 for a, b in pairs])[:, None]
    late = np.abs(lag) - travel
    direct = np.exp(-((late / 4) ** 2)) * np.cos(2 * np.pi * 0.17 * late - np.pi / 4)

    def noise(*seed):
        spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(direct.shape))
        spectrum[:, np.fft.rfftfreq(lag.size, 0.5) > 0.35] = 0
        return np.fft.irfft(spectrum, lag.size)

    steps = [direct + 0.3 * noise(0) + 0.03 * noise(1, day, day == changed) for day in range(days)]
    places = np.array(list(PLACES.values()))
    return nc.make_cube(
        np.stack(steps, axis=1)[:, None].astype(np.float32),
        pair=[(f"XX.{a}", f"XX.{b}") for a, b in pairs],
        component="ZZ",
        time=pd.date_range("2020-01-01", periods=days),
        lag=lag,
        stations=pd.DataFrame({"x": places.real, "y": places.imag}, [f"XX.{n}" for n in PLACES]),
    )


class Growing:
    def __init__(self, folder, kinds, store=None, **more):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.store = store or self.folder / "store.zarr"
        tables = [f"[{kind}.main]\n{TABLES[kind]}\n{more.get(kind, '')}\n" for kind in kinds]
        top = f'store = "{store}"\n' if store else ""
        (self.folder / "noisecloud.toml").write_text(top + "\n".join(tables))

    def grow(self, days, changed=None):
        nc.save(cube_of(days, changed), self.store, "correlations/main", overwrite=True)
        return self

    def run(self, **options):
        nc.run(self.folder, **{"report": False, "workers": 1} | options)
        return self

    def open(self, kind):
        return nc.open_dataset(self.store, f"{kind}/main").compute()


_watchers = []
_one_at_a_time = threading.RLock()


def _before_a_change(event, args):
    if _watchers and event in ("os.rename", "os.remove") and "/lock/" not in str(args[0]):
        with _one_at_a_time:
            if event == "os.rename" or not str(args[0]).endswith(".partial"):
                _watchers[-1]()


sys.addaudithook(_before_a_change)


@contextlib.contextmanager
def after_every_kill(project, copies):
    """Give a list that fills with the project as a kill before each change would leave it."""
    left = []

    def keep():
        left.append(Path(copies, str(len(left))))
        # Links are enough, since a stored file is only ever replaced.
        ignored = shutil.ignore_patterns("lock", "*.partial")
        shutil.copytree(project.folder, left[-1], copy_function=os.link, ignore=ignored)

    _watchers.append(keep)
    try:
        yield left
    finally:
        _watchers.pop()
