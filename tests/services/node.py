"""Stands in for the one part of Kubernetes that the tests lack: a node with its kubelet.

It takes the pods that the control plane has admitted, runs them (pods.py), reports their state,
ends those that are deleted, and serves the API server's port forwarding.
"""

import asyncio
import contextlib
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiohttp import web

from tests.services.control_plane import until
from tests.services.pods import Pod, bare_environment


class Node(contextlib.ExitStack):
    """Runs the pods of one namespace. `claims` maps a claim's name to its folder."""

    def __init__(self, plane, namespace, folder, claims=None):
        super().__init__()
        self.plane, self.namespace, self.folder, self.claims = plane, namespace, folder, claims
        self.hosts = folder / "hosts"
        self.hosts.mkdir(parents=True)
        #: Every pod that has been started, by name.
        self.pods = {}
        #: A pod with one of these words in its name is not started yet.
        self.held = ()
        self._reported, self._ending, self._closing = {}, set(), threading.Event()
        self._loop = self.enter_context(ThreadPoolExecutor(1)).submit(asyncio.run, self._serve())
        self.callback(self._closing.set)

    def until(self, condition):
        """Wait for `condition`, and fail at once if a pod fails."""

        def checked():
            assert not self._loop.done(), self._loop.result()
            for name, (phase, _) in list(self._reported.items()):
                assert phase != "Failed", self.pods[name].log.read_text()
            return condition()

        return until(checked)

    def find(self, word):
        return [pod for name, pod in list(self.pods.items()) if word in name]

    def _ask(self, method, path, body=None):
        return self.plane.request(method, self.namespace, path, body)

    async def _serve(self):
        certificate = Path(self.plane.config["clusters"][0]["cluster"]["certificate-authority"])
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate, certificate.with_suffix(".key"))
        application = web.Application()
        application.router.add_get("/portForward/{namespace}/{pod}", self._forward)
        server = web.AppRunner(application, shutdown_timeout=0.1)
        await server.setup()
        try:
            await web.TCPSite(server, "127.0.0.1", 0, ssl_context=tls).start()
            status = {
                "addresses": [{"type": "InternalIP", "address": "127.0.0.1"}],
                "daemonEndpoints": {"kubeletEndpoint": {"Port": server.addresses[0][1]}},
            }
            node = {"metadata": {"name": self.namespace}, "status": status}
            self.plane.request("POST", None, "nodes", node)
            while not self._closing.is_set():
                await asyncio.to_thread(self._tend)
                await asyncio.sleep(0.25)
        finally:
            for pod in self.pods.values():
                pod.kill()
            await server.cleanup()

    def _tend(self):
        for resource in self.plane.list(self.namespace, "pods"):
            name = resource["metadata"]["name"]
            pod = self.pods.get(name)
            if "deletionTimestamp" in resource["metadata"]:
                if pod:
                    self._end(name, pod)
            elif pod:
                self._report(name, pod.advance(), pod)
            elif not any(word in name for word in self.held):
                self._take(name, resource)

    def _take(self, name, resource):
        binding = {"metadata": {"name": name}, "target": {"name": self.namespace}}
        self._ask("POST", f"pods/{name}/binding", binding)
        volumes, files = {}, {}
        for volume in resource["spec"].get("volumes", []):
            if claim := volume.get("persistentVolumeClaim"):
                assert self._ask("GET", f"persistentvolumeclaims/{claim['claimName']}")
                volumes[volume["name"]] = self.claims[claim["claimName"]]
            elif source := volume.get("configMap"):
                files[volume["name"]] = self._ask("GET", f"configmaps/{source['name']}")["data"]
        environment = bare_environment(self.hosts)
        self.pods[name] = Pod(resource, self.folder / name, environment, volumes, files)

    def _report(self, name, phase, pod):
        if self._reported.get(name) == (phase, pod.ready):
            return
        self._publish(pod)
        conditions = [
            {"type": one, "status": str(pod.ready)} for one in ("Ready", "ContainersReady")
        ]
        status = {"phase": phase, "conditions": conditions}
        self._ask("PATCH", f"pods/{name}/status", {"status": status})
        self._reported[name] = phase, pod.ready

    def _publish(self, pod):
        """Let the name of each Service that selects the pod lead to it."""
        for service in self.plane.list(self.namespace, "services"):
            if service["spec"]["selector"].items() <= pod.resource["metadata"]["labels"].items():
                for port in service["spec"]["ports"]:
                    assert pod.port(port["targetPort"]) == port["port"]
                for suffix in ("", f".{self.namespace}", f".{self.namespace}.svc.cluster.local"):
                    (self.hosts / (service["metadata"]["name"] + suffix)).write_text(pod.address)

    def _end(self, name, pod):
        if not pod.processes():
            self._ask("DELETE", f"pods/{name}", {"gracePeriodSeconds": 0})
        elif name not in self._ending:
            self._ending.add(name)
            pod.process.terminate()

    async def _forward(self, request):
        """A frame starts with its channel, 0 for data and 1 for errors. Both open with the port."""
        pod, port = self.pods[request.match_info["pod"]], int(request.query["port"])
        link = web.WebSocketResponse(max_msg_size=0)
        await link.prepare(request)
        reader, writer = await asyncio.open_connection(pod.address, port)

        async def answer():
            with contextlib.suppress(ConnectionError):
                for channel in (b"\0", b"\1"):
                    await link.send_bytes(channel + port.to_bytes(2, "little"))
                while data := await reader.read(1 << 15):
                    await link.send_bytes(b"\0" + data)
            await link.close()

        answering = asyncio.create_task(answer())
        with contextlib.closing(writer):
            async for frame in link:
                writer.write(frame.data[1:])
        answering.cancel()
        return link
