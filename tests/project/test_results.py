"""An analysis grows by the steps that a day touches, and readers never lose its last result."""

import os

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.core.errors import InputError
from noisecloud.correlation import calls
from noisecloud.dvv import stage
from noisecloud.project.analyses import ANALYSES
from tests.project.growing import Growing, after_every_kill, cube_of
from tests.project.sites import Site

#: NOISECLOUD_TEST_STRIDE=1 looks after every change, which takes minutes.
STRIDE = int(os.environ.get("NOISECLOUD_TEST_STRIDE", 5))
#: Those that follow the dispersion are written as it is, and have many arrays to copy.
KILLED = [kind for kind, one in ANALYSES.items() if STRIDE == 1 or one.reads != "dispersion"]
OTHER = {
    "alarms": "false_alarms = 5",
    "clocks": "max_shift = 6",
    "dispersion": "alpha = 12",
    "tomography": "correlation_length = 30000",
    "layers": "vp_vs = 2",
    "dvv": "max_dvv = 0.02\nkeep_similarity = true",
    "explanations": "earthquakes = [2020-01-03]",
    "maps": "kernel_error = 0.1",
    "ballistic": 'stack = "2D"',
    "sources": "predicted = true",
}


def close(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=2e-3, atol=2e-6)


def kinds_for(kind):
    return [kind] if ANALYSES[kind].reads == "correlations" else [ANALYSES[kind].reads, kind]


@pytest.fixture
def measured(monkeypatch):
    """The steps of each dv/v job against a fixed reference."""
    steps, measure = [], stage._measure_steps
    monkeypatch.setattr(stage, "_measure_steps", lambda *a: steps.append(a[0]) or measure(*a))
    return steps


