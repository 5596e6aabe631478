"""Files that the real tools wrote, against the delays of the records (fixtures/README.md)."""

import itertools
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from obspy.geodetics import gps2dist_azimuth

from noisecloud import InputError
from noisecloud.exchange import spool
from noisecloud.exchange.importing import import_correlations

START, SIX_HOURS = np.datetime64("2020-01-01", "ns"), np.timedelta64(6, "h")
PLACES = {"S01": (45.0, 10.0), "S02": (45.02, 10.05), "S03": (44.97, 10.1)}
ALL, NOISEPY = list(range(8)), [0, 1, 2, 4, 5, 6]


def delay(station, channel, window):
    return {"S01": 0, "S02": 2, "S03": 4 + 1.5 * window}[station] + {"Z": 0, "N": 0.5}[channel]


def series(cube):
    """Yield each cross pair's stations, component and traces."""
    for pair, component in itertools.product(cube.pair.values, cube.component.values):
        one = cube.sel(pair=pair, component=component)
        a, b = (str(one[side].item()).split(".")[1] for side in ("station_a", "station_b"))
        if a != b:
            yield a, b, component, one


def left_out(cube):
    return {one["subject"]: one["reason"] for one in json.loads(cube.attrs["left_out"])}


@pytest.mark.parametrize(
    ("folder", "select", "windows"),
    [
        ("msnoise", "windows", ALL),
        ("seismic", None, ALL),
        ("yam/corr.h5", None, ALL),
        ("noisepy/ccf", None, NOISEPY),
        ("noisepy/ccf_asdf", None, NOISEPY),
        ("noisepy/ccf_zarr", None, NOISEPY),
    ],
)
def test_each_window_peaks_at_the_delay_of_its_time(written, folder, select, windows):
    cube = import_correlations(written / folder, select=select)
    assert cube.attrs["source_format"] == folder.split("/")[0]
    assert "left_out" not in cube.attrs
    np.testing.assert_array_equal(cube.time, START + SIX_HOURS * np.array(windows))
    found = list(series(cube))
    assert len(found) == 9
    for a, b, component, one in found:
        expected = [delay(b, component[1], k) - delay(a, component[0], k) for k in windows]
        np.testing.assert_array_equal(one.ccf.idxmax("lag"), expected)
        assert (one.windows == 1).all()
        distance, azimuth, _ = gps2dist_azimuth(*PLACES[a], *PLACES[b])
        np.testing.assert_allclose([one.distance, one.azimuth], [distance, azimuth], atol=0.01)


@pytest.mark.parametrize(
    ("folder", "select", "days"),
    [
        ("msnoise", None, [[0, 1, 2, 3], [4, 5, 6, 7]]),
        ("msnoise/STACKS/01/001_DAYS", None, [[0, 1, 2, 3], [4, 5, 6, 7]]),
        ("seismic", "stack_86400", [[0, 1, 2, 3, 4], [5, 6, 7]]),
        ("yam", None, [[0, 1, 2, 3], [4, 5, 6, 7]]),
        ("noisepy/ccf_daily", None, [[0, 1, 2], [4, 5, 6]]),
        ("noisepy", "ccf_substack", [[0, 1], [4, 5]]),
        ("noisepy", "stacks", [[0, 1, 2], [4, 5, 6]]),
        ("noisepy/stacks_asdf", None, [[0, 1, 2], [4, 5, 6]]),
        ("noisepy/stacks_zarr", None, [[0, 1, 2], [4, 5, 6]]),
    ],
)
def test_each_stack_has_a_peak_for_each_window_that_it_counts(written, folder, select, days):
    cube = import_correlations(written / folder, select=select)
    np.testing.assert_array_equal(cube.time, [START, START + 4 * SIX_HOURS])
    for a, b, component, one in series(cube):
        for day, windows in enumerate(days):
            expected = {delay(b, component[1], k) - delay(a, component[0], k) for k in windows}
            highest = cube.lag.values[np.argsort(one.ccf.values[day])[-len(expected) :]]
            assert set(highest) == expected
            assert one.windows[day] == len(windows)


def test_step_gives_the_daily_stack_that_msnoise_made(written):
    ours = import_correlations(written / "msnoise", select="windows", step="1D")
    theirs = import_correlations(written / "msnoise")
    xr.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * float(theirs.ccf.max()))
    assert theirs.attrs["band"] == [0.2, 1.2]
    assert list(theirs.elevation.values) == [100, 200, 300]


def test_msnoise_sac_and_moving_stacks(copied):
    project = copied("msnoise")
    whole = import_correlations(project)
    assert whole.ccf.sel(pair="XX.S01-XX.S01", component="NZ").idxmax("lag")[0] == -0.5
    moving = import_correlations(project, select="002_DAYS")
    np.testing.assert_allclose(
        moving.ccf.sel(time="2020-01-02"),
        whole.ccf.mean("time"),
        atol=1e-3 * whole.ccf.max().item(),
    )
    for path in project.rglob("*.MSEED"):
        path.unlink()
    (project / "db.ini").write_bytes(b"never read")
    xr.testing.assert_equal(import_correlations(project).ccf, whole.ccf)


