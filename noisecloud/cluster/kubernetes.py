"""Workers as pods, through the Dask operator."""

import logging
import threading
import uuid
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from noisecloud.cluster.managed import CORE_MEMORY, Managed
from noisecloud.cluster.remote import ONE_THREAD
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.settings import ClusterSettings, to_bytes
from noisecloud.core.errors import InputError, NoisecloudError, require

log = logging.getLogger(__name__)

#: Seconds after which the operator deletes a cluster whose run was killed.
_IDLE = 3600
_SHAPING = ("image", "resources", "env", "worker_command", "idle_timeout", "jupyter")


def runner_for(settings: ClusterSettings, folder: Path) -> Runner:
    """Each pod is one worker with one thread."""
    return Runner(settings.workers or 1, _memory(settings), remote=_Pods(settings, folder))


def _memory(settings: ClusterSettings) -> int:
    try:
        limit = settings.options.get("resources", {}).get("limits", {}).get("memory")
        return settings.memory or (to_bytes(limit) if limit else CORE_MEMORY)
    except (AttributeError, ValueError):
        raise InputError(
            '[cluster] resources must be a table such as {limits = {memory = "4Gi"}}.'
        ) from None


def _operator() -> Any:
    return require("dask_kubernetes.operator", extra="kubernetes", purpose='kind = "kubernetes"')


def arguments(settings: ClusterSettings, folder: Path) -> dict[str, Any]:
    """Return the arguments of KubeCluster, with the DaskCluster resource that it is to create."""
    options = {"quiet": True, **settings.options}
    if isinstance(spec := options.get("custom_cluster_spec"), str):
        return options | {"custom_cluster_spec": str(folder / spec)}
    if spec:
        return options
    memory = _memory(settings)
    shape: dict[str, Any] = {
        "idle_timeout": _IDLE,
        "resources": {"requests": {"cpu": "1", "memory": memory}, "limits": {"memory": memory}},
        "worker_command": f"dask worker --nthreads 1 --memory-limit {memory}",
    } | {key: options.pop(key) for key in (*_SHAPING, "scheduler_service_type") if key in options}
    # The operator's schema takes quantities and variables as text only.
    shape["resources"] = {
        kind: {name: str(amount) for name, amount in amounts.items()}
        for kind, amounts in shape["resources"].items()
    }
    env = shape.get("env", [])
    if isinstance(env, dict):
        env = [{"name": name, "value": str(value)} for name, value in env.items()]
    shape["env"] = [*({"name": name, "value": one} for name, one in ONE_THREAD.items()), *env]
    name = options.pop("name", f"noisecloud-{uuid.uuid4().hex[:8]}")
    spec = _operator().make_cluster_spec(name, n_workers=settings.workers or 1, **shape)
    for role in ("scheduler", "worker"):
        container = spec["spec"][role]["spec"]["containers"][0]
        # Dask no longer has the program dask-scheduler, and an image's entry point may be another.
        first, *rest = container.pop("args")
        container["command"] = [
            *(first.split("-") if first == "dask-scheduler" else [first]),
            *rest,
        ]
    return options | {"custom_cluster_spec": spec}


class _Pods(Managed):
    def prepare(self, runner: Runner) -> None:
        self._arguments = {"resource_timeout": self.wait, **arguments(self.settings, self.folder)}

    def connect(self) -> Any:
        from distributed import Client

        made: Future[Any] = Future()

        def create() -> None:
            try:
                made.set_result(_operator().KubeCluster(**self._arguments))
            except Exception as error:
                made.set_exception(error)

        # KubeCluster waits for ever for some things. One left half made is deleted at exit.
        threading.Thread(target=create, daemon=True).start()
        try:
            cluster = made.result(self.wait)
        except Exception as error:
            raise NoisecloudError(
                f"the Dask operator gave no cluster ({str(error) or 'out of time'}). Check that "
                "`kubectl get daskclusters` works, and `image` and `wait` in [cluster]."
            ) from None
        self.at_end(cluster.close)
        log.info("started the DaskCluster %s", cluster.name)
        return Client(cluster, set_as_default=False)

    def why_none(self) -> str:
        return "`kubectl describe pods -l dask.org/component=worker` says what holds them up."
