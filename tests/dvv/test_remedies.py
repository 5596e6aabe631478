"""Each fault of real data is mended and recorded, and shows again with its remedy turned off."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from obspy import Trace, UTCDateTime
from obspy.core.inventory import Channel, Inventory, Network, Response, Station

import noisecloud as nc
from noisecloud.cube.flags import Flag, Remedy
from tests.dvv.synthetic import BAND, LAG, LAGS, coda, cube_of, measured, noise

FREQUENCY = np.fft.rfftfreq(LAG.size, 1 / 20)
STEP = np.repeat([0, -3e-3], 8)
FIRST_HALF = ("2020-01-01", "2020-01-08")
UNEQUAL = np.where(LAG > 0, 1, 0.4)


def noisy(changes, level=0.05, **options):
    """Return (pair, time, lag) for three media."""
    traces = np.array([coda(changes, seed=seed, **options) for seed in range(3)])
    return traces + level * noise(traces.shape, band=BAND)


def filtered(traces, gain):
    return np.fft.irfft(np.fft.rfft(traces) * gain, LAG.size)


def misses(result, truth):
    """Return the RMS miss of series whose zeros are free, and the same in errors."""
    miss = result.dvv - truth
    miss -= miss.mean("time")
    return float(miss.std()), float((miss / result.dvv_error).std())


def assert_mended(traces, truth, remedy, off, **settings):
    settings = {"reference": "mean"} | settings
    result = measured(traces, **settings)
    assert not result.flag.any()
    assert misses(result, truth)[1] < 1.5
    assert remedy is None or (result.remedy & remedy).any("time").all()
    without = measured(traces, **settings, **{off: False})
    assert misses(without, truth)[0] > 2 * misses(result, truth)[0]
    return result


@pytest.mark.parametrize("size", [0.1, 3])
def test_a_line_does_not_pin_the_change_at_zero(size):
    traces = noisy(STEP, 0.03) + size * np.cos(2 * np.pi * 1.73 * LAG + 1)
    result = assert_mended(traces, STEP, Remedy.LINES_REMOVED, "remove_lines")
    np.testing.assert_allclose(result.line_frequency, 1.73, atol=0.01)


def test_a_machine_that_starts_after_the_reference_is_removed():
    traces = noisy(STEP) + np.outer(STEP < 0, 3 * np.cos(2 * np.pi * 1.2 * LAG))
    result = measured(traces, reference=FIRST_HALF)
    assert (result.line_count == (STEP < 0)).all()
    assert misses(result, STEP)[1] < 1.5


def test_a_large_step_does_not_split_the_mean_reference():
    truth = np.repeat([0, -0.02], [9, 11])
    assert_mended(noisy(truth), truth, Remedy.REFERENCE_ALIGNED, "align_reference")


def test_a_trend_survives_a_coda_that_decorrelates():
    truth, turn = np.linspace(0, -4e-3, 16), np.linspace(0, 1.7, 16)[:, None]
    traces = noisy(truth) * np.cos(turn) + coda(truth, seed=9) * np.sin(turn)
    results = (measured(traces, reference="mean", align_reference=on) for on in (True, False))
    aligned, plain = (np.polyfit(truth, each.dvv.mean("pair"), 1)[0] for each in results)
    assert aligned == pytest.approx(1, abs=0.1)
    assert plain < 0.85


def test_a_reversal_half_way_does_not_cancel_the_mean_reference():
    traces = noisy(STEP) * np.repeat([1, -1], 8)[:, None]
    assert_mended(traces, STEP, Remedy.POLARITY_REVERSED, "correct_polarity")


def test_a_drifting_clock_is_no_change_of_velocity():
    shifts = np.maximum(np.linspace(-0.4, 0.4, 16), 0)
    traces = noisy(STEP, 0, shifts=shifts) * UNEQUAL + 0.03 * noise((3, 16, LAG.size))
    result = assert_mended(traces, STEP, Remedy.SHIFT_FITTED, "intercept", reference=FIRST_HALF)
    assert abs(result["shift"] - shifts).max() < 0.01


def test_a_large_shift_and_a_large_stretch_are_found_together():
    changes, shifts = np.random.default_rng(0).uniform(-1, 1, (2, 12)) * [[0.02], [1.8]]
    changes[0] = shifts[0] = 0
    result = measured(noisy(changes, shifts=shifts))
    assert not result.flag.any()
    assert (abs(result.dvv - changes) <= 4 * result.dvv_error).all()
    assert result.dvv_error.max() < 3e-4


def test_a_seasonal_spectrum_is_no_season_of_the_ground():
    season = np.sin(2 * np.pi * np.arange(8) / 8)[:, None]
    sources = np.exp(-0.5 * ((FREQUENCY - 0.173 * (1 + 0.2 * season)) / 0.06) ** 2)
    traces = filtered([coda([0] * 8, seed=n, band=(0.04, 0.8)) for n in range(8)], sources)
    settings = {"band": (0.1, 0.3), "lags": (15, 45), "reference": "mean"}
    matched, plain = (measured(traces, match_spectra=on, **settings) for on in (True, False))
    assert misses(matched, 0)[0] < misses(plain, 0)[0] / 2


def test_lags_that_hold_only_noise_are_weighed_down():
    traces = np.tile(noisy(0, 0, decay=4), (4, 16, 1))
    traces += 0.04 * noise(traces.shape, band=BAND)
    weighed, plain = (measured(traces, reference="mean", weigh_lags=on) for on in (True, False))
    assert (weighed.remedy & Remedy.LAGS_WEIGHED).all()
    assert 0.75 < misses(weighed, 0)[1] < 1.25
    assert misses(weighed, 0)[0] < misses(plain, 0)[0]


def test_the_error_of_a_clock_correction_is_in_that_of_dvv():
    cube = cube_of(noisy(np.zeros(40), 0.02)[0])
    errors = np.random.default_rng(0).normal(0, 0.02, (2, 40))
    clocks = xr.Dataset(
        {
            "clock_error": (("station", "time"), errors),
            "clock_error_std": (("station", "time"), np.full((2, 40), 0.02)),
        },
        {"station": ["XX.A", "XX.B0"], "time": cube.time},
    )
    settings = {"band": BAND, "lags": LAGS, "sides": "positive", "clocks": clocks}
    assert 0.6 < misses(nc.measure_dvv(cube, **settings), 0)[1] < 1.3
    assert misses(nc.measure_dvv(cube, correction_errors=False, **settings), 0)[1] > 2


def test_sides_that_disagree_are_flagged():
    traces = np.where(LAG > 0, coda([0, 1.5e-3], decay=60), coda([0, -1.5e-3], decay=60))
    doubted, plain = (measured(traces, intercept=False, compare_halves=on) for on in (True, False))
    assert doubted.flag[0, 1].item() == Flag.HALVES_DISAGREE
    assert plain.flag[0, 1].item() == 0


def test_early_and_late_lags_that_disagree_widen_the_error():
    traces = [coda(0)[0], coda(0, LAG * (1 + 3e-3 * (1 - np.abs(LAG) / 26)))[0]]
    doubted, plain = (measured(traces, compare_halves=on).isel(time=1) for on in (True, False))
    assert doubted.remedy.item() & Remedy.ERROR_WIDENED
    assert doubted.dvv_error.item() > 2 * plain.dvv_error.item()


def test_a_new_sensor_in_the_station_file_is_corrected(tmp_path):
    start, stations = UTCDateTime(2020, 1, 9), []
    poles = {
        period: 2 * np.pi / period * np.array([-1 + 1j, -1 - 1j]) / 2**0.5 for period in (120, 1)
    }
    for name, periods in (("A", (120, 120)), ("B0", (120, 1))):
        channels = [
            Channel(
                *("BHZ", "", 45, 6, 0, 0),
                start_date=first,
                end_date=last,
                response=Response.from_paz(
                    [0j, 0j], list(poles[period]), 1e9, output_units="COUNTS"
                ),
            )
            for period, first, last in zip(
                periods, (start - 1e6, start), (start, None), strict=True
            )
        ]
        stations.append(Station(name, 45, 6, 0, channels))
        header = {"network": "XX", "station": name, "channel": "BHZ", "sampling_rate": 20}
        trace = Trace(noise((24000,)).astype("f4"), header | {"starttime": start - 600})
        trace.write(str(tmp_path / f"{name}.mseed"), "MSEED")
    Inventory([Network("XX", stations)]).write(str(tmp_path / "stations.xml"), "STATIONXML")
    waveforms = nc.open_archive(tmp_path / "*.mseed", stations=tmp_path / "stations.xml")
    carried = nc.correlate(waveforms, band=BAND, window=300, max_lag=50).attrs["sensor_changes"]

    s = 2j * np.pi * FREQUENCY
    traces = noisy(STEP, 0.02)[0] * UNEQUAL
    traces[8:] = filtered(
        traces[8:], np.polyval(np.poly(poles[120]), s) / np.polyval(np.poly(poles[1]), s)
    )
    cube = cube_of(traces).assign_attrs(sensor_changes=carried)
    settings = {"band": BAND, "lags": LAGS, "reference": FIRST_HALF, "intercept": False}
    result = nc.measure_dvv(cube, **settings).squeeze()
    assert abs(result.dvv - STEP).max() < 2e-4
    assert ((result.remedy & Remedy.SENSOR_CORRECTED > 0) == (STEP < 0)).all()
    assert abs(nc.measure_dvv(cube, correct_sensors=False, **settings).dvv - STEP).max() > 1e-3


def test_a_period_ends_at_its_last_instant():
    cube = cube_of(coda(np.repeat([0, -5e-3], 4)), step="1h")
    period = ("2020-01-01", "2020-01-01T04:00:00")
    assert nc.stack(cube, period=period).windows.item() == 4
    assert abs(nc.measure_dvv(cube, band=BAND, reference=period).dvv[0, 0, 0]) < 1e-6


def test_derived_lags_start_after_the_direct_waves():
    arrival = np.array([8.0, 14, 20])
    since = np.abs(LAG) - arrival[:, None, None]
    traces = noisy(STEP[6:10], 0.02, decay=1e3) * np.exp(-since / 15) * (since > 0)
    places = pd.DataFrame(
        {"x": [0, *(2000 * arrival)], "y": 0}, ["XX.A", "XX.B0", "XX.B1", "XX.B2"]
    )
    result = nc.measure_dvv(cube_of(traces, stations=places), band=BAND)
    assert (result.lag_min > arrival).all()
    assert (result.lag_min < arrival + 10).all()


@pytest.mark.parametrize("row", [0, 1])
def test_californian_stations_need_no_settings(data, row):
    folder = data / "socal-single-station"
    given = np.load(folder / "correlations.npz")
    cube = nc.make_cube(
        given["ccf"][[row]],
        pair=[(str(given["station"][row]),) * 2],
        component=given["component"].tolist(),
        time=pd.to_datetime(given["start"]),
        lag=given["lag"],
        windows=given["windows"][[row]],
    )
    known = pd.read_csv(folder / "reference_dvv_percent.csv", index_col=0, parse_dates=True)
    found = 100 * nc.measure_dvv(cube).network_dvv.to_series()
    both = pd.concat([known.iloc[:, row], found], axis=1, sort=True).dropna().to_numpy().T
    assert both.shape[1] > 60
    assert np.corrcoef(both)[0, 1] > 0.9
    assert 0.6 < np.polyfit(*both, 1)[0] < 1.3
