import email.utils
import logging
import os
import time

import numpy as np
import obspy
import pytest
import typer
from obspy import UTCDateTime
from obspy.clients.filesystem.sds import Client as SDS
from typer.testing import CliRunner

from noisecloud.cli.download import download as command
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.fdsn import client, settings
from noisecloud.fdsn.download import download
from tests.fdsn import centre as served
from tests.stations.stationxml import read_metadata

A, B = "XX.A..HHZ", "XX.B.00.BHZ"
DAY_FILE = "2019/XX/A/HHZ.D/XX.A..HHZ.D.2019.365"


@pytest.fixture(scope="module")
def held():
    return {code: served.records(code) for code in (A, "XX.A..HHN", "XX.A..BHZ", B)}


@pytest.fixture
def centre(held, monkeypatch):
    for name in (settings.USER, settings.PASSWORD, settings.TOKEN):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(client, "BACKOFF", 0.001)
    with served.Centre(dict(held)) as server:
        yield server
        server.shutdown()


@pytest.fixture
def fetch(centre, tmp_path):
    """Download one channel-day, unless told otherwise; return the rows of waveforms."""

    def run(**more):
        usual = {"centre": centre.url, "start": "2019-12-31", "end": "2019-12-31"}
        usual |= {"network": "XX", "channel": "HHZ", "request_rate": 1000}
        centre.log.clear()
        return download(tmp_path / "SDS", **usual | more).dropna(subset="day")

    return run


def assert_whole(root, seed_id=A, first=1, days=1):
    """ObsPy's SDS client finds every sample of these days, once."""
    start = served.FIRST + first * 86400
    stream = SDS(str(root / "SDS"), fileborder_seconds=20000).get_waveforms(
        *seed_id.split("."), start, start + days * 86400 - 10, merge=None
    )
    found = np.concatenate([trace.data for trace in stream.sort()])
    np.testing.assert_array_equal(found, served.samples(seed_id)[first * 8640 :][: days * 8640])


def stamps(root):
    return {path: path.stat().st_mtime_ns for path in root.rglob("*") if path.is_file()}


def test_fills_an_archive_with_each_stations_best_sensor(fetch, tmp_path):
    rows = fetch(channel=None, end="2020-01-01")
    assert set(rows.subject) == {A, "XX.A..HHN", B}
    assert list(rows.outcome) == ["fetched"] * 6
    for seed_id in set(rows.subject):
        assert_whole(tmp_path, seed_id, days=2)
    assert not list(tmp_path.rglob("*.364"))
    assert (
        obspy.read(tmp_path / "SDS/2020/XX/A/HHZ.D/XX.A..HHZ.D.2020.001")[0].stats.starttime.year
        == 2020
    )
    assert read_metadata(tmp_path / "SDS/stations").epochs(B)[0].sensitivity == 1000


def test_a_second_run_fetches_and_rewrites_nothing(fetch, centre, tmp_path):
    fetch(end="2020-01-01")
    before = stamps(tmp_path)
    assert set(fetch(end="2020-01-01").outcome) == {"present"}
    assert len(centre.log) == 1
    assert stamps(tmp_path) == before
    (tmp_path / "SDS/.download/ledger.jsonl").write_bytes(b'["XX.A..HHZ", 15\xff')
    assert set(fetch(end="2020-01-01").outcome) == {"present"}
    assert not centre.asked()


def test_asks_only_for_what_is_missing(fetch, centre, tmp_path):
    fetch(end="2019-12-31T12:00")
    fetch(end="2020-01-01")
    # The record that holds noon ends 130,000 s after the centre's first sample.
    assert [line[4][:19] for line in centre.asked()] == [
        "2019-12-31T12:06:40",
        "2020-01-01T00:00:00",
    ]
    assert_whole(tmp_path, days=2)


@pytest.mark.parametrize("keep", [0, 100, 3 * 4096 + 100])
def test_a_cut_file_is_completed(fetch, tmp_path, keep):
    fetch()
    os.truncate(tmp_path / "SDS" / DAY_FILE, keep)
    assert list(fetch().outcome) == ["fetched"]
    assert_whole(tmp_path)
    assert [p.stat().st_size for p in tmp_path.glob("SDS/.download/damaged/*")] == [keep] * (
        keep > 0
    )


