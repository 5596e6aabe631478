import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.maps.forward import checkerboard_test, coda_kernel, predict_dvv
from tests.maps.walks import (
    LAGS,
    MEDIUM,
    blob_map,
    measured,
    random_stations,
    score,
    walked_cube,
)

COARSE = {**MEDIUM, "spacing": 4000, "extent": (0, 40e3, 0, 40e3)}
FIXED = {**COARSE, "model_std": 0.01, "error_scale": 1, "correlation_length": 8000}
AXIS = np.arange(-60e3, 100001, 2000)
X, Y = xr.DataArray(AXIS, {"x": AXIS}), xr.DataArray(AXIS, {"y": AXIS})
STATIONS = random_stations(9, seed=3)


@pytest.fixture(scope="module")
def series():
    """Forty days over which the two blobs grow from nothing."""
    growth = xr.DataArray(np.linspace(0, 1, 40), {"time": pd.date_range("2020-01-01", periods=40)})
    found = predict_dvv(growth * blob_map(X, Y), stations=STATIONS, lags=LAGS, noise=1e-4, **MEDIUM)
    return found.assign(flag=xr.zeros_like(found["dvv"], np.uint8))


def test_two_anomalies_are_recovered_from_random_walks():
    scores, covered = [], []
    for seed in range(4):
        found = measured(walked_cube(random_stations(20, seed), seed=seed))
        maps = nc.map_dvv(found, **COARSE | {"spacing": 2000}).compute()
        r, *peaks = score(maps["dvv"][1])
        scores.append((r, min(peaks), max(peaks)))
        off = abs(maps["dvv"][1] - blob_map(maps["x"], maps["y"]))
        covered.append((off < 3 * maps["dvv_error"][1]).mean())
        # The first day is the reference itself, whose errors are zero.
        np.testing.assert_allclose(maps["dvv"][0], 0, atol=1e-5)
    r, weaker, stronger = np.transpose(scores)
    assert np.median(r) > 0.8
    assert r.min() > 0.7
    assert np.median(weaker) > 0.5
    assert 0.25 < weaker.min() < stronger.max() < 1.3
    assert min(covered) > 0.97


@pytest.mark.parametrize("made_with", [{"kernel": "diffusion"}, {"mean_free_path": 10e3}], ids=str)
def test_exact_data_do_not_overfit_a_wrong_kernel(made_with):
    scores = []
    for seed in range(3):
        stations = random_stations(14, seed)
        exact = predict_dvv(blob_map(X, Y), stations=stations, lags=LAGS, **MEDIUM | made_with)
        exact["dvv_error"] += 1e-9
        scores.append(score(nc.map_dvv(exact, **COARSE | {"spacing": 2000})["dvv"][0].compute()))
    r, *peaks = np.transpose(scores)
    assert np.median(r) > 0.75
    assert r.min() > 0.6
    assert np.max(peaks) < 1.5


def test_quiet_days_do_not_flatten_a_day_of_change():
    days = pd.date_range("2020-01-01", periods=20)
    truth, kept = xr.DataArray(days == days[7], {"time": days}) * blob_map(X, Y), []
    for seed in range(3):
        survey = {"stations": random_stations(9, seed), "lags": LAGS, "noise": 5e-4, "seed": seed}
        found = predict_dvv(truth, **survey, **MEDIUM)
        alone = score(nc.map_dvv(found.isel(time=7), **COARSE)["dvv"][0].compute())
        among = score(nc.map_dvv(found, **COARSE)["dvv"][7].compute())
        kept.append(np.divide(among, alone).min())
    assert np.median(kept) > 0.6
    assert min(kept) > 0.5


def test_a_uniform_change_is_uniform_up_to_the_edge():
    uniform = predict_dvv(0 * blob_map(X, Y) - 0.002, stations=STATIONS, lags=LAGS, **MEDIUM)
    np.testing.assert_allclose(uniform["dvv"], -0.002)
    np.testing.assert_allclose(nc.map_dvv(uniform, **COARSE)["dvv"], -0.002, rtol=0.02)


def test_the_edge_of_the_map_does_not_change_what_is_inside(series):
    last = series.isel(time=-1)
    wide, tight = (
        nc.map_dvv(last, **FIXED | {"spacing": 1000, "extent": extent})["dvv"].compute()
        for extent in [(-20e3, 60e3, -20e3, 60e3), (10e3, 30e3, 10e3, 30e3)]
    )
    assert abs(wide - tight).max() < 0.05 * abs(wide).max()


