import json

import numpy as np
import obspy
import pandas as pd
import pytest
import xarray as xr
from obspy.geodetics import gps2dist_azimuth

from noisecloud import InputError, make_cube
from noisecloud.exchange import trace_folder
from noisecloud.exchange.exporting import export
from noisecloud.exchange.importing import import_correlations

PLACES = {"XX.A.00": (-21.2412345, 55.7, 2000), "XX.B.00": (-21.3, 55.9, 10), "YY.C.00": (60, 9, 5)}


def random_cube(pairs=(("XX.A.00", "XX.B.00"), ("XX.A.00", "YY.C.00")), components=("ZN", "ZZ")):
    rng = np.random.default_rng(0)
    ccf = rng.standard_normal((len(pairs), len(components), 3, 301)).astype(np.float32)
    ccf[0, 0, 1] = np.nan
    stations = pd.DataFrame(PLACES, ["latitude", "longitude", "elevation"]).T
    cube = make_cube(
        ccf,
        pair=pairs,
        component=components,
        time=pd.date_range("2020-01-01", periods=3, freq="90min"),
        lag=np.arange(-150, 151) / 20,
        stations=stations if pairs[0][0] in PLACES else None,
        windows=rng.integers(1, 500, ccf.shape[:3]),
    )
    return cube.assign_attrs(band=[0.1, 1.0], normalize="onebit", step=5400.0)


@pytest.mark.parametrize("format", ["sac", "mseed", "netcdf"])
@pytest.mark.parametrize("lazy", [False, True])
def test_export_then_import_gives_the_same_cube(tmp_path, format, lazy):
    cube = random_cube()
    path = tmp_path / ("out.nc" if format == "netcdf" else "out")
    export(cube.chunk(pair=1, time=2) if lazy else cube, path, format=format)
    back = import_correlations(path)
    xr.testing.assert_identical(back, cube)
    assert {k: v.dtype for k, v in back.variables.items()} == {
        k: v.dtype for k, v in cube.variables.items()
    }


@pytest.mark.parametrize("format", ["sac", "mseed"])
def test_odd_labels_stay_in_the_folder_and_come_back(tmp_path, format):
    pairs = [("../../b", "/a"), ("A_B", "C"), ("A", "B_C"), ("a", "b_c"), ("Pitón " * 60, "..")]
    cube = random_cube(pairs, components=["..", "ZZ"]).isel(lag=slice(170, None))
    out = export(cube, tmp_path / "deep/down/out", format=format)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) == 30
    assert all(path.is_relative_to(out) for path in files)
    xr.testing.assert_identical(import_correlations(out), cube)


def test_obspy_finds_the_right_headers(tmp_path):
    cube = random_cube()
    one = cube.isel(pair=1, component=0, time=1)
    name = "ZN/XX.A.00_YY.C.00/2020-01-01T013000"
    for suffix in ("mseed", "sac"):
        (trace,) = obspy.read(export(cube, tmp_path / suffix, format=suffix) / f"{name}.{suffix}")
        np.testing.assert_array_equal(trace.data, one.ccf)
        assert trace.stats.starttime == obspy.UTCDateTime("2020-01-01T01:29:52.5")
        assert trace.stats.sampling_rate == 20
        assert trace.id.startswith("YY.C.00.")
        assert trace.id.endswith("ZN")
    head = trace.stats.sac
    distance, azimuth, back = gps2dist_azimuth(*PLACES["XX.A.00"][:2], *PLACES["YY.C.00"][:2])
    np.testing.assert_allclose(
        [
            head[key]
            for key in [
                "b",
                "e",
                "dist",
                "az",
                "baz",
                "evla",
                "evlo",
                "evel",
                "stla",
                "stlo",
                "stel",
                "user0",
            ]
        ],
        [-7.5, 7.5, distance / 1e3, azimuth, back, *PLACES["XX.A.00"], 60, 9, 5, one.windows],
        rtol=1e-6,
    )
    assert head.kevnm == "XX.A.00"


def test_sac_headers_alone_give_the_cube(tmp_path):
    cube = random_cube()
    (export(cube, tmp_path / "out") / "cube.json").unlink()
    xr.testing.assert_allclose(import_correlations(tmp_path / "out"), cube, rtol=1e-5, atol=0)


def test_a_lost_file_of_an_export_is_named(tmp_path):
    out = export(random_cube(), tmp_path / "out", format="mseed")
    name = "ZZ/XX.A.00_XX.B.00/2020-01-01T000000.mseed"
    (out / name).write_bytes((out / name).read_bytes()[:512])
    back = import_correlations(out)
    assert [one["subject"] for one in json.loads(back.attrs["left_out"])] == [name]
    assert back.windows[0, 1, 0] == 0
    assert back.ccf[0, 1, 0].isnull().all()
    with pytest.raises(InputError, match="Leave out step"):
        import_correlations(out, step="1D")


def test_nothing_is_overwritten_unasked(tmp_path):
    cube = random_cube()
    for name in ("out", "out.nc"):
        export(cube, tmp_path / name)
        with pytest.raises(InputError, match="exists"):
            export(cube, tmp_path / name)
        export(cube.isel(time=[0]), tmp_path / name, overwrite=True)
        assert import_correlations(tmp_path / name).time.size == 1
    assert len(list(tmp_path.rglob("*.sac"))) == 4
    (tmp_path / "out/thesis.tex").write_text("mine")
    with pytest.raises(InputError, match=r"thesis\.tex"):
        export(cube, tmp_path / "out", overwrite=True)
    assert (tmp_path / "out/thesis.tex").exists()


def test_a_failed_export_leaves_the_old_one(tmp_path, monkeypatch):
    cube = random_cube()
    out = export(cube, tmp_path / "out")
    monkeypatch.setattr(trace_folder, "MAX_FILES", 3)
    with pytest.raises(InputError, match="limit"):
        export(cube, out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out]
    xr.testing.assert_identical(import_correlations(out), cube)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.xlsx", {}, "does not tell the format"),
        ("out.tif", {}, "GeoTIFF holds"),
        ("out", {"format": "dtt"}, "measure_dvv"),
        ("out.csv", {"variables": ["window"]}, "Did you mean 'windows'"),
        ("out.csv", {"format": "excel"}, "format"),
        ("out.nc", {"crs": "EPSG:32740"}, "for GeoTIFF"),
    ],
)
def test_wrong_requests_write_nothing(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        export(random_cube(), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_netcdf_file_that_is_no_cube(tmp_path):
    export(random_cube(), tmp_path / "w.nc", variables="windows")
    with pytest.raises(InputError, match="no cube"):
        import_correlations(tmp_path / "w.nc")
    (tmp_path / "w.nc").write_text("cut")
    with pytest.raises(InputError, match="cannot be read"):
        import_correlations(tmp_path / "w.nc")


@pytest.mark.parametrize("names", [None, ["source"]])
def test_a_geotiff_carries_the_flag_of_a_whole_step(tmp_path, names):
    rasterio = pytest.importorskip("rasterio")
    source = (("time", "y", "x"), np.ones((2, 2, 3)), {"ancillary_variables": "flag"})
    coords = {
        "time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]"),
        "y": [0, 9],
        "x": [0, 9, 18],
    }
    result = xr.Dataset({"source": source, "flag": ("time", [0, 4])}, coords)
    export(result, tmp_path / "out.tif", variables=names)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.read()[:, 0, 0].tolist() == [1, 1, 0, 4]
