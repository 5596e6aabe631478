"""Exports of real results of the stages."""

import csv

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import noisecloud as nc
from noisecloud.core.geometry import Positions
from noisecloud.core.projection import Projection, grid_coords
from noisecloud.exchange.exporting import export

SPEEDS = np.array([1, 1, 1.004, 0.993])
PAIRS = [("XX.A.00", "XX.B.00"), ("=1+1", "XX.A.00"), ("=1+1", "XX.B.00")]


@pytest.fixture(scope="module")
def cube():
    """Scattered arrivals whose travel times are distance over speed."""
    rng = np.random.default_rng(3)
    lag = np.arange(-400, 401) / 10
    arrivals = rng.uniform(-40, 40, (3, 1, 1, 1, 150))
    late = lag[:, None] * SPEEDS[:, None, None] - arrivals
    ccf = (np.exp(-(late**2)) * np.sin(2 * np.pi * late)).sum(axis=-1)
    ccf += 0.01 * rng.standard_normal(ccf.shape)
    ccf[0, 0, 1] = np.nan
    days = pd.date_range("2020-01-01", periods=4)
    return nc.make_cube(ccf, pair=PAIRS, component="ZZ", time=days, lag=lag)


@pytest.fixture(scope="module")
def dvv(cube):
    return nc.measure_dvv(cube, band=[0.6, 1.4], lags=[3, 35], reference=["2020-01-01"] * 2)


