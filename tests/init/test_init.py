import itertools
import os
import tomllib

import fsspec
import numpy as np
import obspy
import pytest
import xarray as xr

from noisecloud.cli.main import main
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.init import survey as init_survey
from noisecloud.init.advice import MOST_PAIRS, advise
from noisecloud.init.write import initialise
from noisecloud.project.settings import load_project
from noisecloud.waveforms.grid import Grid
from tests.stations.stationxml import channel, document, response, station

TABLE = "station,x,y\nA,0,0\nB,300,0\nC,0,400\n"


def record(root, codes="ABC", channels=("HHZ",), rate=20, seconds=1800, day=1):
    """Write an SDS archive of noise that all stations share."""
    noise = np.random.default_rng(day).integers(-999, 999, int(rate * seconds) + 99, np.int32)
    for n, (code, name) in enumerate(itertools.product(codes, channels)):
        header = {"network": "XX", "station": code, "channel": name, "sampling_rate": rate}
        header["starttime"] = obspy.UTCDateTime(2020, 1, day)
        path = root / f"2020/XX/{code}/{name}.D/XX.{code}..{name}.D.2020.{day:03}"
        path.parent.mkdir(parents=True, exist_ok=True)
        obspy.Trace(noise[n : n - 99].copy(), header).write(str(path), "MSEED")
    return root


def init(folder, archive, **more):
    shown = "\n".join(initialise(folder, {"archive": str(archive), **more}))
    load_project(folder)
    return tomllib.loads((folder / "noisecloud.toml").read_text("utf-8")), shown


def command(*words):
    with pytest.raises(SystemExit) as ended:
        main([str(word) for word in words])
    return ended.value.code


def run_unedited(folder, archive, monkeypatch):
    monkeypatch.chdir(folder)
    assert command("init", archive) == 0
    assert command("run", "--no-report", "--workers", "1") == 0
    assert (folder / "store.zarr/spectra").is_dir()
    return xr.open_zarr(folder / "store.zarr", group="dvv/main", consolidated=False)


@pytest.mark.parametrize(
    ("name", "pairs", "placed"),
    [("undervolc/SDS", 3, True), ("tokyo-pair-1day", 1, True), ("wghs-array", 36, False)],
)
def test_real_archives_run_unedited(data, tmp_path, monkeypatch, name, pairs, placed):
    result = run_unedited(tmp_path, data / name, monkeypatch)
    assert result.sizes["pair"] == pairs
    assert result.sizes["time"] >= 5
    assert result.distance.notnull().all() == placed
    assert result.dvv.notnull().mean() > 0.5


def test_a_single_station_runs_unedited(tmp_path, monkeypatch):
    record(tmp_path / "data", "A", ("HHZ", "HHN", "HHE"), seconds=7200)
    result = run_unedited(tmp_path, "data", monkeypatch)
    assert set(result.component.values) == {"ZZ", "NN", "EE", "ZN", "ZE", "NE"}
    assert result.dvv.notnull().any()


@pytest.mark.parametrize("name", ['a "b" \\n\n[c] #é', "~"])
def test_paths_stay_text(tmp_path, name):
    record(tmp_path / name)
    (tmp_path / name / "s.csv").write_text(TABLE, "utf-16")
    init(tmp_path, tmp_path / name)
    settings = load_project(tmp_path).waveforms
    assert settings.archive == str(tmp_path / name)
    assert settings.stations == tmp_path / name / "s.csv"


def test_existing_settings_are_never_lost(tmp_path, monkeypatch, capsys):
    # `init` looks for station files beside the archive, where other tests must leave none.
    tmp_path = record(tmp_path / "project")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "noisecloud.toml").write_text("mine")
    assert command("init", ".") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert command("init", "absent", "--overwrite") == 2
    assert (tmp_path / "noisecloud.toml").read_text() == "mine"
    assert command("init", ".", "--overwrite") == 0
    assert (tmp_path / "noisecloud.toml.1.bak").read_text() == "mine"
    assert "Stations:  3: XX.A, XX.B, XX.C" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("layout", "expected"),
    [("SDS/stations/{0}.xml", "SDS/stations"), ("SDS/2020/XX/{0}/{0}.xml", "SDS/2020/XX/*/*.xml")],
)
def test_a_file_for_each_station_beats_a_table(tmp_path, layout, expected):
    record(tmp_path / "SDS")
    (tmp_path / "stations.csv").write_text(TABLE)
    for n, code in enumerate("ABC"):
        path = tmp_path / layout.format(code)
        path.parent.mkdir(exist_ok=True)
        one = station(code, channel(body=response()), at=(10 + n / 100, 20))
        path.write_text(document(one), "utf-8")
    settings, shown = init(tmp_path, "SDS")
    assert settings["waveforms"]["stations"] == expected
    assert "responses for 3" in shown
    assert "Left out:" not in shown


