import numpy as np
import obspy
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.clocks.solution import CONTRADICTED
from noisecloud.cube.flags import Flag
from tests.clocks.synthetic import BAND, LAG, codas, network, noise

DAY = np.arange(24)
STILL = 0.0 * DAY
CLOCKS = {
    "XX.A": STILL,
    "XX.B": STILL,
    "XX.C": 0.043 * np.maximum(DAY - 5, 0),
    "XX.D": np.where(DAY > 9, -5.0, 0.0),
    "XX.E": np.where((DAY > 7) & (DAY < 15), 0.8, 0.0),  # one period of the band's centre
}
TRUTH = np.array(list(CLOCKS.values()))
DVV = 0.004 * np.sin(np.maximum(DAY - 5, 0) / 3)
EARLY = ("2020-01-01", "2020-01-06")


def solve(cube, **settings):
    defaults = {"band": BAND, "lags": (5, 40), "trusted": "XX.A", "reference": EARLY}
    return nc.solve_clocks(cube, **defaults | settings)


def close(result, truth, atol=0.005):
    np.testing.assert_allclose(result["clock_error"], truth, atol=atol, rtol=0)


@pytest.fixture(scope="module")
def cube():
    return network(CLOCKS, DVV, level=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"reference": None},
        {"reference": ("2020-01-03", "2020-01-03")},
        {"trusted": ["XX.A", "B"]},
        {"band": None, "lags": None},
        {"reference": ("2020-01-01", "2020-01-14"), "zero": "first"},
    ],
)
def test_drifts_and_jumps_beside_a_velocity_change_are_found_to_5_ms(cube, settings):
    result = solve(cube, **settings)
    close(result, TRUTH)
    stretch = result["stretch"].mean(["pair", "component"])
    np.testing.assert_allclose(stretch - stretch[:6].mean(), DVV, atol=2e-4)


def test_a_clock_that_is_ahead_at_b_moves_the_correlation_to_later_lags():
    rng = np.random.default_rng(0)
    ground = noise(rng, (2,), np.arange(30_000) / 10)
    # On the second day b's clock is 0.7 s ahead: it stamps each wave 7 samples late.
    waves = np.stack([ground, [np.roll(ground[0], 30), np.roll(ground[1], 37)]])
    spectra = np.fft.rfft(waves)
    ccf = np.roll(np.fft.irfft(spectra[0].conj() * spectra[1]), 500, axis=-1)[:, :1001]
    days = ["2020-01-01", "2020-01-02"]
    cube = nc.make_cube(ccf[None, None], pair=[("A", "B")], component="ZZ", time=days, lag=LAG)
    close(nc.solve_clocks(cube, band=BAND, lags=(0, 10), trusted="A"), [[0, 0], [0, 0.7]])


def test_without_trusted_stations_the_median_clock_is_right(cube):
    result = solve(cube, trusted=None)
    close(result, TRUTH - np.median(TRUTH, axis=0))
    np.testing.assert_allclose(result["clock_error"].median("station"), 0, atol=1e-9)


def test_a_reference_period_puts_each_clock_at_zero_in_the_median():
    clocks = {"XX.A": STILL, "XX.B": 0.02 * DAY, "XX.C": np.where(DAY < 4, 2.0, 0.0)}
    result = solve(network(clocks, level=0.05), reference=("2020-01-01", "2020-02-01"))
    close(result, [value - np.median(value) for value in clocks.values()])


def test_pairs_with_different_steps_in_a_smeared_reference_agree(cube):
    holes = cube.copy(deep=True)
    for pair, steps in [(1, slice(14, None)), (4, slice(12)), (7, slice(8)), (8, slice(5, 20))]:
        holes["ccf"][pair, :, steps] = np.nan
    result = solve(holes, reference=None)
    close(result, TRUTH)
    assert result["flag"][4, 0, 0] == Flag.NO_DATA
    assert not (result["flag"] & CONTRADICTED).any()


def test_pairs_in_either_order_auto_pairs_and_components():
    pairs = [("XX.C", "XX.A"), ("XX.C", "XX.C"), ("XX.C", "XX.D"), ("XX.B", "XX.B")]
    result = solve(network(CLOCKS, DVV, pairs=pairs, level=0.03, components=("ZZ", "ZN")))
    close(result, [STILL, STILL * np.nan, TRUTH[2], TRUTH[3]])
    np.testing.assert_allclose(result["shift"].sel(pair="XX.C-XX.A")[1], -TRUTH[2], atol=0.005)


@pytest.mark.parametrize("side", [slice(0, None), slice(None, 0)])
def test_one_side_is_enough(side):
    result = solve(network(CLOCKS, DVV, level=0.02).sel(lag=side), lags=(6, 40))
    close(result, TRUTH)


def test_a_single_pair_shares_its_shift_unless_one_is_trusted(cube, caplog):
    pair = cube.sel(pair="XX.A-XX.C", component="ZZ")
    close(solve(pair).sel(station=["XX.A", "XX.C"]), TRUTH[[0, 2]])
    close(solve(pair, trusted=None).sel(station=["XX.A", "XX.C"]), [-TRUTH[2] / 2, TRUTH[2] / 2])
    assert "share their shift" in caplog.text