def test_pairs_come_and_go_and_flagged_values_stay_out(series):
    patchy = series.copy(deep=True)
    patchy["dvv"][:10, :, 30], patchy["flag"][:10, :, 30] = 0.5, 2
    patchy["dvv"][10:15, :, 30] = patchy["dvv"][..., 5] = np.nan
    maps = nc.map_dvv(patchy, **FIXED).compute()
    fewer = nc.map_dvv(series.isel(pair=slice(15, None), time=30), **FIXED).compute()
    for name in ("dvv", "dvv_error", "resolution"):
        np.testing.assert_allclose(maps[name][30], fewer[name][0], rtol=1e-3, atol=1e-6)
        assert maps[name][5].isnull().all()
    assert maps["measurements"].values[[0, 5, 30]].tolist() == [45, 0, 30]
    assert (maps["dvv_error"][30] >= maps["dvv_error"][29] * 0.99).all()


def test_a_wild_value_with_a_large_error_does_no_harm(series):
    wild = series.isel(time=[-1]).copy(deep=True)
    wild["dvv"][3], wild["dvv_error"][3] = 0.5, 0.5
    without = nc.map_dvv(wild.drop_isel(pair=3), **COARSE)["dvv"]
    np.testing.assert_allclose(nc.map_dvv(wild, **COARSE)["dvv"], without, atol=2e-4)


def test_components_and_lists_add_their_weights(series):
    one, exact = series.isel(time=[10, 20]), FIXED | {"kernel_error": 0}
    twice = xr.concat([one, one.assign_coords(component=["NN"])], "component")
    better = nc.map_dvv(one.assign(dvv_error=one["dvv_error"] / 2**0.5), **exact)["dvv"].values
    for given in (twice, [one, one]):
        np.testing.assert_allclose(nc.map_dvv(given, **exact)["dvv"], better, atol=1e-6)
    joined = nc.map_dvv([series.isel(time=[20]), series.isel(time=[10])], **FIXED)
    np.testing.assert_allclose(joined["dvv"], nc.map_dvv(one, **FIXED)["dvv"], atol=1e-6)


def test_chunked_equals_whole_and_the_derived_settings_repeat_it(series, monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "noisecloud"):
        whole = nc.map_dvv(series, **MEDIUM)
    assert "model_std = " in caplog.text
    assert len(whole["dvv"].chunks[0]) > 1
    assert (np.diff(whole["l_curve_misfit"]) <= 0).all()
    derived = {key: whole.attrs[key] for key in FIXED}
    xr.testing.assert_allclose(nc.map_dvv(series, **derived), whole, atol=1e-7)
    monkeypatch.setattr("noisecloud.maps.mapping._LOADED_BYTES", 0)
    xr.testing.assert_allclose(nc.map_dvv(series.chunk(pair=7, time=9), **MEDIUM), whole, atol=1e-7)


def test_the_defaults_do_not_depend_on_the_scale(series):
    large = nc.map_dvv(series.isel(time=-1), **MEDIUM)
    small = series.isel(time=-1).assign_coords(x=series["x"] / 1e4, y=series["y"] / 1e4)
    small = small.assign_coords(lag_min=small["lag_min"] / 1e3, lag_max=small["lag_max"] / 1e3)
    small = small.assign(dvv=small["dvv"] / 100, dvv_error=small["dvv_error"] / 100)
    found = nc.map_dvv(small, velocity=300, mean_free_path=3)
    np.testing.assert_allclose(found["dvv"] * 100, large["dvv"], atol=2e-4)


@pytest.mark.parametrize("empty", [False, True])
def test_a_network_across_the_antimeridian_survives_storage(tmp_path, empty):
    longitude = (179.8 + STATIONS["x"] / 106.5e3 + 180) % 360 - 180
    stations = pd.DataFrame({"latitude": -17 + STATIONS["y"] / 110.7e3, "longitude": longitude})
    change = blob_map(X, Y, [(25e3 + 20e3j, 6e3, -0.01)])
    found = predict_dvv(change, stations=stations, lags=LAGS, origin=(-17, 179.8), **MEDIUM)
    maps = nc.map_dvv(found.where(not empty), **MEDIUM)
    maps.to_zarr(tmp_path / "maps.zarr", consolidated=False)
    maps.to_netcdf(tmp_path / "maps.nc", engine="h5netcdf")
    stored = xr.open_zarr(tmp_path / "maps.zarr", consolidated=False).load()
    assert stored["dvv"].isnull().all() == empty
    if not empty:
        lowest = stored.isel(stored["dvv"].argmin(...))
        assert float(lowest["longitude"]) == pytest.approx(-179.965, abs=0.03)
        assert float(lowest["latitude"]) == pytest.approx(-16.82, abs=0.03)


