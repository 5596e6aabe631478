import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.compute.lazy import lazy
from noisecloud.dsp.least_squares import LeastSquares
from noisecloud.maps import stage
from noisecloud.maps.settings import MapSettings
from tests.dvv.synthetic import LAG, coda, noise
from tests.maps.walks import LAGS, MEDIUM, blob_map, random_stations

GRID = {"velocity": 3000, "mean_free_path": 30e3, "spacing": 8000}
STATIONS = random_stations(3, seed=3)
DAYS = pd.date_range("2020-01-01", periods=71)
REFERENCE = "reference = [2020-01-01, 2020-01-10]"


@pytest.fixture(scope="module")
def cube():
    """Six pairs that drift apart, so that the damping depends on the steps it is learnt from."""
    labels = STATIONS.index
    pairs = [(a, b) for at, a in enumerate(labels) for b in labels[at:]]
    drift = np.linspace(0, 1e-3, DAYS.size)
    traces = np.array([coda(drift * (row - 2), seed=row) for row in range(len(pairs))])
    traces += 0.02 * traces.std() * noise(traces.shape)
    return nc.make_cube(
        traces[:, None], pair=pairs, component="ZZ", time=DAYS, lag=LAG, stations=STATIONS / 4
    )


@pytest.fixture(scope="module")
def predicted():
    axis = np.arange(-20e3, 60001, 4000)
    change = blob_map(xr.DataArray(axis, {"x": axis}), xr.DataArray(axis, {"y": axis}))
    change = change * xr.DataArray(np.linspace(0, 1, DAYS.size), {"time": DAYS})
    return nc.predict_dvv(change, stations=STATIONS, lags=LAGS, noise=1e-4, **MEDIUM)


def run(folder, cube, reference, damping):
    folder.mkdir(exist_ok=True)
    keys = "\n".join(f"{key} = {value}" for key, value in (GRID | damping).items())
    (folder / "noisecloud.toml").write_text(
        f'store = "store.zarr"\n[dvv.main]\nlags = [10, 30]\nband = [0.3, 3.0]\n{reference}\n'
        f'[maps.main]\ndvv = ["main"]\n{keys}\n'
    )
    nc.save(cube, folder / "store.zarr", "correlations/main", overwrite=True)
    nc.run(folder, report=False, workers=1)
    return nc.open_dataset(folder / "store.zarr", "maps/main").load()


@pytest.fixture
def solved(monkeypatch):
    """The number of steps in each call of the solver."""
    counts, solve = [], LeastSquares.solve

    def spy(self, data, *args, **kwargs):
        counts.append(len(data))
        return solve(self, data, *args, **kwargs)

    monkeypatch.setattr(LeastSquares, "solve", spy)
    return counts


def test_one_more_day_solves_and_writes_only_that_day(tmp_path, cube, solved):
    folder, fixed = tmp_path / "grown", (REFERENCE, {"model_std": 0.002})
    before = run(folder, cube.isel(time=slice(-1)), *fixed)
    chunks = sorted((folder / "store.zarr/maps/main/dvv/c").glob("*/0/0"))
    written = [chunk.stat().st_mtime_ns for chunk in chunks]
    solved.clear()
    after = run(folder, cube, *fixed)
    assert solved == [1]
    kept = [chunk.stat().st_mtime_ns == then for chunk, then in zip(chunks, written, strict=True)]
    assert kept == [True, True, False]
    assert after["dvv"].notnull().all()
    xr.testing.assert_identical(after.isel(time=slice(-1)), before)
    xr.testing.assert_allclose(after, run(tmp_path / "fresh", cube, *fixed), atol=1e-9)
    measured = nc.open_dataset(folder / "store.zarr", "dvv/main")
    xr.testing.assert_allclose(after, nc.map_dvv(measured, model_std=0.002, **GRID), atol=1e-9)


