"""Samples on the grid against the wavefield that they were made from."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from noisecloud.archive.source import ArchiveFiles
from noisecloud.waveforms import regrid
from noisecloud.waveforms.block import read_block
from tests.waveforms.synthetic import (
    BLOCK,
    ORIGIN,
    RMS,
    encode,
    ground,
    misfit,
    planned,
    read,
    save,
    sds_path,
    trace,
)

# Rounding to counts leaves errors of this size; a delay of 0.2 ms would exceed it.
EXACT = 2.5e-3


@pytest.mark.parametrize("rate", [8, 10, 12.5, 20, 25, 40, 99.99, 100, 125, 1080])
@pytest.mark.parametrize("start", [0, 0.0137])
def test_any_rate_and_start_lands_on_the_grid(tmp_path, rate, start):
    save(tmp_path / "a", trace(start, 120, rate))
    got = read(tmp_path, 0, 120)
    assert misfit(got.z, ground(got.t), edge=40) < EXACT


@pytest.mark.parametrize("format", ["MSEED", "SAC"])
def test_data_on_the_grid_pass_unchanged(tmp_path, format):
    one = trace(rate=10, field=lambda t: ground(t) + 3e6)
    save(tmp_path / "a", one, format=format)
    got = read(tmp_path, sampling_rate=None)
    np.testing.assert_array_equal(got.z, one.data)
    assert got.said == ""
    assert got.plan.extent == (ORIGIN.ns, (ORIGIN + 600).ns)


def drifting(error, lengths=(170, 190, 210), rate=50, end=600):
    """Records that state `rate` and true start times, from a clock that is off by `error(t)`."""
    content, now, k = b"", 0.0, 0
    while now < end:
        count, true = lengths[k % len(lengths)], rate * (1 + error(now))
        one = trace(now, now + count / true, true)
        one.stats.sampling_rate = rate
        content, now, k = content + encode(one, reclen=4096), now + count / true, k + 1
    return content


@pytest.mark.parametrize(
    ("error", "lengths"),
    [
        (lambda t: 2e-5, (900,)),
        (lambda t: -4e-4, (500, 700)),
        (lambda t: 1.3e-3, (1000, 1100)),
        (lambda t: 1e-4 * np.sin(t / 100), (700,)),
    ],
)
def test_records_that_drift_are_placed_by_their_own_times(tmp_path, error, lengths):
    (tmp_path / "a").write_bytes(drifting(error, lengths))
    got = read(tmp_path, 0, 570)
    assert misfit(got.z, ground(got.t)) < 2 * EXACT


def test_a_rate_that_changes_is_followed(tmp_path):
    save(tmp_path / "a", trace(0, 300, 50), trace(300, 600, 40))
    got = read(tmp_path)
    away = abs(got.t - 300) > 3
    assert np.isfinite(got.z).all()
    assert misfit(got.z[away], ground(got.t[away])) < EXACT


@pytest.mark.parametrize("format", ["MSEED", "MSEED3", "SAC"])
@pytest.mark.parametrize("cut", [-3.5, 0, 41.3])
def test_files_join_across_midnight_and_new_year(tmp_path, format, cut):
    save(tmp_path / "a", trace(-300.007, cut - 0.007), format=format)
    save(tmp_path / "b", trace(cut - 0.007, 300), format=format)
    got = read(tmp_path, -300, 300)
    assert misfit(got.z, ground(got.t)) < EXACT


def test_a_day_that_starts_between_samples_makes_no_second_day(tmp_path):
    save(tmp_path / "a", trace(-99.985, 0.015))
    assert list(planned(tmp_path)[0].recipes) == [("XX.A", BLOCK - 1)]


def test_blocks_shorter_than_a_day_join(tmp_path):
    save(tmp_path / "a", trace(43100, 43300, 200))
    got = read(tmp_path, 43100, 43300, sampling_rate=100)
    assert len(got.plan.recipes) == 2
    assert misfit(got.z, ground(got.t)) < EXACT


def test_pieces_equal_the_whole(tmp_path, monkeypatch):
    one = trace(0.013, 1200)
    one.data[10_000:10_200] = 0
    one.data[30_000] = 10**6
    save(tmp_path / "a", one)
    whole = read(tmp_path, 0, 1200)
    monkeypatch.setattr(regrid, "PIECE", 5000)
    pieces = read(tmp_path, 0, 1200)
    np.testing.assert_allclose(pieces.z, whole.z, atol=0.01)
    assert pieces.said == whole.said


@pytest.mark.parametrize("format", ["MSEED", "MSEED3", "SAC"])
def test_of_a_neighbouring_day_only_the_margin_is_read(tmp_path, monkeypatch, format):
    path = save(tmp_path / "before", trace(-9000, 0), format=format)
    save(tmp_path / "day", trace(0, 60), format=format)
    recipe = planned(tmp_path)[0].recipes["XX.A", BLOCK]
    sizes, original = [], ArchiveFiles.read

    def counting(self, name, first, end, *more):
        sizes.append((end - first) * (name == "before"))
        return original(self, name, first, end, *more)

    monkeypatch.setattr(ArchiveFiles, "read", counting)
    z = read_block(recipe, ["Z"])[0]["Z"]
    assert 0 < sum(sizes) < path.stat().st_size / 10
    assert misfit(z[:500], ground(np.arange(500) / 10), edge=0) < EXACT


def test_a_long_file_of_uneven_density_gives_each_day(tmp_path):
    starts = (-90000, -100, 86300)
    save(tmp_path / "a", *(trace(t, t + (3000 if t < -100 else 200)) for t in starts))
    for first in starts:
        got = read(tmp_path, first, first + 200)
        assert misfit(got.z, ground(got.t)) < EXACT


def test_repeated_and_shuffled_records_change_nothing(tmp_path):
    clean = read(save(tmp_path / "clean/a", trace()))
    content = encode(trace())
    records = [content[at : at + 512] for at in range(0, len(content), 512)]
    records += records[5:40]
    np.random.default_rng(0).shuffle(records)
    save(tmp_path / "mixed/b", trace(100.02, 333), format="SAC")
    (tmp_path / "mixed/a").write_bytes(b"".join(records))
    (tmp_path / "mixed/copy").write_bytes(b"".join(records))
    got = read(tmp_path / "mixed")
    np.testing.assert_allclose(got.z, clean.z, atol=0.01)
    assert got.said == ""


@pytest.mark.parametrize("overlap", [0.02, 0.1, 50])
def test_files_that_overlap_join_without_a_seam(tmp_path, overlap):
    save(tmp_path / "a", trace(0, 300 + overlap))
    save(tmp_path / "b", trace(300, 600), reclen=4096)
    got = read(tmp_path)
    assert misfit(got.z, ground(got.t)) < EXACT


def test_overlaps_that_disagree_become_a_gap(tmp_path):
    save(tmp_path / "a", trace())
    save(tmp_path / "b", trace(200, 230, field=lambda t: ground(t, seed=5)))
    got = read(tmp_path)
    np.testing.assert_array_equal(np.isnan(got.z), (got.t >= 200) & (got.t < 230))
    away = abs(got.t - 215) > 18
    assert misfit(got.z[away], ground(got.t[away])) < EXACT
    assert "30 s of overlapping records disagree" in got.said


def test_a_copy_without_a_hole_mends_one_that_was_filled_with_zeros(tmp_path):
    holed = trace()
    holed.data[10_000:12_000] = 0
    save(tmp_path / "a", holed)
    save(tmp_path / "b", trace(190, 250))
    got = read(tmp_path)
    assert misfit(got.z, ground(got.t)) < EXACT


def test_short_gaps_are_filled_and_long_ones_are_nan(tmp_path):
    save(tmp_path / "a", trace(0, 100), trace(100.8, 300), trace(305.013, 600))
    got = read(tmp_path)
    np.testing.assert_array_equal(np.isnan(got.z), (got.t >= 300) & (got.t < 305.05))
    assert "1 short gaps were filled" in got.said
    away = (abs(got.t - 100) > 4) & (abs(got.t - 302) > 6)
    assert misfit(got.z[away], ground(got.t[away])) < EXACT
    assert np.isnan(read(tmp_path, max_gap=0).z).sum() == 8 + 51
    assert np.isfinite(read(tmp_path, max_gap=6).z).all()


def test_a_gap_across_midnight_is_judged_whole(tmp_path):
    for half, lost in ((0.4, 0), (0.8, 16)):
        save(tmp_path / "a", trace(-100, -half), trace(half, 100))
        assert np.isnan(read(tmp_path, -100, 100).z).sum() == lost


@pytest.mark.parametrize("value", [0, 777, -(2**28)])
def test_a_run_of_one_value_is_a_gap(tmp_path, value):
    one = trace(field=lambda t: ground(t) + 50_000)
    one.data[10_000:11_000] = value
    save(tmp_path / "a", one)
    got = read(tmp_path)
    np.testing.assert_array_equal(np.isnan(got.z), (got.t >= 200) & (got.t < 220))
    assert np.nanmax(abs(got.z - 50_000)) < 5 * RMS
    assert "20 s of one repeated value" in got.said
    assert np.isfinite(read(tmp_path, flat_run=0).z).all()


def test_a_dead_channel_is_all_nan(tmp_path):
    save(tmp_path / "a", trace(field=np.zeros_like))
    assert np.isnan(read(tmp_path).z).all()


def test_spikes_are_replaced(tmp_path):
    one = trace()
    one.data[[0, 5000, 5200, 9000, 9001, 20479, 29999]] = (
        2**27,
        10**5,
        -(10**7),
        10**6,
        4e5,
        6e4,
        1e6,
    )
    save(tmp_path / "a", one)
    got = read(tmp_path)
    assert misfit(got.z, ground(got.t)) < 0.1
    assert "7 samples were spikes" in got.said
    assert misfit(read(tmp_path, spike_threshold=0).z, ground(got.t)) > 100


@pytest.mark.parametrize("marker", [np.nan, np.inf, 3e38])
def test_samples_that_are_no_numbers_are_gaps(tmp_path, marker):
    one = trace()
    one.data = one.data.astype(np.float32)
    one.data[[1000, 7000]] = one.data[10_000:10_500] = marker
    save(tmp_path / "a", one)
    got = read(tmp_path)
    np.testing.assert_array_equal(np.isnan(got.z), (got.t >= 200) & (got.t < 210))
    away = abs(got.t - 205) > 8
    assert misfit(got.z[away], ground(got.t[away])) < 0.1
    assert "not numbers" in got.said


def test_a_damaged_record_is_a_gap_with_a_reason(tmp_path):
    content = bytearray(encode(trace()))
    content[20 * 512 + 130 : 20 * 512 + 400] = bytes(270)
    (tmp_path / "a").write_bytes(content)
    got = read(tmp_path)
    assert 30 < np.isnan(got.z).sum() < 80
    assert "1 damaged records" in got.said


@pytest.mark.parametrize("offset", [-(10**6), 2**31 - 10**4])
def test_a_large_offset_leaves_the_signal_whole(tmp_path, offset):
    save(tmp_path / "a", trace(field=lambda t: ground(t) + offset), encoding="INT32")
    got = read(tmp_path)
    error = got.z - ground(got.t)
    assert misfit(error, np.median(error)) < EXACT
    assert ("offset" in got.said) == (offset > 0) != (abs(np.median(error) - offset) < 1)


def test_start_and_end_only_cut(tmp_path):
    for one in (trace(-86500, -86300), trace(-200, -0.3), trace(0, 600)):
        save(sds_path(tmp_path, one).with_suffix(f".{one.stats.endtime.julday:03d}"), one)
    whole = read(tmp_path, -100, 600)
    got = read(tmp_path, -100, 600, start="2021-01-01")
    np.testing.assert_array_equal(got.z, np.where(got.t >= 0, whole.z, np.nan))
    period = {"start": "2021-01-01T00:01:00.05", "end": "2021-01-01T00:05:00"}
    plan = planned(tmp_path, **period)[0]
    z = read_block(plan.recipes["XX.A", BLOCK], ["Z"])[0]["Z"][:6000]
    t = whole.t[1000:]
    np.testing.assert_array_equal(z, np.where((t > 60.05) & (t < 300), whole.z[1000:], np.nan))


def test_threads_and_pickling_change_nothing(tmp_path):
    save(tmp_path / "a", *(trace(code=f"XX.A..HH{last}") for last in "ZNE"))
    recipe = planned(tmp_path)[0].recipes["XX.A", BLOCK]
    alone = read_block(recipe, "ZNE")[0]
    with ThreadPoolExecutor(6) as pool:
        copies = [pickle.loads(pickle.dumps(recipe)) for _ in range(12)]
        found = pool.map(read_block, copies, "ZNE" * 4)
    for samples, _ in found:
        ((name, values),) = samples.items()
        np.testing.assert_array_equal(values, alone[name])


def test_plain_miniseed_needs_no_slow_import_and_fingerprints_are_stable(tmp_path):
    save(tmp_path / "a", trace())
    script = """