def test_several_filters_need_a_choice(copied):
    project = copied("msnoise")
    shutil.copytree(project / "STACKS/01/001_DAYS", project / "STACKS/02/001_DAYS")
    with pytest.raises(InputError, match=r"STACKS/01/001_DAYS, .*STACKS/02/001_DAYS.*`select`"):
        import_correlations(project)
    assert import_correlations(project, select="02").attrs["source_set"] == "STACKS/02/001_DAYS"
    with pytest.raises(InputError, match="is no set"):
        import_correlations(project, select="03")


def test_a_pair_named_the_other_way_is_mirrored_and_its_components_swap(copied):
    project = copied("msnoise")
    before = import_correlations(project).sel(pair="XX.S01-XX.S02")
    for folder in project.glob("STACKS/01/001_DAYS/*/XX_S01_XX_S02"):
        folder.rename(folder.with_name("YY_S01_XX_S02"))
    after = import_correlations(project).sel(pair="XX.S02-YY.S01")
    np.testing.assert_array_equal(
        after.ccf.sel(component="ZN"), before.ccf.sel(component="NZ")[:, ::-1]
    )
    assert after.ccf.sel(component="ZN").idxmax("lag")[0] == -1.5


def test_an_autocorrelation_exposes_a_wrong_zero_lag(copied):
    """As in a NoisePy run with an odd FFT length, where zero lag lies one sample further on."""
    folder = copied("noisepy/ccf_asdf")
    right = import_correlations(folder)
    auto = right.ccf.sel(pair="XX.S01.00-XX.S01.00", component="ZZ").values
    np.testing.assert_allclose(auto, auto[:, ::-1], atol=1e-5 * auto.max())
    for path in folder.glob("*.h5"):
        with h5py.File(path, "r+") as file:
            for name, group in file["AuxiliaryData"].items():
                for dataset in group.values() if name != "Progress" else ():
                    dataset[:] = np.roll(dataset[:], 1, axis=1)
    with pytest.raises(InputError, match="Set zero_lag = 82"):
        import_correlations(folder)
    moved = import_correlations(folder, zero_lag=82)
    xr.testing.assert_equal(moved.ccf, right.ccf.sel(lag=moved.lag))


@pytest.mark.parametrize(
    ("folder", "victim"),
    [
        ("msnoise", "STACKS/01/001_DAYS/ZZ/XX_S01_XX_S03/2020-01-02.MSEED"),
        ("seismic", "corr/XX-XX.S01-S03.00-00.HHZ-HHZ.h5"),
        ("noisepy/ccf", "XX.S01/XX.S03/2020_01_02_00_00_00T2020_01_03_00_00_00.tar.gz"),
        ("noisepy/stacks_asdf", "XX.S01/XX.S03/2020_01_02_00_00_00T2020_01_03_00_00_00.h5"),
    ],
)
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_file_cut_short_is_named_and_costs_only_itself(copied, caplog, folder, victim, share):
    root = copied(folder)
    whole = import_correlations(root)
    content = (root / victim).read_bytes()
    (root / victim).write_bytes(content[: int(share * len(content))])
    cube = import_correlations(root)
    assert list(left_out(cube)) == [victim]
    assert victim in caplog.text
    lost = cube.isel(time=-1).sel(component="ZZ", pair=cube.pair.str.match(".*S01.*S03"))
    assert lost.ccf.isnull().all()
    assert (lost.windows == 0).all()
    others = ~cube.pair.str.match(".*S01.*S03")
    xr.testing.assert_equal(cube.sel(pair=others), whole.sel(pair=others))


def test_one_bad_trace_in_a_large_file_costs_only_itself(copied):
    root = copied("yam")
    group = "c1_s1d/XX.S01-XX.S02/00.HHZ-00.HHZ/2020-01/"
    with h5py.File(root / "stack.h5", "r+") as file:
        del file[group + "2020-01-01T00:00"].attrs["station2"]
        file[group + "2020-01-02T00:00"][3] = np.inf
    cube = import_correlations(root)
    assert cube.attrs["left_out_count"] == 2
    assert (cube.windows == 4).sum() == 16


def test_yam_moving_stacks_carry_their_last_step(copied):
    root = copied("yam")
    with h5py.File(root / "stack.h5", "r+") as file:
        file.move("c1_s1d", "c1_s1d_s3dm1d")
    assert import_correlations(root / "stack.h5").time[0] == np.datetime64("2020-01-03")


