import dask.array as da
import numpy as np
import pandas as pd
import pytest

import noisecloud as nc

GOOD = dict(
    pair=[("XX.B", "XX.A")],
    component=["ZZ"],
    time=["2020-01-02", "2020-01-01"],
    lag=np.arange(-2, 8) * 0.5,
)


def test_an_array_becomes_a_sorted_cube_with_its_geometry():
    ccf = np.ones((1, 1, 2, 10))
    ccf[0, 0, 0] = np.nan
    stations = pd.DataFrame({"x": [0, 300], "y": [0, 400]}, index=["XX.A", "XX.B"])
    cube = nc.make_cube(ccf, stations=stations, windows=4, **GOOD)
    assert cube.windows.values.ravel().tolist() == [4, 0]
    assert cube.time.values[0] == np.datetime64("2020-01-01")
    assert (cube.station_a.item(), cube.distance.item()) == ("XX.B", 500)
    np.testing.assert_allclose(cube.azimuth, 216.87, atol=0.01)


def test_a_lazy_array_stays_lazy_and_float32_lags_come_out_even():
    lag = np.arange(10, dtype=np.float32) * np.float32(0.05)
    cube = nc.make_cube(da.ones((1, 1, 2, 10)), **GOOD | {"lag": lag})
    assert cube.ccf.chunks
    assert np.ptp(np.diff(cube.lag)) < 1e-15
    assert cube.distance.isnull().all()


def test_distances_on_the_ellipsoid_match_the_published_ones(data):
    pairs = [("YA.UV05.00", "YA.UV06.00"), ("YA.UV06.00", "YA.UV10.00")]
    stations = data / "undervolc" / "stations.csv"
    cube = nc.make_cube(np.ones((2, 1, 2, 10)), stations=stations, **GOOD | {"pair": pairs})
    np.testing.assert_allclose(cube.distance, [4103, 5637], atol=1)
    np.testing.assert_allclose(cube.azimuth, [76.3, 210.4], atol=0.1)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"lag": np.arange(9)}, r"lengths \(1, 1, 2, 9\)"),
        ({"lag": np.arange(10) ** 2}, "evenly spaced"),
        ({"time": [0, 1]}, "must hold dates"),
        ({"time": ["2020-01-01"] * 2}, "twice"),
        ({"pair": ["A-B"]}, "two labels"),
        ({"windows": -1}, "whole numbers"),
        ({"stations": pd.DataFrame({"x": [0], "y": [0]}, index=["XX.A"])}, "no row for XX.B"),
    ],
)
def test_wrong_input_is_refused(wrong, message):
    with pytest.raises(nc.InputError, match=message):
        nc.make_cube(np.ones((1, 1, 2, 10)), **GOOD | wrong)
