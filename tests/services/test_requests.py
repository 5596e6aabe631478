"""What a run asks of a bucket, which charges for each request and takes its time over each."""

import os
import re
from collections import Counter

import numpy as np
import pytest
import s3fs

from noisecloud.archive.listing import Listing
from noisecloud.archive.source import ArchiveFiles
from noisecloud.project.dry_run import describe
from tests.project.sites import DVV, Site, assert_same_results
from tests.services.slow_link import slow_link

# A band that is left out is derived from a sample of the cube, which the dry run does not count.
WITH_BAND = DVV + "band = [0.05, 0.3]"


@pytest.fixture
def requests(s3, monkeypatch):
    """The list of the requests that reach the server from new clients."""
    s3.ls("test")
    with slow_link(os.environ["AWS_ENDPOINT_URL"], 0) as (url, seen):
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        s3fs.S3FileSystem.clear_instance_cache()
        yield seen


def kinds(requests, part=""):
    return Counter(one.kind for one in requests if part in one.path)


def in_a_bucket(site, s3, name):
    s3.put(f"{site.folder}/SDS/", f"test/{name}/SDS", recursive=True)
    site.edit('"SDS"', f'"s3://test/{name}/SDS"')
    site.store = f"s3://test/{name}/store.zarr"
    site.edit("[waveforms]", f'store = "{site.store}"\n[waveforms]')
    return site


def test_a_run_asks_for_nothing_twice_and_the_dry_run_says_how_often(tmp_path, s3, requests):
    site = in_a_bucket(Site(tmp_path / "far", "ABCD", [0, 1], rest=WITH_BAND), s3, "counted")
    total = next(line for line in describe(site.folder).splitlines() if line.startswith("total"))
    gets, puts = map(int, total.split()[-2:])
    requests.clear()
    site.run()

    # The two ends of a file describe it and serve the days beside it. Its body is fetched once.
    assert kinds(requests, "/SDS/2020/") == {"GET": 3 * 8}
    assert kinds(requests, "/waveform/") == {"PUT": 8 + 1}
    described = [one.path for one in requests if one.kind == "GET" and "zarr.json" in one.path]
    assert all(re.search(r"zarr(/ledger)?/zarr.json$", path) for path in described)
    made = kinds(requests)
    assert made.keys() == {"GET", "PUT", "LIST", "HEAD", "DELETE"}
    assert made["LIST"] + made["HEAD"] + made["DELETE"] <= 15
    assert (gets, puts) == pytest.approx((made["GET"], made["PUT"]), rel=0.25)

    requests.clear()
    site.run()
    assert len(requests) <= 30
    assert [one.path for one in requests if one.kind == "PUT"] == [
        "/test/counted/store.zarr/ledger/lock/0"
    ]
    assert_same_results(site, Site(tmp_path / "near", "ABCD", [0, 1], rest=WITH_BAND).run())


def test_workers_open_each_array_once_and_follow_its_growth(tmp_path, s3, requests):
    from distributed import Client, LocalCluster

    site = in_a_bucket(Site(tmp_path / "far", "ABC", [0, 1], rest=""), s3, "workers")
    options = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", processes=False)
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "memory_limit": "16GB"}
    options |= {"dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options |= {"protocol": "tcp://"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        site.run()
        assert kinds(requests, "/waveform/zarr.json")["GET"] <= 3  # Three tasks may ask at once.
        assert kinds(requests, "/ccf/zarr.json")["GET"] <= 2
        stimuli = client.run(lambda dask_worker: repr(dask_worker.state.stimulus_log))
        assert "SecedeEvent" in next(iter(stimuli.values()))
        for station in "ABC":
            site.record(station, 2)
        s3.put(f"{site.folder}/SDS/", "test/workers/SDS", recursive=True)
        site.run()
    assert_same_results(site, Site(tmp_path / "near", "ABC", [0, 1, 2], rest="").run())


@pytest.mark.parametrize("page", [1, 4, 7, 1000])
def test_a_listing_in_few_requests_finds_what_a_walk_does(s3, monkeypatch, page):
    names = ["a/b/1", "a/b/2", "a/b.c/1", "a/b0", "a/d/e/f/1", "a/d/e/2", "g/1", "top", "h i/1"]
    s3.pipe({f"test/tree/{name}": name.encode() for name in [*names, ".hidden/1"]})
    s3.call_s3("put_object", Bucket="test", Key="tree/a/marker/")
    source = ArchiveFiles("s3://test/tree")
    fs = source._opened[0]
    call = fs.call_s3
    monkeypatch.setattr(fs, "call_s3", lambda *a, **k: call(*a, MaxKeys=page, **k))

    def files():
        return sorted(one for some in Listing(source, [], (-np.inf, np.inf)) for one in some)

    found = files()
    monkeypatch.setattr(ArchiveFiles, "tree", lambda *_: {})
    assert found == files()
    assert [path for path, *_ in found] == sorted(names)