def test_a_zarr_store_that_asks_for_pickle_is_not_decoded(copied):
    root = copied("noisepy/ccf_zarr")
    victim = sorted(root.rglob(".zarray"))[-1]
    victim.write_text(json.dumps(json.loads(victim.read_text()) | {"compressor": {"id": "pickle"}}))
    (reason,) = left_out(import_correlations(root)).values()
    assert "codec" in reason


def test_noisepy_times_that_went_through_float32_are_put_back(copied):
    root = copied("noisepy/ccf_asdf")
    true = 1577836800 + 1800 * np.arange(1, 4)
    with h5py.File(sorted(root.glob("*.h5"))[0], "r+") as file:
        for dataset in file["AuxiliaryData/XX.S01_XX.S02"].values():
            dataset.attrs.update(time=true.astype(np.float32), ngood=[2, 2, 2])
    cube = import_correlations(root)
    assert (cube.windows.sel(pair="XX.S01.00-XX.S02.00", time=true.astype("M8[s]")) == 2).all()


def test_two_instruments_at_one_site_are_never_joined(copied):
    root = copied("seismic")
    twin = root / "corr/XX-XX.S01-S02.00-00.BHZ-BHZ.h5"
    shutil.copy(root / "corr/XX-XX.S01-S02.00-00.HHZ-HHZ.h5", twin)
    with h5py.File(twin, "r+") as file:
        starts = file["subdivision/XX-XX/S01-S02/00-00/HHZ-HHZ"]
        del starts["2020001T000000.0000Z"]
        for start in starts.values():
            next(iter(start.values())).attrs["channel"] = "BHZ-BHZ"
    assert "`channels`" in left_out(import_correlations(root))[f"corr/{twin.name}"]
    assert import_correlations(root, channels="BH?").windows.shape == (1, 1, 7)


def test_a_station_file_replaces_the_positions(written, tmp_path):
    (tmp_path / "s.csv").write_text("network,station,x,y\nXX,S01,0,0\nXX,S02,300,400\n")
    cube = import_correlations(written / "seismic", stations=tmp_path / "s*.csv")
    np.testing.assert_array_equal(cube.distance, [500, np.nan, np.nan])
    assert "latitude" not in cube.coords
    assert list(left_out(cube)) == ["XX.S03.00"]
    others = pd.DataFrame({"x": [0], "y": [0]}, index=["YY.A"])
    with pytest.raises(InputError, match="same labels"):
        import_correlations(written / "seismic", stations=others)


def test_a_large_import_is_lazy_and_equals_the_whole(written, tmp_path, monkeypatch):
    import gc

    import cloudpickle

    whole = import_correlations(written / "msnoise", select="windows", step="12h")
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 4 * 4 * 3 * 161 * 3)
    lazy = import_correlations(written / "msnoise", select="windows", step="12h", scratch=tmp_path)
    assert lazy.ccf.chunksizes["time"] == (3, 1)
    on_a_worker = cloudpickle.loads(cloudpickle.dumps(lazy))
    xr.testing.assert_identical(on_a_worker.compute(), whole)
    del on_a_worker
    gc.collect()
    xr.testing.assert_identical(lazy.compute(), whole)
    del lazy
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("select", "first", "count"),
    [(None, "2021-03-04", 1), ("all", "2021-03-04T00:00", 2), ("5D_1D", "2021-03-04", 2)],
)
def test_msnoise_2_as_its_source_describes_it(tmp_path, select, first, count):
    taxis = np.linspace(-10, 10, 81)
    trace = np.exp(-((taxis - 3) ** 2))
    steps, pair = tmp_path / "OUTPUT/preprocess_1/cc_1/filter_1", "XX.A.--_XX.B.00"
    for name, times in {
        f"_output/daily/ZN/{pair}/2021-03-04.nc": None,
        f"_output/all/ZN/{pair}/2021-03-04.nc": ["2021-03-04T00:30", "2021-03-04T01:00"],
        f"stack_1/_output/5D_1D/ZN/{pair}.nc": ["2021-03-05", "2021-03-06"],
    }.items():
        ccf = xr.DataArray(trace, {"taxis": taxis}, name="CCF")
        ccf = ccf.expand_dims(times=np.array(times, "M8[ns]")) if times else ccf
        (steps / name).parent.mkdir(parents=True)
        ccf.to_netcdf(steps / name, engine="h5netcdf")
    cube = import_correlations(tmp_path, select=select)
    assert (cube.pair.item(), cube.component.item()) == ("XX.A-XX.B.00", "ZN")
    assert (cube.time[0], cube.time.size) == (np.datetime64(first), count)
    assert (cube.ccf.idxmax("lag") == 3).all()


def test_what_holds_no_correlations_is_refused(written, tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    with pytest.raises(InputError, match="holds no correlations"):
        import_correlations(tmp_path)
    with pytest.raises(InputError, match="no correlations of yam"):
        import_correlations(written / "seismic", format="yam")
    with pytest.raises(InputError, match="does not exist"):
        import_correlations(tmp_path / "absent")
