"""Accuracy and speed of the velocity maps and the layered model. Run from the source folder:

PYTHONPATH=. python benchmarks/tomography.py [rays] [waves] [layers] [speed]
"""

import sys
import time

import numpy as np
import pandas as pd
import xarray as xr

import noisecloud as nc
from tests.layering import basins
from tests.tomography import trials


def summary(name, scores):
    r, good, z = zip(*scores, strict=True)
    z = np.concatenate(z)
    print(
        f"{name}: r {np.median(r):.3f} (least {np.min(r):.3f}), unflagged {np.mean(good):.1%}, "
        f"within two errors {np.mean(abs(z) < 2):.1%}, rms {np.sqrt(np.mean(z**2)):.2f} errors, "
        f"worst {abs(z).max():.1f}",
        flush=True,
    )


def rays():
    """Eight layouts; travel times with 0.5 % of noise, and a tenth of them wrong."""
    for medium in (trials.checkerboard, trials.blocks, trials.rough, trials.uniform):
        scores, caught, others = [], 0, 0
        for seed in range(8):
            dispersion = trials.measured(trials.layout(seed), medium, 0.005, seed)
            wrong = trials.spoil(dispersion, 63, seed)
            found = nc.map_velocity(dispersion).isel(frequency=0)
            scores.append(trials.scores(found, medium))
            caught += int(found["rejected"][wrong].sum())
            others += int(found["outliers"] - found["rejected"][wrong].sum())
        summary(medium.__name__, scores)
        print(f"  rejected {caught} of {8 * 63} wrong paths, and {others} of {8 * 567} others")


def waves():
    """Four layouts; finite differences through the checkerboard, from a ring of sources."""
    axis = np.arange(-25e3, 65.1e3, 1000)
    radius = np.hypot(axis - 20e3, axis[:, None] - 20e3)
    grid = {"coords": {"y": axis, "x": axis}, "dims": ("y", "x")}
    source = xr.DataArray(np.exp(-(((radius - 39e3) / 2500) ** 2)), **grid)
    speeds = xr.DataArray(trials.checkerboard(axis, axis[:, None]), **grid)
    frequency = np.linspace(0.1, 1.1, 101)
    spectrum = xr.DataArray(np.exp(-(((frequency - 0.6) / 0.2) ** 2)), {"frequency": frequency})
    scores = []
    for seed in range(4):
        stations = trials.layout(seed)
        cube = nc.model_correlations(source, stations=stations, velocity=speeds, spectrum=spectrum)
        maps = nc.map_velocity(nc.measure_dispersion(cube, band=(0.4, 0.8)))
        for at in range(maps.sizes["frequency"]):
            scores.append(trials.scores(maps.isel(frequency=at), trials.checkerboard))
        summary(f"wave equation, after {seed + 1} layouts", scores)


def layers():
    """Curves by finite elements with 1 % of noise; then a basin's correlations."""
    for name, first in (("wet", 0), ("dry", 1)):
        misfits, z = [], []
        for seed in range(first, 40, 2):
            ground = basins.random_ground(seed)
            model = nc.invert_layers(basins.curves(ground, noise=0.01, seed=seed))
            misfits.append(basins.top_misfit(model, ground))
            z += list(basins.in_errors(model, ground))
        print(
            f"{name}: top 250 m off by {np.median(misfits):+.1%} (worst "
            f"{max(misfits, key=abs):+.1%}), within two errors {np.mean(np.abs(z) < 2):.1%}"
        )
    for seed in range(2):
        places = np.random.default_rng(seed).uniform(0, 3000, (16, 2))
        cube = basins.diffuse_cube(basins.BASIN, pd.DataFrame(places, columns=["x", "y"]), seed)
        model = nc.invert_layers(nc.measure_dispersion(cube, band=(0.5, 3)))
        print(f"from correlations: {basins.top_misfit(model, basins.BASIN):+.1%}")


def speed():
    for count in (36, 196):
        dispersion = trials.measured(trials.layout(0, count), trials.blocks, frequency=range(1, 11))
        start = time.process_time()
        nc.map_velocity(dispersion)
        seconds = time.process_time() - start
        print(f"10 maps from {dispersion.sizes['pair']:,} pairs: {seconds:.1f} CPU s")


if __name__ == "__main__":
    for trial in sys.argv[1:] or ("rays", "waves", "layers", "speed"):
        {"rays": rays, "waves": waves, "layers": layers, "speed": speed}[trial]()