@pytest.mark.parametrize("trusted", ["XX.A", None])
def test_an_island_is_nan(cube, trusted, caplog):
    pairs = ["XX.A-XX.B", "XX.A-XX.C", "XX.B-XX.C", "XX.D-XX.E"]
    result = solve(cube.sel(pair=pairs), trusted=trusted)
    close(result, TRUTH * np.array([1, 1, 1, np.nan, np.nan])[:, None])
    assert result["clock_error_std"][3:].isnull().all()
    assert "No good pair ties XX.D, XX.E" in caplog.text


def test_steps_without_the_trusted_station_are_nan_unless_another_is_there(cube):
    away = (cube["station_a"] == "XX.A") & cube["time"].isin(cube["time"][10:13])
    holes = cube.assign(ccf=cube["ccf"].where(~away))
    expected = TRUTH.copy()
    expected[1:, 10:13] = np.nan
    close(solve(holes), expected)
    close(solve(holes, trusted=["XX.A", "XX.B"]), TRUTH)


@pytest.mark.parametrize(
    ("pair", "stations", "reference"), [(0, 5, EARLY), (1, 4, None), (5, 4, EARLY)]
)
def test_a_pair_that_the_network_contradicts_is_left_out(pair, stations, reference):
    cube = network(dict(list(CLOCKS.items())[:stations]), DVV, level=0.04)
    a, b = cube["station_a"].values[pair], cube["station_b"].values[pair]
    wrong = np.where(DAY > 15, 0.4, 0.0)
    cube["ccf"][pair, 0] = codas(np.random.default_rng(5), CLOCKS[b] - CLOCKS[a] + wrong, DVV)
    result = solve(cube, reference=reference)
    close(result, TRUTH[:stations])
    assert (result["flag"][pair, 0] == np.where(wrong, CONTRADICTED, 0)).all()


def test_a_loop_that_does_not_close_widens_the_errors():
    cube = network(dict(list(CLOCKS.items())[:3]), level=0.05)
    cube["ccf"][2, 0, 20] = np.roll(cube["ccf"][2, 0, 20], 4)
    step = solve(cube).isel(time=20)
    assert not (abs(step["clock_error"] - TRUTH[:3, 20]) > 3 * step["clock_error_std"]).any()


def test_what_cannot_be_measured_is_flagged():
    rng = np.random.default_rng(1)
    shift, dvv = STILL.copy(), STILL.copy()
    shift[10:12], dvv[12:14] = (10.6, 25), (0.03, 0.15)
    cube = network({"XX.A": STILL, "XX.B": shift}, dvv)
    cube["ccf"][0, 0, 14:17] = [0 * LAG, np.nan * LAG, np.where(LAG == 9, np.inf, LAG)]
    cube["ccf"][0, 0, 17:20] = noise(rng, (3,))
    cube["ccf"][0, 0, 20] = codas(rng, [0], 0)[0]
    bad = (DAY >= 10) & (DAY <= 20)
    for reference in (EARLY, None):
        result = solve(cube, reference=reference)
        assert ((result["flag"][0, 0] != 0) == bad).all()
        close(result, [STILL, np.where(bad, np.nan, 0)], atol=0.01)
    assert result["flag"][0, 0, 10] == Flag.SEARCH_EDGE
    wider = solve(cube, max_shift=30, max_dvv=0.04)
    close(wider.isel(station=1, time=[10, 11, 12]), [10.6, 25, 0], atol=0.01)


def test_a_pair_without_data_in_the_reference_says_so(cube):
    late = cube.isel(pair=[0, 1]).copy(deep=True)
    late["ccf"][1, :, :8] = np.nan
    result = solve(late)
    assert (result["flag"][1, 0, 8:] == Flag.NO_REFERENCE).all()
    assert result["clock_error"].sel(station="XX.C").isnull().all()


@pytest.mark.parametrize(("max_dvv", "std"), [(0.02, 0.12), (1e-5, 0.005)])
def test_one_wave_train_gives_the_shift_with_the_stretch_in_its_error(max_dvv, std):
    time = LAG - 12 - (TRUTH[2] + TRUTH[4])[:, None]
    cube = network({"XX.A": STILL, "XX.B": STILL})
    cube["ccf"][0, 0] = np.exp(-(time**2)) * np.cos(2 * np.pi * time)
    cube["ccf"][0, 0] += 0.05 * noise(np.random.default_rng(0), DAY.shape)
    result = solve(cube, max_dvv=max_dvv)
    close(result, [STILL, TRUTH[2] + TRUTH[4]], atol=0.02)
    assert result["clock_error_std"][1].median() == pytest.approx(std, rel=0.3)


