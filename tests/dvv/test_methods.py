"""Every method against changes that are known exactly."""

import numpy as np
import pytest

import noisecloud as nc
from noisecloud.cube.flags import Flag, Remedy
from tests.dvv.synthetic import LAG, METHODS, coda, cube_of, measured, noise

CHANGES = np.array([0, 1e-4, -1e-3, 4e-3, -4e-3, -0.02, 0.02])
TRACES = coda(CHANGES)
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize("sides", ["both", "positive", "negative", "symmetric"])
def test_the_gain_is_one_in_both_signs(method, sides):
    result = measured(TRACES, method=method, sides=sides)
    tolerance = 0.002 if method == "stretching" else 0.01
    np.testing.assert_allclose(result.dvv[0], CHANGES, rtol=tolerance)
    np.testing.assert_allclose(result.network_dvv, CHANGES, rtol=tolerance)
    assert not result.flag.any()
    assert (result.coherence > 0.99).all()


@every_method
def test_the_gain_is_one_in_a_narrow_band_beside_a_strong_direct_wave(method):
    changes = np.array([0, 2e-3, -2e-3])
    lapse = np.abs(LAG) * np.exp(changes)[:, None]
    direct = 30 * np.exp(-((lapse - 3) ** 2)) * np.cos(2 * np.pi * 0.45 * lapse)
    result = measured(coda(changes) + direct, method=method, band=(0.4, 0.7), lags=(5, 30))
    np.testing.assert_allclose(result.dvv[0], changes, rtol=0.005)
    assert not result.flag.any()


def test_a_window_with_only_the_ringing_of_the_filter_is_flagged():
    lapse = np.abs(LAG) * np.exp([[0], [2e-3]])
    pulse = np.exp(-(((lapse - 1) / 0.3) ** 2))
    assert measured(pulse, band=(0.4, 0.7), lags=(10, 30)).flag[0, 1] & Flag.INSENSITIVE


@every_method
@pytest.mark.parametrize(("seconds", "amplitude"), [(1e-6, 1e-22), (50.0, 1e18)])
def test_the_scales_of_time_and_amplitude_do_not_matter(method, seconds, amplitude):
    cube = cube_of((TRACES[:5] * amplitude).astype(np.float32), LAG * seconds)
    result = nc.measure_dvv(cube, method=method, reference=("2020-01-01", "2020-01-01"))
    np.testing.assert_allclose(result.network_dvv, CHANGES[:5], rtol=0.01)


@every_method
@pytest.mark.parametrize("kept", [slice(1000, None), slice(None, 1001), slice(700, None)])
def test_one_sided_and_asymmetric_lags(method, kept):
    result = measured(TRACES[:5, kept], LAG[kept], method=method)
    np.testing.assert_allclose(result.dvv[0], CHANGES[:5], rtol=0.01)


def test_each_side_is_measured_alone():
    traces = np.where(LAG > 0, coda([0, 2e-3]), coda([0, -1e-3]))
    found = [measured(traces, sides=side).dvv[0, 1] for side in ("positive", "negative")]
    np.testing.assert_allclose(found, [2e-3, -1e-3], rtol=0.002)


@every_method
def test_no_wrong_number_passes_as_good(method):
    unrelated = [coda(0, seed=seed)[0] for seed in range(1, 5)]
    partly_missing = np.where(LAG > 20, np.nan, TRACES[0])
    empty = [np.zeros(LAG.size), np.full(LAG.size, np.nan), partly_missing]
    traces = [*coda([0, 0.15, -0.04]), *unrelated, *noise((30, LAG.size)), *empty]
    result = measured(traces, method=method)
    flag = result.flag.values[0]
    assert flag[0] == 0
    assert flag[1:].all()
    assert flag[2] & Flag.SEARCH_EDGE
    assert (flag[3:-3] & Flag.LOW_COHERENCE).all()
    assert (flag[-3:] == Flag.NO_DATA).all()
    assert result.dvv[0, -3:].isnull().all()
    assert result.network_dvv[1:].isnull().all()
    meanings = dict(zip(result.flag.flag_masks, result.flag.flag_meanings.split(), strict=True))
    assert meanings[1] == "no_data"


@every_method
def test_a_wider_search_measures_a_large_change(method):
    result = measured(coda([0, 0.15]), method=method, max_dvv=0.2)
    assert result.dvv[0, 1] == pytest.approx(0.15, rel=0.005)
    assert not result.flag.any()


def test_a_narrow_band_late_in_the_coda_risks_a_cycle_skip():
    traces = coda(np.zeros(20), band=(0.99, 1.01), decay=1e3) + noise((20, LAG.size))
    settings = {"max_dvv": 0.1, "min_coherence": 0, "remove_lines": False}
    result = measured(traces, band=(0.8, 1.2), lags=(36, 42), **settings)
    skipped = np.abs(result.dvv.values) > 0.01
    assert result.flag.values[skipped].all()
    clean = measured(coda([0, 0], band=(0.99, 1.01)), band=(0.8, 1.2), lags=(36, 42))
    assert not clean.flag.any()


@pytest.mark.parametrize("method", METHODS[1:])
def test_an_intercept_tells_a_clock_error_from_a_velocity_change(method):
    changes, shifts = [0, 2e-3, -3e-3, 1e-3], [0, 0.03, -0.4, 1.2]
    traces = coda(changes, shifts=shifts) * np.where(LAG > 0, 1, 0.4)
    free = measured(traces, method=method)
    np.testing.assert_allclose(free.dvv[0], changes, rtol=0.02)
    np.testing.assert_allclose(free["shift"][0], shifts, atol=2e-3)
    forced = measured(traces, method=method, intercept=False)
    assert "shift" not in forced
    assert abs(forced.dvv[0, 1] - 2e-3) > 2e-4


