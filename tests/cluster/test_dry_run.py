import re

import pytest
import zarr
from dask.utils import parse_bytes

from noisecloud.core.errors import InputError
from noisecloud.project.dry_run import describe
from tests.project.sites import DVV, Site


def rows(site):
    lines = (re.split(r"  +", line) for line in describe(site.folder).splitlines())
    return {name: rest for name, *rest in lines}


def test_the_plan_is_what_a_run_then_does(tmp_path):
    site = Site(tmp_path, "ABC", range(2), rest=DVV + '[cluster]\nkind = "slurm"\nworkers = 9')
    before = set(tmp_path.rglob("*"))
    plan = rows(site)
    assert set(tmp_path.rglob("*")) == before
    tasks, read, written = plan["waveforms"][:3]
    archive = sum(path.stat().st_size for path in before if ".D.2020" in path.name)
    assert int(tasks) == 6
    assert parse_bytes(read) == pytest.approx(archive, rel=0.1)
    assert parse_bytes(written) == pytest.approx(6 * 86400 * 4, rel=0.01)

    site.configure()
    site.run()
    stamps, after = site.stamps(), rows(site)
    cube = site.open().ccf.nbytes
    assert parse_bytes(plan["correlations/main"][2]) == pytest.approx(cube, rel=0.01)
    result = sum(one.nbytes for one in site.open("dvv/main").values())
    hidden = (site.store / "ledger/dvv/main/arrays").iterdir()
    result += sum(zarr.open_array(path).nbytes for path in hidden)
    # The means read the pairs' values again.
    assert cube < parse_bytes(plan["dvv/main"][1]) < cube + result
    assert parse_bytes(plan["dvv/main"][2]) == pytest.approx(result, rel=0.01)
    for group in ("waveforms", "correlations/main", "dvv/main"):
        assert after[group] == ["up to date"]
    site.record("A", 2)
    # One job each for the pairs' values, their offsets and the means.
    assert rows(site)["dvv/main"][0] == "3"
    assert site.stamps() == stamps


def test_a_plan_that_cannot_fit_is_refused_before_any_work(tmp_path):
    site = Site(tmp_path, "ABCDEFG", [0], rest='[cluster]\nmemory = "320MB"')
    site.edit("overlap = 0.5", "overlap = 0.95")
    site.edit("band = [0.05, 0.3]", "band = [0.01, 0.45]")
    for attempt in (lambda: describe(site.folder), site.run):
        with pytest.raises(InputError, match=r"`memory` in \[cluster\].*`overlap`"):
            attempt()
    assert not (site.store / "waveforms").exists()