def test_one_station_maps_its_surroundings():
    alone = predict_dvv(0 * blob_map(X, Y) + 1e-3, stations=STATIONS[:1], lags=LAGS, **MEDIUM)
    maps = nc.map_dvv(alone, **MEDIUM).isel(time=0).compute()
    assert float(maps["dvv"].sel(dict(STATIONS.iloc[0]), method="nearest")) > 5e-4


def test_a_window_before_the_direct_wave_is_left_out_and_named(series, caplog):
    early = series.assign_coords(lag_min=series["lag_min"] / 4, lag_max=series["lag_max"] / 4)
    maps = nc.map_dvv(early, **COARSE)
    far = early["distance"] > 3000 * 34 / 4
    assert (maps["measurements"] == (~far).sum()).all()
    assert early["pair"][far].values[0] in caplog.text


@pytest.mark.parametrize(
    "lengths", [{"extent": (0, 40, 0, 40), "spacing": 20}, {"correlation_length": 5}], ids=str
)
def test_lengths_in_kilometres_get_a_warning(series, caplog, lengths):
    few = series.isel(time=-1, pair=slice(5))
    nc.map_dvv(few, **COARSE)
    assert "in metres" not in caplog.text
    nc.map_dvv(few, **COARSE | lengths)
    assert "in metres" in caplog.text


def test_the_checkerboard_tells_a_dense_network_from_a_sparse_one():
    settings = {**COARSE, "spacing": 2000, "lags": LAGS, "square": 20e3, "noise": 1e-4}
    each = [checkerboard_test(random_stations(16, seed), **settings) for seed in range(3)]
    dense, middle, _ = sorted(each, key=lambda found: float(found["correlation"]))
    assert middle["correlation"] > 0.85
    sparse, split = (checkerboard_test(STATIONS[:3], coda_windows=n, **settings) for n in (1, 3))
    assert dense["correlation"] > 0.8 > sparse["correlation"]
    assert dense["resolution"].sum() > 3 * sparse["resolution"].sum()
    assert split["measurements"] == 3 * sparse["measurements"] == 18
    assert float(dense["true_dvv"].sel(x=10e3, y=30e3)) == pytest.approx(-0.01)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"spacing": 1}, "too large for memory"),
        ({"velocity": 3}, "velocity in m/s"),
        ({"mean_free_path": 30}, "in metres"),
        ({"extent": (5e6, 6e6, 0, 1e6)}, "no coda wave reaches"),
        ({"origin": (0, 0)}, "x and y already"),
        ({"kernel": "direct"}, "directional"),
    ],
)
def test_wrong_settings_are_refused(series, wrong, cause):
    with pytest.raises(nc.InputError, match=cause):
        nc.map_dvv(series, **COARSE | wrong)


def test_wrong_input_is_refused(series):
    unplaced = series.assign_coords(x=series["x"].where(series["station"] != "XX.S04"))
    for given, cause in [
        (unplaced, "none for XX.S04"),
        (series.drop_vars(["x", "y"]), "needs station positions"),
        ([series, series.rename(x="longitude", y="latitude")], "degrees and others in metres"),
        (series["dvv"], "as measure_dvv gives"),
        ([], "as measure_dvv gives"),
        (series.isel(time=[]), "Check the selection"),
    ]:
        with pytest.raises(nc.InputError, match=cause):
            nc.map_dvv(given, **COARSE)
    with pytest.raises(nc.InputError, match="one spacing"):
        predict_dvv(blob_map(X[::2], Y), stations=STATIONS, lags=LAGS, **MEDIUM)
    with pytest.raises(nc.InputError, match="too large for memory"):
        coda_kernel(random_stations(100, 0), lags=LAGS, spacing=200, **MEDIUM)
    with pytest.raises(nc.InputError, match="Raise square"):
        checkerboard_test(STATIONS, lags=LAGS, square=5, **COARSE)
