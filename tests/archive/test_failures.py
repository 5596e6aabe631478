"""The real clients of S3 and HTTP against a server on loopback that fails as it is told."""

import gzip
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest

from noisecloud.archive import failures
from noisecloud.archive.scan import Unseen, scan_files
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.stations.files import read_files
from noisecloud.store.location import Store
from tests.waveforms.synthetic import encode, planned, trace

FILES = {f"data/{code}/day": encode(trace(code=f"XX.{code}..HHZ", end=20)) for code in "ABC"} | {
    f"meta/{code}.csv": f"network,station,x,y\nXX,{code},1,2\n".encode() for code in "AB"
}


class Handler(BaseHTTPRequestHandler):
    """Serves `FILES` as the bucket `test`. `server.fault(key)` may give a status and a code."""

    def log_message(self, *_):
        pass

    def reply(self, status, body, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "ETag": "1", **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def do_GET(self):
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        key = query.get("prefix") or unquote(url.path).removeprefix("/test").lstrip("/")
        below = [name.removeprefix(key) for name in FILES if name.startswith(key)]
        names = sorted({re.sub("/.*", "/", rest) for rest in below})
        if fault := self.server.fault(key):
            if fault[0]:  # or else the line is cut
                self.reply(fault[0], f"<Error><Code>{fault[1]}</Code></Error>".encode())
        elif "list-type" in query:
            listed = "".join(
                f"<CommonPrefixes><Prefix>{key}{name}</Prefix></CommonPrefixes>"
                if name.endswith("/")
                else f"<Contents><Key>{key}{name}</Key><Size>{len(FILES[key + name])}</Size>"
                "</Contents>"
                for name in names
            )
            count = f"<KeyCount>{len(names)}</KeyCount>"
            self.reply(200, f"<ListBucketResult>{count}{listed}</ListBucketResult>".encode())
        elif key.endswith("/"):
            page = "".join(f'<a href="{name}">x</a>' for name in [*names, *self.server.dead_links])
            self.reply(200, page.encode(), **{"Content-Type": "text/html"})
        elif key not in FILES:
            self.reply(404, b"<Error><Code>NoSuchKey</Code></Error>")
        elif self.server.compresses:
            self.reply(200, gzip.compress(FILES[key]), **{"Content-Encoding": "gzip"})
        else:
            self.reply(200, FILES[key])

    def do_HEAD(self):
        self.do_GET()


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(failures, "BACK_OFF", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault, server.dead_links, server.compresses = lambda key: None, [], False
        server.url = f"http://127.0.0.1:{server.server_port}"
        once = {"retries": {"total_max_attempts": 1}}
        server.s3 = dict(key="id", secret="hunter22", endpoint_url=server.url, config_kwargs=once)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def plan_of(server, protocol):
    if protocol == "s3":
        return planned("s3://test/data/", storage_options=server.s3)[0]
    return planned(f"{server.url}/test/data/")[0]


@pytest.mark.parametrize("where", ["data/B/", "data/B/day"])
@pytest.mark.parametrize(
    ("protocol", "status", "code", "message"),
    [
        ("s3", 400, "ExpiredToken", "ExpiredToken.*Renew"),
        ("s3", 403, "InvalidAccessKeyId", "Renew"),
        ("s3", 403, "RequestTimeTooSkewed", "Skewed"),
        ("s3", 404, "NoSuchBucket", "bucket does not exist"),
        ("s3", 503, "ServiceUnavailable", "after 3 attempts"),
        ("http", 401, "", "401.*Renew"),
        ("http", 429, "", "after 3 attempts"),
        ("http", 503, "", "after 3 attempts.*503"),
        ("http", 0, "", "after 3 attempts"),
    ],
)
def test_a_failing_service_stops_the_run(server, protocol, status, code, message, where):
    server.fault = lambda key: key == where and (status, code)
    with pytest.raises(NoisecloudError, match=message):
        plan_of(server, protocol)


@pytest.mark.parametrize("protocol", ["s3", "http"])
@pytest.mark.parametrize("status", [200, 503])
def test_a_passing_failure_or_an_error_page_costs_nothing(server, protocol, status):
    # Over HTTP the first request is for the size.
    faults = [(status, "Busy")] * 2 + [None] * (protocol == "http")
    server.fault = lambda key: key == "data/B/day" and faults and faults.pop()
    plan = plan_of(server, protocol)
    assert (plan.positions.labels, faults) == (("XX.A", "XX.B", "XX.C"), [])


@pytest.mark.parametrize(
    ("protocol", "status", "code", "reason"),
    [
        ("s3", 403, "AccessDenied", "permission denied"),
        ("s3", 403, "InvalidObjectState", "cold storage"),
        ("s3", 404, "NoSuchKey", "missing"),
        ("http", 403, "", "permission denied"),
        ("http", 404, "", "missing"),
    ],
)
def test_one_file_that_is_withheld_is_named_and_skipped(server, protocol, status, code, reason):
    server.fault = lambda key: key == "data/B/day" and (status, code)
    plan = plan_of(server, protocol)
    assert plan.positions.labels == ("XX.A", "XX.C")
    assert [one.subject for one in plan.omissions if reason in one.reason] == ["B/day"]


@pytest.mark.parametrize("protocol", ["s3", "http"])
@pytest.mark.parametrize("first", ["data/B/", "data/B/day"])
def test_rights_that_are_revoked_midway_stop_the_run(server, protocol, first):
    asked = []
    server.fault = lambda key: asked.append(key) or (first in asked and (403, "AccessDenied"))
    with pytest.raises(NoisecloudError, match="no longer can"):
        plan_of(server, protocol)


def test_a_disk_that_is_unmounted_midway_stops_the_run(tmp_path):
    with pytest.raises(NoisecloudError, match="no longer can"):
        scan_files(ArchiveFiles(str(tmp_path)), [Unseen("A/day", 512, 1, None)])


def test_dead_links_and_unknown_sizes_cost_no_other_file(server):
    server.dead_links, server.compresses = ["gone.mseed"], True
    assert plan_of(server, "http").positions.labels == ("XX.A", "XX.B", "XX.C")


@pytest.mark.parametrize("fault", [(400, "ExpiredToken"), (503, "ServiceUnavailable")])
def test_a_failing_service_drops_no_station_file(server, fault):
    assert len(read_files("s3://test/meta/*.csv", server.s3).sites) == 2
    server.fault = lambda key: key == "meta/B.csv" and fault
    with pytest.raises(NoisecloudError, match=r"cannot read test/meta/B\.csv"):
        read_files("s3://test/meta/*.csv", server.s3)


@pytest.mark.parametrize("code", ["ExpiredToken", "InvalidToken", "TokenRefreshRequired"])
def test_a_store_sorts_its_errors_the_same_way(server, code):
    store = Store("s3://test/store", server.s3)
    assert store.read("zarr.json") is None
    server.fault = lambda key: (400, code)
    with pytest.raises(InputError, match="credentials"):
        store.read("zarr.json")
