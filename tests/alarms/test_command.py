"""`noisecloud alarms`, and the manual's monitor."""

import json
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import noisecloud as nc
from noisecloud.cli.main import main
from tests.project.growing import cube_of
from tests.test_docs import DOCS, blocks

DAYS, DROP = 60, 32
PAGE = dict(blocks(DOCS / "alarms.md"))
TODAY = pd.Timestamp.now("UTC").tz_localize(None).normalize()


def project(folder, *, drop=(), age=0, alarms="", leaves=DAYS, sensor=None, brief=False):
    """Run A, B and C, or up to E if E leaves, until `age` days before yesterday."""
    cube = cube_of(DAYS).isel(pair=slice(None) if leaves < DAYS else [0, 1, 4])
    time = pd.date_range(end=TODAY - pd.Timedelta(days=1 + age), periods=DAYS).as_unit("ns")
    cube = cube.assign_coords(time=time)
    for pair, traces in zip(cube.pair.values, cube.ccf.values[:, 0], strict=True):
        if any(f"XX.{name}" in pair for name in drop):
            traces[DROP:] = [np.interp(cube.lag * 0.996, cube.lag, one) for one in traces[DROP:]]
        if brief:
            traces[29:33] = [np.interp(cube.lag * 1.002, cube.lag, one) for one in traces[29:33]]
        if "XX.E" in pair:
            traces[leaves:] = np.nan
    cube["windows"] = cube.windows * cube.ccf.notnull().all("lag")
    if sensor is not None:
        changes = {"XX.B": {"Z": [[str(time[sensor].date()), [0.02, 0.02]]]}}
        cube.attrs["sensor_changes"] = json.dumps({"frequency": [0, 1], "stations": changes})
    folder.mkdir(exist_ok=True)
    nc.save(cube, folder / "store.zarr", "correlations/main")
    days = [str(day.date()) for day in time]
    quiet = f"[{days[0]}, {days[27]}]"
    (folder / "noisecloud.toml").write_text(
        f"[dvv.main]\nband = [0.05, 0.3]\nlags = [5, 70]\nreference = {quiet}\n"
        f"[alarms.main]\nbaseline = {quiet}\nfalse_alarms = 0.1\n{alarms}\n"
    )
    nc.run(folder, report=False, workers=1)
    return days


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    printed = capsys.readouterr()
    return stop.value.code, printed.out or printed.err


def test_an_episode_with_what_changed_as_it_began(tmp_path, capsys):
    by_pair = '[alarms.pairs]\nseries = "pair"'
    days = project(tmp_path, drop="ABCD", leaves=DROP, sensor=DROP, alarms=by_pair)
    code, text = command(capsys, "alarms", tmp_path, "--json")
    found = json.loads(text)
    (one,) = [one for one in found["episodes"] if one["group"] == "alarms/main"]
    assert code == 3
    assert (one["start"], one["direction"], one["end"]) == (days[DROP], "fall", None)
    assert one["size"] == pytest.approx(-0.004, rel=0.1)
    assert sorted(one["stations"]) == ["XX.A", "XX.B", "XX.C", "XX.D"]
    assert "sensor at XX.B" in one["notes"][0]
    assert "in use: XX.E left" in one["notes"][1]
    pairs = {one["series"]: one for one in found["episodes"]}
    assert pairs["XX.A-XX.C"]["stations"] == ["XX.A", "XX.C"]
    assert not any("begins" in note for note in pairs["XX.A-XX.C"]["notes"])
    assert [(one["subject"], one["last"]) for one in found["stopped"]] == [("XX.E", days[DROP - 1])]
    text = command(capsys, "alarms", tmp_path)[1]
    assert f"% from {days[DROP]}" in text
    assert "XX.E: data have stopped" in text
    assert "alarms/pairs: the baseline grows" in text

    assert (
        command(capsys, "export", "alarms/main", tmp_path / "a.csv", "--project", tmp_path)[0] == 0
    )
    rows = pd.read_csv(tmp_path / "a.csv")
    assert rows.time[rows.alarm == -1].iloc[0] == one["raised"]
    assert {"score", "flag"} < set(rows)


def test_a_change_near_one_station_names_the_flag_that_it_gives_the_others(tmp_path, capsys):
    days = project(tmp_path, drop="B", alarms='series = "station"')
    code, text = command(capsys, "alarms", tmp_path)
    assert code == 3
    assert text.startswith("alarms/main, XX.B: fall of -0.4")
    assert f"XX.A: usable values have stopped; the last step is {days[DROP - 1]}" in text
    assert "dv/v is flagged members_disagree" in text


def test_a_quiet_project_exits_with_3_only_while_its_data_are_late(tmp_path, capsys):
    days = project(tmp_path, age=5)
    code, text = command(capsys, "alarms", tmp_path)
    assert code == 3
    assert f"all stations: data have stopped; the last step is {days[-1]}" in text
    assert command(capsys, "alarms", tmp_path, "--late", "10D") == (0, "No episode.\n")
    code, text = command(capsys, "alarms", tmp_path, "--since", "last week")
    assert code == 2
    assert "since = 'last week': must be a date" in text
    settings = tmp_path / "noisecloud.toml"
    settings.write_text(settings.read_text().replace("= 0.1", "= 0.2"))
    assert "not up to date" in command(capsys, "alarms", tmp_path)[1]
    settings.write_text(settings.read_text() + "[alarms.more]\n")
    assert command(capsys, "alarms", tmp_path)[0] == 2


def test_since_leaves_out_what_has_ended(tmp_path, capsys):
    days = project(tmp_path, age=400, brief=True)
    found = nc.list_alarms(tmp_path)
    (one,) = found["episodes"]
    assert (one["start"], one["direction"], found["open"]) == (days[29], "rise", False)
    assert [one["subject"] for one in found["stopped"]] == ["all stations"]
    assert nc.list_alarms(tmp_path, since=one["end"])["episodes"] == [one]
    assert command(capsys, "alarms", tmp_path, "--since", TODAY.date()) == (0, "No episode.\n")


@pytest.mark.needs("sh", "cat")
def test_the_manuals_monitor(tmp_path, capsys, monkeypatch):
    project(tmp_path / "volcano", drop="ABCDE")
    monkeypatch.chdir(tmp_path / "volcano")
    ran, listing = (command(capsys, *shlex.split(line)[1:]) for line in PAGE["sh"].splitlines())
    assert (ran[0], listing[0]) == (0, 3)
    assert listing[1].startswith("alarms/main, network: fall of -0.4")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "A fall of 0.4" in page
    assert "alarm: fall" in page

    def mail(run, alarms):
        """What cron would send, where the same two commands give these exit codes."""
        cases = f"run) echo run >&2; return {run};; alarms) echo alarms; return {alarms};; "
        line = f"noisecloud() {{ case $1 in {cases}esac; }}; " + PAGE["cron"].split("* * * ")[1]
        return subprocess.check_output(["sh", "-c", line], cwd=tmp_path, stderr=subprocess.STDOUT)

    assert mail(run=0, alarms=0) == b""
    assert mail(run=0, alarms=3) == b"alarms\n"
    assert mail(run=1, alarms=0) == b"run\n"

    pod = yaml.safe_load(PAGE["yaml"])["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    _, verb, settings = pod["containers"][0]["command"]
    Path("noisecloud.toml").rename(Path(settings).name)
    assert command(capsys, verb, Path(settings).name)[0] == 3
