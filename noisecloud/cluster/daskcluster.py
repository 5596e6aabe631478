"""The DaskCluster resource that `[cluster]` describes."""

import copy
import uuid
from pathlib import Path
from typing import Any

import yaml

from noisecloud.cluster.managed import CORE_MEMORY
from noisecloud.cluster.remote import ONE_THREAD
from noisecloud.cluster.settings import ClusterSettings, to_bytes
from noisecloud.core.errors import InputError, require

#: The label by which a run knows a cluster that an earlier run has left.
OURS = {"app.kubernetes.io/managed-by": "noisecloud"}
#: Seconds after which the operator deletes a cluster whose run was killed.
_IDLE = 3600
_SHAPING = (
    *("image", "resources", "env", "worker_command", "idle_timeout", "jupyter"),
    "scheduler_service_type",
)
_ROLES = ("scheduler", "worker")
#: The user of deploy/Dockerfile.
_USER = 1000


def operator() -> Any:
    """Import Dask's client of the operator."""
    return require("dask_kubernetes.operator", extra="kubernetes", purpose='kind = "kubernetes"')


def worker_memory(settings: ClusterSettings) -> int:
    """Return the bytes that each pod may use."""
    try:
        limit = settings.options.get("resources", {}).get("limits", {}).get("memory")
        return settings.memory or (to_bytes(limit) if limit else CORE_MEMORY)
    except (AttributeError, ValueError):
        raise InputError(
            '[cluster] resources must be a table such as {limits = {memory = "4Gi"}}.'
        ) from None


def describe(settings: ClusterSettings, folder: Path) -> dict[str, Any]:
    """Return the resource: `custom_cluster_spec`, or else one made from the other keys."""
    custom = settings.options.get("custom_cluster_spec")
    resource = _read(custom, folder) if custom else _make(settings)
    try:
        metadata = resource["metadata"]
        metadata["name"] = str(metadata["name"])
        metadata["labels"] = OURS | (metadata.get("labels") or {})
        # KubeCluster cannot connect to a scheduler that has no `args`.
        resource["spec"]["scheduler"]["spec"]["containers"][0].setdefault("args", [])
    except (AttributeError, LookupError, TypeError):
        raise InputError(
            "[cluster] custom_cluster_spec must be a whole DaskCluster, with metadata.name and "
            "spec.scheduler.spec.containers."
        ) from None
    return resource


def confine(resource: dict[str, Any]) -> None:
    """Add what the Pod Security Standard "restricted" asks of the pods."""
    for role in _ROLES:
        pod = resource["spec"][role]["spec"]
        pod["securityContext"] = {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        }
        pod["containers"][0]["securityContext"] = {
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }


def _read(custom: Any, folder: Path) -> Any:
    if not isinstance(custom, str):
        return copy.deepcopy(custom)
    try:
        return yaml.safe_load((folder / custom).read_bytes())
    except OSError as error:
        cause = error.strerror
    except yaml.YAMLError as error:
        # Its own text would quote the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        cause = "it is not one YAML document" + (f" (line {mark.line + 1})" if mark else "")
    raise InputError(f"[cluster] custom_cluster_spec: cannot read {folder / custom}: {cause}.")


def _make(settings: ClusterSettings) -> Any:
    options, memory = settings.options, worker_memory(settings)
    shape: dict[str, Any] = {
        "idle_timeout": _IDLE,
        "resources": {"requests": {"cpu": "1", "memory": memory}, "limits": {"memory": memory}},
        "worker_command": f"dask worker --nthreads 1 --memory-limit {memory}",
    } | {key: options[key] for key in _SHAPING if key in options}
    if type(shape["idle_timeout"]) is not int:
        raise InputError("[cluster] idle_timeout must be a whole number of seconds, or 0 for none.")
    # The operator's schema takes quantities and variables as text only.
    shape["resources"] = {
        kind: {name: str(amount) for name, amount in amounts.items()}
        for kind, amounts in shape["resources"].items()
    }
    env = shape.get("env", [])
    if isinstance(env, dict):
        env = [{"name": name, "value": str(value)} for name, value in env.items()]
    shape["env"] = [*({"name": name, "value": one} for name, one in ONE_THREAD.items()), *env]
    name = options.get("name", f"noisecloud-{uuid.uuid4().hex[:8]}")
    resource = operator().make_cluster_spec(name, n_workers=settings.workers or 1, **shape)
    for role in _ROLES:
        container = resource["spec"][role]["spec"]["containers"][0]
        # Dask no longer has the program dask-scheduler, and an image's entry point may be another.
        first, *rest = container["args"]
        program, *command = first.split("-") if first == "dask-scheduler" else [first]
        container["command"], container["args"] = [program], [*command, *rest]
        if role == "scheduler" and (idle := shape["idle_timeout"]):
            # The operator gives a scheduler that has no limit one of 300 s, which a run may pass.
            container["args"] += ["--idle-timeout", str(2 * idle)]
    return resource
