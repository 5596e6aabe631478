"""`detect_changes` keeps its promise of false alarms, catches a change, and never looks ahead."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from tests.alarms.synthetic import (
    SIGMA,
    falls,
    great_sitkin,
    onsets,
    red_noise,
    stacked_noise,
    table,
    watch,
)

YEAR = ("2000-01-01", "2000-12-31")


def flags(result):
    bits = zip(result.flag.flag_meanings.split(), result.flag.flag_masks, strict=True)
    return {name for name, bit in bits if (result.flag & bit).any()}


@pytest.mark.parametrize("redness", [0.3, 0.9])
def test_a_century_of_red_noise_with_outliers(redness):
    noises = [red_noise(redness, 730 + 36525, seed) for seed in range(3)]
    counts = [onsets(watch(noise).alarm[730:]).size for noise in noises]
    assert np.mean(counts) > 15
    assert max(counts) <= 150
    delay, flicker = np.hstack([falls(noise) for noise in noises])
    assert np.mean(delay < 15) > (0.9 if redness == 0.9 else 0.98)
    assert flicker.mean() < 0.03


@pytest.mark.parametrize("kind", ["stack", "hourly", "gaps", "rare", "short"])
def test_the_promise_holds_in_other_conditions(kind):
    def ratio(seed):
        noise = stacked_noise(10, 8000, seed) if kind == "stack" else red_noise(0.8, 8000, seed)
        if kind == "gaps":
            noise[np.random.default_rng([1, seed]).random(noise.size) < 0.4] = np.nan
            noise[np.arange(noise.size) % 500 > 440] = np.nan
        step, promised = {"hourly": ("1h", 12), "rare": ("1D", 0.1)}.get(kind, ("1D", 1))
        result = watch(noise, 60 if kind == "short" else 730, step, false_alarms=promised)
        years = noise.size * pd.Timedelta(step) / pd.Timedelta("365.25D")
        return onsets(result.alarm).size / years / promised

    assert np.mean([ratio(seed) for seed in range(4)]) < 1.5


def test_a_cut_after_the_baseline_changes_nothing_before_it():
    values = red_noise(0.7, 600, 0, outliers=0.05) - 4 * (np.arange(600) // 70 == 6)
    data = table(values).assign(dvv_error=SIGMA * np.random.default_rng(1).uniform(0.1, 1, 600))
    data = data.drop(index=[*range(100, 120), *range(380, 400), 423, 440])
    whole = nc.detect_changes(data, baseline=YEAR, false_alarms=3)
    assert (whole.alarm == -1).any()
    for end in (346, 347, 348, 361, *range(380, 388), 460, 577):
        cut = nc.detect_changes(data[:end], baseline=YEAR, false_alarms=3)
        xr.testing.assert_equal(cut, whole.isel(time=slice(end)))


@pytest.mark.parametrize("seed", range(3))
def test_outliers_raise_nothing_and_a_large_change_is_one_episode(seed):
    values = red_noise(0.8, 1500, seed, outliers=0)
    values[[800, 850, 851]] += [-500, 80, 90]
    values[900:1000] += 30
    values[1000:1200] += 8
    values[1050:1100], values[1150] = np.nan, -50
    result = watch(values, false_alarms=0.01)
    assert onsets(result.alarm).tolist() == [902]
    assert (result.alarm[902:1200] == 1).all()
    assert result.alarm[-200] == 0
    assert result.score[901] < 1 <= result.score[902]
    assert result.score[1050:1100].isnull().all()
    assert result.change[900:1000].mean() == pytest.approx(30 * SIGMA, rel=0.05)
    assert flags(result) == {"no_data"}


def test_values_with_large_errors_neither_raise_nor_end_an_alarm():
    error = np.where(np.arange(1000) % 250 >= 200, 6.0, 1.0) ** (np.arange(1000) > 400)
    values = error * red_noise(0, 1000, 0, outliers=0) - 12 * (np.arange(1000) >= 900)
    data = table(values).assign(dvv_error=SIGMA * error)
    alarm = nc.detect_changes(data, baseline=YEAR, false_alarms=0.1).alarm
    assert onsets(alarm).tolist() == [902]
    assert alarm[-1] == -1
    assert onsets(nc.detect_changes(table(values), baseline=YEAR, false_alarms=0.1).alarm).size > 1


def test_a_fall_in_very_red_noise_is_caught_by_its_jump():
    delay = np.hstack([falls(red_noise(0.97, 9000, seed), quiet=365)[0] for seed in range(4)])
    assert np.mean(delay < 15) > 0.85


@pytest.mark.parametrize("errors", [(1, 10), (10, 12)], ids=["pairs disagree", "overstated"])
@pytest.mark.parametrize("seed", range(2))
def test_errors_do_not_hide_a_fall_that_is_no_noisier(errors, seed):
    later = np.arange(500) >= 450
    data = table(red_noise(0.7, 500, seed) - 8 * later)
    data["dvv_error"] = SIGMA * np.take(errors, later) * np.resize([0.8, 1, 1.3], 500)
    result = nc.detect_changes(data, baseline=YEAR, false_alarms=0.1)
    assert (result.alarm[460:] == -1).all()
    assert result.scatter == pytest.approx(SIGMA, rel=0.25)


def test_doubtful_baselines_are_flagged_or_refused():
    noise = red_noise(0, 800, 0, outliers=0)
    assert flags(watch(noise)) == set()
    assert "short_baseline" in flags(watch(red_noise(0.98, 800, 0), quiet=60))
    assert "restless_baseline" in flags(watch(noise + 30 * (np.arange(800) % 90 < 4)))
    hourly = table(noise, "1h").assign(time=lambda rows: rows.time + pd.Timedelta("800D"))
    mixed = nc.detect_changes(pd.concat([table(noise), hourly]), baseline=YEAR)
    assert flags(mixed.isel(time=slice(800))) == set()
    assert flags(mixed) == {"denser_than_baseline"}
    for values, quiet in ((noise, 9), (0 * noise, 99), (np.r_[np.nan * noise, noise], 99)):
        with pytest.raises(nc.InputError, match="at least 10 usable values that vary"):
            watch(values, quiet)


def test_each_series_is_watched_alone_and_chunks_change_nothing(tmp_path):
    values = SIGMA * np.array([red_noise(0.5, 500, seed) for seed in range(3)])
    values[1, 450:] -= 6 * SIGMA
    values[2, :400] = np.nan
    coords = {"station": list("ABC"), "time": table(values[0]).time.values}
    dvv = xr.Dataset({"station_dvv": (("station", "time"), values)}, coords, {"reference": "mean"})
    result = nc.detect_changes(dvv, baseline=YEAR, series="station")
    lazy = nc.detect_changes(dvv.chunk(station=2, time=99), baseline=YEAR, series="station")
    xr.testing.assert_identical(lazy, result)
    table(values[1] / SIGMA).to_csv(tmp_path / "dvv.csv", index=False)
    alone = nc.detect_changes(tmp_path / "dvv.csv", baseline=YEAR)
    np.testing.assert_allclose(alone.score, result.score[1], atol=1e-9)
    assert alone.alarm[-1] == -1
    assert "no_baseline" in flags(result.sel(station="C"))
    assert 'reference "mean"' in result.unsettled[0]
    assert "unsettled" not in alone.attrs
    assert "baseline grows" in nc.detect_changes(tmp_path / "dvv.csv").unsettled[0]


def test_the_rise_of_2021_at_great_sitkin(data):
    alarm = great_sitkin(data).alarm
    for own in alarm:
        last = own[onsets(own)[-1]]
        assert last == 1
        assert "2021-07-18" < str(last.time.values) < "2021-10-15"
    assert alarm.station.size == 5
    assert (alarm.sel(time=slice("2021-10-15", None)) == 1).all()
