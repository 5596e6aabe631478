"""Runs the containers of an admitted pod as local processes.

Commands, variables and files are the pod's own. Its mount paths become temporary folders, and it
listens on a loopback address of its own in place of all addresses.
"""

import contextlib
import itertools
import os
import random
import re
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from tests.deploy.chart import containers, expand

_NETWORK = f"127.{random.SystemRandom().randrange(1, 255)}.{os.getpid() % 256}"
_HOSTS = itertools.count(1)


def bare_environment(hosts):
    """What the image sets, and what keeps a process off the network. `hosts` is its DNS."""
    paths = [str(Path(__file__).with_name("cluster_dns")), os.environ.get("PYTHONPATH")]
    return {
        "PATH": str(Path(sys.executable).parent),
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "CLUSTER_HOSTS": str(hosts),
        "AWS_EC2_METADATA_DISABLED": "true",
    }


class Pod:
    """`volumes` has the folder of each volume, and `files` the ConfigMaps' entries by volume."""

    def __init__(self, resource, folder, environment, volumes, files):
        self.resource, self.folder, self.environment = resource, folder, environment
        self.volumes, self.files = volumes, files
        self.address = f"{_NETWORK}.{next(_HOSTS)}"
        self.waiting, self.process, self.ready = containers(resource), None, False
        self.log = folder / "log"
        folder.mkdir()
        self.log.touch()

    def advance(self):
        """Start the next container once the last has succeeded, and return the pod's phase."""
        if self.waiting and (self.process is None or self.process.poll() == 0):
            self.container = self.waiting.pop(0)
            self.process = self._start(self.container)
        if self.process.poll() is None:
            self.ready = self.ready or (not self.waiting and self._answers())
            return "Pending" if self.waiting else "Running"
        self.ready = False
        return "Failed" if self.process.returncode else "Succeeded"

    def _answers(self):
        probe = self.container.get("startupProbe") or self.container.get("readinessProbe")
        if not probe:
            return True
        port = self.port((probe.get("tcpSocket") or probe["httpGet"])["port"])
        with socket.socket() as link:
            return link.connect_ex((self.address, port)) == 0

    def port(self, name):
        ports = self.resource["spec"]["containers"][0]["ports"]
        return {one["name"]: one["containerPort"] for one in ports}[name]

    def _start(self, container):
        table = {"127.0.0.1:8787": f"{self.address}:8787"}
        for mount in container.get("volumeMounts", []):
            folder = self.volumes.get(mount["name"], self.folder / mount["name"])
            folder.mkdir(exist_ok=True)
            table[mount["mountPath"]] = str(folder)
        pattern = rf"(?<![\w.-])({'|'.join(map(re.escape, table))})(?![\w.-])"

        def mapped(text):
            return re.sub(pattern, lambda found: table[found[0]], text)

        for volume, entries in self.files.items():
            for name, text in entries.items():
                (self.folder / volume / name).write_bytes(mapped(text).encode())
        env = dict(self.environment)
        for one in container["env"]:
            if "value" in one:
                env[one["name"]] = mapped(expand(one["value"], env))
            else:
                assert one["valueFrom"]["fieldRef"]["fieldPath"] == "status.podIP"
                env[one["name"]] = self.address
        words = [*container["command"], *container.get("args", [])]
        command = [mapped(expand(word, env)) for word in words]
        if "dask.org/component" in self.resource["metadata"]["labels"]:
            # The operator's pods listen on all addresses. The last of two options counts.
            status = f"{self.address}:{self.port('http-dashboard')}"
            command += [f"--host={self.address}", f"--dashboard-address={status}"]
        folder = mapped(container["workingDir"]) if "workingDir" in container else self.folder
        with self.log.open("a") as log:
            return subprocess.Popen(command, env=env, cwd=folder, stdout=log, stderr=log)

    def processes(self):
        if self.process and self.process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                first = psutil.Process(self.process.pid)
                return [first, *first.children(recursive=True)]
        return []

    def kill(self):
        for one in self.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
        if self.process:
            self.process.wait()
