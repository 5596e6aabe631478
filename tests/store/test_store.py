import json
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import noisecloud as nc
from noisecloud.core.plan import Variable
from noisecloud.store.arrays import encoded
from noisecloud.store.location import Store
from tests.project.sites import DVV, Site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"), "AB", [0, 1], rest=DVV + "[spectra]").run()


def test_plain_xarray_reads_every_group_without_a_warning(site):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = xr.open_datatree(site.store, engine="zarr", consolidated=False).compute()
    assert tree.attrs["noisecloud_format"] == 1
    for group in ("waveforms", "spectra", "correlations/main", "dvv/main"):
        assert tree[group].attrs["noisecloud_version"] == nc.__version__
        assert all(
            {"units", "long_name"} <= set(one.attrs) for one in tree[group].data_vars.values()
        )
    assert tree["correlations/main"].windows.dtype == np.int32
    assert tree["correlations/main"].attrs["band"] == [0.05, 0.3]
    assert list(tree["correlations/main"].station_b.values) == ["XX.B"]


def test_groups_open_lazily(site):
    for group in ("waveforms", "spectra", "correlations/main", "dvv/main"):
        assert all(one.chunks for one in nc.open_dataset(site.store, group).values())


def test_a_wrong_group_or_store_is_named(site, tmp_path):
    with pytest.raises(nc.InputError, match="Did you mean 'correlations/main'"):
        nc.open_dataset(site.store, "correlations")
    with pytest.raises(nc.InputError, match="no name of a group"):
        nc.open_dataset(site.store, "../store.zarr")
    with pytest.raises(nc.InputError, match="there is no store"):
        nc.open_dataset(tmp_path / "none.zarr")


def test_a_write_across_two_shards_is_refused(site):
    variable = Variable(("station", "channel", "block", "sample"), "float32", {})
    where = (Store(site.store), "waveforms", "waveform", variable, {"sample": slice(5, 14)})
    with pytest.raises(nc.NoisecloudError, match="not cut as its ledger says"):
        encoded(*where, np.zeros((2, 1, 2, 9), np.float32))


def test_a_newer_store_is_refused_untouched(tmp_path):
    site = Site(tmp_path, "AB", [0])
    zarr.create_group(site.store, attributes={"noisecloud_format": 2})
    before = site.stamps()
    for use in (site.run, site.open, lambda: nc.status(site.folder)):
        with pytest.raises(nc.InputError, match=r"format 2.*Upgrade noisecloud"):
            use()
    assert site.stamps() == before


def test_a_folder_of_other_files_is_no_store(tmp_path):
    site = Site(tmp_path, "AB", [0])
    (site.store / "waveforms").mkdir(parents=True)
    (site.store / "waveforms" / "precious").write_text("data")
    with pytest.raises(nc.InputError, match="not a noisecloud store"):
        site.run(overwrite="waveforms")
    assert list(site.stamps()) == ["waveforms/precious"]


def test_a_damaged_ledger_is_named_and_can_be_overwritten(tmp_path):
    site = Site(tmp_path, "AB", [0]).run()
    expected = site.open()
    (site.store / "ledger/correlations/main/head.json.gz").write_text(json.dumps({}))
    with pytest.raises(nc.NoisecloudError, match=r"correlations/main/head.* damaged.*verify"):
        site.open()
    xr.testing.assert_identical(site.run(overwrite="correlations/main").open(), expected)


def test_an_imported_cube_is_analysed_and_never_replaced_unasked(site, tmp_path):
    (tmp_path / "noisecloud.toml").write_text(DVV)
    with pytest.raises(nc.InputError, match="neither a table nor an imported cube"):
        nc.run(tmp_path, report=False)
    nc.save(site.open(), tmp_path / "store.zarr", "correlations/main")
    nc.run(tmp_path, report=False)
    result = nc.open_dataset(tmp_path / "store.zarr", "dvv/main")
    xr.testing.assert_allclose(result.compute(), site.open("dvv/main"), atol=1e-6)
    with pytest.raises(nc.InputError, match="already has correlations/main"):
        nc.save(site.open().isel(time=[0]), tmp_path / "store.zarr", "correlations/main")
    with pytest.raises(nc.InputError, match="was imported"):
        Site(tmp_path, "AB", [0]).run()