def test_a_narrow_band_never_passes_the_wrong_cycle():
    band = (0.95, 1.05)
    clocks = {"XX.A": np.zeros(80), "XX.B": np.where(np.arange(80) > 9, 2.3, 0)}
    result = solve(network(clocks, level=0.15, band=band), band=band, lags=(0, 45))
    assert (result["flag"] & Flag.CYCLE_SKIP).any()
    assert not (abs(result["clock_error"][1] - clocks["XX.B"]) > 0.3).any()


@pytest.mark.parametrize(("level", "trusted"), [(0.1, "XX.A"), (0.3, None), (0.6, "XX.A")])
def test_errors_match_the_scatter(level, trusted):
    day = np.arange(100)
    clocks = {f"XX.{name}": 0.01 * n * np.maximum(day - 19, 0) for n, name in enumerate("ABCD")}
    truth = np.array(list(clocks.values()))
    cube = network(clocks, level=level, seed=int(10 * level))
    result = solve(cube, trusted=trusted, reference=("2020-01-01", "2020-01-20"))
    miss = result["clock_error"] - truth + (0 if trusted else np.median(truth, axis=0))
    assert 0.75 < np.sqrt((miss**2).mean() / (result["clock_error_std"] ** 2).mean()) < 1.33


@pytest.mark.parametrize("scale", [1e-5, 30.0])
def test_other_scales_and_units_give_the_same(cube, scale):
    scaled = cube.assign(ccf=cube["ccf"] * scale**-4).assign_coords(lag=LAG * scale)
    result = nc.solve_clocks(scaled.isel(pair=[1, 3]), trusted="A", reference=EARLY)
    close(result.isel(station=[2, 4]), TRUTH[[2, 4]] * scale, atol=0.005 * scale)


def test_chunked_equals_whole_and_survives_storage(cube, tmp_path):
    whole = solve(cube)
    xr.testing.assert_identical(solve(cube.chunk(pair=3, time=7)), whole)
    whole.to_zarr(tmp_path / "clocks.zarr", consolidated=False)
    whole.to_netcdf(tmp_path / "clocks.nc", engine="h5netcdf")
    stored = xr.open_zarr(tmp_path / "clocks.zarr", consolidated=False)
    np.testing.assert_array_equal(stored["clock_error"], whole["clock_error"])
    assert all({"units", "long_name"} <= set(whole[name].attrs) for name in whole.data_vars)
    assert whole.attrs["max_shift"] == 10


def test_measure_dvv_corrects_for_the_clocks(cube):
    result = nc.measure_dvv(cube, band=BAND, lags=(5, 40), reference=EARLY, clocks=solve(cube))
    assert not result["flag"].any()
    np.testing.assert_allclose(result["network_dvv"], DVV, atol=1e-4)


def test_trusted_clocks_that_disagree_are_reported(cube, caplog):
    solve(cube, trusted=["XX.A", "XX.B"])
    assert "disagree" not in caplog.text
    solve(cube, trusted=["XX.A", "XX.C"])
    assert "trusted clocks of XX.A-XX.C disagree" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trusted": "XX.a"}, "'XX.a' is not in the correlations. Did you mean 'XX.A'"),
        ({"trusted": "XX.E"}, "no pair ties the trusted XX.E"),
        ({"reference": ("2019-01-01", "2019-02-01")}, "2019-02-01.*2020-01-01 to 2020-01-24"),
        ({"band": (1, 6)}, "above 5 Hz"),
        ({"lags": (60, 90)}, "lags run from -50 to 50 s"),
        ({"lags": (46.5, 50)}, "at the very end"),
        ({"max_shift": 500}, "max_shift = 500 s"),
    ],
)
def test_wrong_settings_are_refused(cube, settings, message):
    with pytest.raises(nc.InputError, match=message):
        solve(cube.isel(pair=[0, 1]), **settings)


def test_auto_pairs_alone_are_refused():
    with pytest.raises(nc.InputError, match="station with itself"):
        solve(network(CLOCKS, pairs=[("XX.A", "XX.A")]))


@pytest.mark.parametrize("first_only", [True, False])
def test_the_drift_of_an_ocean_bottom_clock_off_reykjanes(data, first_only):
    paths = sorted((data / "reykjanes-clock-ccf" / "ccf").iterdir())
    epoch = np.array([int(path.name.split("_")[2]) for path in paths])
    time = epoch.astype("datetime64[s]")
    ccf = np.array([[[obspy.read(path)[0].data for path in paths]]])
    lag = np.arange(-5000, 5001) / 25
    cube = nc.make_cube(ccf, pair=[("KEF", "O01")], component="ZZ", time=time, lag=lag)
    reference = (time[0], time[0]) if first_only else None
    result = nc.solve_clocks(
        cube, band=(0.15, 0.3), lags=(0, 60), trusted="KEF", reference=reference
    )
    clock = result["clock_error"].sel(station="O01")
    np.testing.assert_allclose(clock, [0, 0.134, 0.197], atol=0.02)
    assert 0.67 < np.polyfit((epoch - epoch[0]) / (365.25 * 86400), clock, 1)[0] < 0.81