@pytest.mark.parametrize(
    ("table", "used", "note"),
    [
        ("station,x,y\nA,0,0\nB,1,1", True, "does not list them: XX.C"),
        ("station,x,y\nA,0,0\nD,1,1", False, "lists only 1 of 3"),
        ("XX_A 0 0\nXX_B 1 1", False, "line that names the columns"),
    ],
)
def test_a_doubtful_table_is_mentioned(tmp_path, table, used, note):
    record(tmp_path / "SDS")
    (tmp_path / "where.txt").write_text(table)
    settings, shown = init(tmp_path, "SDS")
    assert ("stations" in settings["waveforms"]) == used
    assert note in shown


def test_a_bucket(tmp_path):
    (record(tmp_path / "SDS") / "stations.csv").write_text(TABLE)
    fsspec.filesystem("memory").put(str(tmp_path / "SDS"), "/init-test", recursive=True)
    settings, shown = init(tmp_path, "memory://init-test")
    assert settings["waveforms"]["stations"].endswith("/init-test/stations.csv")
    assert "Distances: 300 to 500 m" in shown


def test_a_large_archive_is_only_sampled(tmp_path, monkeypatch):
    for day in range(1, 11):
        record(tmp_path / "SDS", "AB", rate=0.5, seconds=86400, day=day)
    opened, scan = [], init_survey.scan_files
    monkeypatch.setattr(init_survey, "SAMPLE_BYTES", 1)
    monkeypatch.setattr(init_survey, "scan_files", lambda s, f: opened.extend(f) or scan(s, f))
    settings, _ = init(tmp_path, "SDS", start="2020-01-02")
    assert len(opened) == 1
    assert settings["waveforms"]["sampling_rate"] == 0.5
    assert settings["correlations"]["main"]["step"] == "1D"


def test_nothing_is_written_for_an_archive_without_noise(tmp_path):
    (tmp_path / "empty").mkdir()
    record(tmp_path / "short", seconds=20)
    for name, message in ("empty", "no waveforms"), ("short", "too little"):
        with pytest.raises(InputError, match=message):
            init(tmp_path, name)
    assert sorted(os.listdir(tmp_path)) == ["empty", "short"]


def network(count, size):
    east, north = np.random.default_rng(count).uniform(0, size, (2, count))
    return Positions(tuple(map(str, range(count))), {"x": east, "y": north} if size else {})


def test_advice_is_valid_at_every_scale():
    cases = itertools.product(
        [1, 2, 12], [0, 5, 2e3, 3e4, 3e6], [0.1, 1, 6.25, 40, 2000], [60, 2000, 9e4, 1e8]
    )
    for count, size, rate, duration in cases:
        if rate * duration < 2000:
            continue
        advice = advise(network(count, size), "ZNE", rate, duration, duration)
        keys = CorrelationSettings.model_fields.keys() & vars(advice).keys()
        settings = CorrelationSettings.read({k: vars(advice)[k] for k in keys}, where=str(advice))
        settings.check_rate(Grid(advice.sampling_rate).rate)
        (low, high), (first, last) = advice.band, advice.lags
        assert high <= 0.4 * advice.sampling_rate * 1.001 <= 0.4 * rate * 1.001, advice
        assert first + 3 / np.sqrt(low * high) <= last <= advice.max_lag, advice
        assert 2 * advice.max_lag <= advice.window <= advice.step <= duration / 5, advice


def test_the_coda_follows_the_direct_wave_and_pairs_stay_few():
    for size, speed in (50, 200), (5e3, 1000), (3e5, 3000):
        positions = network(10, size)
        advice = advise(positions, "Z", 100, 1e7, 1e7)
        onset = np.hypot(*map(np.ptp, positions.horizontal())) / 1.5 / speed
        assert advice.velocity < speed if advice.velocity else advice.lags[0] > onset
        assert advice.max_lag > onset + np.ptp(advice.lags)
    positions = network(600, 1e4)
    limit = advise(positions, "Z", 100, 1e7, 1e7).max_distance
    kept = (positions.between(*np.triu_indices(600, 1))[0] <= limit).sum()
    assert kept == pytest.approx(MOST_PAIRS, rel=0.3)