def test_a_derived_damping_keeps_the_maps_until_it_changes(tmp_path, cube, solved):
    cube = cube.copy(deep=True)
    cube["ccf"][:, :, -2], cube["windows"][:, :, -2] = np.nan, 0
    cube["ccf"][:, 0, -1] = [coda([0.01], seed=row)[0] for row in range(6)]
    before = run(tmp_path, cube.isel(time=slice(-2)), REFERENCE, {})
    solved.clear()
    run(tmp_path, cube.isel(time=slice(-1)), REFERENCE, {})
    assert solved == [1]
    after = run(tmp_path, cube, REFERENCE, {})
    assert after.attrs["model_std"] > 2 * before.attrs["model_std"]
    measured = nc.open_dataset(tmp_path / "store.zarr", "dvv/main")
    xr.testing.assert_allclose(after, nc.map_dvv(measured, **GRID), atol=1e-9)


def test_a_given_damping_is_all_that_is_learnt_without_a_reference(predicted):
    settings = MapSettings(model_std=0.01, error_scale=2, **GRID)
    plans = (stage.plan(predicted.isel(time=slice(n)), settings, 10**9) for n in (20, 70))
    short, long = (_set_up(plan) for plan in plans)
    assert short.learnt == long.learnt
    assert not np.array_equal(*(one.layout.constants["l_curve_norm"][1] for one in (short, long)))


def _set_up(plan):
    found, prepare = [], plan.setup.function
    plan.setup.function = lambda *args: found.append(prepare(*args)) or found[-1]
    lazy(plan, id(plan))
    return found[0]


@pytest.mark.parametrize(
    ("reference", "steps"),
    [
        (["2020-01-03", "2020-01-06"], [2, 3, 4, 5]),
        ('[["2020-01-03", "2020-01-04"], ["2020-02-01", "2020-02-01"]]', [2, 3, 31]),
        (["2020-01-03T12:00:00", "2020-01-06T00:00:00"], [3, 4]),
        (["2019-01-01", "2019-02-01"], slice(None)),
        ("mean", slice(None)),
    ],
    ids=str,
)
def test_with_model_std_the_rest_is_learnt_from_the_reference(predicted, reference, steps):
    settings = GRID | {"model_std": 0.01}
    found = nc.map_dvv(predicted.assign_attrs(reference=reference), **settings)
    alone = nc.map_dvv(predicted.isel(time=steps), **settings)
    assert found.attrs["error_scale"] == alone.attrs["error_scale"]
    xr.testing.assert_allclose(found["l_curve_misfit"], alone["l_curve_misfit"])


def test_small_jobs_equal_large_ones(predicted, monkeypatch):
    parts = [predicted.isel(time=slice(30)), predicted.isel(time=slice(20, None)).chunk(time=9)]
    large = nc.map_dvv(parts, **GRID)
    monkeypatch.setattr(stage, "job_bytes", lambda memory: 2000)
    small = lazy(stage.plan(parts, MapSettings(**GRID), 1), "small")
    assert small["dvv"].chunks[0][0] < large["dvv"].chunks[0][0]
    xr.testing.assert_allclose(small, large, atol=1e-9)


def test_a_small_lazy_measurement_is_made_once(predicted):
    made = []
    values = dask.delayed(lambda: made.append(1) or predicted["dvv"].values)()
    values = dask.array.from_delayed(values, predicted["dvv"].shape, float)
    nc.map_dvv(predicted.assign(dvv=(predicted["dvv"].dims, values)), **GRID).compute()
    assert made == [1]


@pytest.mark.parametrize("time", [[0.5, 1.5, 2.5], DAYS[[0, 0, 1]]], ids=["numbers", "repeated"])
def test_the_steps_of_a_prediction_need_not_be_distinct_dates(predicted, time):
    dated = predicted.isel(time=[10, 30, 50])
    found = nc.map_dvv(dated.assign_coords(time=time).transpose("time", ...), **GRID)
    np.testing.assert_array_equal(found["time"], time)
    np.testing.assert_allclose(found["dvv"], nc.map_dvv(dated, **GRID)["dvv"], atol=1e-9)
