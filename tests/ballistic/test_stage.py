"""The result in a project's store: night after night, and on small workers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.ballistic import sections, stage
from noisecloud.dsp.least_squares import LeastSquares
from tests.ballistic.test_monitor import repeated

DAYS = 11
TABLE = """
[ballistic.main]
correlations = "main"
modes = [{ number = 0, band = [0.6, 1.1], group_velocity = [250, 380] }]
model = "layers.csv"
stack = "3D"
"""
FIXED = 'reference = ["2017-02-11", "2017-02-12"]\nmodel_std = 0.01\nload = "weather.csv"\n'


@pytest.fixture(scope="module")
def cube(small):
    return repeated(small, np.arange(DAYS) % 3, noise=1e-3)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(sections, "steps_per_job", lambda time: 4)


def weather(cube):
    return pd.DataFrame({"time": cube.time, "load": 1e3 * np.sin(np.arange(cube.time.size))})


def run(folder, small, cube, keys):
    folder.mkdir(exist_ok=True)
    (folder / "noisecloud.toml").write_text('store = "store.zarr"\n' + TABLE + keys)
    small.model.to_csv(folder / "layers.csv", index=False)
    weather(cube).to_csv(folder / "weather.csv", index=False)
    nc.save(cube, folder / "store.zarr", "correlations/main", overwrite=True)
    nc.run(folder, report=False, workers=1)
    return nc.open_dataset(folder / "store.zarr", "ballistic/main").load()


def counted(monkeypatch, owner, name, argument):
    """Return a list that gets the length of an argument at each call."""
    lengths, function = [], getattr(owner, name)

    def spy(*args):
        lengths.append(len(args[argument]))
        return function(*args)

    monkeypatch.setattr(owner, name, spy)
    return lengths


def test_the_stored_result_is_the_functions(small, cube, tmp_path):
    run(tmp_path, small, cube.isel(time=slice(5)), "per_pair = true")
    stored = run(tmp_path, small, cube.isel(time=slice(6)), "per_pair = true")
    settings = {"model": small.model, "stack": "3D", "per_pair": True, "reference": None}
    expected = small.monitor(cube.isel(time=slice(6)), **settings)
    xr.testing.assert_allclose(stored, expected, rtol=1e-4, atol=1e-7)
    for key in ("model_std", "error_scale", "max_distance", "depth_step"):
        assert stored.attrs[key] == pytest.approx(expected.attrs[key])


def test_a_new_day_computes_only_itself_and_the_fit_of_the_load(small, cube, tmp_path, monkeypatch):
    before = run(tmp_path / "grown", small, cube.isel(time=slice(-1)), FIXED)
    chunks = (tmp_path / "grown/store.zarr/ballistic/main").glob("*_change/c/**/*")
    written = {path: path.stat().st_mtime_ns for path in chunks if path.is_file()}
    measured = counted(monkeypatch, stage, "measure_sections", 0)
    solved = counted(monkeypatch, LeastSquares, "solve", 1)
    after = run(tmp_path / "grown", small, cube, FIXED)

    assert measured == solved == [1]
    rewritten = [path for path, when in written.items() if path.stat().st_mtime_ns != when]
    assert (len(written), len(rewritten)) == (9, 3)
    past = ["phase_change", "phase_change_error", "delay", "vs_change", "vs_change_error"]
    xr.testing.assert_equal(after[past].isel(time=slice(-1)), before[past])
    assert after.stress_sensitivity != before.stress_sensitivity
    xr.testing.assert_identical(after, run(tmp_path / "fresh", small, cube, FIXED))


def test_a_changed_load_is_fitted_again(small, cube, tmp_path, monkeypatch):
    cube = cube.isel(time=slice(4))
    before = run(tmp_path, small, cube, FIXED)
    table = weather(cube)
    table.assign(load=2 * table["load"]).to_csv(tmp_path / "weather.csv", index=False)
    solved = counted(monkeypatch, LeastSquares, "solve", 1)
    nc.run(tmp_path, report=False, workers=1)
    after = nc.open_dataset(tmp_path / "store.zarr", "ballistic/main")
    assert float(after.stress_sensitivity / before.stress_sensitivity) == pytest.approx(0.5, 1e-3)
    assert not solved


def test_small_workers_give_the_same(small, cube, monkeypatch):
    large = small.monitor(cube, stack="5D")
    monkeypatch.setattr(sections, "job_bytes", lambda memory, most: 2**15)
    summed = counted(monkeypatch, sections, "_spectra", 2)
    xr.testing.assert_allclose(small.monitor(cube, stack="5D"), large, rtol=1e-3, atol=1e-6)
    assert max(summed) < cube.sizes["pair"] / 4


def test_a_lazy_result_does_not_read_again_what_the_damping_needed(small, cube, monkeypatch):
    result = small.monitor(cube.chunk(time=4), model=small.model)
    summed = counted(monkeypatch, sections.Pairs, "binned", 1)
    assert result.compute().vs_change.notnull().all()
    assert not summed


def test_a_run_passes_on_the_warnings_of_the_reference(small, cube, tmp_path, caplog):
    run(tmp_path, small, cube.isel(time=[0, 1], pair=[int(small.distance.argmax())]), "")
    assert "ballistic/main: phase_velocity is the model's" in caplog.text
