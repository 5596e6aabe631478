"""What needs no Kubernetes. tests/services/test_kubernetes.py has the runs."""

import inspect

import pytest

from noisecloud.cluster import daskcluster
from noisecloud.cluster.settings import KUBERNETES_KEYS, ClusterSettings
from noisecloud.core.errors import InputError
from tests.project.sites import Site

TABLE = '[cluster]\nkind = "kubernetes"\nimage = "noisecloud:test"\n'


def test_the_keys_are_those_of_the_library():
    parameters = inspect.signature(daskcluster.operator().KubeCluster).parameters
    assert set(KUBERNETES_KEYS) <= set(parameters)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('create_mode = "conect_only"', "Did you mean 'CONNECT_ONLY'"),
        ('create_mode = "connect_only"', "needs the cluster's `name`"),
        ('idle_timeout = "1h"', "number of seconds"),
        ('shutdown_on_close = "false"', "true or false"),
        ('custom_cluster_spec = "absent.yaml"', "absent.yaml: No such file"),
        ('custom_cluster_spec = "broken.yaml"', r"not one YAML document \(line 2\)\.$"),
        ('custom_cluster_spec = "stations.csv"', "whole DaskCluster"),
        ("custom_cluster_spec = {spec = {}}", "whole DaskCluster"),
    ],
)
def test_wrong_keys_are_refused_before_any_request(tmp_path, monkeypatch, keys, words):
    monkeypatch.delattr("kr8s.api")
    (tmp_path / "broken.yaml").write_text("a: 1\nb: secret: c")
    with pytest.raises(InputError, match=words):
        Site(tmp_path, "A", [0], rest=TABLE + keys).run()


def test_a_scheduler_of_one_s_own_gets_the_args_that_dask_reads(tmp_path):
    scheduler = {"spec": {"containers": [{"command": ["dask", "scheduler"]}]}}
    custom = {"metadata": {"name": "a"}, "spec": {"scheduler": scheduler}}
    settings = ClusterSettings(kind="kubernetes", custom_cluster_spec=custom)
    found = daskcluster.describe(settings, tmp_path)["spec"]["scheduler"]["spec"]["containers"]
    assert found == [{"command": ["dask", "scheduler"], "args": []}]
