"""Filled gaps and wrong dates are not taken as data, and real records are not taken for them."""

import numpy as np
import pytest
from obspy import Trace, UTCDateTime
from scipy import signal

import noisecloud as nc
from noisecloud.core.omissions import Omission, summarize
from noisecloud.core.times import DAY, iso
from noisecloud.waveforms import regrid
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import plan_waveforms, survey
from tests.waveforms.synthetic import ORIGIN, save, serially, settings_for

RATE, GAP = 20, slice(20 * 1200, 20 * 2400)


def write(path, x, station="A", start=ORIGIN, rate=RATE):
    header = {"network": "XX", "station": station, "channel": "HHZ", "starttime": start}
    save(path, Trace(np.ascontiguousarray(x), header | {"sampling_rate": rate}))


def plan_of(archive, **options):
    settings = settings_for(archive, **{"sampling_rate": None} | options)
    return plan_waveforms(settings, survey(settings, {}, serially))


def read(folder, x, rate=RATE, **options):
    """Return the seconds that are gaps, and all that was said."""
    write(folder / "a", x, rate=rate)
    plan = plan_of(folder, **options)
    made, said = read_block(next(iter(plan.recipes.values())), "Z")
    samples = made["Z"][: round(x.size / rate * plan.grid.rate)]
    return np.flatnonzero(np.isnan(samples)) / plan.grid.rate, " ".join(o.reason for o in said)


def noise(seed, rms=1000):
    return np.random.default_rng(seed).normal(3 * rms, rms, RATE * 3600)


def line(x, gap=GAP):
    x[gap] = np.linspace(x[gap.start - 1], x[gap.stop - 1], gap.stop - gap.start)
    return x


def zeros(x):
    x[GAP] = 0
    return x


def butter(band, kind):
    return signal.butter(4, band, kind, fs=RATE, output="sos")


def counts(x):
    return np.rint(x).astype("i4")


FILLS = {
    "line": lambda x: line(x).astype("f4"),
    "line in counts": lambda x: counts(line(x)),
    "line in few counts": lambda x: counts(line(x / 50)),
    "line cut to counts": lambda x: line(x).astype("i4"),
    "line in scaled counts": lambda x: (counts(line(x / 10)) * 1.6e-9).astype("f4"),
    "line, filtered": lambda x: signal.sosfiltfilt(butter(0.1, "high"), line(x)),
    "high-passed": lambda x: signal.sosfilt(butter(0.05, "high"), zeros(x)).astype("f4"),
    "band-passed": lambda x: signal.sosfiltfilt(butter((0.1, 2), "band"), zeros(x)),
    "band-passed counts": lambda x: counts(signal.sosfiltfilt(butter((0.1, 2), "band"), zeros(x))),
    "low-passed and detrended": lambda x: signal.detrend(
        signal.sosfilt(butter(2, "low"), zeros(x))
    ),
}


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize(("seed", "rate"), [(0, 20), (1, 5), (2, 20)])
def test_a_filled_gap_is_a_gap(tmp_path, monkeypatch, fill, seed, rate):
    if seed == 2:
        monkeypatch.setattr(regrid, "PIECE", 10_000)
    gaps, said = read(tmp_path, FILLS[fill](noise(seed)), sampling_rate=rate)
    assert 1194 < gaps[0] < 1240
    assert 2360 < gaps[-1] < 2406
    assert np.diff(gaps).max() < 1.01 / rate
    assert "filled a gap" in said or "repeated value" in said


def test_a_line_through_a_whole_day_is_a_gap_unless_the_check_is_off(tmp_path):
    day = counts(np.linspace(-2000, 3000, 86400))
    assert read(tmp_path, day, rate=1)[0].size == 86400
    assert read(tmp_path, day, rate=1, flat_run=0)[0].size == 0


def earthquake(x, times):
    t = np.arange(x.size) / RATE - 1500
    return (x - x.mean()) * (1 + times * np.exp(-abs(t) / 100) * (t > 0))


