import numpy as np
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.cube.flags import Flag
from noisecloud.doublets.fit import fit_delays
from noisecloud.doublets.similarity import condition, similar_pairs
from noisecloud.dsp.peaks import refine_peak
from tests.doublets.synthetic import RATE, family, save

CODA = {"band": (2, 8), "start": 1, "length": 12}


@pytest.mark.parametrize("dvv", [-0.015, -0.002, 0.0005, 0.002, 0.015])
@pytest.mark.parametrize("settings", [CODA, {}, {"band": (5, 20), "window": 1, "length": 6}])
def test_the_change_is_measured_whatever_the_origin_time(tmp_path, dvv, settings):
    files = save(tmp_path, family(1, [0, dvv], noise=1e-4, shift=[0, 1.2345]))
    (row,) = nc.measure_doublets(files, threshold=0.3, **settings).itertuples()
    assert row.dvv == pytest.approx(dvv, rel=0.02)
    assert row.flag == 0


def test_the_table_names_its_events_and_keeps_families_apart(tmp_path):
    one, other = family(1, [0, 0.001, -0.001], direct=1), family(2, [0, 0.001], direct=1)
    files = save(tmp_path, [one[0], other[0], 1e-9 * one[1], other[1], 1e6 * one[2] + 3e6])
    table = nc.measure_doublets(files, **CODA)
    assert table[["event_a", "event_b"]].values.tolist() == [[0, 2], [0, 4], [1, 3], [2, 4]]
    np.testing.assert_allclose(table["dvv"], [0.001, -0.001, 0.001, -0.002], atol=1e-4)
    assert table["file_b"][0] == str(files[2])
    assert table["start_b"][0] == pd.Timestamp("2020-01-03")
    assert table.attrs["window"] == 1.0


def test_swapping_the_events_turns_the_signs(tmp_path):
    files = save(tmp_path, family(3, [0, 0.002], shift=[0, 0.5]))
    forward, back = (nc.measure_doublets(f, **CODA).iloc[0] for f in (files, files[::-1]))
    assert back["shift"] == pytest.approx(-forward["shift"])
    assert back["dvv"] == pytest.approx(-forward["dvv"], rel=0.01)


def test_the_shift_is_found_between_samples(tmp_path):
    table = nc.measure_doublets(save(tmp_path, family(3, [0, 0], shift=[0, 0.5037])), **CODA)
    assert table["shift"][0] == pytest.approx(0.5037, abs=1e-4)


def test_records_may_differ_in_length_and_start(tmp_path):
    a, b = family(4, [0, 0.002])
    table = nc.measure_doublets(save(tmp_path, [a[:3000], b[517:]]), **CODA)
    assert table["dvv"][0] == pytest.approx(0.002, abs=1e-4)


@pytest.mark.parametrize(("noise", "settings"), [(0.05, CODA), (0.2, CODA), (0.1, {"start": 1})])
def test_errors_match_the_scatter(tmp_path, noise, settings):
    records = [family(seed, [0, 0.001] * 4, noise=noise, direct=1) for seed in range(20)]
    table = nc.measure_doublets(save(tmp_path, np.concatenate(records)), threshold=0.6, **settings)
    table = table.query("event_a % 2 == 0 and event_b == event_a + 1")
    assert len(table) == 80
    assert 0.75 < np.sqrt(np.mean(((table["dvv"] - 0.001) / table["dvv_error"]) ** 2)) < 1.33


@pytest.mark.parametrize("dvv", [-0.027, 0.06, 0.15, None])
def test_a_coda_out_of_reach_or_unrelated_is_flagged(tmp_path, dvv):
    for seed in range(5):
        a, b = family(seed, [0, dvv or 0], direct=10)
        if dvv is None:
            b[780:] = family(seed + 50, 0)[0, 780:]
        table = nc.measure_doublets(save(tmp_path, [a, b]), threshold=0.1, **CODA)
        assert table["flag"][0] & (Flag.SEARCH_EDGE | Flag.LOW_COHERENCE | Flag.TOO_FEW_WINDOWS)


def test_a_wider_search_reaches_a_larger_change(tmp_path):
    files = save(tmp_path, family(1, [0, 0.04], direct=10))
    table = nc.measure_doublets(files, threshold=0.3, max_dvv=0.05, **CODA)
    assert table["dvv"][0] == pytest.approx(0.04, rel=0.01)


def test_a_short_coda_in_a_long_record_is_not_drowned(tmp_path):
    files = save(tmp_path, family(5, [0, 0.002], noise=0.05, duration=150))
    (row,) = nc.measure_doublets(files, band=(2, 8)).itertuples()
    assert row.windows < 50
    assert abs(row.dvv - 0.002) < 3 * row.dvv_error < 6e-4


def test_the_fit_ignores_outliers():
    time = np.arange(20.0)[None] / 2
    delay = 0.3 - 0.002 * time + np.isin(np.arange(20), [15, 18, 19]) * 0.1
    ones = np.ones_like(time)
    line = fit_delays(time, delay, 0.999 * ones, ones > 0, 100 * ones, 40)
    assert line.slope[0] == pytest.approx(-0.002, rel=0.02)


def test_a_lopsided_peak_is_found_between_samples():
    x = np.arange(-6, 7) - 0.3
    position, height = refine_peak(np.cos(0.6 * x) + 0.01 * x**3, np.array(6))
    assert (position, height) == pytest.approx((6.3, 1.0), abs=2e-3)


def test_the_fast_search_finds_what_a_direct_one_does():
    traces = np.concatenate([family(s, [0, 0.003, 0.01], noise=0.3, duration=15) for s in range(4)])
    records = condition(list(traces), RATE, (2, 8))
    found = {
        (a, b): value
        for part in similar_pairs(records, 0.6)
        for a, b, value in zip(*part[:3], strict=True)
    }
    direct = {
        (a, b): np.correlate(records.samples[b], records.samples[a], "full").max()
        for a, b in zip(*np.triu_indices(len(traces), 1), strict=True)
    }
    assert 10 < len(found) < len(direct)
    assert {pair for pair, value in direct.items() if value > 0.6} <= set(found)
    assert all(direct[pair] - 1e-5 < value < 1.05 * direct[pair] for pair, value in found.items())


def test_no_similar_pair_gives_an_empty_table(tmp_path, caplog):
    files = save(tmp_path, [family(seed, 0, direct=0)[0] for seed in range(3)])
    table = nc.measure_doublets(files, **CODA)
    assert table.empty
    assert "dvv" in table
    assert "No two of the 3 events" in caplog.text


def test_the_shift_of_the_unterhaching_doublet(data):
    table = nc.measure_doublets(data / "uh-doublet" / "*.gz")
    assert table["shift"][0] == pytest.approx(-0.0145, abs=0.002)


@pytest.mark.parametrize("station", ["GCW", "GDC", "GGP", "GHC", "GHG", "GHL", "GSN", "GSS", "NMC"])
def test_three_californian_repeaters_close_the_loop(data, station):
    folder = data / "norcal-repeaters" / "sac"
    files = [folder / f"{event}.NC.{station}.*" for event in (122842, 484038, 21442564)]
    table = nc.measure_doublets(files, band=(2, 8), window=2, start=2, length=12)
    ab, ac, bc = table["dvv"]
    assert not table["flag"].any()
    assert table["dvv"].abs().max() < 6e-4
    assert abs(ab + bc - ac) < 2e-4
