"""Renders the Helm chart without a cluster."""

import json
import re
import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm" / "noisecloud"
BUCKET = 'store = "s3://results/a"\n[waveforms]\narchive = "s3://records/SDS"\n'
NOTEBOOKS = {"podSelector": {"matchLabels": {"component": "singleuser-server"}}}
ARCHIVE = {
    "extraVolumes": [{"name": "sds", "persistentVolumeClaim": {"claimName": "sds"}}],
    "extraVolumeMounts": [{"name": "sds", "mountPath": "/sds", "readOnly": True}],
}
OPTIONS = {
    "defaults": {},
    "nightly": {"run": {"schedule": "0 2 * * *", "timeZone": "Europe/Paris", "deadline": 2592000}},
    "bucket and secret": {
        "settings": BUCKET,
        "volume": {"enabled": False},
        "credentials": {"existingSecret": "123"},
        "env": {"AWS_ENDPOINT_URL": "https://s3.example.org"},
    },
    "bucket and account": {
        "settings": BUCKET,
        "volume": {"shared": False, "storageClass": "fast", "size": "1Gi"},
        "serviceAccount": {"annotations": {"eks.amazonaws.com/role-arn": "arn:aws:iam::1:role/a"}},
    },
    "existing volumes": {
        "volume": {"existingClaim": "data"},
        "serviceAccount": {"create": False},
        "networkPolicy": {"enabled": False},
        "user": {"uid": 1000680000, "fsGroup": None},
        **ARCHIVE,
    },
    "large": {
        "image": {"repository": "example.org:5000/a/b", "tag": "1.0", "pullSecrets": ["pull"]},
        "worker": {
            "replicas": 500,
            "cpu": 0.9,
            "memory": "7.5G",
            "nodeSelector": {"pool": "spot"},
            "tolerations": [{"key": "spot", "operator": "Exists"}],
        },
        "scheduler": {"cpu": "1500m", "affinity": {"nodeAffinity": {}}},
        "networkPolicy": {"clients": [NOTEBOOKS]},
        "podLabels": {"team": "true"},
        "podAnnotations": {"note": "a: b"},
    },
}


class HelmError(Exception):
    pass


def helm(*arguments, values=None):
    command = ["helm", *arguments, "--values", "-"]
    text = json.dumps(values or {}, ensure_ascii=False)
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


def render(values=None, *, name="test"):
    """Return the resources, as `helm install` would send them."""
    text = helm("template", name, CHART, values=values)
    return list(filter(None, yaml.load_all(text, yaml.CSafeLoader)))


def manual(page, language):
    """Return the blocks of code in a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def expand(text, variables):
    """Do what Kubernetes does to commands and variables: $$ is $, and $(NAME) is its value."""
    return re.sub(
        r"\$\$|\$\((\w+)\)", lambda it: variables.get(it[1], it[0]) if it[1] else "$", text
    )


def only(resources, kind):
    (found,) = (one for one in resources if one["kind"] == kind)
    return found


def templates(resources):
    """Return the pods' templates by their roles."""
    specs = [one["spec"] for one in resources if one["kind"] in ("Deployment", "Job", "CronJob")]
    found = [spec.get("jobTemplate", {"spec": spec})["spec"]["template"] for spec in specs]
    return {one["metadata"]["labels"]["app.kubernetes.io/component"]: one for one in found}


def containers(template):
    """Return a pod's containers in the order in which they start."""
    return [*template["spec"].get("initContainers", []), *template["spec"]["containers"]]
