"""Maps of phase velocity, against media whose travel times are integrated from a formula."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import noisecloud as nc
from noisecloud.dsp.least_squares import FitFlag, LeastSquares
from tests.tomography.trials import (
    SPEED,
    blobs,
    checkerboard,
    layout,
    measured,
    rough,
    scores,
    spoil,
    uniform,
)


@pytest.mark.parametrize(("seed", "medium"), list(enumerate([checkerboard, blobs, rough])))
def test_anomalies_are_mapped_within_their_errors_though_a_tenth_of_the_paths_is_wrong(
    seed, medium
):
    dispersion = measured(layout(seed), medium, seed=seed)
    wrong = spoil(dispersion, 63, seed)
    found = nc.map_velocity(dispersion).isel(frequency=0)
    r, unflagged, z = scores(found, medium)
    assert r > 0.85
    assert unflagged > 0.95
    assert np.mean(abs(z) < 2) > 0.93
    assert z.std() > 0.25
    assert found["rejected"][wrong].sum() >= 60
    assert found["outliers"] <= 66
    assert found["outliers"] == found["rejected"].sum() == 630 - found["paths"]
    assert found["flag"][0, 0] == FitFlag.UNRESOLVED
    assert found["resolution"][0, 0] == 0


@pytest.mark.parametrize("stated", [1, 0.4, np.nan])
def test_noise_alone_gives_no_confident_anomaly(stated):
    dispersion = measured(layout(0, 16), uniform, 0.01, frequency=range(1, 7))
    dispersion["phase_velocity_error"] *= stated
    found = nc.map_velocity(dispersion)
    assert abs((found["velocity"] - SPEED) / found["velocity_error"]).max() < 3
    assert found["outliers"].sum() <= 1


def test_a_left_out_residual_is_that_of_a_fit_without_the_datum():
    rng = np.random.default_rng(0)
    kernel, data, error = rng.normal(size=(9, 5)), rng.normal(size=9), rng.uniform(0.2, 1, 9)
    covariance = 4 * kernel @ kernel.T + np.diag(error**2)
    gain = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    expected = (data[0] - gain @ data[1:]) / np.sqrt(covariance[0, 0] - gain @ covariance[0, 1:])
    found = LeastSquares(kernel).left_out_residuals(data, error, 2.0)
    assert found[0] == pytest.approx(expected, rel=1e-5)


@pytest.fixture(scope="module")
def gappy():
    """Stations in degrees across the antimeridian. All pairs are flagged at 2 Hz, and most at 3."""
    dispersion = measured(layout(1, 9), blobs, frequency=(1.0, 2.0, 3.0))
    dispersion["flag"][:, :, 1], dispersion["flag"][1:, :, 2] = 4, 4
    dispersion["phase_velocity"] = dispersion["phase_velocity"].where(dispersion["flag"] == 0, 9e3)
    degrees = {
        "latitude": dispersion["y"] / 111e3,
        "longitude": (dispersion["x"] / 111e3 + 359.8) % 360 - 180,
    }
    dispersion = dispersion.assign_coords(degrees).drop_vars(["x", "y"])
    return dispersion, nc.map_velocity(dispersion, spacing=4000)


def test_flagged_values_stay_out_and_chunks_and_selections_change_nothing(gappy):
    dispersion, maps = gappy
    assert maps["paths"].values.tolist() == [36, 0, 1]
    assert maps["velocity"].max() < 1.06 * SPEED
    assert maps["velocity"][1].isnull().all()
    assert (maps["flag"][1] == FitFlag.NO_DATA).all()
    assert (maps["flag"][2] == FitFlag.UNRESOLVED).mean() > 0.7
    turned = dispersion.chunk(pair=7).isel(frequency=[2, 0, 1]).transpose()
    xr.testing.assert_identical(nc.map_velocity(turned, spacing=4000), maps)
    one = nc.map_velocity(dispersion.sel(component="ZZ", frequency=1), spacing=4000)
    xr.testing.assert_identical(one, maps.isel(frequency=[0]))


def test_maps_are_exported_and_drawn(gappy, tmp_path):
    rasterio, maps = pytest.importorskip("rasterio"), gappy[1]
    with rasterio.open(nc.export(maps, tmp_path / "maps.tif")) as file:
        assert file.descriptions[:4:3] == ("velocity 1 Hz", "velocity_error 1 Hz")
        assert file.crs
        np.testing.assert_array_equal(file.read(3)[::-1], maps["velocity"][2])
    table = pd.read_csv(nc.export(maps, tmp_path / "maps.csv", variables="velocity"))
    assert list(table) == ["frequency", "y", "x", "latitude", "longitude", "velocity", "flag"]
    for shown, keys in ((maps, {"frequency": 2.9}), (maps.sel(frequency=3), {})):
        ax = nc.plot.velocity_map(shown, ax=Figure().subplots(), **keys)
        np.testing.assert_allclose(ax.collections[0].get_array(), maps["velocity"][2])
        assert ax.get_title() == "3 Hz"
        assert "unresolved" in ax.get_legend_handles_labels()[1][0]


def test_bad_input_is_named(gappy):
    dispersion = gappy[0]
    for given, keys, words in [
        (dispersion["flag"], {}, "as measure_dispersion gives"),
        (dispersion.isel(pair=0), {}, "at least 3 pairs"),
        (dispersion.drop_vars("latitude"), {}, "station positions"),
        (dispersion, {"component": "TT"}, "dispersion of TT"),
        (dispersion, {"spacing": 2}, "too large for memory"),
        (dispersion, {"extent": (5e5, 6e5, 0, 1e5)}, "no ray reaches"),
    ]:
        with pytest.raises(nc.InputError, match=words):
            nc.map_velocity(given, **keys)
