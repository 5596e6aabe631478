"""The lazy time index selects what pandas would."""

import pickle
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.waveforms.index import SampleIndex, SampleTimes
from tests.project.sites import Site

START = 1577836800
#: Before, on, between and after the samples of `lazy(3, 20)`.
TIMES = pd.date_range("2019-12-31T23:59:48", periods=33, freq="750ms", unit="ns")
ORDINARY = xr.DataArray(np.arange(33.0), {"time": TIMES})


def lazy(rate, seconds):
    samples = range((START - 10) * rate, (START - 10 + seconds) * rate)
    coords = xr.Coordinates.from_xindex(SampleIndex(SampleTimes(samples, Fraction(10**9, rate))))
    return xr.DataArray(da.arange(len(samples), chunks=10**6), coords, "time")


@pytest.mark.parametrize("rate", [4, 3])
@pytest.mark.parametrize(
    "selection",
    [
        {"time": slice("2020-01-01T00:00:01", "2020-01-01T00:00:05")},
        {
            "time": slice(
                np.datetime64("2020-01-01T00:00:01.1"), pd.Timestamp("2020-01-01 00:00:05")
            )
        },
        {"time": slice(None, "2019-12-31")},
        {"time": slice("2021", None)},
        {"time": "2020-01-01T00:01"},
        {"time": "2020-01-01"},
        {"time": np.datetime64("2020-01-01T00:00:07")},
        {"time": np.datetime64("2020-01-01T00:00:07.3"), "method": "nearest"},
        {"time": pd.date_range("2020-01-01", periods=3, freq="2s")},
    ],
)
def test_selection_equals_that_of_pandas(rate, selection):
    array = lazy(rate, 200)
    offsets = np.rint(np.arange(array.size) * 1e9 / rate).astype("timedelta64[ns]")
    eager = xr.DataArray(array.values, {"time": np.datetime64("2019-12-31T23:59:50") + offsets})
    got, expected = array.sel(**selection), eager.sel(**selection)
    np.testing.assert_array_equal(got.values, expected.values, strict=True)
    np.testing.assert_array_equal(got.time.values, expected.time.values, strict=True)


def test_a_decade_costs_no_memory():
    array = pickle.loads(pickle.dumps(lazy(25, 3650 * 86400)))
    assert "SampleIndex" in repr(array) + repr(array.xindexes)
    assert array.time[-1].values == np.datetime64("2029-12-28T23:59:49.96")
    day = array.sel(time=slice("2025-01-01", "2025-01-01"))
    assert (day + day)[::2].size == 25 * 43200


def test_a_time_between_samples_is_a_key_error():
    with pytest.raises(KeyError):
        lazy(4, 20).sel(time=np.datetime64("2020-01-01T00:00:00.1"))


@pytest.mark.parametrize(
    "operation",
    [
        lambda a: a.sel(time=slice(a.time[5], a.time[9])),
        lambda a: a.sel(time=a.time.values[:0]),
        lambda a: a[:20] + a[10:30],
        lambda a: a[:10] + a[20:30],
        lambda a: a[:20] - a[::3],
        lambda a: a[10:30].combine_first(2 * a[:20]),
        lambda a: xr.align(a[:5], a[10:15], a[20:25], join="outer")[1],
        lambda a: a[::4].reindex_like(a, method="ffill"),
        lambda a: a.reindex(time=TIMES),
        lambda a: a.reindex(time=TIMES[::-1].values, fill_value=-1),
        lambda a: a.reindex(time=TIMES[:0]),
        lambda a: a.reindex(time=a.time.values),
        lambda a: a[:20].reindex(time=a.time[10:30]),
        lambda a: a.reindex(time=TIMES, method="nearest", tolerance="100ms"),
        lambda a: a[::-1].reindex(time=TIMES, method="bfill"),
        lambda a: a.to_dataset(name="x").reindex(time=TIMES, method="ffill").x,
        lambda a: a.reindex_like(ORDINARY, method="nearest"),
        lambda a: a[:20].reindex_like(a[10:30], method="ffill", tolerance="1s"),
        lambda a: ORDINARY.reindex_like(a, method="ffill"),
        lambda a: a + ORDINARY,
        lambda a: ORDINARY + a,
        lambda a: xr.align(a[:9], ORDINARY, a[30:], join="outer")[2],
        lambda a: xr.align(ORDINARY, a, join="right")[0],
        lambda a: xr.concat([a[:5], a[5:9]], "time"),
        lambda a: xr.concat([a[:5], a[7:9]], "time"),
        lambda a: xr.concat([a[:5], a[[7, 9]]], "time"),
        lambda a: xr.concat([a[[1, 3]], a[5:9]], "time"),
    ],
)
def test_operations_equal_those_on_an_ordinary_index(operation):
    array = lazy(3, 20)
    got, expected = operation(array), operation(array.assign_coords(time=array.time.values))
    np.testing.assert_array_equal(got.values, expected.values, strict=True)
    np.testing.assert_array_equal(got.time.values, expected.time.values, strict=True)


def test_adjoining_years_stay_lazy():
    array = lazy(25, 730 * 86400)
    joined = xr.concat([array[: 10**8], array[10**8 :]], "time")
    assert joined.xindexes["time"].equals(array.xindexes["time"])


def test_stored_and_archived_waveforms_are_reindexed_without_reading_them(tmp_path):
    site = Site(tmp_path, "AB", [0]).run(only="waveforms")
    times = pd.to_datetime(["2019-12-31T12:00:00.0", "2020-01-01T00:01:40.2"])
    archived = nc.open_archive(tmp_path / "SDS", sampling_rate=1)
    for waveforms in (archived, nc.open_dataset(site.store, "waveforms")):
        found = waveforms.reindex(time=times, method="nearest", tolerance="1s").waveform
        assert found.chunks
        assert found[..., 0].isnull().all()
        np.testing.assert_array_equal(found[..., 1], waveforms.waveform[..., 100])
