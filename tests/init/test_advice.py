"""One list of advice, which `init`, `status` and the report all show."""

import noisecloud as nc
from noisecloud.core.omissions import Omission, advice, advice_lines
from noisecloud.report import record as page_record
from tests.init.test_init import command, record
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