@pytest.mark.parametrize("method", ["mwcs", "dtw"])
def test_window_delays_follow_a_delay_that_is_no_straight_line(method):
    def delay(lag):
        return 0.08 * np.sin(lag / 10)

    traces = [coda(0)[0], coda(0, LAG - delay(LAG))[0]]
    result = measured(traces, method=method, keep_delays=True).isel(pair=0, time=1)
    misfit = result.delay - delay(result.window_lag)
    assert np.sqrt((misfit**2).mean()) < 0.006
    assert result.delay_used.all()
    assert result.delay_coherence.min() > 0.9


def test_mwcs_selects_delays_and_flags_too_few():
    traces = coda([0, -4e-3])
    traces[1] += (LAG > 25) * noise(LAG.shape) * 5
    settings = {"method": "mwcs", "keep_delays": True, "min_coherence": 0, "intercept": False}
    # Here the noise is most of the trace, so its spectrum says nothing of the coda's.
    settings["match_spectra"] = False
    for limit, wanted in [
        ({"min_delay_coherence": 0.95}, lambda r: r.delay_coherence >= 0.95),
        ({"max_delay_error": 0.005}, lambda r: r.delay_error <= 0.005),
        ({"max_delay": 0.07}, lambda r: abs(r.delay) <= 0.07),
    ]:
        result = measured(traces, **settings, **limit).isel(pair=0, time=1)
        assert 3 < result.delay_used.sum() < result.window_lag.size
        assert wanted(result)[result.delay_used].all()
        assert result.dvv == pytest.approx(-4e-3, rel=0.1)
    clean = coda([0, -4e-3])
    assert measured(clean, **settings, max_delay=0.035).flag[0, 1] == Flag.TOO_FEW_WINDOWS
    assert measured(clean, **settings, max_delay=1e-5).dvv[0, 1].isnull()


def test_wavelets_give_each_frequency_its_own_change():
    traces = coda([0, 2e-3], band=(0.3, 0.9)) + coda([0, -1e-3], band=(1.3, 2.5), seed=1)
    result = measured(traces, method="wavelet").isel(pair=0, time=1)
    np.testing.assert_allclose(result.frequency_dvv.sel(frequency=slice(0, 0.8)), 2e-3, rtol=0.05)
    np.testing.assert_allclose(result.frequency_dvv.sel(frequency=slice(1.4, 3)), -1e-3, rtol=0.05)
    np.testing.assert_allclose(result.network_frequency_dvv, result.frequency_dvv)


def test_the_similarity_matrix_equals_direct_stretching():
    band = (0.7, 1.8)
    result = measured(coda([0, 3e-3], band=band), keep_similarity=True).isel(pair=0, time=1)
    trials = result.trial_dvv.values[80:140:6]
    depth = np.clip(np.minimum((np.abs(LAG) - 5) / 0.8, (40 - np.abs(LAG)) / 2), 0, 1)
    taper = np.sin(np.pi / 2 * depth) ** 2
    current = coda(3e-3, band=band)[0] * taper
    direct = [np.corrcoef(current, each * taper)[0, 1] for each in coda(trials, band=band)]
    np.testing.assert_allclose(result.similarity.sel(trial_dvv=trials), direct, atol=0.01)
    assert result.similarity.idxmax() == pytest.approx(3e-3, abs=1.3e-4)


@pytest.mark.parametrize("max_dvv", [0.005, 0.025, 0.1])
def test_a_step_is_measured_alike_among_few_and_among_many(max_dvv):
    """Many steps take their aligned references from one bank, and a few each their own."""
    traces = coda(np.resize([0, -0.9, -0.3, 0.02, 0.5, 0.97], 400) * max_dvv)
    traces[1:] += 0.05 * noise(traces[1:].shape)
    few, many = (measured(part, max_dvv=max_dvv).isel(pair=0) for part in (traces[:6], traces))
    np.testing.assert_allclose(many.dvv[:6], few.dvv, atol=1e-7)
    np.testing.assert_allclose(many.dvv_error[:6], few.dvv_error, rtol=0.01)
    assert not many.flag.any()


def test_a_pair_keeps_nothing_from_the_one_before():
    """Pairs with one window share its set-up, but not the gain or the flags that it found."""
    changes = np.array([0, 0.003])
    pulse = np.exp(-((np.outer(np.exp(changes), LAG) / 0.1) ** 2))
    together = measured([pulse, coda(changes)])
    assert together.flag[0, 1] & Flag.INSENSITIVE
    alone = measured(coda(changes))
    for name in ("dvv", "dvv_error", "flag"):
        np.testing.assert_array_equal(together[name][1], alone[name][0])


@pytest.mark.parametrize("method", METHODS)
def test_a_reversed_polarity_does_not_pass_for_a_shift_of_half_a_period(method):
    traces = coda([0, 0.002, 0.002]) * np.array([1, 1, -1])[:, None]
    result = measured(traces, method=method).isel(pair=0)
    np.testing.assert_allclose(result.dvv, [0, 0.002, 0.002], rtol=0.01)
    assert (result.remedy & Remedy.POLARITY_REVERSED > 0).values.tolist() == [False, False, True]
    assert not result.flag.any()
    flag = measured(traces, method=method, correct_polarity=False).flag.values[0]
    assert not flag[1]
    assert flag[2]
