"""Lints, renders and validates the Helm chart without a cluster."""

import functools
import json
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import utils as kube

helm = pytest.importorskip("helm_python", reason="needs helm-python-sdk, which is for Linux only")

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm" / "noisecloud"
NEWEST = kube.major_minor(kube.latest_version())


def render(values=None, *, name="test", folder=CHART, **options):
    """Return the resources, as `helm install` would send them."""
    with helm.Chart.load(folder) as chart:
        chart.validate_schema(values or {})
        texts = chart.render(values or {}, name=name, namespace="default", **options)
    return [
        resource
        for path, text in sorted(texts.items())
        if not path.endswith("NOTES.txt")
        for resource in yaml.load_all(text, yaml.CSafeLoader)
        if resource is not None
    ]


def problems(values=None, *, version=NEWEST, folder=CHART):
    """Return lint's warnings, and all unknown kinds, unknown fields and wrong types."""
    report = helm.lint(folder, values or {}, strict=True, kube_version=f"v{version}.0")
    found = [f"lint: {error}" for error in report.get("errors") or []]
    resources = render(values, folder=folder)
    found += filter(None, (_problem(json.dumps(one), version) for one in resources))
    return found if resources else [*found, "the chart renders no resource"]


@functools.cache
def _problem(text, version):
    resource = json.loads(text)
    try:
        kube.validate(resource, version, strict=True)
    except kube.ValidationError as error:
        return f"{resource['kind']} {'.'.join(map(str, error.path))}: {error.message}"
    except kube.SchemaNotFoundError as error:
        return error.message
    return None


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
