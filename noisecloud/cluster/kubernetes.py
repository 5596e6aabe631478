"""Workers as pods, through the Dask operator."""

import contextlib
import logging
import threading
import time
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from noisecloud.cluster import daskcluster
from noisecloud.cluster.managed import Managed
from noisecloud.cluster.runner import Runner
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.errors import InputError, NoisecloudError, suggest

log = logging.getLogger(__name__)

_MODES = ("CREATE_OR_CONNECT", "CREATE_ONLY", "CONNECT_ONLY")
#: The keys that say how to reach the scheduler.
_REACHING = ("port_forward_cluster_ip", "scheduler_forward_port", "resource_timeout")
_POLICY = "pod-security.kubernetes.io/enforce"
_RIGHTS = "docs/clusters.md lists the rights that a run needs."
#: Seconds between reminders that there is no scheduler.
_REMIND = 30.0


def runner_for(settings: ClusterSettings, folder: Path) -> Runner:
    """Each pod is one worker with one thread."""
    memory = daskcluster.worker_memory(settings)
    return Runner(settings.workers or 1, memory, remote=_Pods(settings, folder))


class _Pods(Managed):
    """Creates and deletes the DaskCluster itself, and has KubeCluster only connect to it.

    KubeCluster would also delete a cluster that it has found, or has refused to use.
    """

    def prepare(self, runner: Runner) -> None:
        import dask.config

        daskcluster.operator()
        self._wanted = daskcluster.describe(self.settings, self.folder)
        options, metadata = self.settings.options, self._wanted["metadata"]
        self._name = metadata["name"]
        self._namespace = (
            options.get("namespace")
            or metadata.get("namespace")
            or dask.config.get("kubernetes.namespace", None)
        )
        self._mode = str(options.get("create_mode", _MODES[0])).upper()
        if self._mode not in _MODES:
            raise InputError(f"[cluster] create_mode is unknown. {suggest(self._mode, _MODES)}")
        if self._mode == "CONNECT_ONLY" and not options.keys() & {"name", "custom_cluster_spec"}:
            raise InputError('[cluster] create_mode = "CONNECT_ONLY" needs the cluster\'s `name`.')
        if not isinstance(options.get("shutdown_on_close", True), bool):
            raise InputError("[cluster] shutdown_on_close must be true or false.")

    def connect(self) -> Any:
        from distributed import Client

        try:
            self._find_or_create()
        except NoisecloudError:
            raise
        except Exception as error:
            raise NoisecloudError(
                f"Kubernetes gave no DaskCluster {self._name} ({_words(error)}). Check that the "
                f"Dask operator is installed, and that `kubectl get daskclusters` works. {_RIGHTS}"
            ) from None
        cluster = self._reach_scheduler()
        self.at_end(cluster.close)
        return Client(cluster, set_as_default=False)

    def _find_or_create(self) -> None:
        import kr8s

        self._namespace = self._namespace or kr8s.api().namespace
        kind = kr8s.objects.new_class("DaskCluster", "kubernetes.dask.org/v1")
        self._resource = kind(self._name, namespace=self._namespace)
        which = f"the DaskCluster {self._name} in the namespace {self._namespace}"
        try:
            self._resource.refresh()
        except kr8s.NotFoundError:
            if self._mode == "CONNECT_ONLY":
                raise InputError(
                    f'{which} does not exist, and [cluster] has create_mode = "CONNECT_ONLY". '
                    "Create it, or remove that key."
                ) from None
            if "custom_cluster_spec" not in self.settings.options and self._restricted():
                daskcluster.confine(self._wanted)
            kind(self._wanted, namespace=self._namespace).create()
            ours, news = True, f"created {which}"
        else:
            if self._mode == "CREATE_ONLY":
                raise InputError(
                    f'{which} exists, and [cluster] has create_mode = "CREATE_ONLY". Delete it, '
                    "or choose another `name`."
                )
            if "args" not in self._resource.spec.scheduler.spec.containers[0]:
                raise InputError(
                    f"Dask cannot connect to {which}, since its scheduler's container has no "
                    "`args`. Give it `args: []`, or delete the cluster."
                )
            left = daskcluster.OURS.items() <= self._resource.labels.items()
            ours = left and self._mode != "CONNECT_ONLY"
            news = f"{which} exists, and is used with the image and the pods that it has"
        if self.settings.options.get("shutdown_on_close", ours):
            self.at_end(self._resource.delete)
        log.info("%s", news)

    def _restricted(self) -> bool:
        """Elsewhere the pods are left as they are, since an image may need its own user."""
        import kr8s

        namespace = kr8s.objects.Namespace(self._namespace)
        with contextlib.suppress(kr8s.NotFoundError, kr8s.ServerError):
            namespace.refresh()
        return bool(namespace.labels.get(_POLICY) == "restricted")

    def _reach_scheduler(self) -> Any:
        from dask_kubernetes.operator.kubecluster.kubecluster import CreateMode, KubeCluster

        given = {key: value for key, value in self.settings.options.items() if key in _REACHING}
        arguments = {"resource_timeout": self.wait, **given}
        arguments |= dict(create_mode=CreateMode.CONNECT_ONLY, shutdown_on_close=False, quiet=True)
        reached: Future[Any] = Future()

        def reach() -> None:
            try:
                reached.set_result(
                    KubeCluster(name=self._name, namespace=self._namespace, **arguments)
                )
            except Exception as error:
                reached.set_exception(error)

        # KubeCluster waits for ever for some things.
        threading.Thread(target=reach, daemon=True).start()
        deadline = time.monotonic() + self.wait
        while deadline - time.monotonic() > _REMIND and not wait([reached], _REMIND).done:
            log.warning("no scheduler yet; waiting up to %g s. %s", self.wait, self.why_none())
        try:
            return reached.result(deadline - time.monotonic())
        except Exception as error:
            cause = _words(error) if reached.done() else "out of time"
            raise NoisecloudError(
                f"the Dask operator gave no scheduler ({cause}). {self.why_none()} To wait "
                "longer, raise `wait` in [cluster]."
            ) from None

    def why_none(self) -> str:
        try:
            return self._obstacle()
        except Exception as error:
            return f"Kubernetes does not say why ({_words(error)})."

    def _obstacle(self) -> str:
        """Return what Kubernetes reports of the first pod that is not ready."""
        from kr8s.objects import Deployment, Pod

        self._resource.refresh()
        if "status" not in self._resource.raw:
            return "The operator has not taken up the DaskCluster. Check that it is running."
        label = f"dask.org/cluster-name={self._name}"
        for kind in (Deployment, Pod):
            for one in kind.list(namespace=self._namespace, label_selector=label):
                if isinstance(one, kind) and (reason := _reason(one.raw.get("status", {}))):
                    return f"Kubernetes says of {one.name}: {reason.rstrip('.')}."
        return (
            f"`kubectl -n {self._namespace} describe pods -l {label}` shows the pods. If they are "
            f"ready, the scheduler is out of reach: {_RIGHTS}"
        )


def _reason(status: dict[str, Any]) -> str:
    """Say why a Deployment gets no pod, or why a pod does not run."""
    for condition in status.get("conditions", []):
        state = condition["type"], condition["status"]
        if state in (("ReplicaFailure", "True"), ("PodScheduled", "False")):
            return str(condition.get("message", ""))
    for container in status.get("containerStatuses", []):
        if waiting := container.get("state", {}).get("waiting"):
            return ": ".join(waiting[key] for key in ("reason", "message") if key in waiting)
    return ""


def _words(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
