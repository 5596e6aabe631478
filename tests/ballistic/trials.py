"""Seeded trials of the errors of `monitor_ballistic`, on random layouts over a layered basin."""

import numpy as np
import pandas as pd
from scipy import special

from tests.ballistic.basin import GRONINGEN, Basin, bump
from tests.maps.trials import beyond_chance

SPEEDS = {"right": 1.0, "10 % slow": 0.9, "10 % fast": 1.1}
DAYS = 30


def random_basin(seed, change):
    rng = np.random.default_rng([seed, 1])
    stations, noise = int(rng.integers(14, 22)), 10 ** rng.uniform(-1.7, -1)
    layout = {"stations": stations, "side": 4000, "max_lag": 25, "seed": seed}
    return Basin(change=change, amplitudes=(1.0,), noise=noise, **layout)


def random_layers(rng, steps):
    """Return a change (step, depth) of a dozen soft and stiff layers, 40 to 240 m thick."""
    middles, widths = rng.uniform(0, 700, (12, 1)), 20 * 6 ** rng.random((12, 1))
    peaks = 10 ** rng.uniform(-2.7, -2) * rng.normal(size=(steps, 12))
    peaks[0] = 0
    return lambda depth: peaks @ bump(depth, middles, widths)


def random_weather(rng):
    """Return showers and an air pressure that holds for days, from 60 days before the record."""
    time = pd.date_range("2017-02-11", periods=DAYS + 60) - pd.Timedelta("60D")
    rain = rng.exponential(0.01, time.size) * (rng.random(time.size) < 0.3)
    air = np.convolve(rng.normal(size=time.size + 3), np.ones(4), "valid")
    return pd.DataFrame({"time": time, "rain": rain, "air_pressure": 1e5 + 400 * air})


def pressure(weather, depth, diffusivity):
    """Return (day, depth) over the record, term by term."""
    rises = (weather.air_pressure.diff().fillna(0) - 9810 * weather.rain).to_numpy()
    age = 86400 * np.maximum(np.arange(60, len(rises))[:, None] - np.arange(len(rises)), 1e-12)
    return rises @ special.erfc(np.maximum(depth, 1e-3) / np.sqrt(4 * diffusivity * age[..., None]))


def background(rng, size):
    """Return a change that no load explains: part of a season, a drift or a healing drop."""
    day = np.arange(DAYS)
    history = [
        np.sin(2 * np.pi * (day / rng.uniform(20, 120) + rng.random())),
        np.cumsum(rng.normal(size=DAYS)) / DAYS**0.5,
        -np.exp(-(day - (start := rng.integers(3, 25))) / 10) * (day >= start),
    ][rng.integers(3)]
    middle = rng.uniform(30, 250)
    return lambda depth: size * history[:, None] * bump(depth, middle, 80)


def false_features(seed):
    """Return whether noise alone gives a change of phase velocity, and one at depth."""
    basin = random_basin(seed, lambda depth: np.zeros((2, depth.size)))
    found = basin.monitor(model=basin.model).isel(time=1)
    assert (found.flag == 0).any()
    assert (found.vs_flag == 0).any()
    return (
        beyond_chance(found.phase_change, found.phase_change_error, found.flag),
        beyond_chance(found.vs_change, found.vs_change_error, found.vs_flag),
    )


def load_fit(seed, related):
    """Return the fit of a weather record, and the true sensitivity and diffusivity."""
    rng = np.random.default_rng([seed, related])
    weather, other = random_weather(rng), background(rng, 0.001 if related else 0.005)
    sensitivity, diffusivity = related * 5e-6, 10 ** rng.uniform(-2.3, -1.3)
    basin = random_basin(
        seed, lambda depth: other(depth) + sensitivity * pressure(weather, depth, diffusivity)
    )
    found = basin.monitor(model=basin.model, load=weather, reference=None)
    return found, sensitivity, diffusivity


def _counts(found, error, flag, truth):
    good = flag.values == 0
    found, error, truth = found.values[good], error.values[good], truth[good]
    r = np.corrcoef(found, truth)[0, 1] if good.sum() > 1 else np.nan
    return good.size, good.sum(), np.sum(abs(found - truth) < 2 * error), r


def coverage(seed, speeds=("right",)):
    """Return rows for phase_change, and for vs_change with each model, as in the maps' trial."""
    change = random_layers(np.random.default_rng(seed), 4)
    basin, rows = random_basin(seed, change), []
    for name in speeds:
        model = GRONINGEN.assign(vs=GRONINGEN.vs * SPEEDS[name], vp=GRONINGEN.vp * SPEEDS[name])
        found = basin.monitor(model=model).isel(time=slice(1, None), mode=0)
        truth = change(found.depth.values)[1:]
        rows.append(_counts(found.vs_change, found.vs_change_error, found.vs_flag, truth))
    truth = basin.phase_change(0, found.frequency.values)[1:]
    return np.array(
        [_counts(found.phase_change, found.phase_change_error, found.flag, truth), *rows]
    )
