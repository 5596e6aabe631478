"""Velocities against analytic and published answers, their errors, and their flags."""

import numpy as np
import pytest

import noisecloud as nc
from noisecloud.dispersion.flags import DispersionFlag
from noisecloud.dispersion.network import mean_velocities
from tests.dispersion import real
from tests.dispersion.synthetic import (
    BAND,
    LAG,
    LONG_BAND,
    LONG_LAG,
    array,
    basin,
    correlations,
    crust,
    cube_of,
    group_of,
    misfits,
    noise,
    single_pair,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def has(result, flag):
    return (result.flag & flag) != 0


def test_rayleigh_and_love_waves_follow_j0_and_j0_minus_j2():
    result = nc.measure_dispersion(
        array(stations=7, level=0, components=("ZZ", "RR", "TT")), band=BAND
    )
    phase, group = misfits(result, basin)
    wavelengths = (result.distance * result.frequency / basin(result.frequency)).values[:, None]
    assert np.isfinite(phase)[np.broadcast_to(wavelengths > 1.7, phase.shape)].all()
    assert has(result, DispersionFlag.SHORT_PATH).values[:, 0][wavelengths[:, 0] < 1.4].all()
    # Taking J0 for J0 - J2 would cost 1 % on the shortest paths.
    assert np.nanmax(np.abs(phase)) < 0.006
    assert np.nanmax(np.abs(group)) < 0.025
    for row in range(3):
        mean = result.isel(component=row)
        np.testing.assert_allclose(mean.network_phase_velocity, basin(result.frequency), 0.002)
        np.testing.assert_allclose(
            mean.network_group_velocity, group_of(basin)(result.frequency), 0.012
        )


@pytest.mark.parametrize("guess", [3150, 3850])
@pytest.mark.parametrize(
    "case",
    [
        {"distance": 150e3},
        {"distance": 350e3},
        {"slope": 3},
        {"slope": -3},
        {"sides": (0, 1)},
        {"lag": np.arange(0, 400, 3.5), "component": "TT"},
    ],
    ids=lambda case: next(iter(case)),
)
def test_a_single_pair_takes_its_cycle_from_a_rough_guess(case, guess):
    result = nc.measure_dispersion(single_pair(seed=guess, **case), band=LONG_BAND, guess=guess)
    phase, group = misfits(result, crust)
    assert np.abs(phase).max() < 0.01
    assert np.abs(group).max() < 0.025
    np.testing.assert_allclose(result.network_phase_velocity, result.phase_velocity[0])


@pytest.mark.parametrize("distance", [450e3, 600e3])
@pytest.mark.parametrize("guess", [3150, 3850])
def test_longer_waves_choose_among_the_close_branches_of_a_long_path(distance, guess):
    wide = (0.03, LONG_BAND[1])
    ccf = correlations(distance, crust, wide, LONG_LAG) + 0.03 * noise((1,), wide, LONG_LAG, guess)
    cube = cube_of(ccf[:, None, None], [0, distance], [(0, 1)], LONG_LAG)
    phase, _ = misfits(nc.measure_dispersion(cube, band=LONG_BAND, guess=guess), crust)
    assert np.abs(phase).max() < 0.01


@pytest.mark.parametrize("distance", [1800, 2400, 3000])
def test_errors_cover_the_bias_beside_a_sharp_bend(distance):
    def bent(frequency):
        """The group velocity falls from 800 to 400 m/s near 0.8 Hz."""
        return frequency / (frequency / 800 + np.logaddexp(0, (frequency - 0.8) / 0.04) / 20e3)

    cube = cube_of(
        correlations(distance, bent, BAND, LAG)[None, None], [0, distance], [(0, 1)], LAG
    )
    result = nc.measure_dispersion(cube, band=BAND, guess=800)
    miss = (result.group_velocity - group_of(bent)(result.frequency)) / result.group_velocity_error
    good = result.group_velocity.notnull() & (result.flag & ~DispersionFlag.UNCERTAIN_CYCLE == 0)
    assert good.mean() > 0.5
    assert np.abs(miss.where(good)).max() < 4


@pytest.mark.parametrize("overtone", [0, 0.5])
def test_the_networks_errors_cover_what_all_pairs_share(overtone):
    def steep(frequency):
        """The group velocity falls from 1000 to 330 m/s near 0.8 Hz."""
        return frequency / (frequency / 1000 + np.logaddexp(0, (frequency - 0.8) / 0.04) / 12.5e3)

    pairs = np.transpose(np.triu_indices(16, 1))
    for seed in range(3):
        places = np.random.default_rng(seed).uniform(0, 2500, (16, 2)) @ [1, 1j]
        distance = np.abs(np.diff(places[pairs]))
        ccf = correlations(distance, steep, BAND, LAG)
        ccf += overtone * correlations(distance, lambda f: 1.3 * steep(f / 1.2), BAND, LAG)
        result = nc.measure_dispersion(cube_of(ccf[:, None, None], places, pairs, LAG), band=BAND)
        for kind, truth in (("phase", steep), ("group", group_of(steep))):
            name = f"network_{kind}_velocity"
            miss = (result[name] - truth(result.frequency)) / result[f"{name}_error"]
            assert miss.notnull().mean() > 0.8
            assert np.abs(miss).max() < 4, name
        vague = result.group_velocity_error > 0.135 * result.group_velocity
        assert not (vague & (result.flag == 0)).any()


@pytest.mark.parametrize("guess", [None, 2450, 4550])
def test_no_guess_or_a_wrong_one_gives_only_group_velocities(guess):
    result = nc.measure_dispersion(single_pair(), band=LONG_BAND, guess=guess)
    assert (result.flag == DispersionFlag.UNCERTAIN_CYCLE).all()
    assert result.phase_velocity.isnull().all()
    assert result.network_phase_velocity.isnull().all()
    np.testing.assert_allclose(
        result.network_group_velocity[0], group_of(crust)(result.frequency), 0.015
    )


@pytest.mark.parametrize(("level", "steps"), [(0.02, 1), (0.05, 8)])
def test_errors_describe_the_scatter(level, steps):
    results = [nc.measure_dispersion(array(seed, 8, level, steps), band=BAND) for seed in range(3)]
    for kind, truth in (("phase", basin), ("group", group_of(basin))):
        for name, most in ((f"{kind}_velocity", 1.5), (f"network_{kind}_velocity", 2)):
            good = [one.where(one.flag == 0) if most < 2 else one for one in results]
            ratios = [(one[name] - truth(one.frequency)) / one[f"{name}_error"] for one in good]
            assert 1 / most < np.sqrt(np.nanmean(np.square(ratios))) < most, name


def test_times_that_differ_widen_the_error():
    changes = 0.002 * np.arange(-2.5, 3)
    ccf = correlations(300e3 * (1 + changes), crust, LONG_BAND, LONG_LAG)[None, None]
    cube = cube_of(ccf, [0, 300e3], [(0, 1)], LONG_LAG)
    result = nc.measure_dispersion(cube, band=LONG_BAND, guess=3500)
    expected = changes.std(ddof=1) / np.sqrt(changes.size)
    np.testing.assert_allclose(result.phase_velocity_error / result.phase_velocity, expected, 0.3)


def test_a_wave_outside_the_velocity_range_gives_no_velocity():
    result = nc.measure_dispersion(
        single_pair(level=0), band=LONG_BAND, velocity_range=[1000, 2500]
    )
    assert has(result, DispersionFlag.WEAK_SIGNAL | DispersionFlag.JUMP).all()
    assert result.network_group_velocity.isnull().all()


@pytest.mark.parametrize("stations", [4, 8])
def test_noise_gives_no_velocity(stations):
    for seed in range(3):
        result = nc.measure_dispersion(array(seed, stations, level=1e3), band=BAND)
        assert (result.flag != 0).all()
        assert result.network_phase_velocity.isnull().all()
        assert result.network_group_velocity.isnull().all()
        assert (result.network_flag == 3).all()


def test_an_overtone_is_not_taken_for_the_fundamental_mode():
    cube = array(overtone=2)
    result = nc.measure_dispersion(cube, band=BAND)
    np.testing.assert_allclose(result.network_phase_velocity[0], basin(result.frequency), 0.02)
    assert not (np.abs(misfits(result, basin)[0]) > 0.03).any()
    assert has(result, DispersionFlag.SECOND_ARRIVAL).mean() > 0.5
    phase, _ = misfits(nc.measure_dispersion(cube, band=BAND, velocity_range=[200, 700]), basin)
    assert np.isfinite(phase).mean() > 0.7
    assert np.nanmax(np.abs(phase)) < 0.03


@pytest.mark.parametrize("error", [0.25, 10])
def test_a_clock_error_flags_that_station_alone(error):
    result = nc.measure_dispersion(array(clocks=np.append(error, np.zeros(9))), band=BAND)
    phase, _ = misfits(result, basin)
    wrong = (result.station_a == "XX.S000").values
    assert np.isnan(phase[wrong]).mean() > 0.97
    assert np.isfinite(phase[~wrong]).mean() > 0.8
    assert np.nanmax(np.abs(phase)) < 0.015


def test_plain_stacks_give_the_mean_velocities():
    cube = array()
    stacks = cube.ccf.values[:, 0, 0].copy()
    stacks[3] = np.nan
    frequency, phase, group = mean_velocities(stacks, LAG, cube.distance.values, BAND)
    np.testing.assert_allclose(phase, basin(frequency), 0.005)
    np.testing.assert_allclose(group, group_of(basin)(frequency), 0.025)


@pytest.mark.parametrize(("alpha", "within"), [(None, 0.03), (6, 0.01)])
def test_feidong_agrees_with_its_authors_picks(data, alpha, within):
    cube, picks = real.feidong(data)
    result = nc.measure_dispersion(cube, band=[0.2, 1.25], velocity_range=[500, 4000], alpha=alpha)
    share, phase, group, wrong_cycle = real.against_picks(result, picks)
    assert share > 0.5
    assert phase < 0.01
    assert group < within
    assert wrong_cycle < 0.03


def test_wellington_gives_its_published_curve(data):
    cube, published = real.wellington(data)
    result = nc.measure_dispersion(cube, band=[4, 8])
    np.testing.assert_allclose(result.network_phase_velocity[0], published(result.frequency), 0.06)
