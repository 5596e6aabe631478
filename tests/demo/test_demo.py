import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest

import noisecloud as nc

DAY_FILE = "SDS/2024/XX/S03/LHZ.D/XX.S03..LHZ.D.2024.005"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's folder and what it printed, from the real command with its default folder."""
    home = tmp_path_factory.mktemp("demo")
    command = [Path(sys.executable).with_name("noisecloud"), "demo"]
    done = subprocess.run(command, cwd=home, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return home / "noisecloud-demo", done.stdout


def test_the_seasons_and_the_drop_are_recovered(demo):
    folder, printed = demo
    truth = pd.read_csv(folder / "truth.csv")["dvv"].to_numpy()
    found = nc.open_dataset(folder / "store.zarr", "dvv/main")["network_dvv"].values
    np.testing.assert_allclose(truth[:23], 1e-3 * np.sin(np.pi * np.arange(23) / 10), atol=1e-7)
    assert truth[-1] < -0.002
    rms = np.sqrt(np.mean((found - truth) ** 2))
    assert rms < 2.5e-4
    assert float(re.search(r"rms difference (\S+) %", printed)[1]) == pytest.approx(
        100 * rms, abs=1e-3
    )
    assert f"{100 * found[-1]:+.3f}" in printed


def test_the_map_shows_the_drop(demo):
    folder, _ = demo
    truth = pd.read_csv(folder / "true_map.csv").set_index(["y", "x"])["dvv"].to_xarray()
    maps = nc.open_dataset(folder / "store.zarr", "maps/main")["dvv"].load()
    # Each day since the drop has noise of its own.
    r = [np.corrcoef(day.ravel(), truth.values.ravel())[0, 1] for day in maps[23:].values]
    assert np.median(r) > 0.8
    assert min(r) > 0.7
    assert maps[23:].sel(x=-20e3, y=12e3).median() < 0.5 * truth.min()
    assert maps[:23].sel(x=-20e3, y=12e3).min() > 0.25 * truth.min()


def test_the_weather_explains_the_seasons_and_the_drop_raises_the_only_alarm(demo):
    folder, printed = demo
    term = nc.open_dataset(folder / "store.zarr", "explanations/main").sel(term="temperature")
    assert float(term.coefficient) == pytest.approx(2e-4, rel=0.15)
    assert float(term.time_constant) / 86400 == pytest.approx(2, abs=0.5)
    (episode,) = nc.list_alarms(folder)["episodes"]
    assert (episode["direction"], episode["start"], episode["open"]) == ("fall", "2024-01-24", True)
    assert episode["size"] == pytest.approx(-0.0027, rel=0.2)
    places = pd.read_csv(folder / "stations.csv", index_col="station").loc[episode["stations"]]
    assert places.longitude.mean() < 3
    assert places.latitude.mean() > 45
    assert not episode["notes"]
    assert "from 2024-01-24" in printed


def test_the_records_are_miniseed_and_the_report_is_written(demo):
    folder, printed = demo
    (trace,) = obspy.read(folder / DAY_FILE)
    assert (trace.id, trace.stats.npts) == ("XX.S03..LHZ", 86400)
    assert trace.stats.starttime == obspy.UTCDateTime(2024, 1, 5)
    assert str(folder / "report.html") in printed
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_second_time_it_keeps_edits_and_adds_only_what_is_missing(demo, tmp_path):
    folder = shutil.copytree(demo[0], tmp_path / "copy", ignore=shutil.ignore_patterns("*.zarr"))
    (folder / "noisecloud.toml").write_text("# mine")
    (folder / "truth.csv").unlink()
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
    assert nc.write_demo(folder) == folder
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert (folder / "truth.csv").read_bytes() == (demo[0] / "truth.csv").read_bytes()


@pytest.mark.parametrize("name", ["noisecloud.toml", "report.html", "SDS"])
def test_a_users_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(nc.InputError, match=f"already holds {name}"):
        nc.write_demo(tmp_path)
    with pytest.raises(nc.InputError, match="is a file"):
        nc.write_demo(tmp_path / name / "below")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
