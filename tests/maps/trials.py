"""Seeded trials of the maps' errors, from the coda of random walks through `measure_dvv`."""

import numpy as np
from scipy.stats import norm

import noisecloud as nc
from tests.maps.walks import FREE_PATH, MEDIUM, blob_map, measured, random_stations, walked_cube

MEDIA = {
    "right": {},
    "velocity 10 % low": {"velocity": 2700},
    "velocity 10 % high": {"velocity": 3300},
    "a third of the free path": {"mean_free_path": FREE_PATH / 3},
    "three times the free path": {"mean_free_path": FREE_PATH * 3},
}


def beyond_chance(found, error, flag):
    """Whether an unflagged value is as rare among them all as one value beyond three errors."""
    scaled = abs(found / error).where(flag == 0)
    return bool(scaled.max() > norm.isf(norm.sf(3) / max(int(scaled.count()), 1)))


def random_draw(seed, signal=True):
    """Return anomalies of 1.5 to 8 km, and their dv/v between 8 to 14 stations, with noise."""
    rng = np.random.default_rng([seed, signal])
    count = 16 if signal else 1
    centres = rng.uniform(-5e3, 45e3, (count, 2)) @ [1, 1j]
    peaks = signal * 10 ** rng.uniform(-2.7, -2) * rng.normal(size=count)
    blobs = list(zip(centres, 1500 * (8 / 1.5) ** rng.random(count), peaks, strict=True))
    cube = walked_cube(random_stations(rng.integers(8, 15), seed), blobs, seed)
    level = cube["ccf"].sel(lag=slice(14, 34)).std("lag").values[..., None]
    noise = rng.normal(size=cube["ccf"].shape)
    return blobs, measured(cube.assign(ccf=cube["ccf"] + 0.3 * level * noise))


def mapped(found, **medium):
    return nc.map_dvv(found, spacing=2000, **MEDIUM | medium).isel(time=1).compute()


def false_feature(seed):
    maps = mapped(random_draw(seed, signal=False)[1])
    assert (maps["flag"] == 0).any()
    return beyond_chance(maps["dvv"], maps["dvv_error"], maps["flag"])


def coverage(seed, media=("right",)):
    """Return for each medium: nodes, unflagged ones, those within two errors, and their r."""
    blobs, found = random_draw(seed)
    rows = []
    for name in media:
        maps = mapped(found, **MEDIA[name])
        good = maps["flag"].values == 0
        truth = blob_map(maps["x"], maps["y"], blobs).values[good]
        dvv, error = maps["dvv"].values[good], maps["dvv_error"].values[good]
        r = np.corrcoef(dvv, truth)[0, 1] if good.sum() > 1 else np.nan
        rows.append((good.size, good.sum(), np.sum(abs(dvv - truth) < 2 * error), r))
    return np.array(rows)