def test_csv_keeps_numbers_and_keeps_text_from_being_a_formula(dvv, tmp_path):
    export(dvv.chunk(pair=1), tmp_path / "dvv.csv")
    table = pd.read_csv(tmp_path / "dvv.csv", parse_dates=["time"])
    assert list(table.columns[:3]) == ["pair", "component", "time"]
    for name in ("dvv", "dvv_error", "coherence", "flag", "network_dvv", "time"):
        expected = dvv[name].broadcast_like(dvv.dvv).transpose(*dvv.dvv.dims).values.ravel()
        np.testing.assert_array_equal(table[name].astype(expected.dtype), expected)
    with (tmp_path / "dvv.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert (rows[-1]["pair"], rows[-1]["station_a"]) == ("'=1+1-XX.B.00", "'=1+1")
    assert rows[-1]["dvv"].startswith("-0.00")
    assert rows[1]["dvv"] == ""


def test_csv_of_chosen_variables_and_of_one_value(dvv, tmp_path):
    table = pd.read_csv(export(dvv, tmp_path / "a.csv", variables=["network_dvv"]))
    assert list(table.columns) == ["time", "network_dvv"]
    np.testing.assert_allclose(table.network_dvv, np.log(SPEEDS), atol=1e-4)
    one = pd.read_csv(export(dvv.dvv.isel(pair=0, component=0, time=2), tmp_path / "b.csv"))
    assert (one.pair.item(), one.time.item()) == ("XX.A.00-XX.B.00", "2020-01-03")


def test_clocks_as_csv(cube, tmp_path):
    clocks = nc.solve_clocks(cube, band=[0.6, 1.4], lags=[3, 35], trusted=["XX.A.00"])
    table = pd.read_csv(export(clocks, tmp_path / "clocks.csv"))
    assert list(table.station.unique()) == ["'=1+1", "XX.A.00", "XX.B.00"]
    for name in ("clock_error", "clock_error_std"):
        np.testing.assert_allclose(table[name], clocks[name].values.ravel(), rtol=1e-6, atol=1e-15)


def test_dtt_has_msnoise_s_columns_and_sign(dvv, written, tmp_path):
    out = export(dvv, tmp_path / "DTT", format="dtt")
    theirs = pd.read_csv(written / "msnoise/DTT/01/001_DAYS/ZZ/2020-01-01.txt")
    ours = pd.read_csv(out / "ZZ/2020-01-04.txt")
    assert list(ours.columns) == list(theirs.columns)
    assert list(ours.Pairs) == ["XX_A_XX_B", "'=1+1_XX_A", "'=1+1_XX_B", "ALL"]
    # In a slower medium, travel times grow by 1 / 0.993.
    np.testing.assert_allclose(ours[["M", "M0"]], 1 / 0.993 - 1, atol=1e-4)
    np.testing.assert_allclose(ours.EM[:3], dvv.dvv_error[:, 0, 3], rtol=0.01)
    assert "XX_A_XX_B" not in (out / "ZZ/2020-01-02.txt").read_text()


def test_dtt_has_the_intercept_of_mwcs(cube, tmp_path):
    late = cube.copy(deep=True)
    late["ccf"][:, :, 2] = np.roll(cube.ccf.values[:, :, 2], 1, axis=-1)
    options = {"band": [0.6, 1.4], "lags": [3, 35], "reference": ["2020-01-01"] * 2}
    dvv = nc.measure_dvv(late, method="mwcs", keep_delays=True, **options)
    table = pd.read_csv(export(dvv, tmp_path / "DTT", format="dtt") / "ZZ/2020-01-03.txt")
    np.testing.assert_allclose(table.A[:3], 0.1, atol=0.003)
    np.testing.assert_allclose(table.M, 1 / 1.004 - 1, atol=2e-4)
    with xr.open_dataset(export(dvv, tmp_path / "dvv.nc"), engine="h5netcdf") as back:
        xr.testing.assert_equal(back, dvv)


def test_dtt_leaves_out_what_is_flagged_and_says_so(dvv, tmp_path, caplog):
    flagged = dvv.copy(deep=True)
    flagged["flag"][0, 0, 3] = 8
    out = export(flagged, tmp_path / "DTT", format="dtt")
    assert "XX_A_XX_B" not in (out / "ZZ/2020-01-04.txt").read_text()
    assert "1 flagged" in caplog.text


def test_any_result_as_netcdf(dvv, tmp_path):
    with xr.open_dataset(export(dvv, tmp_path / "dvv.nc"), engine="h5netcdf") as back:
        xr.testing.assert_equal(back, dvv)
        assert back.dvv.attrs == dvv.dvv.attrs
        assert back.attrs["method"] == "stretching"


def grid(**columns):
    """A map that is 1 at x = 4 km, y = -2 km on its second day."""
    positions = Positions(("A", "B"), {name: np.array(v, float) for name, v in columns.items()})
    projection = Projection.around(positions)
    coords = grid_coords(np.arange(-6, 7) * 1e3, np.arange(-3, 5) * 1e3, positions, projection)
    coords["time"] = pd.date_range("2020-01-01", periods=2)
    zeros = (("time", "y", "x"), np.zeros((2, 8, 13)), {"units": "1"})
    maps = xr.Dataset({"dvv": zeros, "dvv_error": zeros}, coords).copy(deep=True)
    maps["dvv_error"] = maps.dvv_error + np.nan
    maps["dvv"].loc["2020-01-02", -2e3, 4e3] = 1
    return maps.assign_attrs({"crs": projection.crs} if projection.crs else {})


def test_a_geotiff_puts_each_node_at_its_place_on_earth(tmp_path):
    maps = grid(latitude=[-21.2, -21.3], longitude=[55.7, 55.8])
    node = maps.sel(x=4e3, y=-2e3)
    with rasterio.open(export(maps, tmp_path / "map.tif")) as file:
        assert file.descriptions[1:3] == ("dvv 2020-01-02", "dvv_error 2020-01-01")
        ((row, column),) = np.argwhere(file.read(2))
        to_degrees = pyproj.Transformer.from_crs(file.crs, "EPSG:4326")
        place = to_degrees.transform(*file.xy(row, column))
        assert file.transform.e < 0
        assert file.read(3, masked=True).mask.all()
    np.testing.assert_allclose(place, [node.latitude, node.longitude], atol=1e-8, rtol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


@pytest.mark.parametrize("crs", [None, "EPSG:32740"])
def test_gdal_finds_a_netcdf_map_where_it_finds_the_geotiff(tmp_path, crs):
    degrees = dict(latitude=[-21.2, -21.3], longitude=[55.7, 55.8])
    maps = grid(x=[0, 1], y=[0, 1]) if crs else grid(**degrees)
    places = []
    for name, address in (("a.tif", "{}"), ("a.nc", "netcdf:{}:dvv")):
        with rasterio.open(address.format(export(maps, tmp_path / name, crs=crs))) as file:
            ((row, column),) = np.argwhere(file.read(2))
            to_degrees = pyproj.Transformer.from_crs(file.crs, "EPSG:4326")
            places.append(to_degrees.transform(*file.xy(row, column)))
    np.testing.assert_allclose(*places, atol=1e-8, rtol=0)
    assert "axis" not in maps.x.attrs
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as back:
        assert back[back.dvv.grid_mapping].grid_mapping_name
        xr.testing.assert_equal(back.drop_vars("spatial_ref"), maps)


def test_a_local_grid_has_no_crs_until_it_is_given_one(tmp_path, caplog):
    maps = grid(x=[0, 1], y=[0, 1]).isel(time=1)
    with rasterio.open(export(maps, tmp_path / "a.tif", variables="dvv")) as file:
        assert (file.crs, file.count) == (None, 1)
        assert file.read(1)[file.index(4e3, -2e3)] == 1
    assert "no CRS" in caplog.text
    with rasterio.open(export(maps, tmp_path / "b.tif", crs="EPSG:32740")) as file:
        assert file.crs.to_epsg() == 32740
    with pytest.raises(nc.InputError, match="crs"):
        export(maps, tmp_path / "c.tif", crs="somewhere")
