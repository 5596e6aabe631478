"""The errors and flags: a part of benchmarks/inversion_errors.py, and single faults."""

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.dsp.least_squares import FitFlag
from tests.maps import trials
from tests.maps.test_mapping import COARSE, STATIONS, X, Y
from tests.maps.walks import LAGS, MEDIUM, blob_map, random_stations


def test_noise_alone_gives_no_feature():
    assert not any(map(trials.false_feature, range(2)))


def test_the_errors_cover_random_anomalies_also_in_a_wrong_medium():
    media = ["right", "a third of the free path"]
    nodes, unflagged, covered, _ = np.sum([trials.coverage(s, media) for s in range(3)], axis=0).T
    assert (unflagged > 0.7 * nodes).all()
    assert 0.9 < covered[0] / unflagged[0] < 0.99
    assert covered[1] / unflagged[1] > 0.8


def test_a_drop_that_no_pair_detects_lies_within_the_errors():
    misses = []
    for seed in range(5):
        stations = random_stations(8, seed)
        at = complex(*np.random.default_rng(seed).integers(2, 9, 2) * 4000)
        truth = blob_map(X, Y, [(at, 2000, -0.002)])
        found = nc.predict_dvv(truth, stations=stations, lags=LAGS, noise=1e-4, seed=seed, **MEDIUM)
        node = nc.map_dvv(found, **COARSE).sel(x=at.real, y=at.imag).compute()
        misses.append((abs(node["dvv"] + 0.002) / node["dvv_error"]).item())
    assert np.median(misses) < 3
    assert max(misses) < 4


@pytest.fixture(scope="module")
def found():
    return nc.predict_dvv(blob_map(X, Y), stations=STATIONS, lags=LAGS, noise=1e-4, **MEDIUM)


def test_only_ground_far_from_the_stations_is_unresolved(found):
    maps = nc.map_dvv(found, **COARSE | {"extent": (-60e3, 100e3, 0, 40e3)}).compute()
    assert (maps["flag"].isel(x=[0, -1]) == FitFlag.UNRESOLVED).all()
    places = {name: xr.DataArray(STATIONS[name].to_numpy()) for name in "xy"}
    assert (maps["flag"].sel(places, method="nearest") == 0).all()
    assert maps["flag"].attrs["flag_meanings"].split()[1] == "unresolved"


def test_data_that_the_kernels_cannot_fit_are_flagged_and_have_large_errors(found):
    scattered = 2e-3 * np.random.default_rng(0).normal(size=found["dvv"].shape)
    maps = nc.map_dvv(found.assign(dvv=found["dvv"].copy(data=scattered)), **COARSE).compute()
    assert (maps["flag"] & FitFlag.POOR_FIT).all()
    assert maps["dvv_error"].min() > 1e-3


def test_a_given_damping_that_flattens_a_change_is_flagged(found):
    maps = nc.map_dvv(found, model_std=3e-4, error_scale=1, **COARSE)
    assert (maps["flag"] & FitFlag.OVERDAMPED).all()
