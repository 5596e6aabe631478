"""`save` stores what a notebook has made, and goes on after an interruption."""

import logging

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from tests.project.growing import Growing, cube_of
from tests.project.sites import Site

CUBE = {"band": (0.05, 0.3), "window": 3600, "overlap": 0.5, "max_lag": 100, "step": "12h"}


def test_all_kinds_of_variables_come_back(tmp_path):
    dataset = xr.Dataset(
        {
            "values": (("time", "y"), np.arange(6.0).reshape(3, 2), {"range": np.array([0, 5])}),
            "good": ("time", [True, False, True]),
            "phase": ("y", np.array([1j, 2], np.complex64)),
            "name": ("y", ["ä", "b"]),
            "seen": ("time", pd.to_datetime(["2020-01-01", None, "2021-01-01"]).as_unit("ns")),
            "waited": ("y", np.array([1, 2], "m8[h]").astype("m8[ns]")),
            "level": ((), 2.5, {"units": "s"}),
            "none": ("nothing", np.empty(0)),
        },
        {"time": pd.date_range("2020-01-03", periods=3, unit="ns")[::-1], "band": "low"}
        | {"latitude": (("time", "y"), np.ones((3, 2)))},
        {"count": np.int64(3), "title": "=1+1"},
    )
    nc.save(dataset, tmp_path / "store.zarr", "notes/one")
    xr.testing.assert_identical(nc.open_dataset(tmp_path / "store.zarr", "notes/one"), dataset)


def test_an_interrupted_save_computes_each_chunk_once(tmp_path):
    cube, store, calls, limit = cube_of(12), tmp_path / "store.zarr", [], [4]

    def counted(block):
        if len(calls) >= limit[0]:
            raise OSError("the disk has gone")
        calls.append(block.shape)
        return block

    data = cube.ccf.chunk(time=2).data
    lazy = cube.assign(ccf=cube.ccf.copy(data=data.map_blocks(counted, meta=data._meta, name="c")))
    with dask.config.set(num_workers=1), pytest.raises(OSError, match="has gone"):
        nc.save(lazy, store, "correlations/main")
    with pytest.raises(nc.InputError, match="interrupted"):
        nc.open_dataset(store, "correlations/main")
    limit[0] = 100
    for _ in range(2):
        nc.save(lazy, store, "correlations/main")
    assert len(calls) == 6
    xr.testing.assert_identical(nc.open_dataset(store, "correlations/main"), cube)


def test_the_windows_that_a_lazy_cube_leaves_out_are_told_and_kept(tmp_path, caplog):
    site = Site(tmp_path, "ABC", [0, 1], rest="")
    site.record("B", 0, hours=9)
    expected = nc.status(site.run().folder)["groups"]["correlations/main"]["left_out"]
    waveforms = nc.open_archive(
        tmp_path / "SDS", stations=tmp_path / "stations.csv", sampling_rate=1
    )
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        nc.save(nc.correlate(waveforms, **CUBE), site.store, "correlations/own")
    assert "windows of XX.B.Z (2020-01-01): no data" in caplog.text
    left_out = nc.status(site.folder)["groups"]["correlations/own"]["left_out"]
    assert sorted(map(str, left_out)) == sorted(map(str, expected))
    xr.testing.assert_allclose(site.open("correlations/own"), site.open(), atol=1e-7)


def test_a_group_can_be_replaced_by_something_made_from_it(tmp_path):
    store = tmp_path / "store.zarr"
    nc.save(cube_of(9).chunk(time=2), store, "correlations/main")
    stacked = nc.stack(nc.open_dataset(store, "correlations/main"), length="3D")
    with pytest.raises(nc.InputError, match="overwrite=True"):
        nc.save(stacked, store, "correlations/main")
    nc.save(stacked, store, "correlations/main", overwrite=True)
    expected = nc.stack(cube_of(9), length="3D")
    xr.testing.assert_identical(nc.open_dataset(store, "correlations/main"), expected)


@pytest.mark.parametrize(
    ("dataset", "group", "message"),
    [
        (cube_of(2).ccf, "a/b", "to_dataset"),
        (cube_of(2).rename(ccf="../up"), "a/b", "rename the variable"),
        (cube_of(2).assign_attrs(who=object()), "a/b", "type object"),
        (cube_of(2), "../b", "no name of a group"),
        (cube_of(2), "correlations", "not KIND/NAME"),
        (cube_of(2), "lock/0", "not KIND/NAME"),
        (cube_of(2).stack(trace=["pair", "component"]), "a/b", "reset_index"),
        (xr.Dataset({"v": ("n", [1.0], {"scale_factor": 10})}), "a/b", "scale_factor of v"),
        (xr.Dataset({"v": ("n", [1.0], {"units": "days since rain"})}), "a/b", "units of v"),
    ],
)
def test_what_cannot_be_saved_is_refused(tmp_path, dataset, group, message):
    nc.save(cube_of(2), tmp_path / "store.zarr", "correlations/main")
    with pytest.raises(nc.InputError, match=message):
        nc.save(dataset, tmp_path / "store.zarr", group, overwrite=True)
    assert nc.open_dataset(tmp_path / "store.zarr", "correlations/main").ccf.notnull().all()


def test_what_plain_xarray_opens_and_times_with_a_zone_are_saved(tmp_path):
    store = tmp_path / "store.zarr"
    nc.save(cube_of(3), store, "correlations/main")
    plain = xr.open_zarr(store, group="correlations/main", consolidated=False)
    zoned = pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Paris")
    nc.save(plain.assign_coords(time=zoned), store, "correlations/copy")
    xr.testing.assert_equal(nc.open_dataset(store, "correlations/copy"), cube_of(3))


def test_a_table_does_not_take_over_a_saved_result(tmp_path):
    project = Growing(tmp_path, ["dvv"]).grow(5)
    nc.save(cube_of(2), project.store, "dvv/main")
    with pytest.raises(nc.InputError, match="saved from Python"):
        project.run()
    assert "dvv" in project.run(overwrite="dvv/main").run().open("dvv")


def test_a_few_pairs_of_a_large_chunk_can_be_read_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("noisecloud.store.saving._READ_BYTES", 3 * 4 * 4 * 321)
    nc.save(cube_of(4), tmp_path / "store.zarr", "correlations/main")
    plain = xr.open_zarr(tmp_path / "store.zarr", group="correlations/main", consolidated=False)
    assert plain.ccf.encoding["chunks"] == (2, 1, 4, 321)
    xr.testing.assert_equal(
        nc.open_dataset(tmp_path / "store.zarr", "correlations/main"), cube_of(4)
    )
