"""A store that the first release wrote opens with the same values, and goes on growing."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import xarray as xr

import noisecloud as nc
from tests.released.make_format_1 import describe

KINDS = {"waveforms", "spectra", "correlations", "clocks", "dvv", "maps", "ballistic", "sources"}


@pytest.fixture(params=["kept", "direct"])
def project(request, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as packed:
        packed.extractall(tmp_path)
    return tmp_path / request.param


def seen(project, part):
    return json.loads((project / "seen.json").read_text())[part]


def assert_holds(found, expected, where):
    """All that the release gave is there; a later one may give more keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} has lost {key}"
            assert_holds(found[key], value, f"{where} {key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for one, other in zip(found, expected, strict=True):
            assert_holds(one, other, where)
    else:
        assert found == expected or (found != found and expected != expected), where


def chunks(project):
    """The time and inode, which a rewrite changes, of each object of samples or correlations."""
    store = project / "store.zarr"
    paths = [
        *store.glob("waveforms/waveform/c/*/*/*/*"),
        *store.glob("correlations/*/ccf/c/*/*/*/*"),
    ]
    return {path: (path.stat().st_mtime_ns, path.stat().st_ino) for path in paths}


def test_every_group_opens_with_the_values_that_the_release_saw(project):
    groups = seen(project, "groups")
    if project.name == "kept":
        assert {name.partition("/")[0] for name in groups} == KINDS
    for name, expected in groups.items():
        assert_holds(describe(nc.open_dataset(project / "store.zarr", name)), expected, name)


def test_status_and_the_report_read_it(project):
    status = json.loads(json.dumps(nc.status(project)["groups"]))
    assert_holds(status, seen(project, "status"), "status")
    page = Path(nc.write_report(project)).read_text(encoding="utf-8")
    assert [name for name in seen(project, "groups") if name not in page] == []


@pytest.mark.filterwarnings("ignore:The cube was made")
def test_it_grows_by_a_day_without_redoing_the_past_and_equals_a_fresh_run(project, monkeypatch):
    # Each value is compared on its own, however near zero, which takes the release's own rounding.
    # The next test covers the compiled kernels.
    monkeypatch.setattr("noisecloud.kernels._library", lambda: None)
    before = chunks(project)
    nc.run(project, only=["waveforms", "correlations"], workers=1, report=False)
    assert chunks(project) == before

    shutil.copytree(project.parent / "next", project.parent / "SDS", dirs_exist_ok=True)
    nc.run(project, workers=1, report=False)
    after = chunks(project)
    # The last folder of an object's name is its day: 2 is the one that the new day borders.
    assert {path.parent.name for path in before} == {"0", "1", "2"}
    assert {path.parent.name for path in after if after[path] != before.get(path)} <= {"2", "3"}

    fresh = project.with_name("fresh")
    shutil.copytree(project, fresh, ignore=shutil.ignore_patterns("store.zarr"))
    # An imported cube cannot be made again, so it is no part of the fresh run.
    groups = [name for name in seen(project, "groups") if not name.endswith("/imported")]
    nc.run(fresh, only=groups, workers=1, report=False)
    for name in groups:
        grown, expected = (nc.open_dataset(one / "store.zarr", name) for one in (project, fresh))
        assert str(grown.time[-1].values).startswith("2020-01-04"), name
        xr.testing.assert_allclose(grown.compute(), expected.compute(), rtol=1e-5, atol=0)
    for name in set(seen(project, "groups")) & {"correlations/imported"}:
        found = describe(nc.open_dataset(project / "store.zarr", name))
        assert_holds(found, seen(project, "groups")[name], name)


@pytest.mark.filterwarnings("ignore:The cube was made")
def test_its_correlations_are_todays_to_rounding(project):
    fresh = project.with_name("fresh")
    shutil.copytree(project, fresh, ignore=shutil.ignore_patterns("store.zarr"))
    groups = {name for name in seen(project, "groups") if name.startswith("correlations/")}
    groups -= {"correlations/imported"}
    nc.run(fresh, only=["waveforms", *groups], workers=1, report=False)
    assert groups
    for name in groups:
        old, new = (nc.open_dataset(one / "store.zarr", name).ccf for one in (project, fresh))
        xr.testing.assert_allclose(old, new, rtol=0, atol=1e-5 * float(abs(old).max()))