def test_an_old_gap_is_stated_and_not_asked_for_again(fetch, centre):
    centre.held[A] = centre.held[A][:11] + centre.held[A][12:]
    assert list(fetch().reason) == ["the centre lacks 10000 s"]
    fetch()
    assert not centre.asked()


def test_a_recent_gap_is_asked_for_again(fetch, centre, held, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: UTCDateTime("2020-01-02").ns)
    centre.held[A] = held[A][:11] + held[A][12:]
    fetch()
    centre.held[A] = held[A]
    assert list(fetch().bytes) == [4096]
    assert_whole(tmp_path)


def test_no_data_allows_a_later_try(fetch, centre):
    centre.script["dataselect"] = [(204,)]
    assert list(fetch().outcome) == ["no data"]
    assert list(fetch(skip_empty=True).outcome) == ["no data"]
    assert not centre.asked()
    assert list(fetch().outcome) == ["fetched"]


def test_a_404_is_a_wrong_address(fetch, centre):
    with pytest.raises(InputError, match="no FDSN station service"):
        fetch(centre=f"{centre.url}/wrong")


def test_a_400_stops_with_the_servers_text(fetch, centre):
    centre.script["dataselect"] = [(400, b"Error 400: bad \x1b[31mtime")]
    with pytest.raises(InputError, match=r"bad \[31mtime"):
        fetch(end="2020-01-01")
    assert len(centre.asked()) == 1


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_is_recorded_and_not_retried(fetch, centre, status):
    centre.script["dataselect"] = [(status,)]
    assert list(fetch(end="2020-01-01").outcome) == ["restricted", "fetched"]
    assert len(centre.asked()) == 2


def test_a_413_halves_by_lines_and_then_by_time(fetch, centre, tmp_path):
    centre.too_large = lambda options, lines: (
        len(lines) > 1
        or (not options and UTCDateTime(lines[0][5]) - UTCDateTime(lines[0][4]) > 7 * 3600)
    )
    fetch(channel=["HHZ", "HHN"])
    assert [len(lines) for name, _, lines in centre.log if name == "station"] == [2, 1, 1] * 2
    assert len(centre.asked()) == 2 * 7
    assert_whole(tmp_path)
    assert (
        len(obspy.read_inventory(tmp_path / "SDS/stations/XX.A.xml").get_contents()["channels"])
        == 2
    )


def test_an_endless_413_ends(fetch, centre):
    centre.too_large = lambda options, lines: not options
    with pytest.raises(NoisecloudError, match="too large"):
        fetch()
    assert len(centre.asked()) < 15


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_centre_is_given_its_pause(fetch, centre, tmp_path, status):
    centre.script["dataselect"] = [(status, b"", {"Retry-After": "0.3"})]
    fetch()
    assert centre.times[-1] - centre.times[-2] >= 0.3
    assert_whole(tmp_path)


def test_a_centre_that_stays_busy_is_left_alone(fetch, centre):
    centre.script["dataselect"] = [(429,)] * 50
    with pytest.raises(NoisecloudError, match="resumes"):
        fetch(end="2020-01-02")
    assert len(centre.asked()) == 5
    tomorrow = email.utils.formatdate(time.time() + 86400, usegmt=True)
    centre.script["dataselect"] = [(503, b"", {"Retry-After": tomorrow})]
    with pytest.raises(NoisecloudError, match=r"pause of 86\d\d\d s"):
        fetch()


def test_connections_and_rate_stay_within_their_limits(fetch, centre):
    centre.delay = 0.05
    fetch(channel="?H?")
    assert max(centre.at_once) == 1
    fetch(channel="?H?", end="2020-01-01", connections=2)
    assert max(centre.at_once) == 2
    centre.at_once.clear()
    centre.script["station"] = [(429,)]
    fetch(channel="?H?", end="2020-01-02", connections=4)
    assert max(centre.at_once) == 1
    centre.delay, began = 0, time.monotonic()
    fetch(channel="?H?", start="2019-12-30", request_rate=10)
    assert time.monotonic() - began >= (len(centre.log) - 1) / 10 > 0.3


