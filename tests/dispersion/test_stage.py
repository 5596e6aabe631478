"""Laziness, awkward cubes, refusals, and what a project makes of the result."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import noisecloud as nc
from noisecloud.dispersion import array as fit
from noisecloud.dispersion import stage
from noisecloud.dispersion.flags import DispersionFlag
from tests.dispersion.synthetic import BAND, array, basin, group_of, misfits

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_lazy_cube_is_not_read_and_chunked_equals_whole(monkeypatch):
    monkeypatch.setattr(fit, "MOST_PAIRS", 15)
    cube = array(stations=7, steps=3, components=("ZZ", "TT"))
    whole = nc.measure_dispersion(cube, band=BAND)
    monkeypatch.setattr(stage, "MOST_PAIRS", 8)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = nc.measure_dispersion(
            cube.assign(ccf=cube.ccf.variable.chunk({"pair": 5})), band=BAND
        )
    assert lazy.phase_velocity.chunks[0] == (8, 8, 5)
    assert (whole.flag == 0).mean() > 0.8
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-3)
    assert {"station_a", "station_b", "distance", "x", "y"} <= set(whole.coords)


def test_gaps_glitches_gains_and_units_do_no_harm():
    cube = array(steps=5)
    ccf = cube.ccf.values
    ccf[0], ccf[1], ccf[2, 0, 1], ccf[3, 0, 2, 7], ccf[4, 0, 0, 340] = (
        np.nan,
        0,
        np.nan,
        np.inf,
        1e6,
    )
    ccf[5:9] *= 1000
    ccf *= 1e-22
    cube.distance.values[9:11] = 0, np.nan
    result = nc.measure_dispersion(cube, band=BAND)
    assert (result.flag[[0, 1, 9, 10]] == DispersionFlag.NO_DATA).all()
    assert result.group_velocity[[0, 1, 9, 10]].isnull().all()
    phase, _ = misfits(result, basin)
    assert np.isfinite(phase[2:9, 0, -1]).all()
    assert np.nanmax(np.abs(phase)) < 0.01


def test_a_cube_without_data_gives_flags():
    result = nc.measure_dispersion(array(stations=5) * np.nan, band=BAND)
    assert (result.flag == DispersionFlag.NO_DATA).all()
    assert result.network_group_velocity.isnull().all()


def test_period_chooses_the_steps_and_other_components_are_named(caplog):
    cube = array(stations=5, steps=3, components=("ZN", "ZZ"))
    cube.ccf[:, :, 2] = cube.ccf[::-1, :, 2].values
    result = nc.measure_dispersion(cube, band=BAND, period=["2020-01-01", "2020-01-02"])
    expected = nc.measure_dispersion(cube.isel(time=[0, 1], component=[1]), band=BAND)
    xr.testing.assert_equal(result, expected)
    assert "component ZN" in caplog.text


@pytest.mark.parametrize(
    ("change", "settings", "says"),
    [
        (None, {"velocity_range": [0.5, 4]}, "not in km/s"),
        (None, {"guess": 3.2}, "not in km/s"),
        (None, {"velocity_range": [900, 200]}, "lower limit must come first"),
        (None, {"band": [1, 5]}, "Nyquist"),
        (None, {"band": [0.01, 1]}, "longer max_lag"),
        (None, {"velocity_range": [5, 11]}, "longer max_lag"),
        (None, {"period": ["2021-01-01", "2021-01-02"]}, "holds no step"),
        (lambda cube: cube.assign_coords(component=["ZN"]), {}, "ZZ, RR or TT"),
        (lambda cube: cube.assign_coords(distance=cube.distance * np.nan), {}, "positions"),
    ],
)
def test_bad_input_is_explained(change, settings, says):
    cube = array(stations=3)
    with pytest.raises(nc.InputError, match=says):
        nc.measure_dispersion(change(cube) if change else cube, **{"band": BAND} | settings)


def test_the_figures_show_the_picks_on_the_ridge():
    cube = array(stations=5)
    result = nc.measure_dispersion(cube, band=BAND)
    pair = cube.pair.values[cube.distance.values.argmax()]
    ax = nc.plot.frequency_time(cube, dispersion=result, pair=pair, ax=Figure().subplots())
    bounds = np.asarray(ax.collections[0].get_coordinates())[:, 0, 1]
    ridge = ((bounds[1:] + bounds[:-1]) / 2)[ax.collections[0].get_array().argmax(axis=0)]
    for drawn in (ridge, ax.lines[0].get_ydata()):
        np.testing.assert_allclose(drawn, group_of(basin)(result.frequency), 0.03)
    pairs, mean = nc.plot.dispersion(result, kind="phase", ax=Figure().subplots()).lines
    assert np.isfinite(pairs.get_ydata()).sum() == (result.flag == 0).sum()
    np.testing.assert_allclose(mean.get_ydata(), basin(result.frequency), 0.01)
    for selected in (result.isel(pair=0), result.where(result.flag == 0), result.isel(frequency=3)):
        assert len(nc.plot.dispersion(selected, ax=Figure().subplots()).lines) == 4


def test_a_project_stores_reports_and_exports_it(tmp_path):
    cube = array(stations=4)
    nc.save(cube, tmp_path / "store.zarr", "correlations/main")
    (tmp_path / "noisecloud.toml").write_text("[dispersion.main]\nband = [0.5, 2]")
    nc.run(tmp_path, workers=1)
    result = nc.open_dataset(tmp_path / "store.zarr", "dispersion/main").compute()
    np.testing.assert_allclose(
        result.phase_velocity, nc.measure_dispersion(cube, band=BAND).phase_velocity
    )
    page = (tmp_path / "report.html").read_text()
    assert "All curves" in page
    assert "One pair" in page
    assert "could not be drawn" not in page
    table = pd.read_csv(nc.export(result, tmp_path / "curves.csv", variables=["phase_velocity"]))
    np.testing.assert_allclose(table.phase_velocity, result.phase_velocity.values.ravel())
    np.testing.assert_array_equal(table.flag, result.flag.values.ravel())
