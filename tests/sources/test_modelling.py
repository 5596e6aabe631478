import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Geod
from scipy import special

import noisecloud as nc
from noisecloud.sources import modelling
from tests.sources.cases import bell, blobs, direct_cube, frame, shared_case

STATIONS = frame([(-4130, 270), (3900, 2210), (500, -5000)])
AXIS = np.linspace(-10e3, 10e3, 41)
SOURCE = blobs(AXIS, [(-7e3, 2e3, 2e3, 1), (2e3, 1e3, 2e3, 0.5)], 0.01)
LAG = np.arange(-160, 161) / 4
GIVEN = {"stations": STATIONS, "velocity": 2000, "spectrum": bell(0.3, 0.08), "lag": LAG}
DAYS = pd.Index(pd.date_range("2020-01-01", periods=3), name="time")


def error(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def model(source=SOURCE, **changes):
    return nc.model_correlations(source, **GIVEN | changes)


def test_matches_anseicca_as_closely_as_a_direct_evaluation(data):
    cube, source, spectrum, stations = shared_case(data)
    found = model(source, stations=stations, spectrum=spectrum, lag=cube.lag)
    assert list(found.pair.values) == list(cube.pair.values)
    ours, theirs = found.ccf.values[:, 0, 0] / 1e6, cube.ccf.values[:, 0, 0]  # its areas are km²
    assert error(ours, theirs) < 8.9e-3
    assert max(map(error, ours, theirs)) < 0.04


def test_matches_a_direct_sum_for_stations_off_the_nodes():
    expected = direct_cube(SOURCE, STATIONS, 2000, GIVEN["spectrum"], LAG)
    assert error(model().ccf, expected.ccf.values) < 2e-3


def test_short_and_one_sided_lags_do_not_wrap():
    assert error(model(lag=LAG[158:175]).ccf, model().ccf.values[..., 158:175]) < 1e-3


def test_a_ring_of_sources_gives_j0():
    axis = np.linspace(-120e3, 120e3, 241)
    ring = np.exp(-(((np.hypot(axis, axis[:, None]) - 100e3) / 3e3) ** 2))
    cube = model(xr.DataArray(ring, {"y": axis, "x": axis}), pairs=["cross", "auto"])
    frequency = np.linspace(0.2, 0.4, 21)
    spectra = cube.ccf.values[:, 0, 0] @ np.exp(-2j * np.pi * LAG[:, None] * frequency)
    expected = special.j0(2 * np.pi * frequency * cube.distance.values[:, None] / 2000)
    np.testing.assert_allclose(spectra / spectra[0], expected, atol=0.005)


def test_a_source_behind_a_gives_a_positive_lag():
    source = blobs(AXIS, [(-9e3, 0, 400, 1)])
    ccf = model(source, stations=frame([(-4e3, 0), (6e3, 0)]), lag=None).ccf.squeeze()
    assert float(ccf.idxmax("lag")) == pytest.approx(5, abs=0.15)


def test_steps_scale_stay_empty_and_may_be_lazy(monkeypatch):
    source = xr.concat([SOURCE, SOURCE * np.nan, SOURCE * 1e-30], DAYS)
    cube = model(source)
    assert cube.windows[0, 0].values.tolist() == [1, 0, 1]
    assert error(cube.ccf[:, :, 2] * 1e30, cube.ccf.values[:, :, 0]) < 1e-5
    monkeypatch.setattr(modelling, "EAGER", 1)
    monkeypatch.setattr(modelling, "CHUNK", 1)
    lazy = model(source.chunk(time=2).isel(y=slice(None, None, -1)).transpose("x", "time", "y"))
    assert lazy.ccf.chunks
    xr.testing.assert_allclose(lazy.compute(), cube)


def test_each_step_may_have_its_own_spectrum():
    spectra = [GIVEN["spectrum"] * GIVEN["spectrum"].frequency ** power for power in range(3)]
    cube = model(SOURCE.expand_dims(time=DAYS), spectrum=xr.concat(spectra, DAYS))
    assert error(cube.ccf[:, 0, 2], model(spectrum=spectra[2]).ccf.values[:, 0, 0]) < 1e-3


def test_stations_may_be_a_glob_of_files(tmp_path):
    for name, part in (("a", STATIONS[:1]), ("b", STATIONS[1:])):
        part.to_csv(tmp_path / f"{name}.csv", index_label="station")
    found = nc.model_correlations(SOURCE, **GIVEN | {"stations": tmp_path / "*.csv"})
    xr.testing.assert_allclose(found.ccf, nc.model_correlations(SOURCE, **GIVEN).ccf)


def test_a_map_in_kilometres_is_doubted(caplog):
    nc.model_correlations(SOURCE, **GIVEN)
    assert "in metres" not in caplog.text
    nc.model_correlations(SOURCE.assign_coords(x=AXIS / 1e3, y=AXIS / 1e3), **GIVEN)
    assert "in metres" in caplog.text


def test_degrees_give_what_metres_give():
    centred = STATIONS - STATIONS.mean()

    def degrees(x, y):
        origin = np.full(np.shape(x), 179.99), np.full(np.shape(x), -17.0)
        return Geod(ellps="WGS84").fwd(*origin, np.degrees(np.arctan2(x, y)), np.hypot(x, y))[:2]

    longitude, latitude = degrees(centred.x.values, centred.y.values)
    stations = pd.DataFrame({"latitude": latitude, "longitude": longitude}, centred.index)
    assert error(model(stations=stations).ccf, model(stations=centred).ccf.values) < 5e-3

    north, east = np.linspace(-17.1, -16.9, 81), np.linspace(179.89, 180.09, 81)
    spot = degrees(np.array([-5e3]), np.array([3e3]))
    nodes = np.broadcast_arrays(east, north[:, None], *spot)
    distance = Geod(ellps="WGS84").inv(*(values.copy() for values in nodes))[2]
    source = xr.DataArray(np.exp(-((distance / 2e3) ** 2)), {"latitude": north, "longitude": east})
    expected = model(blobs(AXIS, [(-5e3, 3e3, 2e3, 1)]), stations=centred)
    assert error(model(source, stations=stations).ccf, expected.ccf.values) < 0.03


HALF_SPACE = pd.DataFrame(
    {"thickness": [5e3, 0], "vp": 2000 * 3**0.5, "vs": 2000.0, "density": 2500.0}
)
FAR = xr.DataArray([[0, 0], [1.0, 0]], {"y": [-1e3, 0], "x": [-500e3, -499e3]})


def layered(source=FAR, **changes):
    stations = frame([(0, 0), (20e3, 0)])
    return model(source, velocity=None, model=HALF_SPACE, stations=stations, **changes)


def test_rayleigh_waves_in_a_poisson_half_space():
    cube = layered(components=["ZZ", "ZR", "RZ", "RR", "ZE", "ZT"])
    frequency = 0.3
    spectra = cube.ccf.values[0, :, 0] @ np.exp(-2j * np.pi * LAG * frequency) / 4
    # Lamb's problem: c = 0.9194 Vs, retrograde H/V = 0.6812 and |u_z| = 0.0917 k |H0(kr)| / μ.
    k = 2 * np.pi * frequency / (0.9194 * 2000)
    near, far = (0.0917 * k / 1e10 * special.hankel2(0, k * r) for r in (500e3, 520e3))
    ratios = [1, 0.6812j, -0.6812j, 0.6812**2, 0.6812j, 0]
    np.testing.assert_allclose(spectra / (near.conj() * far * 1e6), ratios, atol=0.01)


def test_a_horizontal_force_radiates_along_itself():
    vertical = layered().ccf.values
    assert error(layered(force="E").ccf, 0.6812**2 * vertical) < 0.01
    assert abs(layered(force="N").ccf).max() < 1e-6 * abs(vertical).max()


@pytest.mark.needs("gcc")
def test_finite_differences_match_the_analytic_medium():
    with dask.config.set(num_workers=2):
        found = model(medium="acoustic").ccf.values[:, 0, 0]
    expected = model().ccf.values[:, 0, 0]
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(found, expected, strict=True)) > 0.999
    assert error(found, expected) < 0.03