FAULTS = {
    "500": (500,),
    "502": (502,),
    "reset": lambda handler, body: None,
    "silence": lambda handler, body: time.sleep(1.5),
    "cut": lambda handler, body: handler.reply(200, body[:8192], {"Content-Length": len(body)}),
    "cut, no length": lambda handler, body: handler.reply(200, body[:5000], length=False),
    "a web page": (200, b"<html>" + b"maintenance " * 50),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_retried_and_never_become_no_data(fetch, centre, tmp_path, fault):
    centre.script["dataselect"] = [FAULTS[fault]] * 2
    assert list(fetch(retries=0, timeout=1).outcome) == ["failed"]
    assert not (tmp_path / "SDS" / DAY_FILE).exists()
    assert list(fetch(skip_empty=True, timeout=1).outcome) == ["fetched"]
    assert_whole(tmp_path)


def test_an_empty_200_is_no_data_but_without_a_length_not_for_good(fetch, centre):
    centre.script["dataselect"] = [lambda handler, body: handler.reply(200, length=False)]
    assert list(fetch().outcome) == ["no data"]
    assert list(fetch(skip_empty=True).outcome) == ["fetched"]


def test_a_cut_that_cannot_be_seen_is_mended_by_the_next_run(fetch, centre, tmp_path):
    centre.script["dataselect"] = [lambda h, body: h.reply(200, body[:8192], length=False)]
    fetch()
    fetch()
    assert_whole(tmp_path)


def test_a_dead_line_stops_the_run(fetch, centre):
    centre.script["dataselect"] = [FAULTS["reset"]] * 50
    with pytest.raises(NoisecloudError, match="does not serve"):
        fetch(channel="?H?", end="2020-01-02", retries=0)
    assert len(centre.asked()) == 3


def test_a_redirect_keeps_the_request(fetch, centre, tmp_path):
    centre.script["dataselect"] = [(302, b"", {"Location": "/fdsnws/new/dataselect/1/query"})]
    fetch()
    assert_whole(tmp_path)


@pytest.mark.parametrize(
    "login",
    [
        {settings.USER: served.USER, settings.PASSWORD: served.PASSWORD},
        {settings.TOKEN: served.TOKEN},
    ],
)
def test_restricted_data_needs_a_login_that_stays_secret(
    fetch, centre, tmp_path, monkeypatch, caplog, login
):
    caplog.set_level(logging.DEBUG)
    centre.closed = {A}
    assert list(fetch().outcome) == ["restricted"]
    assert not centre.asked()
    for name, value in login.items():
        monkeypatch.setenv(name, value)
    centre.script["dataselect"] = [(500, f"no disk for {served.PASSWORD}".encode())]
    assert list(fetch().outcome) == ["fetched"]
    assert "no disk for ***" in caplog.text
    written = caplog.text.encode() + b"".join(path.read_bytes() for path in stamps(tmp_path))
    assert b"s3cret" not in written
    assert b"t0ken" not in written
    centre.script["dataselect"] = [(204,)]
    assert list(fetch(end="2020-01-01").outcome) == ["present", "restricted"]


def test_a_wrong_login_stops_the_run(fetch, monkeypatch):
    monkeypatch.setenv(settings.USER, served.USER)
    monkeypatch.setenv(settings.PASSWORD, "wrong")
    with pytest.raises(InputError, match="refuses the login"):
        fetch()


def test_a_login_is_not_passed_to_another_server(fetch, centre, held, monkeypatch):
    monkeypatch.setenv(settings.USER, served.USER)
    monkeypatch.setenv(settings.PASSWORD, served.PASSWORD)
    with served.Centre(held) as other:
        elsewhere = {"Location": f"{other.url}/fdsnws/dataselect/1/queryauth"}
        centre.script["dataselect"] = [(307, b"", elsewhere)]
        with pytest.raises(InputError, match="not passed on"):
            fetch()
        other.shutdown()
    assert not other.log


def test_the_servers_codes_stay_inside_the_folder(fetch, centre, held, tmp_path):
    centre.channels.append("XX.../../../out..HHZ")
    centre.script["dataselect"] = [lambda h, body: h.reply(200, body + held[B][10][2])]
    fetch()
    assert {str(path.relative_to(tmp_path / "SDS")) for path in stamps(tmp_path)} == {
        DAY_FILE,
        "stations/XX.A.xml",
        ".download/ledger.jsonl",
    }
    assert {trace.id for trace in obspy.read(tmp_path / "SDS" / DAY_FILE)} == {A}


def test_metadata_grows_and_follows_corrections(fetch, centre, tmp_path):
    fetch()
    fetch(channel="HHN")
    centre.gain = 2000.0
    fetch()
    found = read_metadata(tmp_path / "SDS/stations")
    assert [found.epochs(code)[0].sensitivity for code in (A, "XX.A..HHN")] == [2000, 2000]


def test_a_full_disk_leaves_the_old_file(fetch, tmp_path, monkeypatch):
    fetch(end="2019-12-31T12:00")
    before = stamps(tmp_path)

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(NoisecloudError, match="No space left"):
            fetch()
    assert stamps(tmp_path) == before
    fetch()
    assert_whole(tmp_path)


@pytest.mark.parametrize(
    ("choice", "stations"),
    [
        ({"region": [20, 21, 30, 40]}, "B"),
        ({"region": [170, 25, 0, 30]}, "A"),
        ({"region": [-180, 180, -90, 90]}, "AB"),
        # A degree of longitude is 109.5 km at A, and B lies 3,336 km to the north.
        ({"around": [10, 21, 110e3]}, "A"),
        ({"around": [10, 20, 3340e3]}, "AB"),
        ({"around": [10, 21, 109e3]}, ""),
        ({"region": [170, -170, 0, 50]}, ""),
    ],
)
def test_a_region_holds_where_the_centre_ignores_it(fetch, centre, choice, stations):
    station = centre.station
    centre.station = lambda options, *rest: station({}, *rest)
    if stations:
        rows = fetch(channel="BHZ", dry_run=True, **choice)
        assert "".join(code[3] for code in rows.subject) == stations
    else:
        with pytest.raises(InputError, match="in that region"):
            fetch(channel="BHZ", dry_run=True, **choice)


def test_regions_and_dry_runs(fetch, centre, tmp_path):
    rows = fetch(network="*", channel="?HZ", region=[0, 30, 0, 30], dry_run=True)
    assert dict(zip(rows.subject, rows.outcome, strict=True)) == {
        A: "missing",
        "XX.A..BHZ": "missing",
    }
    assert centre.log[0][1] == {
        "level": "channel",
        "minlongitude": "0.0",
        "maxlongitude": "30.0",
        "minlatitude": "0.0",
        "maxlatitude": "30.0",
    }
    fetch(around=[10, 20, 55597.5], dry_run=True)
    assert centre.log[0][1]["maxradius"] == "0.5"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"network": "*"}, "choose the stations"),
        ({"network": "ZZ"}, "has no channel ZZ"),
        ({"station": "A\nXX"}, "letters and digits"),
        ({"end": "2019-12-01"}, "start must be before end"),
        ({"start": "2190-01-01", "end": "2190-01-02"}, "future"),
        ({"centre": "GEOFFON"}, "Did you mean 'GEOFON'"),
        ({"centre": "http://ada:s3cret@127.0.0.1"}, "^(?!.*s3cret).*environment"),
        ({"region": [0, 1, 5, 4]}, "south below north"),
        ({"connections": 6}, "connections"),
    ],
)
def test_wrong_settings_are_refused_before_any_file(fetch, tmp_path, wrong, message):
    with pytest.raises(InputError, match=message):
        fetch(**wrong)
    assert not list(tmp_path.iterdir())


def test_the_command_reports_failures_and_resumes(centre, tmp_path):
    app = typer.Typer()
    app.command()(command)
    words = f"--centre {centre.url} --station A,B --channel HHZ --start 2019-12-31 --end 2020-01-01"
    words = [str(tmp_path / "SDS"), *words.split(), "--retries=0", "--request-rate=1000"]
    words += ["--region", "-10", "30", "-10", "50"]
    centre.script["dataselect"] = [(500, b"[bold]oops")]
    first = CliRunner().invoke(app, words)
    assert isinstance(first.exception, NoisecloudError)
    assert "failed: XX.A..HHZ 2019-12-31: HTTP 500: [bold]oops" in first.output
    second = CliRunner().invoke(app, words)
    assert (second.exit_code, "1 fetched, 1 present" in second.output) == (0, True)
