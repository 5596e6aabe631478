"""The same correlations, as different programs and versions save them."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from obspy.io.sac import SACTrace

from noisecloud.exchange.importing import import_correlations
from tests.exchange.test_sac import save


def patch(path, at, content):
    old = path.read_bytes()
    path.write_bytes(old[:at] + content + old[at + len(content) :])


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("version", [0, 1, 5, 8, 101, -12345])
def test_sac_of_any_header_version(tmp_path, order, version):
    path, data = tmp_path / "2020-01-01.sac", np.arange(1, 258, dtype="f4")
    SACTrace(data=data, delta=0.5, b=-64, kevnm="A", kstnm="B").write(str(path), byteorder=order)
    patch(path, 304, version.to_bytes(4, order, signed=True))
    cube = import_correlations(tmp_path)
    np.testing.assert_array_equal(cube.ccf.squeeze(), data)
    assert cube.lag[0] == -64


@pytest.mark.parametrize(
    ("kevnm", "a"),
    [
        (b"A\0\xc3\x91\x07\x40\0\0junk\xff\xfe!!", "A"),
        (b"A       -12345  ", "A"),
        (b"ABCDEFGH\0junk\xff\xfe!", "ABCDEFGH"),
        (b"A-12345         ", "A-12345"),
        (b"-12345\0\x21junk\0\0\0\x10", None),
        (b"-12345  -12345  ", None),
        (b"  -12345.0      ", None),
        (b"\0unk\xff\xfe!!junkjunk", None),
    ],
)
def test_a_sac_name_ends_at_its_nul_and_is_never_the_mark_of_no_name(tmp_path, kevnm, a):
    save(tmp_path / "2020-01-01.sac", kevnm="A0", kstnm="B")
    save(tmp_path / "2020-01-02.sac", kstnm="B", kuser0="windows")
    patch(tmp_path / "2020-01-02.sac", 448, kevnm)
    cube = import_correlations(tmp_path)
    assert set(cube.station_a.values) == {"A0", a} - {None}
    assert ("names no two stations" in cube.attrs.get("left_out", "")) == (a is None)
    assert cube.windows.max() == 1
    assert cube.distance.isnull().all()


def wave(lag):
    return np.cos(2 * np.pi * 3 * (lag - 4)) * np.exp(-((lag - 4) ** 2))


@pytest.mark.parametrize("size", [201, 200])
@pytest.mark.parametrize(
    "offsets", [(0, 0, 0.04, -0.39), (0.1, 0.2, -0.3, 0.45), (0, 0, 0.5, -0.5), (0.3, 0.3, 0, 0.8)]
)
def test_lags_that_differ_by_part_of_a_sample_are_shifted_onto_one_axis(tmp_path, offsets, size):
    for day, offset in enumerate(offsets, 1):
        lag = (np.arange(size) - (size - 1) / 2 + offset) / 10
        # Every other file names its stations the other way round.
        a, b, sign = ("A", "B", 1) if day % 2 else ("B", "A", -1)
        trace = SACTrace(data=wave(sign * lag).astype("f4"), delta=0.1, b=lag[0], kevnm=a, kstnm=b)
        trace.write(str(tmp_path / f"2020-01-0{day}.sac"))
    cube = import_correlations(tmp_path)
    assert cube.ccf.shape == (1, 1, 4, size)
    np.testing.assert_allclose(cube.lag, -cube.lag[::-1], atol=1e-9)
    assert abs(cube.ccf - wave(cube.lag)).max(skipna=False) < 2e-3


@pytest.mark.parametrize(
    ("length", "hop", "short", "first"),
    [
        (1800, 1800, 0, "00:00"),
        (1800, 1800, 1, "00:00"),
        (3600, 1800, 0, "00:00"),
        (600, 150, 0.05, "00:00"),
        (1800, 1800, 0, "07:30"),
        (3600, 1800, 0, "22:30"),
        (86400, 86400, 1, "00:00"),
        (1024, 1024, 0, "00:00"),
        (1800, 594, 0, "00:00"),
    ],
)
def test_windows_of_msnoise_2_go_back_to_their_starts(tmp_path, length, hop, short, first):
    folder = tmp_path / "cc_1/filter_1/_output/all/ZZ/XX.A.00_XX.B.00"
    folder.mkdir(parents=True)
    lags, every, counts = np.linspace(-10, 10, 41), [], []
    for day, clock in ("2024-01-01", first), ("2024-01-02", "00:00"):
        midnight = pd.Timestamp(day) + pd.Timedelta("1D")
        last = midnight - pd.Timedelta(seconds=length)
        starts = pd.date_range(f"{day} {clock}", last, freq=f"{hop}s")
        ends = (starts + pd.Timedelta(seconds=length - short)).floor("s")
        ends = ends.where(ends < midnight, midnight - pd.Timedelta("1s"))
        ccf = xr.DataArray(np.ones((ends.size, 41)), [("times", ends), ("taxis", lags)], name="CCF")
        ccf.to_netcdf(folder / f"{day}.nc", engine="h5netcdf")
        every, counts = [*every, *starts], [*counts, starts.size]
    cube = import_correlations(tmp_path)
    assert (list(cube.indexes["time"]), cube.attrs["window"]) == (every, length)
    assert import_correlations(tmp_path, step="1D").windows.values.ravel().tolist() == counts


@pytest.mark.parametrize("name", ["STACK/{a}/{a}_{b}.h5", "{a}_{b}.h5", "my.run/STACK/{a}_{b}.h5"])
def test_stacks_of_noisepy_that_are_named_by_their_pair(tmp_path, name):
    for n, (a, b) in enumerate([("XX.A", "XX.B"), ("XX.B", "YY.C")]):
        path = tmp_path / name.format(a=a, b=b)
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            for group, days in ("Allstack_linear", n), ("T1578009600", 2):
                data = wave((np.arange(401) - 201) / 20)
                stack = file.create_dataset(f"AuxiliaryData/{group}/ZZ", data=data)
                stack.attrs.update(dt=0.05, ngood=188, time=1577836800.0 + 86400 * days)
    for select, day in ("Allstack", "2020-01-01"), ("substacks", "2020-01-03"):
        cube = import_correlations(tmp_path, select=select)
        assert list(cube.pair.values) == ["XX.A-XX.B", "XX.B-YY.C"]
        assert list(cube.indexes["time"]) == [pd.Timestamp(day)]
        assert (cube.ccf.idxmax("lag") == 4).all()
        assert (cube.windows == 188).all()


@pytest.mark.parametrize(("step", "advised"), [(5, True), ("1D", False), ("5D", False)])
def test_a_step_of_seconds_gets_advice(tmp_path, step, advised):
    for day in (1, 3):
        save(tmp_path / f"2020-01-0{day}.sac", kevnm="A", kstnm="B")
    assert ("5D" in import_correlations(tmp_path, step=step).attrs.get("left_out", "")) == advised
