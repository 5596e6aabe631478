"""An FDSN centre on loopback, which can be told how to misbehave."""

import fnmatch
import hashlib
import io
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import parse_http_list, parse_keqv_list

import numpy as np
import obspy
from obspy import UTCDateTime

from tests.stations import stationxml

FIRST = UTCDateTime("2019-12-30")
RATE = 0.1
USER, PASSWORD, TOKEN = "ada", "s3cret-word", "-----BEGIN PGP MESSAGE----- t0ken-text"


def samples(seed_id):
    """Four days across new year, different for each channel."""
    return np.random.default_rng(list(seed_id.encode())).integers(-999, 999, 34560, np.int32)


def records(seed_id):
    """Return (first sample's time, last sample's time, bytes) of each record."""
    header = dict(
        zip(["network", "station", "location", "channel"], seed_id.split("."), strict=True)
    )
    found = []
    for at in range(0, 34560, 1000):
        start = FIRST + at / RATE
        part = samples(seed_id)[at : at + 1000]
        trace = obspy.Trace(part, header | {"starttime": start, "sampling_rate": RATE})
        trace.write(buffer := io.BytesIO(), "MSEED", reclen=4096, encoding="INT32")
        found.append((start, trace.stats.endtime, buffer.getvalue()))
    return found


class Centre(ThreadingHTTPServer):
    """`script[service]` lists what to do with the next requests, before serving as usual."""

    def __init__(self, held):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.held = held
        self.channels = list(held)
        self.script = {"station": [], "dataselect": []}
        self.log, self.times, self.running, self.at_once = [], [], [], []
        self.closed, self.gain, self.delay = set(), 1000.0, 0
        self.too_large = lambda options, lines: False
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def asked(self, service="dataselect"):
        return [line for name, _, lines in self.log if name == service for line in lines]

    def matching(self, codes):
        pattern = ".".join("" if code == "--" else code for code in codes)
        return [seed_id for seed_id in self.channels if fnmatch.fnmatchcase(seed_id, pattern)]

    def station(self, options, lines, _):
        parts = []
        for seed_id in dict.fromkeys(s for line in lines for s in self.matching(line[:4])):
            network, code, location, channel = seed_id.rsplit(".", 3)
            at = (10 if code == "A" else 40, 20)
            if at[0] > float(options.get("maxlatitude", 90)):
                continue
            node = stationxml.channel(
                channel,
                location,
                start="2019-01-01",
                at=at,
                body=stationxml.response(self.gain),
                more='restrictedStatus="closed"' * (seed_id in self.closed),
            )
            parts.append(stationxml.station(code, node, network=network, at=at))
        return stationxml.document(*parts).encode() if parts else b""

    def dataselect(self, _, lines, known):
        return b"".join(
            content
            for *codes, start, end in lines
            for seed_id in self.matching(codes)
            if known or seed_id not in self.closed
            for first, last, content in self.held.get(seed_id, [])
            if first <= UTCDateTime(end) and last >= UTCDateTime(start)
        )


def md5(*parts):
    return hashlib.md5(":".join(parts).encode()).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=(), length=True):
        self.send_response(status)
        for name, value in (
            ({"Content-Length": len(body)} if length else {}) | dict(headers)
        ).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def logged_in(self):
        given = parse_keqv_list(parse_http_list(self.headers.get("Authorization", "")[7:]))
        middle = [given.get(key, "") for key in ("nonce", "nc", "cnonce", "qop")]
        proof = md5(md5(USER, "FDSN", PASSWORD), *middle, md5("POST", self.path))
        return given.get("response") == proof

    def do_POST(self):
        centre = self.server
        text = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if not self.path.startswith("/fdsnws/"):
            return self.reply(404)
        *_, service, _, method = self.path.split("/")
        if method == "auth":
            return (
                self.reply(200, f"{USER}:{PASSWORD}".encode()) if text == TOKEN else self.reply(403)
            )
        if method == "queryauth" and not self.logged_in():
            return self.reply(
                401, headers={"WWW-Authenticate": 'Digest realm="FDSN", nonce="n", qop="auth"'}
            )
        options = dict(line.split("=") for line in text.splitlines() if "=" in line)
        lines = [line.split() for line in text.splitlines() if "=" not in line]
        centre.log.append((service, options, lines))
        centre.times.append(time.monotonic())
        centre.running.append(self)
        centre.at_once.append(len(centre.running))
        time.sleep(centre.delay)
        centre.running.remove(self)
        body = getattr(centre, service)(options, lines, method == "queryauth")
        action = centre.script[service].pop(0) if centre.script[service] else None
        if callable(action):
            return action(self, body)
        if action or centre.too_large(options, lines):
            return self.reply(*(action or (413,)))
        return self.reply(200 if body else 204, body)
