"""Means over components, stations, groups and the network."""

import numpy as np
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.dvv.means import weighted_means
from noisecloud.dvv.members import Members
from tests.dvv.synthetic import BAND, LAG, LAGS, coda, cube_of, measured, noise

PAIRS = [("A", "B"), ("C", "A"), ("B", "C"), ("C", "D")]
FIRST_DAY = {"band": BAND, "lags": LAGS, "reference": ("2020-01-01", "2020-01-01")}


@pytest.mark.parametrize("between", [0.0, 5.0])
def test_the_error_of_a_mean_allows_for_scatter_between_members(between):
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 3, (12, 4000))
    members = Members(np.zeros(12, int), np.arange(12), np.arange(24).reshape(12, 2), 1)
    values = rng.normal(0, np.hypot(errors, between))
    found = weighted_means(members, values, errors, robust=True, pooled=None)
    mean, error = found.value, found.error
    assert mean.std() / error.mean() == pytest.approx(1, abs=0.1)
    assert mean.std() < 1.1 * np.mean((1 / (errors**2 + between**2)).sum(axis=0) ** -0.5)


def test_each_mean_takes_its_own_members():
    changes = np.array([[1, 1.2], [2, 2.2], [3, 3.2], [4, np.nan]]) * 1e-3
    ccf = coda(np.nan_to_num(changes.reshape(-1, 1) * [0, 1]).ravel()).reshape(4, 2, 2, -1)
    ccf[3, 1, 1] = noise(LAG.shape)
    time = ["2020-01-01", "2020-01-02"]
    cube = nc.make_cube(ccf, pair=PAIRS, component=["ZZ", "NN"], time=time, lag=LAG)
    groups = {"summit": ["A", "B", "C"], "line": ["A-B", "C-D"]}
    result = nc.measure_dvv(cube, groups=groups, **FIRST_DAY).isel(time=1)
    np.testing.assert_allclose(result.pair_dvv, [1.1e-3, 2.1e-3, 3.1e-3, 4e-3], rtol=0.005)
    np.testing.assert_allclose(result.station_dvv, [1.6e-3, 2.1e-3, 2.88e-3, 4e-3], rtol=0.005)
    np.testing.assert_allclose(result.group_dvv, [2.1e-3, 6.2e-3 / 3], rtol=0.005)
    assert result.group.values.tolist() == ["summit", "line"]
    assert result.network_dvv == pytest.approx(np.nanmean(changes), rel=0.005)
    assert result.network_count == 7
    without = [np.nanmean(changes[[name not in pair for pair in PAIRS]]) for name in "ABCD"]
    assert result.network_dvv_error == pytest.approx(np.std(without) * 3**0.5, rel=0.3)
    apart = nc.measure_dvv(cube, shared_errors=False, **FIRST_DAY).isel(time=1)
    assert apart.network_dvv_error == pytest.approx(np.nanstd(changes) / 6**0.5, rel=0.3)
    with pytest.raises(nc.InputError, match="Did you mean 'A-B'"):
        nc.measure_dvv(cube, groups={"x": ["A-Bb"]})
    with pytest.raises(nc.InputError, match="holds no pair"):
        nc.measure_dvv(cube, groups={"x": ["A", "D"]})


def test_a_pair_that_is_only_its_own_reference_does_not_drag_the_mean_to_zero():
    traces = np.array([coda([-1e-3, 1e-3])] * 2) + 0.05 * noise((2, 2, LAG.size))
    traces[1, 0] = np.nan
    result = measured(traces, reference=None)
    assert result.dvv_error[1, 1] == 0
    np.testing.assert_allclose(result.network_dvv, [-1e-3, 1e-3], atol=1e-4)


def test_the_fit_to_mean_delays_with_windows_that_follow_distance():

    stations = pd.DataFrame({"x": [0, 3e3, 9e3, 2e5], "y": 0.0}, index=list("ABCD"))
    traces = np.array([coda([0, -2e-3], seed=n, shifts=[0, 0.05 * n]) for n in range(4)])
    cube = cube_of(traces + 0.05 * noise(traces.shape), pair=PAIRS, stations=stations)
    result = nc.measure_dvv(
        cube,
        **FIRST_DAY | {"lags": (2, 44)},
        velocity=1000,
        method="mwcs",
        keep_delays=True,
        groups={"near": ["A", "B"]},
    ).isel(time=1, component=0)
    np.testing.assert_allclose(result.lag_min, [5, 11, 8, np.nan])
    np.testing.assert_allclose(result.lag_max, [47, 50, 50, np.nan])
    assert result.flag.values.astype(bool).tolist() == [False, False, False, True]
    assert result.delay[1].where(abs(result.window_lag) < 11).isnull().all()
    np.testing.assert_allclose(result.network_delay, 2e-3 * result.window_lag, atol=0.015)
    assert result.network_fit_dvv == pytest.approx(
        -2e-3, abs=3 * result.network_fit_dvv_error.item()
    )
    assert result.network_fit_dvv_error < 1e-4
    assert result.group_fit_dvv.item() == pytest.approx(result.dvv[0].item(), abs=5e-5)
