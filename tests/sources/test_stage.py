"""The inversion in a project: what is stored, and what one more day costs."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.compute import lazy
from noisecloud.sources import stage
from tests.sources.cases import array, bell, blobs, direct_cube, spoiled

SETTINGS = {
    "velocity": 2000,
    "basis_spacing": 8000,
    "max_iterations": 3,
    "predicted": True,
    "kernels": True,
}
TABLE = '[sources.main]\ncorrelations = "main"\n' + "".join(
    f"{key} = {str(value).lower()}\n" for key, value in SETTINGS.items()
)
BIAS = "bias = { reference = [2020-01-02, 2020-01-04] }\n"


@pytest.fixture(scope="module")
def cube():
    """Eleven days on which the sources move, and their frequency rises."""
    stations, axis = array("spiral", 10e3, None, 5), np.linspace(-16e3, 16e3, 17)
    days = [
        direct_cube(
            blobs(axis, [(4e3, 500 * index, 4e3, 1)], 0.1).expand_dims(time=[day]),
            *(stations, 2000, bell(0.2 + 0.004 * index, 0.05), np.arange(-80, 81) / 2),
        )
        for index, day in enumerate(pd.date_range("2020-01-01", periods=11))
    ]
    return spoiled(xr.concat(days, "time", data_vars="minimal"), np.random.default_rng(0), 0.005)


def run(folder, cube, table):
    folder.mkdir(exist_ok=True)
    (folder / "noisecloud.toml").write_text(table)
    nc.save(cube, folder / "store.zarr", "correlations/main", overwrite=True)
    nc.run(folder, report=False, workers=1)
    return nc.open_dataset(folder / "store.zarr", "sources/main").compute()


def chunks(folder, name):
    found = (folder / "store.zarr/sources/main" / name / "c").rglob("*")
    return {path: path.stat().st_mtime_ns for path in found if path.is_file()}


@pytest.mark.parametrize("table", [TABLE, TABLE + BIAS], ids=["plain", "bias"])
def test_one_more_day_computes_only_itself(cube, table, tmp_path, monkeypatch):
    grown = tmp_path / "grown"
    before = run(grown, cube.isel(time=slice(10)), table)
    written = {name: chunks(grown, name) for name in ("source", "residual", "kernel")}
    solved, solve = [], stage.solve
    monkeypatch.setattr(stage, "solve", lambda *args: solved.append(1) or solve(*args))
    after = run(grown, cube, table)
    assert len(solved) == 1
    for name, old in written.items():
        now = chunks(grown, name)
        assert len(old) > 1
        assert sum(now[path] != stamp for path, stamp in old.items()) <= 1
    xr.testing.assert_equal(after.isel(time=slice(10)), before)
    fresh = run(tmp_path / "fresh", cube, table)
    # dv/v takes a job's steps in one float32 product, whose rounding depends on their number.
    apparent = [name for name in fresh.data_vars if "apparent" in name]
    xr.testing.assert_allclose(
        after[apparent], fresh[apparent], rtol=0, atol=4 * np.finfo("f4").eps
    )
    xr.testing.assert_identical(after.drop_vars(apparent), fresh.drop_vars(apparent))
    assert after.source.notnull().all()
    assert ("apparent_dvv" in after) == ("bias" in table)


def test_the_store_and_small_workers_give_what_the_function_gives(cube, tmp_path, monkeypatch):
    settings = SETTINGS | {"bias": {"method": "wavelet"}}
    whole = nc.invert_sources(cube, **settings)
    assert [name for name in whole.data_vars if whole[name].chunks] == ["kernel"]
    assert whole.apparent_dvv.notnull().any()
    stored = run(tmp_path, cube, TABLE + 'bias = { method = "wavelet" }')
    xr.testing.assert_allclose(stored, whole.compute())
    monkeypatch.setattr(lazy, "worker_memory", lambda: 1)
    monkeypatch.setattr(stage, "job_bytes", lambda memory: memory)
    xr.testing.assert_allclose(nc.invert_sources(cube, **settings).compute(), stored)


def test_defaults_come_from_the_first_steps_with_data(cube):
    late = cube.assign(ccf=cube.ccf.where(cube.time > cube.time[8]))
    quick = {"velocity": 2000, "basis_spacing": 8000, "max_iterations": 1}
    first, last = (nc.invert_sources(one, **quick) for one in (cube, late))
    assert last.band[1] > first.band[1]
    assert last.misfit_reduction.notnull().values.tolist() == [False] * 9 + [True] * 2


def test_the_acoustic_medium_without_a_compiler(tmp_path):
    pytest.importorskip("devito")
    script = """
import numpy as np, noisecloud as nc
from tests.sources.cases import array, bell, blobs
source = blobs(np.linspace(-8e3, 8e3, 17), [], 1)
given = {"stations": array("spiral", 5e3, None, 2), "spectrum": bell(0.25, 0.06)}
try:
    nc.model_correlations(source, velocity=2000 * source, **given)
except nc.InputError as error:
    print(error)
"""
    # Devito keeps what it has compiled in the temporary folder.
    bare = os.environ | {"PATH": str(tmp_path), "TMPDIR": str(tmp_path)}
    bare.pop("CC", None)
    done = subprocess.run([sys.executable, "-c", script], env=bare, capture_output=True, text=True)
    assert "needs a working C compiler" in done.stdout, done.stderr
