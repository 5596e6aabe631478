"""Seeded trials of the source inversion. The tests run a few, benchmarks/source_errors.py many."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import noisecloud as nc
from tests.sources.cases import array, bell, blobs, direct_cube, likeness, spoiled

VELOCITY, SPECTRUM, LAG = 2000, bell(0.25, 0.07), np.arange(-100, 101) / 2
AXIS = np.linspace(-20e3, 20e3, 41)
DAYS = pd.Index(pd.date_range("2020-01-01", periods=5), name="time")
MEASURE = {"band": (0.15, 0.35), "lags": (1, 20)}
NOISES = ("steady", "fading", "short lags")


def noise_flags(seed, kind, steps=1, **settings):
    """Return the flags of correlations of 3 to 12 stations that hold noise alone."""
    rng = np.random.default_rng(seed)
    stations = array("random", 12e3, rng, 3 + seed % 10)
    lag = LAG[abs(LAG) <= 20] if kind == "short lags" else LAG
    a, b = np.triu_indices(len(stations), 1)
    ccf = rng.normal(size=(a.size, 1, steps, lag.size))
    cube = nc.make_cube(
        ccf * np.exp(-abs(lag) / 10 * (kind == "fading")),
        pair=list(zip(stations.index[a], stations.index[b], strict=True)),
        component="ZZ",
        time=pd.date_range("2020-01-01", periods=steps),
        lag=lag,
        stations=stations,
    )
    settings = {"velocity": VELOCITY, "band": MEASURE["band"], "basis_spacing": 3000} | settings
    return nc.invert_sources(cube, **settings).flag.values


def with_gains(cube, gains):
    """Scale each trace by the `gains` of its stations, a Series by label."""
    factor = gains[cube.station_a.values].values * gains[cube.station_b.values].values
    return cube.assign(ccf=cube.ccf * factor[:, None, None, None])


class Recovery(NamedTuple):
    """The flag, r with the true map, and the errors of the velocity and of the worst ln gain."""

    flag: int
    likeness: float
    velocity: float
    gain: float


def recovery(seed, factor=1.0, spread=0.0, noise=0.02, **settings):
    """Invert random blobs among 12 random stations, with the velocity wrong by `factor`.

    spread: the standard deviation of the stations' ln gains.
    """
    rng = np.random.default_rng(seed)
    stations = array("random", 14e3, rng, 12)
    peaks = [
        (*rng.uniform(-9e3, 9e3, 2), rng.uniform(3e3, 5e3), rng.uniform(0.4, 1))
        for _ in range(rng.integers(1, 4))
    ]
    source = blobs(AXIS, peaks, 0.05)
    cube = spoiled(direct_cube(source, stations, VELOCITY, SPECTRUM, LAG), rng, noise)
    gains = pd.Series(np.exp(spread * rng.normal(size=len(stations))), stations.index)
    settings = {"velocity": factor * VELOCITY, "basis_spacing": 3000} | settings
    result = nc.invert_sources(with_gains(cube, gains), **settings).isel(time=0)
    miss = np.log(result.gain.to_series() / gains)
    return Recovery(
        int(result.flag),
        likeness(result.source, source),
        float(result.velocity.mean()) / VELOCITY - 1,
        float(abs(miss - miss.median()).max()),
    )


def moving_sources(shift):
    return blobs(AXIS, [(7e3, shift, 3500, 1), (-6e3 + shift, -4e3, 3000, 0.6)], 0.05)


def drift(seed, shifts=(0, 400, 800, 1200, 1600)):
    """Return the cube of two blobs that move among 14 random stations, in unchanged ground."""
    rng = np.random.default_rng(seed)
    source = xr.concat([moving_sources(shift) for shift in shifts], DAYS[: len(shifts)])
    cube = direct_cube(source, array("random", 14e3, rng, 14), VELOCITY, SPECTRUM, LAG)
    return spoiled(cube, rng, noise=0.005)


class BiasLeft(NamedTuple):
    """What the bias leaves of the false dv/v.

    flagged: the share of the maps. pairs: the share of the variance that is left, pair by pair.
    before, after: the standard deviation of the network's mean, without and with the correction.
    """

    flagged: float
    pairs: float
    before: float
    after: float


def bias_left(cube, factor=1.0, **settings):
    result = nc.invert_sources(cube, velocity=factor * VELOCITY, bias=MEASURE, **settings)
    false = nc.measure_dvv(cube, **MEASURE)
    left = (false.dvv - result.apparent_dvv).where(false.flag == 0)
    return BiasLeft(
        float((result.flag != 0).mean()),
        float(left.var() / false.dvv.where(left.notnull()).var()),
        float(false.network_dvv.std()),
        float((false.network_dvv - result.network_apparent_dvv).std()),
    )