@pytest.mark.needs("gcc")
def test_a_velocity_map_sets_the_travel_time(tmp_path):
    x, y = np.linspace(-12e3, 12e3, 25), np.array([-9e3, 9e3])
    speed = xr.DataArray(np.tile(2000 + x / 20, (2, 1)), {"y": y, "x": x}, name="velocity")
    speed.to_dataframe().to_csv(tmp_path / "speed.csv")
    lag, stations = np.arange(400) / 20, frame([(1e3, 0), (9e3, 0)])
    source = blobs(AXIS, [(-9e3, 0, 300, 1)]).isel(y=slice(14, 27, 2))
    with dask.config.set(scheduler="synchronous"):
        cube = model(source, velocity=tmp_path / "speed.csv", stations=stations, lag=lag)
    assert float(cube.ccf.idxmax("lag").item()) == pytest.approx(20 * np.log(2450 / 2050), abs=0.06)
    assert np.float32(1e-30) * np.float32(1e-10) > 0, "the thread must not flush to zero afterwards"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": SOURCE[::8, ::8]}, "too coarse.*Use a spacing below"),
        ({"source": -SOURCE}, "not negative"),
        ({"source": SOURCE.where(SOURCE.x > 0)}, "finite"),
        ({"source": SOURCE.values}, "must be a DataArray"),
        ({"source": SOURCE.drop_isel(x=3)}, "evenly spaced x and y"),
        ({"source": SOURCE.expand_dims(time=[1, 2])}, "must hold dates"),
        ({"lag": LAG[::-1]}, "increasing"),
        ({"lag": LAG[::8]}, "Use a step below"),
        ({"spectrum": -bell(0.3, 0.1)}, "not dB"),
        ({"spectrum": 0 * bell(0.3, 0.1)}, "no power"),
        ({"stations": STATIONS[:1]}, "no pair"),
        ({"velocity": None}, "either velocity"),
        ({"velocity": -1}, "above 0"),
        ({"velocity": SOURCE + 2}, "give it in m/s"),
        ({"velocity": SOURCE[20:] + 2000}, "Extend the map"),
        ({"components": ["ZZ", "ZR"]}, "scalar medium"),
        ({"medium": "acoustic", "time_step": 0.2}, "unstable.*Use less than"),
        ({"medium": "acoustic", "time_step": 1e-9}, "Raise time_step"),
    ],
)
def test_wrong_input_is_refused(changes, message):
    with pytest.raises(nc.InputError, match=message):
        model(**changes)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("noisecloud.sources.inputs.MOST_FILE_BYTES", 1000)
    np.savez_compressed(tmp_path / "map.npz", x=AXIS, y=AXIS, velocity=np.ones((AXIS.size,) * 2))
    with pytest.raises(nc.InputError, match=r"map\.npz: it unpacks to more than"):
        model(velocity=tmp_path / "map.npz")