REAL = {
    "one count": lambda x: counts(x / 1000),
    "a third of a count": lambda x: counts(x / 3000),
    "a quarter of a count, and an earthquake": lambda x: counts(earthquake(x / 4000, 1e4)),
    "a quiet night": lambda x: counts(x / np.where(np.arange(x.size) < GAP.start, 1000, 3)),
    "a large earthquake": lambda x: counts(earthquake(x / 100, 1e5)),
    "a machine": lambda x: x * np.where(np.arange(x.size) // 9000 % 2, 300, 1),
    "a drifting sensor": lambda x: counts(x / 100 + 0.4 * np.arange(x.size)),
    "long periods": lambda x: counts(signal.sosfiltfilt(butter(0.02, "low"), x)),
    "a large offset": lambda x: counts(x / 100 + 2e9),
    "a sine": lambda x: counts(1000 * np.sin(2 * np.pi * np.arange(x.size) / 21.01)),
    "a ramp": lambda x: np.arange(x.size, dtype="i4"),
}


@pytest.mark.parametrize("kind", REAL)
def test_ground_motion_is_not_taken_for_a_filled_gap(tmp_path, kind):
    for seed in range(3):
        assert "filled a gap" not in read(tmp_path, REAL[kind](noise(seed)))[1]


@pytest.mark.parametrize(("rate", "period"), [(25, 1), (25, 0.5), (1, 7), (5, 1.4)])
@pytest.mark.parametrize("kind", ["i4", "f4"])
def test_a_sine_that_keeps_step_with_the_probes_is_no_line(tmp_path, rate, period, kind):
    x = 1000 * np.sin(2 * np.pi * np.arange(4000 * rate) / (rate * period) + 0.3)
    assert read(tmp_path, x.astype(kind), rate)[0].size == 0


def network(folder, stations, *days):
    for station in stations:
        for day in days:
            write(folder / f"{station}{day}", counts(noise(0)[:600]), station, UTCDateTime(day), 1)


def days_of(plan):
    return sorted({iso(block * DAY) for _, block in plan.recipes})


@pytest.mark.parametrize(
    ("stations", "day", "says", "used"),
    [
        ("C", "1998-11-15", "GPS", False),
        ("ABC", "1998-11-15", "GPS", False),
        ("ABC", "1970-01-01", "never set", False),
        ("C", "2000-01-01", "wrong clock", False),
        ("C", "2022-05-05", "wrong clock", False),
        ("ABC", "2099-12-31", "future", False),
        ("ABC", "2012-01-01", "stretch the time axis", True),
    ],
)
def test_files_dated_years_from_the_others(tmp_path, stations, day, says, used):
    usual = ["2018-06-29", "2018-06-30"]
    network(tmp_path, "ABC", *usual)
    network(tmp_path, stations, day)
    plan = plan_of(tmp_path)
    assert days_of(plan) == sorted(usual + [day] * used)
    (said,) = [o.reason for o in plan.omissions if o[:2] == ("choice", "XX.C")]
    assert all(word in said for word in (f"C{day} ", f"dated {day}", says))
    assert day in days_of(plan_of(tmp_path, start="1970-01-01", end="2100-01-01"))


def test_a_second_campaign_stays_without_a_word(tmp_path):
    network(tmp_path, "ABC", "2012-01-01", "2012-01-02")
    network(tmp_path, "AB", "2018-06-29", "2018-06-30")
    plan = plan_of(tmp_path)
    assert len(days_of(plan)) == 4
    assert not [one for one in plan.omissions if one.kind in ("choice", "file")]


@pytest.mark.parametrize(
    ("main", "other", "says"),
    [
        ("ABCD 2018-06-28 2018-06-29", "AB 2016-05-01 2016-05-02", "wrong clock"),
        ("A 2018-06-26 2018-06-27 2018-06-28 2018-06-29", "A 2016-05-01 2016-05-09", "wrong clock"),
        ("AB 2019-04-05 2019-06-06", "C 2000-01-01 2000-03-01", "wrong clock"),
        ("AB 1999-08-22 1999-08-23 1999-08-24", "AB 2019-04-05 2019-04-06", "GPS"),
        ("AB 1999-08-22 1999-08-23 1999-08-24", "A 2019-04-06", "GPS"),
    ],
)
def test_dates_that_may_be_right_are_used_with_advice(tmp_path, main, other, says):
    for campaign in (main, other):
        network(tmp_path, *campaign.split())
    plan = plan_of(tmp_path)
    assert days_of(plan) == sorted(main.split()[1:] + other.split()[1:])
    assert any(says in one.reason and "are used" in one.reason for one in plan.omissions)


def test_stored_data_are_not_lost_when_their_date_comes_into_doubt(tmp_path):
    (tmp_path / "noisecloud.toml").write_text('[waveforms]\narchive = "data"\n')
    network(tmp_path / "data", "A", "2016-01-01")
    nc.run(tmp_path, report=False, workers=1)
    network(tmp_path / "data", "ABC", "2018-06-29")
    (tmp_path / "data/A2016-01-01").unlink()
    nc.run(tmp_path, report=False, workers=1)
    stored = nc.open_dataset(tmp_path / "store.zarr", "waveforms").waveform
    assert stored.sel(station="XX.A", time=slice("2016-01-01", "2016-01-01T01")).count() == 600


@pytest.mark.parametrize(
    ("name", "options", "says"),
    [
        ("XX/A/A.XX..HHZ.2021.010", {}, "named for 2021-01-10 and holds data from 2021-01-01"),
        ("2019/XX/A/HHZ.D/XX.A..HHZ.D.2019.010", {}, "named for 2019-01-10 and holds data from"),
        ("a.mseed", {"pattern": "{station}_{year}*"}, "do not fit `pattern`"),
    ],
)
def test_no_data_is_not_said_of_files_passed_over_for_their_names(tmp_path, name, options, says):
    write(tmp_path / name, counts(noise(0)))
    period = {"start": "2021-01-01", "end": "2021-01-01"}
    with pytest.raises(nc.InputError, match=says) as raised:
        plan_of(tmp_path, **period, **options)
    assert "no data" not in str(raised.value)
    assert days_of(plan_of(tmp_path, **period, pattern="**/*")) == ["2021-01-01"]


@pytest.mark.parametrize(
    ("days", "says"),
    [
        ({"A": [2, 9]}, "A (2020-01-02, 2020-01-09)"),
        ({"A": [4, 2, 3, 9]}, "A (2020-01-02 to 2020-01-04, 2020-01-09)"),
        ({"A": [2], "B": [9], "C": [2]}, "A, C (2020-01-02); B (2020-01-09)"),
        ({"A": range(1, 30, 2)}, "2020-01-21, 2020-01-23 and 3 more)"),
    ],
)
def test_a_message_about_missing_days_lists_each_station_s_days(days, says):
    found = [
        Omission("station", name, "no data", f"2020-01-{day:02}")
        for name in days
        for day in days[name]
    ]
    (line,) = summarize(found)
    assert line.endswith(f"{says}: no data")
