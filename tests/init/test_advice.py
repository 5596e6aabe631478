"""One list of advice, which `init`, `status` and the report all show."""

import re

import numpy as np
import obspy
import pytest
from scipy import signal

import noisecloud as nc
from noisecloud.core.omissions import Omission, advice, advice_lines
from noisecloud.report import record as page_record
from tests.init.test_init import command, init, record
from tests.report import examples
from tests.report.pages import Written


def test_advice_says_what_was_seen_where_and_when_what_was_done_and_what_to_do():
    words = {"seen": "it hums", "done": "it is used", "remedy": "`band` can avoid it"}
    found = [advice("XX.A", **words, time="2020-01-03"), advice("XX.B", **words, time="2020-01-01")]
    assert advice_lines([Omission("file", "a", "it is empty"), *found]) == [
        "Advice:",
        "  XX.A (2020-01-03); XX.B (2020-01-01): it hums. It is used. `band` can avoid it",
    ]
    assert advice_lines([Omission("file", "a", "it is empty")]) == []


def test_damaged_files_do_not_crowd_advice_out_of_the_report():
    found = [Omission("file", name, f"fault {n}") for n in range(400) for name in "ab"]
    found.append(advice("XX.A", seen="it hums", done="it is used", remedy="mend it"))
    groups = {"waveforms": {"left_out": [one._asdict() for one in found]}}
    rows, unlisted = page_record.reasons(groups, str)
    assert [row.subjects for row in rows if row.advises] == ["XX.A"]
    assert len(rows) + unlisted == 401


def test_init_status_and_the_report_show_the_same_advice(tmp_path, monkeypatch, capsys):
    record(tmp_path / "data", channels=("HHZ", "HH1", "HH2"), codes="A", seconds=3600)
    monkeypatch.chdir(tmp_path)
    assert command("init", "data") == 0
    by_init = capsys.readouterr().out
    nc.run(tmp_path, workers=1, only=["waveforms"])
    assert command("status") == 0
    by_status = capsys.readouterr().out
    (one,) = [o for o in nc.status()["groups"]["waveforms"]["left_out"] if o["kind"] == "choice"]
    assert "azimuth" in one["reason"]
    for shown in by_init, by_status:
        assert f"Advice:\n  {one['subject']}: {one['reason']}\n" in shown
    page = Written(nc.write_report(tmp_path))
    assert page.sections[-3:] == ["Advice", "Left out", "Settings"]
    assert one["reason"] in page.text


@pytest.mark.parametrize(
    ("call", "settings", "says"),
    [
        (nc.stack, {"length": 5}, 'length = 5: this is 5 s.* write "5D"'),
        (nc.stack, {"length": "12h"}, 'length = 43200: .* such as "5D"'),
        (nc.stack, {"length": "1D"}, None),
        (nc.measure_dvv, {"stack": 10}, 'stack = 10: .* write "10D"'),
        (nc.measure_dvv, {"reference": "latest", "reference_length": 30}, 'length = 30.*"30D"'),
        (nc.measure_dvv, {"stack": "2D"}, None),
    ],
)
def test_a_duration_shorter_than_one_step_gets_advice(caplog, call, settings, says):
    coda = examples.DVV if call is nc.measure_dvv else {}
    call(examples.cube().isel(pair=[1]).chunk(), **coda | settings)
    assert re.search(says, caplog.text) if says else "one step" not in caplog.text


def test_advice_on_an_analysis_stays_in_the_store_until_it_is_followed(tmp_path, capsys):
    cube, settings = examples.cube().isel(pair=[1]), "[dvv.main]\nband = [0.5, 2]\nlags = [5, 25]\n"
    examples.project(tmp_path, settings, correlations_main=cube)
    for stack, advised in ("5", True), ('"5D"', False):
        (tmp_path / "noisecloud.toml").write_text(f"{settings}stack = {stack}")
        nc.run(tmp_path, workers=1, report=False)
        capsys.readouterr()
        assert command("status", tmp_path) == 0
        assert ("Advice:\n  stack = 5: " in capsys.readouterr().out) == advised


@pytest.mark.parametrize(
    ("corners", "kind", "order", "passes"),
    [
        ((0.02, 0.2), "band", 4, 2),
        ((3, 7), "band", 4, 1),
        (0.3, "low", 4, 1),
        (0.9, "low", 3, 2),
        (3, "high", 4, 2),
        ((0.2, 12), "band", 4, 2),
    ],
)
def test_init_puts_the_band_where_filtered_records_have_energy(
    tmp_path, corners, kind, order, passes
):
    (tmp_path / "data").mkdir()
    (tmp_path / "stations.csv").write_text("station,x,y\nA,0,0\nB,500,0\n")
    for seed, station in enumerate("AB"):
        x = np.random.default_rng(seed).standard_normal(40 * 7200)
        for _ in range(passes):
            x = signal.sosfilt(signal.butter(order, corners, kind, fs=40, output="sos"), x)
        header = {"station": station, "channel": "HHZ", "sampling_rate": 40}
        obspy.Trace(x.astype("f4"), header).write(str(tmp_path / "data" / station), "MSEED")
    written, shown = init(tmp_path, tmp_path / "data")
    low, high = written["correlations"]["main"]["band"]
    first, last = {"low": (0, corners), "high": (corners, 16)}.get(kind, corners)
    assert min(high, last) - max(low, first) > 0.6 * (high - low)
    assert high / low > 2
    assert ("energy" in shown) == ([low, high] != [1, 10]) == (corners != (0.2, 12))


@pytest.mark.parametrize("name", ["undervolc/SDS", "wghs-array"])
def test_init_has_no_advice_on_real_records(data, tmp_path, name):
    assert "Advice" not in init(tmp_path, data / name)[1]
