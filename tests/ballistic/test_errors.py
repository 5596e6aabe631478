"""The errors and flags: a part of benchmarks/inversion_errors.py, and single faults."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.ballistic.flags import ChangeFlag, VelocityFlag
from noisecloud.dsp.least_squares import FitFlag
from tests.ballistic import trials
from tests.ballistic.basin import MODES, Basin

FREQUENCY, LAG = np.arange(0.35, 1.4, 0.01), np.arange(-100, 101) / 4
SPEED = 300 + 90 / (FREQUENCY + 0.3)
AROUND = np.linspace(0, np.pi, 90, endpoint=False)


def plane_waves(places, changes=(0,), component="ZZ", azimuths=AROUND, noise=0.01):
    """Sum Rayleigh waves from `azimuths` over the stations `places` (x + iy), with no Bessel."""
    labels = [f"XX.S{number:02}" for number in range(len(places))]
    a, b = np.triu_indices(len(places), 1)
    along = ((places[b] - places[a])[:, None] * np.exp(-1j * azimuths)).real
    seen = (along / abs(places[b] - places[a])[:, None]) ** (2 * (component == "RR"))
    to_lags = np.exp(-(((FREQUENCY - 0.85) / 0.4) ** 4)) * np.cos(
        2 * np.pi * np.outer(LAG, FREQUENCY)
    )
    wavenumbers = 2 * np.pi * FREQUENCY / SPEED * np.exp(-np.c_[list(changes)])
    spectra = np.stack([seen[:, None] @ np.cos(along[..., None] * k) for k in wavenumbers], axis=2)
    ccf = spectra @ to_lags.T
    ccf += noise * np.median(abs(ccf).max(-1)) * np.random.default_rng(0).normal(size=ccf.shape)
    return nc.make_cube(
        ccf,
        pair=list(combinations(labels, 2)),
        component=component,
        time=pd.date_range("2020-01-01", periods=len(changes)),
        lag=LAG,
        stations=pd.DataFrame({"x": places.real, "y": places.imag}, labels),
    )


def scattered(count, side, seed):
    return np.random.default_rng(seed).uniform(0, side, (count, 2)) @ [1, 1j]


def monitored(cube, **settings):
    first = ("2020-01-01", "2020-01-01")
    return nc.monitor_ballistic(cube, modes=MODES[:1], reference=first, **settings).isel(mode=0)


def velocity_off(result):
    return float(
        abs(result.phase_velocity / np.interp(result.frequency, FREQUENCY, SPEED) - 1).max()
    )


@pytest.mark.parametrize("component", ["ZZ", "RR"])
def test_changes_of_many_cycles_are_followed_or_flagged(component):
    changes = np.array([0, -0.003, -0.07, 0.1, -0.14, -0.4])
    result = monitored(plane_waves(scattered(16, 4000, 1), changes, component), per_pair=True)
    assert velocity_off(result) < 0.003
    assert (result.phase_velocity_flag == 0).all()
    assert (result.flag[:4] == 0).all()
    np.testing.assert_allclose(result.phase_change[:5].T, [changes[:5]] * 22, 0.03, 4e-4)
    assert (result.flag[5] != 0).all()
    off = abs(result.pair_change - changes[:, None, None]).where(result.pair_flag == 0)
    assert off[:3].max() < 0.02
    assert (off > 0.02).sum() < 0.01 * off.count()
    assert (result.pair_flag[:2] & ChangeFlag.CYCLE_SKIP == 0).all()


def test_a_day_without_waves_is_flagged_and_stays_out_of_the_profile(small):
    cube = small.cube()
    cube.ccf[:, :, 1] = 0.01 * np.random.default_rng(0).normal(size=cube.ccf[:, :, 1].shape)
    result = small.monitor(cube, model=small.model)
    assert (result.flag[1] != 0).all()
    assert (result.vs_flag[1] == FitFlag.NO_DATA).all()
    assert (result.flag[2] == 0).all()


@pytest.mark.parametrize("component", ["ZZ", "RR"])
@pytest.mark.parametrize(("count", "length"), [(14, 4000), (7, 900)])
def test_noise_along_a_line_is_told_from_noise_from_all_around(component, count, length):
    line = scattered(count, length, 2).real + 0j
    for azimuths, flag in [(np.zeros(1), VelocityFlag.ONE_DIRECTION), (AROUND, 0)]:
        result = monitored(plane_waves(line, [0], component, azimuths))
        assert velocity_off(result) < 0.005
        assert (result.phase_velocity_flag == flag).all()


def test_a_large_drop_is_right_or_flagged_beside_another_mode():
    basin = Basin(change=lambda depth: np.c_[[0, -0.03, -0.08]] + 0 * depth, stations=24)
    result = basin.monitor()
    for number in (0, 1):
        mode = result.sel(mode=number)
        off = abs(mode.phase_change - basin.phase_change(number, mode.frequency.values))
        assert off.where(mode.flag == 0).max() < 0.01


def test_noise_alone_gives_no_change():
    assert not np.any([trials.false_features(seed) for seed in range(2)])


def test_the_errors_cover_random_layers_and_a_wrong_model_is_flagged():
    values, unflagged, covered, _ = np.sum([trials.coverage(seed) for seed in range(3)], axis=0).T
    assert (unflagged > 0.8 * values).all()
    assert (covered / unflagged > 0.9).all()
    assert (covered / unflagged < 0.99).all()
    assert trials.coverage(0, ["10 % slow"])[1, 1] == 0


def test_an_unrelated_load_is_flagged_and_a_true_one_is_found():
    for seed in range(2):
        assert trials.load_fit(seed, related=False)[0].load_flag
    fit, sensitivity, diffusivity = trials.load_fit(0, related=True)
    assert fit.load_flag == 0
    assert abs(fit.stress_sensitivity - sensitivity) < 3 * fit.stress_sensitivity_error
    assert abs(fit.diffusivity - diffusivity) < 3 * fit.diffusivity_error
