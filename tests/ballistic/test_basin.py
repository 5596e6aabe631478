"""Known changes in layered basins, from correlations to depth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from tests.ballistic.basin import COLUMNS, MODES, Basin, two_changes

WIDE = [mode | {"group_velocity": [150 + 50 * mode["number"], 900]} for mode in MODES]
SOIL = pd.DataFrame(
    [(2, 400 + 20 * z, 150 + 6 * z, 1800) for z in range(1, 40, 2)] + [(0, 1800, 800, 2200)],
    columns=COLUMNS,
)


def last_step(depth):
    return two_changes(depth)[[0, 7]]


@pytest.fixture(scope="module")
def basin():
    return Basin(noise=0.02)


@pytest.fixture(scope="module")
def result(basin):
    return basin.monitor(model=basin.model, reference=basin.time[[0, 2]])


def test_phase_velocity_and_its_change_are_recovered(basin, result):
    velocity, change = basin.scores(result)
    assert (velocity < 0.002).all()
    assert (change < 0.1).all()


def test_values_exist_exactly_in_each_band(result):
    for mode in MODES:
        found = result.sel(mode=mode["number"])
        inside = (found.frequency >= mode["band"][0]) & (found.frequency <= mode["band"][1])
        assert set(mode["band"]) <= set(found.frequency.values)
        for name in ("phase_velocity", "phase_change", "phase_change_error", "predicted_change"):
            assert (found[name].notnull() == inside).all()


@pytest.mark.parametrize("depth", [100, 500])
def test_the_history_at_each_depth_is_recovered(result, depth):
    truth = two_changes(np.array([depth]))[:, 0]
    found = result.vs_change.interp(depth=depth).values
    assert np.corrcoef(truth, found)[0, 1] > 0.9
    assert 0.5 < found @ truth / (truth @ truth) < 1.2


def test_each_profile_is_recovered_within_its_errors(result):
    truth = two_changes(result.depth.values)
    for step in range(2, 8):
        assert np.corrcoef(truth[step], result.vs_change[step])[0, 1] > 0.8
    assert (np.abs(result.vs_change - truth) < 3 * result.vs_change_error).all()
    assert (result.misfit_reduction[2:] > 0.95).all()
    assert 3 < result.resolution[-1].sum() < 12


def test_the_plots_show_the_modes_and_the_damping(basin, result):
    spectrum = result.fk_power.sel(frequency=0.8, method="nearest")
    peak = 2 * np.pi * float(spectrum.frequency / spectrum.idxmax())
    assert peak == pytest.approx(basin.velocity(1, spectrum.frequency), rel=0.02)
    empty = result.section_windows == 0
    assert empty.any()
    assert (result.section.isnull().all("lag") == empty).all()
    assert result.section_windows.sum() == 2 * len(basin.pairs)
    assert (np.diff(result.l_curve_misfit) <= 0).all()
    assert result.trial_std[0] < result.attrs["model_std"] < result.trial_std[-1]


def test_the_result_survives_zarr_and_netcdf(result, tmp_path):
    for name in set(result.variables) - {"time", "station"}:
        assert {"units", "long_name"} <= set(result[name].attrs)
    result.to_zarr(tmp_path / "a.zarr", consolidated=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr", consolidated=False), result)
    result.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), result)


@pytest.mark.parametrize(
    ("changes", "modes"),
    [
        ({"amplitudes": (0.15, 1), "quality": 40}, WIDE),
        ({"amplitudes": (1, 0.15), "max_lag": 30}, WIDE),
        ({"amplitudes": (0.5, 1, 0.7)}, MODES[:1]),
        ({"change": lambda depth: 6 * last_step(depth)}, MODES),
        (
            {"model": SOIL, "side": 300, "band": (4, 16), "rate": 40, "max_lag": 3}
            | {"change": lambda depth: last_step(20 * depth)},
            [
                {"number": 0, "band": [6, 13], "group_velocity": [100, 250]},
                {"number": 1, "band": [8, 13], "group_velocity": [150, 400]},
            ],
        ),
    ],
    ids=["weak 0, damped", "weak 1, short lags", "unlisted modes", "5 % of change", "soil"],
)
def test_the_defaults_hold_elsewhere(changes, modes):
    basin = Basin(**{"change": last_step, "stations": 24, "seed": 5} | changes)
    velocity, change = basin.scores(basin.monitor(modes=modes))
    assert (velocity < 0.005).all()
    assert (change < 0.15).all()


def test_the_fk_filter_is_what_separates_modes_in_one_window():
    basin = Basin(change=last_step, stations=16)
    assert basin.scores(basin.monitor(modes=WIDE, fk_filter=False))[1].min() > 0.2


def test_errors_grow_where_a_weak_mode_is_barely_resolved():
    basin = Basin(change=last_step, stations=24, seed=5, amplitudes=(1, 0.15), max_lag=22)
    clean = np.stack([basin.traces(step, basin.distance) for step in range(2)], axis=1)
    ccf = clean[:, None, [0] + [1] * 20]
    ccf[:, :, 1:] += 0.003 * np.random.default_rng(0).normal(size=ccf[:, :, 1:].shape)
    cube = basin.cube(ccf, time=pd.date_range(basin.time[0], periods=21))
    result = basin.monitor(cube, modes=WIDE).sel(mode=1, frequency=slice(0.52, 0.62))
    off = result.phase_change[1:] - basin.phase_change(1, result.frequency.values)[1]
    assert 0.7 < np.sqrt(((off / result.phase_change_error) ** 2).mean()) < 1.3


def test_love_waves_are_followed_on_the_transverse_component():
    basin = Basin(change=last_step, wave="love", amplitudes=(1,), stations=16, side=4000)
    modes = {"number": 0, "band": [0.5, 1.1], "group_velocity": [220, 400]}
    result = basin.monitor(modes=modes, model=basin.model)
    assert np.max(basin.scores(result)) < 0.05
    np.testing.assert_allclose(result.model_phase_velocity, result.phase_velocity, rtol=0.002)


def test_changes_vanish_below_max_depth_at_the_cost_of_the_fit(small):
    free = small.monitor(model=small.model, fixed="poisson", model_std=0.003, depth_step=20)
    held = small.monitor(model=small.model, max_depth=120, model_std=0.003, depth_step=20)
    assert free.attrs["model_std"] == 0.003
    assert (held.vs_change.sel(depth=slice(120, None)) == 0).all()
    assert held.misfit_reduction[2] < 0.8 < 0.99 < free.misfit_reduction[2]
    # Scaling every velocity scales the phase velocity by C / U.
    curve, frequency = small.curves[0][0], free.frequency.values
    ratio = 1 - frequency * curve(frequency, 1) / curve(frequency)
    np.testing.assert_allclose(free.kernel[0].sum("depth"), ratio, rtol=0.02)


def test_the_wellington_array_gives_its_published_phase_velocities(data):
    folder = data / "wghs-array"
    stations = pd.read_csv(folder / "nz_wghs_c50.txt", sep="\t", names=["station", "x", "y"])
    stations["station"] = stations["station"].str.replace("_", ".")
    waveforms = nc.open_archive(folder, stations=stations, sampling_rate=50)
    cube = nc.correlate(
        waveforms, band=[2, 15], window=30, max_lag=3, components="ZZ", normalize="onebit"
    )
    mode = {"number": 0, "band": [4, 8], "group_velocity": [100, 400]}
    result = nc.monitor_ballistic(cube, modes=[mode])
    frequency, slowness, _ = np.loadtxt(folder / "nz_wghs_rayleigh_0.txt").T
    published = 1 / np.interp(result.frequency, frequency, slowness)
    np.testing.assert_allclose(result.phase_velocity[0], published, rtol=0.1)
    assert result.phase_change.isnull().all()
