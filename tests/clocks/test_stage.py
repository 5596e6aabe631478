"""The clocks' plans: stored, cut into small jobs, and grown by a day."""

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.clocks import stage
from noisecloud.clocks.matching import Matcher
from noisecloud.clocks.network import ClockNetwork
from noisecloud.clocks.settings import ClockSettings
from noisecloud.compute.lazy import lazy
from noisecloud.cube.flags import Flag
from tests.clocks.synthetic import BAND, network

DAY = np.arange(70)
CLOCKS = {"XX.A": 0.0 * DAY, "XX.B": 0.01 * DAY, "XX.C": np.where(DAY > 65, 3.0, 0.0)}
SETTINGS = {"band": BAND, "lags": (5, 40), "reference": ("2020-01-03", "2020-01-08")}
PROJECT = """
store = "store.zarr"

[clocks.main]
correlations = "main"
band = [0.5, 2.0]
lags = [5, 40]
reference = [2020-01-03, 2020-01-08]
"""


@pytest.fixture(scope="module")
def cube():
    return network(CLOCKS)


def run(folder, cube):
    (folder / "noisecloud.toml").write_text(PROJECT)
    nc.save(cube, folder / "store.zarr", "correlations/main", overwrite=True)
    nc.run(folder, report=False, workers=1)
    return nc.open_dataset(folder / "store.zarr", "clocks/main").load()


def count_steps(monkeypatch, owner, method):
    counts, original = [], getattr(owner, method)

    def spy(self, rows, *others):
        counts.append(len(rows))
        return original(self, rows, *others)

    monkeypatch.setattr(owner, method, spy)
    return counts


def test_a_new_day_is_computed_alone_and_leaves_the_past(cube, tmp_path, monkeypatch):
    before = run(tmp_path, cube.isel(time=slice(-1)))
    chunks = [
        path for path in (tmp_path / "store.zarr/clocks/main").glob("*/c/**/*") if path.is_file()
    ]
    written = {path: path.stat().st_mtime_ns for path in chunks if "time" not in path.parts}
    matched = count_steps(monkeypatch, Matcher, "prepare")
    solved = count_steps(monkeypatch, ClockNetwork, "solve")
    after = run(tmp_path, cube)

    # Beside the six steps of the reference there is the new one: for each pair, and the network.
    assert [count for count in matched if count != 6] == [1, 1, 1]
    assert [count for count in solved if count != 6] == [1]
    assert {path.name for path in written if path.stat().st_mtime_ns != written[path]} == {"1"}
    xr.testing.assert_identical(after.isel(time=slice(-1)), before)
    xr.testing.assert_equal(after, nc.solve_clocks(cube, **SETTINGS))


@pytest.mark.parametrize("reference", [SETTINGS["reference"], None])
def test_small_jobs_give_the_same_as_large_ones(cube, reference, monkeypatch):
    settings = SETTINGS | {"reference": reference}
    whole = nc.solve_clocks(cube, **settings)
    monkeypatch.setattr("noisecloud.cube.traces.job_bytes", lambda *_, **__: 1)
    monkeypatch.setattr("noisecloud.clocks.solution.job_bytes", lambda _: 8000)
    plan = stage.plan(cube, ClockSettings(**settings), 0)
    assert [len(list(part.jobs())) for part in plan.chain] == [6, 5]
    xr.testing.assert_identical(lazy(plan).compute(), whole)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_looks_certain_after_many_in_doubt_is_flagged(seed):
    band, still = (0.95, 1.05), np.zeros(40)
    cube = network({"XX.A": still, "XX.B": still}, level=0.15, band=band, seed=seed)
    # A copy of the reference is certain on its own: before the doubtful steps, and after them.
    cube["ccf"].values[:, :, [1, -1]] = cube["ccf"].values[:, :, :1]
    first = ("2020-01-01", "2020-01-01")
    result = nc.solve_clocks(cube, band=band, lags=(0, 45), trusted="A", reference=first)
    assert result["flag"].values[0, 0, [1, -1]].tolist() == [0, Flag.CYCLE_SKIP]
