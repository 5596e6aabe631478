"""On PYTHONPATH, this stands in for a cluster's DNS, and keeps a process on loopback.

The folder CLUSTER_HOSTS has a file for each Service's name, which holds its address.
"""

import errno
import os
import socket
from pathlib import Path

_getaddrinfo, _connect, _listen = socket.getaddrinfo, socket.socket.connect, socket.socket.listen


def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
    name = host.decode() if isinstance(host, bytes) else host
    known = Path(os.environ["CLUSTER_HOSTS"], name or "")
    if name == "localhost":
        host = "127.0.0.1"
    elif known.is_file():
        host = known.read_text()
    return _getaddrinfo(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)


def connect(self, address):
    """Given a name, the original would ask the machine's own DNS."""
    if self.family != socket.AF_UNIX:
        address = _on_loopback(getaddrinfo(*address[:2], self.family)[0][-1])
    return _connect(self, address)


def listen(self, *backlog):
    if self.family != socket.AF_UNIX:
        _on_loopback(self.getsockname())
    return _listen(self, *backlog)


def _on_loopback(address):
    if not address[0].startswith("127."):
        raise OSError(errno.ENETUNREACH, f"{address[0]} is not on loopback")
    return address


socket.getaddrinfo, socket.socket.connect, socket.socket.listen = getaddrinfo, connect, listen
