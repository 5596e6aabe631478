"""References, moving stacks, clocks and trends."""

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.cube.flags import Flag
from tests.dvv.synthetic import BAND, LAG, LAGS, METHODS, coda, cube_of, measured, noise

CHANGES = np.array([0, 1, 2, 0, -1, -2, -3, -1, 1, 3, 2, 2]) * 5e-4
TRACES = coda(CHANGES)
WEEKS = [("2020-01-01", "2020-01-03"), ("2020-01-05", "2020-01-07"), ("2020-01-10", "2020-01-12")]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settings", "zero"),
    [
        ({"reference": None}, slice(None)),
        ({"reference": WEEKS[1]}, slice(4, 7)),
        ({"reference": "latest", "reference_length": "2D"}, slice(10, 12)),
        ({"reference": WEEKS}, slice(0, 3)),
        ({"reference": "segments", "reference_length": "4D"}, slice(0, 4)),
        ({"reference": "none"}, slice(None)),
        ({"reference": "none", "reference_length": "2D"}, slice(None)),
    ],
)
def test_each_reference_sets_its_own_zero(method, settings, zero):
    result = measured(TRACES, method=method, **settings)
    expected = CHANGES - CHANGES[zero].mean()
    np.testing.assert_allclose(result.dvv[0], expected, atol=2e-5)
    assert not result.flag.any()
    if method == "wavelet":
        np.testing.assert_allclose(result.frequency_dvv[0, :, 4], expected, atol=5e-5)


def test_a_sliding_reference_ends_where_the_stack_begins():
    result = measured(TRACES, reference="sliding", reference_length="3D", stack="2D")
    expected = [CHANGES[n - 1 : n + 1].mean() - CHANGES[n - 4 : n - 1].mean() for n in range(4, 12)]
    np.testing.assert_allclose(result.dvv[0, 4:], expected, atol=2e-5)
    assert (result.flag[0, :2] == Flag.NO_REFERENCE).all()
    assert result.dvv[0, :2].isnull().all()


@pytest.mark.parametrize("days", [1, 4])
@pytest.mark.parametrize("stack_method", ["linear", "phase-weighted", "robust"])
def test_a_moving_stack_passes_over_the_end_of_its_reference(days, stack_method):
    changes = np.where(np.arange(9) < 4, 0, -1e-3)
    reference = (f"2020-01-0{5 - days}", "2020-01-04")
    result = measured(coda(changes), reference=reference, stack="3D", stack_method=stack_method)
    expected = np.convolve(changes, np.ones(3) / 3)[:9]
    # A robust stack sides with the majority.
    kept = [0, 1, 2, 3, 6, 7, 8] if stack_method == "robust" else slice(None)
    np.testing.assert_allclose(result.dvv[0, kept], expected[kept], atol=1e-5)


def test_a_centred_hann_stack_is_symmetric_in_time():
    changes = np.where(np.arange(7) == 3, 1e-3, 0)
    result = measured(coda(changes), stack="4D", stack_align="centred", stack_shape="hann")
    np.testing.assert_allclose(result.dvv[0], [0, 0, 2.5e-4, 5e-4, 2.5e-4, 0, 0], atol=1e-5)


@pytest.mark.parametrize(
    "settings", [{"reference": "none"}, {"reference": "segments", "reference_length": "6D"}]
)
def test_a_medium_that_decorrelates_needs_more_than_one_reference(settings):
    changes = 2e-3 * np.sin(np.arange(48) / 7).round(1)
    weights = np.exp(-0.5 * ((np.arange(48)[:, None] - np.arange(-8, 60, 8)) / 7) ** 2)
    traces = sum(each[:, None] * coda(changes, seed=n) for n, each in enumerate(weights.T))
    assert measured(traces).flag[0, -10:].all()
    result = measured(traces, **settings).isel(pair=0)
    assert not result.flag.any()
    assert np.corrcoef(result.dvv, changes)[0, 1] > 0.9
    misfit = result.dvv - changes
    assert misfit.std() < 2 * result.dvv_error.mean()


