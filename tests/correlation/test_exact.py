"""The correlator against sums that are written out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import noisecloud as nc
from noisecloud.correlation import calls
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.dsp.filters import band_gain
from tests.correlation.records import RAW, direct, noise, waveforms


def assert_is_direct_sum(cube, source, rate, window, hop, max_lag, min_coverage):
    origin = source.time.values[0].astype("i8") * rate // 10**9
    step = round(cube.attrs["step"] * rate)
    for pair in cube.pair.values:
        a, b = pair.split("-")
        for code in cube.component.values:
            x = source.waveform.sel(station=a, channel=code[0]).values
            y = source.waveform.sel(station=b, channel=code[1]).values
            got = cube.sel(pair=pair, component=code)
            for index, time in enumerate(cube.time.values):
                begin = int(time.astype("i8")) * rate // 10**9
                starts = np.arange(-(-begin // hop) * hop, begin + step, hop) - origin
                expected, count = direct(x, y, starts, window, max_lag, min_coverage)
                assert got.windows.values[index] == count
                peak = np.abs(expected).max() if count else 0
                np.testing.assert_allclose(got.ccf.values[index], expected, 0, 1e-5 * peak)


@given(
    window=st.integers(20, 400),
    reach=st.floats(0, 1),
    overlap=st.sampled_from([0, 0.3, 0.5]),
    per_step=st.floats(1, 6),
    lead=st.integers(0, 1500),
    gaps=st.lists(st.tuples(st.integers(0, 5), st.integers(0, 1500), st.integers(1, 300))),
)
def test_any_lengths_and_gaps_equal_the_direct_sum(window, reach, overlap, per_step, lead, gaps):
    data = noise(3, 2, 1601)
    for channel, start, length in gaps:
        data.reshape(6, -1)[channel, start : start + length] = np.nan
    # The records cross midnight, where the blocks of work meet.
    source = waveforms(data, 1, pd.Timestamp("2020-01-01") - pd.Timedelta(seconds=lead))
    max_lag = max(1, round(reach * window))
    cube = nc.correlate(
        source,
        window=window,
        max_lag=max_lag,
        overlap=overlap,
        step=round(per_step * window),
        min_coverage=0.6,
        components=["ZZ", "NZ"],
        pairs=["cross", "auto", "single-station"],
        **RAW,
    ).compute()
    assert_is_direct_sum(cube, source, 1, window, round(window * (1 - overlap)), max_lag, 0.6)


@pytest.mark.parametrize(("chunk_bytes", "memory"), [(1, 1), (10**4, 1), (2 * 10**4, 10**7)])
def test_any_tiling_equals_the_direct_sum(monkeypatch, chunk_bytes, memory):
    monkeypatch.setattr(calls, "_CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(calls, "_PAIR_BYTES", 1000)
    monkeypatch.setattr("noisecloud.waveforms.blocks.worker_memory", lambda: memory)
    source = waveforms(noise(7, 1, 3000), 1).isel(station=[3, 0, 6, 1, 5, 2, 4])
    cube = nc.correlate(source.chunk(time=777), window=250, max_lag=31, step=500, **RAW)
    assert cube.ccf.data.numblocks[0] > 1
    assert list(cube.pair.values) == sorted(cube.pair.values)
    assert cube.sizes["pair"] == 21
    assert_is_direct_sum(cube.compute(), source, 1, 250, 250, 31, 0.9)


def test_a_step_of_days_stacks_across_midnight():
    source = waveforms(noise(2, 1, 4 * 86400), 1)
    cube = nc.correlate(source, window=7000, overlap=0.5, max_lag=5, step="3D", **RAW).compute()
    assert list(cube.time.values.astype("datetime64[D]").astype(str)) == [
        "2019-12-31",
        "2020-01-03",
    ]
    assert_is_direct_sum(cube, source, 1, 7000, 3500, 5, 0.9)


@pytest.mark.parametrize("band", [(0.1, 1.0), (2.0, 2.6), (1.0, 5.0), (0.05, 0.1), (4.5, 5.0)])
@pytest.mark.parametrize("max_lag", [0.1, 33.3, 300])
def test_band_pass_sampling_loses_nothing(band, max_lag):
    data = noise(2, 1, 3000)
    data[1] += np.roll(data[0], 1)
    settings = RAW | dict(band=band, window=300, max_lag=max_lag, step=300)
    cube = nc.correlate(waveforms(data), **settings)
    size = Sizes.of(CorrelationSettings(**settings), 10).fft
    a, b = np.fft.rfft(data[:, 0].astype(float), size)
    whole = np.fft.irfft(a.conj() * b * band_gain(np.fft.rfftfreq(size, 0.1), band, 5) ** 2, size)
    expected = whole[np.rint(cube.lag.values * 10).astype(int)] / 3000
    np.testing.assert_allclose(cube.ccf[0, 0, 0], expected, 0, 1e-5 * np.abs(whole).max() / 3000)


@pytest.mark.parametrize("delay", [-37, 0, 12])
@pytest.mark.parametrize("window", [100, 100.1])
@pytest.mark.parametrize(
    "options",
    [
        RAW,
        {},
        {"normalize": "clip", "whiten": "smoothed"},
        {"normalize": "running-mean", "whiten": False},
        {"method": "phase"},
        {"method": "coherence"},
        {"method": "deconvolution"},
    ],
)
def test_a_wave_from_a_to_b_peaks_at_its_travel_time(delay, window, options):
    data = noise(2, 1, 6000)
    data[1] = 0.5 * data[1] + np.roll(data[0], delay)
    cube = nc.correlate(waveforms(data), **{"band": (0.5, 3)} | options, window=window, max_lag=8)
    assert cube.lag.values[cube.ccf[0, 0, 0].values.argmax()] == delay / 10
    assert 0 in cube.lag.values


def test_chunked_equals_whole():
    source = waveforms(noise(3, 3, 8000))
    settings = dict(band=(0.5, 2), window=100, max_lag=9, step=200, components=["ZZ", "RT"])
    lazy = nc.correlate(source.chunk(station=2, channel=1, time=1234), **settings)
    assert lazy.ccf.chunks is not None
    xr.testing.assert_identical(lazy.compute(), nc.correlate(source, **settings).compute())
