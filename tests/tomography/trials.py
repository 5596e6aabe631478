"""Arrays over known anomalies, and the velocities that their pairs would measure."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

SIDE, SPEED = 40e3, 3000.0


def layout(seed, count=36):
    """Stations at random on even seeds, and on a jittered grid on odd ones."""
    rng, side = np.random.default_rng(seed), round(count**0.5)
    places = rng.uniform(0, SIDE, (2, count))
    if seed % 2:
        places = (np.indices((side, side)).reshape(2, -1) + places / SIDE) * SIDE / side
    return pd.DataFrame({"x": places[0], "y": places[1]}, [f"XX.S{n:02}" for n in range(count)])


def checkerboard(x, y):
    return SPEED * (1 + 0.05 * np.sin(3 * np.pi * x / SIDE) * np.sin(3 * np.pi * y / SIDE))


def blobs(x, y):
    slow, fast = (
        np.exp(-((x - a) ** 2 + (y - b) ** 2) / 5e7) for a, b in ((13e3, 16e3), (27e3, 25e3))
    )
    return SPEED * (1 + 0.05 * (fast - slow))


def blocks(x, y):
    """Four squares with sharp edges."""
    return SPEED * (1 + 0.05 * np.sign((x - 20.5e3) * (y - 20.5e3)))


def rough(x, y):
    """Waves of random directions, with lengths from 4 to 60 km and 3 % in the rms."""
    rng = np.random.default_rng(0)
    k = 2 * np.pi / np.geomspace(4e3, 60e3, 30) * np.exp(2j * np.pi * rng.random(30))
    size = abs(k) ** -0.5 / np.sqrt(np.sum(1 / abs(k)) / 2)
    waves = zip(k, size, rng.uniform(0, 7, 30), strict=True)
    return SPEED * (1 + 0.03 * sum(a * np.cos(k.real * x + k.imag * y + at) for k, a, at in waves))


def uniform(x, y):
    return SPEED + 0 * x * y


def measured(stations, medium, noise=0.003, seed=0, frequency=(0.5,)):
    """Distance over the travel time, which is integrated through the medium's formula."""
    a, b = np.array(list(itertools.combinations(stations.index, 2)), object).T
    start, end = (
        stations.loc[one, "x"].values + 1j * stations.loc[one, "y"].values for one in (a, b)
    )
    points = start + (end - start) * ((np.arange(200) + 0.5) / 200)[:, None]
    true = 1 / np.mean(1 / medium(points.real, points.imag), axis=0)
    shape, dims = (a.size, 1, len(frequency)), ("pair", "component", "frequency")
    velocity = true[:, None, None] * np.random.default_rng(seed).normal(1, noise, shape)
    return xr.Dataset(
        {
            "phase_velocity": (dims, velocity),
            "phase_velocity_error": (dims, noise * velocity),
            "flag": (dims, np.zeros(shape, np.int16)),
        },
        {"pair": a + "-" + b, "station_a": ("pair", a), "station_b": ("pair", b)}
        | {"component": ["ZZ"], "frequency": list(frequency), "station": stations.index.values}
        | {name: ("station", stations[name].values) for name in "xy"},
    )


def spoil(dispersion, count, seed):
    """Put `count` pairs 4 to 30 % off, as a wrong cycle does, and return their rows."""
    rng = np.random.default_rng(seed)
    rows = rng.choice(dispersion.sizes["pair"], count, replace=False)
    off = rng.choice([-1, 1], count) * rng.uniform(0.04, 0.3, count)
    dispersion["phase_velocity"].values[rows] *= 1 + off[:, None, None]
    return rows


def scores(found, medium):
    """Over the stations' rectangle: r with the truth, the share without a flag, and its z."""
    box = {
        name: slice(float(found[f"station_{name}"].min()), float(found[f"station_{name}"].max()))
        for name in "xy"
    }
    found = found.sel(box)
    true = medium(found["x"].values, found["y"].values[:, None])
    velocity, good = found["velocity"].values, found["flag"].values == 0
    r = np.corrcoef(velocity.ravel(), true.ravel())[0, 1] if true.std() else np.nan
    return r, good.mean(), ((velocity - true) / found["velocity_error"].values)[good]
