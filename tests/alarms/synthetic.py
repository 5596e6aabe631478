"""Noise of known variance, the replay of Great Sitkin, and counts of what alarms do in them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import noisecloud as nc

SIGMA = 1e-4


def red_noise(redness, count, seed, outliers=0.02):
    """Unit variance, with `redness` from step to step; outliers have 8 times that scatter."""
    rng = np.random.default_rng(seed)
    noise = lfilter([np.sqrt(1 - redness**2)], [1, -redness], rng.standard_normal(count + 500))
    return noise[500:] + (rng.random(count) < outliers) * rng.normal(0, 8, count)


def stacked_noise(days, count, seed):
    """A moving mean of white noise with outliers, each of which then lasts for `days`."""
    noise = np.convolve(red_noise(0, count + days - 1, seed), np.ones(days), "valid")
    return noise / noise.std()


def table(values, step="1D"):
    time = pd.date_range("2000-01-01", periods=len(values), freq=step)
    return pd.DataFrame({"time": time, "dvv": SIGMA * np.asarray(values)})


def watch(values, quiet=730, step="1D", **settings):
    data = table(values, step).set_index("time")
    return nc.detect_changes(data.to_xarray(), baseline=data.index[[0, quiet]], **settings)


def onsets(alarm):
    alarm = np.asarray(alarm)
    return np.flatnonzero((alarm != 0) & (np.diff(alarm, prepend=0) != 0))


def falls(noise, quiet=730):
    """Add falls of 3 that last 400 steps; return each one's delay, and whether it flickers."""
    starts = np.arange(quiet + 300, noise.size - 400, 1000)
    values = noise.copy()
    values[starts[:, None] + np.arange(400)] -= 3
    on = watch(values, quiet).alarm.values[starts[:, None] + np.arange(400)] == -1
    return np.where(on.any(axis=1), on.argmax(axis=1), 400), (on[:, :-1] & ~on[:, 1:]).any(axis=1)


def great_sitkin(data):
    """Each station's median over components and sides, every 12 hours, against its first year."""
    file = np.load(data / "great-sitkin-dvv" / "dvv.npz")
    dvv = xr.DataArray(
        np.where(file["coherence"] > 0.6, file["dvv"] / 100, np.nan),
        {"station": file["station"], "time": file["time"].astype("datetime64[ns]")},
        ("station", "component", "side", "time"),
    ).median(["component", "side"])
    return nc.detect_changes(dvv, baseline=("2019-07-01", "2020-06-30"), series="station")
