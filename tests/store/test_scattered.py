import tracemalloc

import numpy as np
import pytest
import xarray as xr

from noisecloud.store.scattered import read_by_slices

VALUES = np.random.default_rng(0).random((9, 2, 40, 2000), np.float32)


@pytest.fixture(scope="module")
def sharded():
    store, encoding = {}, {"a": {"chunks": (2, 1, 5, 2000), "shards": (4, 2, 5, 2000)}}
    xr.Dataset({"a": (tuple("pctl"), VALUES)}).to_zarr(store, encoding=encoding, consolidated=False)
    return xr.open_zarr(store, chunks=None, consolidated=False)["a"].variable


@pytest.mark.parametrize("seed", range(20))
def test_any_positions_give_what_they_do_in_memory(sharded, seed):
    rng = np.random.default_rng(seed)
    index = tuple(
        [rng.integers(size, size=rng.integers(1, 7)), size // 2, slice(1, size)][rng.integers(3)]
        for size in VALUES.shape
    )
    expected = xr.Variable(sharded.dims, VALUES)[index].values
    np.testing.assert_array_equal(read_by_slices(sharded, index), expected, strict=True)


@pytest.mark.parametrize("steps", [np.arange(30), np.arange(39, 0, -2)])
def test_a_list_of_steps_takes_about_the_memory_of_its_values(sharded, steps):
    tracemalloc.start()
    found = read_by_slices(sharded, (slice(0, 8), slice(None), steps, slice(None)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, VALUES[:8, :, steps])
    assert peak < 6 * found.nbytes
