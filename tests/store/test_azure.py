"""A stand-in for adlfs, which hands a negative start to the Blob service as it is."""

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import noisecloud as nc
from noisecloud.store.arrays import open_array
from noisecloud.store.location import Store
from tests.project.sites import Site


class Blobs(MemoryFileSystem):
    protocol = "az"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("az://"))

    def cat_file(self, path, start=None, end=None, **options):
        if (start or 0) < 0:
            raise ValueError("the reply has no Content-Range")
        return super().cat_file(path, start, end, **options)


@pytest.fixture
def url(tmp_path):
    fsspec.register_implementation("az", Blobs, clobber=True)
    yield f"az://{tmp_path.name}/store.zarr"
    Blobs().rm(tmp_path.name, recursive=True)


def test_a_shard_with_its_index_at_the_end_is_read_in_part(url):
    values = np.arange(8.0)
    array = zarr.create_array(
        url,
        name="a",
        shape=(16,),
        chunks=(2,),
        shards=(8,),
        dtype="f8",
        fill_value=-1,
    )
    array[:8] = values
    assert list(open_array(Store(url), "", "a")[(slice(5, 10),)]) == [5, 6, 7, -1, -1]


def test_plain_xarray_reads_one_pair_of_a_new_cube(url, tmp_path):
    site = Site(tmp_path, "ABCDEFGHI", [0], rest="")
    site.edit("[waveforms]", f'store = "{url}"\n[waveforms]')
    site.list_stations("ABCDEFGHI")
    site.run()
    whole = nc.open_dataset(url, "correlations/main").ccf.compute()
    plain = xr.open_zarr(url, group="correlations/main", consolidated=False, chunks=None).ccf
    assert plain.encoding["chunks"][0] < plain.sizes["pair"] <= plain.encoding["shards"][0]
    assert whole.notnull().any()
    np.testing.assert_array_equal(plain.isel(pair=0), whole.isel(pair=0))
