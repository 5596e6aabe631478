"""Real services on loopback, started by the scripts beside this file."""

import contextlib
import http.client
import itertools
import json
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

_HOLD = "import json, os, sys; print(json.dumps(dict(os.environ)), flush=True); sys.stdin.read()"


@contextlib.contextmanager
def service(script):
    """Give the environment in which the script's service is used."""
    if script == "with-slurm":
        with open("/etc/hosts") as file:
            loopback = [line.split() for line in file if line.startswith("127.0.0.1")]
        if os.geteuid() or not any(socket.gethostname() in names for names in loopback):
            pytest.skip("with-slurm needs root, and a host name that is 127.0.0.1 in /etc/hosts")
    command = [Path(__file__).with_name(script), sys.executable, "-c", _HOLD]
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process:
        line = process.stdout.readline()
        assert line, f"{script} did not start"
        yield json.loads(line)


@contextlib.contextmanager
def unreliable(endpoint, every):
    """Give a proxy of an S3 server that answers 503 to one request in `every`."""
    count = itertools.count(1)

    class Proxy(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if next(count) % every == 0:
                server.refused.append(self.command)
                code = ("SlowDown", "ServiceUnavailable")[len(server.refused) % 2]
                status, content = 503, f"<Error><Code>{code}</Code></Error>".encode()
                headers = {}
            else:
                with contextlib.closing(http.client.HTTPConnection(endpoint[7:])) as link:
                    sent = {key: value for key, value in self.headers.items() if key != "Expect"}
                    link.request(self.command, self.path, body, sent)
                    answer = link.getresponse()
                    status, headers, content = answer.status, dict(answer.headers), answer.read()
            headers.pop("Transfer-Encoding", None)
            self.send_response_only(status)
            for key, value in ({"Content-Length": len(content)} | headers).items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

        do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        server.refused, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None  # a cancelled job hangs up
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