import sys
from noisecloud.waveforms import block, plan, settings
s = settings.WaveformSettings(archive=sys.argv[1], sampling_rate=10)
(recipe,) = plan.plan_waveforms(s, plan.survey(s, {}, lambda c: [c[0]()])).recipes.values()
block.read_block(recipe, "Z")
print(recipe.fingerprints["Z"], *{"obspy", "scipy", "pandas", "xarray", "dask"} & set(sys.modules))
"""
    out = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True)
    assert out.stdout.decode().split() == [
        planned(tmp_path)[0].recipes["XX.A", BLOCK].fingerprints["Z"]
    ]


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.integers(-5000, 5000), st.integers(1, 4000), st.sampled_from(["MSEED", "SAC"])
        ),
        min_size=1,
        max_size=8,
    )
)
def test_any_patchwork_of_files_gives_the_field_where_it_was_recorded(tmp_path_factory, patches):
    root = tmp_path_factory.mktemp("patchwork")
    recorded = np.zeros(20_000, bool)
    for number, (first, size, format) in enumerate([(6000, 500, "MSEED"), *patches]):
        save(root / str(number), trace(first / 50, (first + size) / 50), format=format)
        recorded[10_000 + first : 10_000 + first + size] = True
    got = read(root, -200, 200, max_gap=0)
    np.testing.assert_array_equal(np.isfinite(got.z), recorded[::5])
    inside = np.convolve(recorded, np.ones(271, int), "same")[::5] == 271
    assert misfit(got.z[inside], ground(got.t[inside]), edge=0) < EXACT
    assert got.said == ""