@pytest.mark.parametrize("length", [None, "4D"])
def test_errors_without_a_reference_match_the_scatter(length):
    traces = TRACES + 0.3 * noise((12, *TRACES.shape))
    result = measured(traces, reference="none", reference_length=length)
    assert 0.75 < (result.dvv - CHANGES + CHANGES.mean()).std() / result.dvv_error.mean() < 1.33


def test_without_a_reference_a_step_that_matches_no_other_is_left_out():
    traces = TRACES.copy()
    traces[3], traces[5] = coda(0, seed=9)[0], np.nan
    result = measured(traces, reference="none").isel(pair=0)
    assert result.flag[3] & Flag.NO_REFERENCE
    assert result.flag[5] == Flag.NO_DATA
    rest = np.delete(CHANGES, [3, 5])
    np.testing.assert_allclose(result.dvv.dropna("time"), rest - rest.mean(), atol=1e-5)


def test_a_pair_without_data_in_the_reference_is_flagged():
    traces = np.array([TRACES, TRACES])
    traces[1, 0] = np.nan
    result = measured(traces)
    assert (result.flag[1] & Flag.NO_REFERENCE).all()
    assert result.dvv[1].isnull().all()
    np.testing.assert_allclose(result.network_dvv, CHANGES, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_single_step_is_its_own_reference(method):
    result = nc.measure_dvv(cube_of(TRACES[:1]), method=method)
    assert result.network_dvv.item() == result.network_dvv_error.item() == result.flag.item() == 0


def clocks_of(cube, errors):
    coords = {"station": ["XX.A", "XX.B0"], "time": cube.time}
    return xr.Dataset({"clock_error": (("station", "time"), errors)}, coords)


def test_clock_errors_are_taken_out_before_stacking():
    errors = np.random.default_rng(0).uniform(-2, 2, (2, 6))
    cube = cube_of(coda([0, 0, 0, 2e-3, 2e-3, 2e-3], shifts=errors[1] - errors[0]))
    errors[0, 5] = np.nan
    settings = {
        "band": BAND,
        "lags": LAGS,
        "reference": WEEKS[0],
        "clocks": clocks_of(cube, errors),
    }
    result = nc.measure_dvv(cube, **settings).squeeze()
    np.testing.assert_allclose(result.dvv, [0, 0, 0, 2e-3, 2e-3, np.nan], atol=1e-5)
    assert result.flag[5] == Flag.CLOCK_UNSOLVED
    stacked = nc.measure_dvv(cube, stack="2D", **settings).squeeze()
    np.testing.assert_allclose(stacked.dvv, [0, 0, 0, 1e-3, 2e-3, 2e-3], atol=1e-5)
    with pytest.raises(nc.InputError, match="Pass the Dataset"):
        nc.measure_dvv(cube, clocks="main")


def test_a_daily_clock_error_holds_for_each_step_of_its_day():
    cube = cube_of(coda([0, 1e-3, 0, 1e-3], shifts=[0, 0, 0.7, 0.7]), step="12h")
    clocks = clocks_of(cube.isel(time=[0, 2]), [[0, 0], [0, 0.7]])
    result = nc.measure_dvv(cube, band=BAND, lags=LAGS, clocks=clocks)
    np.testing.assert_allclose(result.network_dvv, [-5e-4, 5e-4] * 2, rtol=0.01)


def test_a_trend_is_taken_out_and_reported():
    days = np.arange(11)
    swing = 5e-4 * np.cos(2 * np.pi * (days - 5) / 11)
    traces = np.vstack([coda(swing + 1e-4 * days), noise((1, LAG.size))])
    result = measured(traces, detrend=True)
    np.testing.assert_allclose(result.network_dvv[:11], swing, atol=2e-6)
    assert result.dvv_trend.item() == pytest.approx(1e-4 / 86400, rel=0.005)


def test_a_stack_of_too_few_correlation_windows_is_flagged():
    cube = cube_of(TRACES[:4], windows=[48, 48, 3, 48])
    flag = nc.measure_dvv(cube, min_windows=10).flag.squeeze()
    assert flag.values.tolist() == [0, 0, Flag.TOO_FEW_WINDOWS, 0]
    assert not nc.measure_dvv(cube, min_windows=10, stack="2D").flag.any()