def day_numbers(jobs):
    return [((steps - 1577836800 * 10**9) // (86400 * 10**9)).tolist() for steps in jobs]


# A result is replaced whole in the same way for every kind, so two stand for all unless asked.
@pytest.mark.parametrize(
    ("kind", "change"),
    [(kind, "a new day") for kind in KILLED]
    + [(kind, "other settings") for kind in KILLED if STRIDE == 1 or kind in ("dvv", "maps")],
)
def test_a_kill_at_any_change_leaves_the_old_result_or_the_new(tmp_path, kind, change):
    kinds = kinds_for(kind)
    days = 12 if kind == "alarms" else 6
    project = Growing(tmp_path / "project", kinds).grow(days).run()
    old = project.open(kind)
    if change == "a new day":
        project.grow(days + 1)
        if kinds[0] != kind:
            project.run(only=kinds[0])
    else:
        Growing(project.folder, kinds, **{kind: OTHER[kind]})
    with after_every_kill(project, tmp_path) as left:
        new = project.run().open(kind)
    assert not new.identical(old)

    seen = []
    for number, folder in enumerate(left[::STRIDE]):
        found = nc.open_dataset(folder / "store.zarr", f"{kind}/main").compute()
        seen.append("new" if found.identical(new) else "old" if found.identical(old) else "torn")
        assert nc.status(folder)["groups"][f"{kind}/main"]["state"] == "complete"
        if number % STRIDE == 0:
            nc.run(folder, report=False, workers=1)
            plain = xr.open_zarr(folder / "store.zarr", group=f"{kind}/main", consolidated=False)
            assert set(plain.variables) == set(new.variables)
            xr.testing.assert_identical(nc.open_dataset(folder / "store.zarr", f"{kind}/main"), new)
    assert seen == ["old"] * seen.count("old") + ["new"] * seen.count("new")
    assert {"old", "new"} == set(seen)


@pytest.mark.parametrize("stack", ["", 'stack_align = "centred"\nstack_shape = "hann"'])
def test_a_new_day_computes_only_the_steps_that_it_touches(tmp_path, measured, stack):
    project = Growing(tmp_path / "project", ["dvv"], dvv=stack).grow(130).run()
    before, first_chunk = project.open("dvv"), project.store / "dvv/main/dvv/c/0/0/0"
    written = first_chunk.stat().st_ino, first_chunk.stat().st_mtime_ns
    measured.clear()
    after = project.grow(131).run().open("dvv")
    assert day_numbers(measured) == [[129, 130] if stack else [130]]
    assert (first_chunk.stat().st_ino, first_chunk.stat().st_mtime_ns) == written
    xr.testing.assert_identical(after.isel(time=slice(129)), before.isel(time=slice(129)))
    close(after, Growing(tmp_path / "fresh", ["dvv"], dvv=stack).grow(131).run().open("dvv"))


@pytest.mark.parametrize(("day", "touched"), [(63, [[63], [64]]), (2, [range(64), range(64, 70)])])
def test_a_changed_day_reaches_its_stacks_and_a_changed_reference_all(
    tmp_path, measured, day, touched
):
    project = Growing(tmp_path / "project", ["dvv"]).grow(70).run()
    measured.clear()
    project.grow(70, changed=day).run()
    assert sorted(day_numbers(measured)) == list(map(list, touched))
    fresh = Growing(tmp_path / "fresh", ["dvv"]).grow(70, changed=day).run()
    close(project.open("dvv"), fresh.open("dvv"))


def stop_after(jobs):
    def progress(what, done, total):
        if done == jobs:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("what", ["first run", "replacement", "overwrite"])
def test_a_killed_analysis_goes_on_where_it_stopped(tmp_path, measured, what):
    project, options = Growing(tmp_path / "project", ["dvv"]).grow(200), {}
    if what != "first run":
        project.run()
        options = {"overwrite": "dvv/main"} if what == "overwrite" else {}
        Growing(project.folder, ["dvv"], dvv="" if options else "max_dvv = 0.02")
    measured.clear()
    with pytest.raises(KeyboardInterrupt):
        project.run(progress=stop_after(3), **options)
    assert len(measured) == 3
    resumed = project.run(**options).open("dvv")
    assert sorted(np.concatenate(day_numbers(measured))) == list(range(200))
    xr.testing.assert_identical(resumed, project.run(overwrite="dvv/main").open("dvv"))


def test_what_a_killed_run_wrote_is_not_kept_when_its_input_changes_back(tmp_path):
    project = Growing(tmp_path / "project", ["dvv"]).grow(70).run()
    with pytest.raises(KeyboardInterrupt):
        project.grow(70, changed=30).run(progress=stop_after(2))
    fresh = Growing(tmp_path / "fresh", ["dvv"]).grow(71).run()
    close(project.grow(71).run().open("dvv"), fresh.open("dvv"))


def test_a_shorter_or_shifted_cube_leaves_nothing_behind(tmp_path):
    project = Growing(tmp_path, ["dvv"]).grow(70).run()
    for days in (slice(1, 70), slice(0, 10)):
        cube = cube_of(70).isel(time=days)
        nc.save(cube, project.store, "correlations/main", overwrite=True)
        reference = ("2020-01-01", "2020-01-04")
        expected = nc.measure_dvv(
            cube, band=(0.05, 0.3), lags=(5, 70), stack="2D", reference=reference
        )
        close(project.run().open("dvv"), expected)


def test_a_table_that_fails_keeps_its_last_result(tmp_path):
    project = Growing(tmp_path, ["dvv"]).grow(6).run()
    old = project.open("dvv")
    with pytest.raises(InputError, match=r"groups\.east"):
        Growing(tmp_path, ["dvv"], dvv='groups = {east = ["XX.Z"]}').run()
    xr.testing.assert_identical(project.open("dvv"), old)


def test_with_a_fixed_reference_a_pair_may_be_longer_than_memory_holds(monkeypatch):
    monkeypatch.setattr("noisecloud.cube.traces.MOST_SAMPLES", 100 * 321)
    cube, keys = cube_of(130), {"band": (0.05, 0.3), "lags": (5, 70)}
    with pytest.raises(InputError, match="fixed `reference`"):
        nc.measure_dvv(cube, **keys)
    fixed = nc.measure_dvv(cube, **keys, reference=("2020-01-01", "2020-01-04"))
    assert np.isfinite(fixed.network_dvv).all()


@pytest.mark.parametrize("reference", ["mean", ("2020-01-01", "2020-01-04")])
def test_small_jobs_give_what_large_ones_do(monkeypatch, reference):
    keys = {"band": (0.05, 0.3), "lags": (5, 70), "reference": reference, "stack": "3D"}
    whole = nc.measure_dvv(cube_of(70), **keys)
    for module in ("cube.traces", "dvv.averages"):
        monkeypatch.setattr(f"noisecloud.{module}.job_bytes", lambda *_, **__: 5000)
    small = nc.measure_dvv(cube_of(70).chunk(pair=3, time=17), **keys)
    assert len(small.dvv.chunks[0]) == 10
    assert len(small.network_dvv.chunks[0]) > 2
    close(small.compute(), whole)


def test_a_cube_that_is_made_again_from_the_same_inputs_reaches_its_analyses(tmp_path, monkeypatch):
    site = Site(tmp_path, "AB", [0, 1]).run()
    before, stack = site.open("dvv/main"), calls._stack

    def noisier(*arguments):
        outcome = stack(*arguments)
        ccf = outcome.values["ccf"]
        ccf[..., 0, :] = np.random.default_rng(0).normal(size=ccf.shape[-1])
        return outcome

    monkeypatch.setattr(calls, "_stack", noisier)
    after = site.run(overwrite="correlations/main").open("dvv/main")
    assert after.coherence.mean() < before.coherence.mean() - 0.01


def test_an_overwrite_that_was_given_up_binds_no_later_run(tmp_path):
    site = Site(tmp_path, "AB", range(3), rest="").run()
    whole = site.open("waveforms")
    for station in "AB":
        site.path(station, 0).unlink()
    with pytest.raises(KeyboardInterrupt):
        site.run(overwrite="waveforms", progress=stop_after(2))
    site.configure(correlations="reject = 8", rest="")
    with pytest.raises(KeyboardInterrupt):
        site.run(overwrite="correlations/main", progress=stop_after(2))
    site.configure(rest="")
    xr.testing.assert_identical(site.run().open("waveforms"), whole)
    assert "reject" not in site.run(overwrite="correlations/main").open().attrs


def test_an_interrupted_overwrite_of_a_cube_goes_on_when_it_is_asked_for_again(tmp_path):
    site, totals = Site(tmp_path, "AB", range(3), rest="").run(), set()
    site.configure(correlations="reject = 8", rest="")
    with pytest.raises(KeyboardInterrupt):
        site.run(overwrite="correlations/main", progress=stop_after(2))
    assert "reject" not in site.open().attrs
    site.run(overwrite="correlations/main", progress=lambda *state: totals.add(state[2]))
    assert (totals, site.open().attrs["reject"]) == ({1}, 8)


def test_a_shorter_step_changes_the_weights_of_the_past_stacks(tmp_path):
    results = []
    for name, stages in (("grown", [slice(-1), slice(None)]), ("fresh", [slice(None)])):
        project = Growing(tmp_path / name, ["dvv"], dvv='stack_shape = "hann"')
        text = (project.folder / "noisecloud.toml").read_text()
        (project.folder / "noisecloud.toml").write_text(text.replace('"2D"', '"6D"'))
        for part in stages:
            cube = cube_of(14).isel(time=[*range(0, 13, 2), 13][part])
            nc.save(cube, project.store, "correlations/main", overwrite=True)
            project.run()
        results.append(project.open("dvv"))
    close(*results)


def test_windows_may_leave_a_dimension_out():
    cube = cube_of(5).assign(windows=("time", np.arange(5)))
    assert (nc.stack(cube).windows == 10).all()
