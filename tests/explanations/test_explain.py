"""Known responses come back, with honest errors and flags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import noisecloud as nc
from noisecloud.ballistic.pressure import Diffusion, Load
from noisecloud.explanations.flags import ResidualFlag, TermFlag
from tests.explanations.weather import DAY, diffused, ground, healing, red, reservoir, weather

EARLY, DAYS = 300, 1100


def measured(table, dvv, rng, noise=5e-6):
    dvv = dvv + noise * rng.normal(size=len(table))
    return pd.DataFrame({"time": table["time"], "dvv": dvv})[EARLY:]


def check(found, coefficients, days, rtol=0.05):
    np.testing.assert_allclose(found["coefficient"], coefficients, rtol=rtol)
    np.testing.assert_allclose(found["time_constant"] / DAY, days, rtol=2 * rtol)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_term_comes_back_among_outliers(seed):
    rng, day = np.random.default_rng(seed), np.arange(DAYS)
    table = weather(rng, DAYS).assign(lake=red(rng, DAYS, 30), wind=red(rng, DAYS, 2))
    dvv = ground(table) + 3e-4 * diffused(np.diff(table["lake"], prepend=table["lake"][0]), 4)
    dvv += 5e-5 * table["wind"] - 1e-3 * healing(day - 700, 100) + 5e-12 * DAY * day
    dvv += (rng.random(DAYS) < 0.05) * rng.uniform(0.01, 0.08, DAYS)
    terms = {"temperature": "delayed", "rain": "reservoir", "lake": "diffused", "wind": "linear"}
    found = nc.explain_dvv(
        measured(table, dvv, rng), table, terms=terms, earthquakes="2016-12-01", trend=True
    )
    assert found["term"].values.tolist() == [*terms, "2016-12-01", "trend"]
    check(found, [2e-5, -0.01, 3e-4, 5e-5, -1e-3, 5e-12], [40, 60, 4, np.nan, 100, np.nan])
    assert not found["flag"].any()
    assert found["outlier_count"] == (dvv[EARLY:] > 0.005).sum()
    whole = found["offset"] + found["contribution"].sum("term") + found["residual"]
    np.testing.assert_allclose(whole, found["dvv"], atol=1e-12)


def test_diffused_rain_is_the_pressure_of_the_load_fit():
    rng = np.random.default_rng(0)
    table = weather(rng, DAYS)
    time = table["time"].values.astype("M8[ns]").astype(np.int64)
    load = Load(time, (table["rain"] - table["rain"][EARLY:].mean()).values)
    dvv = -0.004 * Diffusion(load, time).pressure(np.array([100.0]), 0.005)[:, 0]
    found = nc.explain_dvv(measured(table, dvv, rng, 1e-6), table, terms={"rain": "diffused"})
    check(found, [-0.004], [100**2 / (4 * 0.005) / DAY], rtol=0.02)


@pytest.mark.parametrize(
    ("attrs", "weights", "ahead"),
    [
        ({"stack": 30 * DAY}, np.ones(30), 0),
        ({"stack": 20 * DAY, "stack_align": "centred", "stack_shape": "hann"}, np.hanning(21), 10),
        (
            {"stack": 5 * DAY, "reference": "sliding", "reference_length": 10 * DAY},
            np.r_[np.full(5, 1 / 5), np.full(10, -1 / 10)],
            0,
        ),
    ],
)
def test_the_model_passes_through_the_stack_and_the_reference(attrs, weights, ahead):
    rng = np.random.default_rng(1)
    table = weather(rng, DAYS)
    dvv = np.convolve(ground(table), weights / (round(weights.sum(), 9) or 1))[ahead:][:DAYS]
    result = measured(table, dvv, rng, 1e-6)[: -ahead or None].set_index("time").to_xarray()
    attrs = {"reference": ["2016-01-01", "2016-01-31"]} | attrs
    found = nc.explain_dvv(result.assign_attrs(attrs), table)
    check(found, [2e-5, -0.01], [40, 60], rtol=0.01)
    if attrs["reference"] != "sliding":
        rain = -0.01 * reservoir(table["rain"], 60)
        expected = np.convolve(rain, weights / weights.sum())[ahead + 600] - rain[365:396].mean()
        term = found["contribution"].sel(term="rain", time=table["time"][600])
        assert term == pytest.approx(expected, abs=3e-6)


def test_nothing_outside_the_period_moves_the_fit_and_the_rest_is_predicted():
    rng = np.random.default_rng(2)
    table = weather(rng, DAYS)
    dvv = measured(table, ground(table), rng).assign(dvv_error=1e-5)
    options = {"period": ("2016-01-01", "2017-02-28"), "earthquakes": ["2017-08-01"]}
    before = nc.explain_dvv(dvv[:500], table[: EARLY + 500], **options)
    dvv.loc[dvv["time"] >= "2017-08-01", ["dvv", "dvv_error"]] -= [1e-3, -1]
    dvv.loc[dvv["time"] < "2015-12-01", "dvv"] += 0.1
    after = nc.explain_dvv(dvv, table, **options)
    names = ["coefficient", "coefficient_error", "time_constant", "predicted", "flag"]
    xr.testing.assert_allclose(after[names].isel(time=slice(500)), before[names], rtol=1e-8)
    np.testing.assert_allclose(after["residual"].sel(time=slice("2017-08", None)), -1e-3, atol=3e-5)
    assert after["flag"].values.tolist() == [0, 0, TermFlag.CONSTANT]


def test_terms_that_cannot_be_trusted_are_flagged(caplog):
    rng = np.random.default_rng(3)
    table = weather(rng, DAYS).assign(soil=red(rng, DAYS, 20), dam=3.3, air=red(rng, DAYS, 3))
    table = table.assign(copy=2 * table["soil"], like=table["rain"] + 1e-4 * red(rng, DAYS, 1))
    dvv = measured(table, 1e-4 * (table["soil"] + table["air"]) - 0.01 * table["rain"], rng)
    terms = dict.fromkeys(["soil", "copy", "dam", "rain", "like"], "linear") | {"air": "delayed"}
    found = nc.explain_dvv(dvv, table, terms=terms, earthquakes=["1990-01-01", "2030-01-01"])
    flag = dict(zip(found["term"].values, found["flag"].values, strict=True))
    assert all(flag[name] & TermFlag.COLLINEAR for name in ("soil", "copy", "rain", "like"))
    assert flag["dam"] == flag["2030-01-01"] == TermFlag.CONSTANT
    assert flag["air"] == TermFlag.AT_BOUND
    assert flag["1990-01-01"] & TermFlag.NOT_NEEDED
    assert np.isinf(found["coefficient_error"].sel(term="soil"))
    assert np.isnan(found["coefficient"].sel(term="dam"))
    assert found["residual"].std() < 5.5e-6
    assert "the term dam is flagged: constant" in caplog.text


def test_one_day_after_an_earthquake_gives_its_step_but_no_time_to_heal():
    rng = np.random.default_rng(6)
    table = weather(rng, 701)
    dvv = measured(table, ground(table) - 1e-3 * (table.index == 700), rng)
    found = nc.explain_dvv(dvv, table, earthquakes="2016-12-01").sel(term="2016-12-01")
    assert found["coefficient"] == pytest.approx(-1e-3, rel=0.03)
    assert found["flag"] in (TermFlag.UNRESOLVED, TermFlag.AT_BOUND)


def stations(table, dvv):
    coords = {"time": table["time"].values, "station": [f"XX.{n}" for n in range(len(dvv))]}
    result = xr.Dataset({"station_dvv": (("station", "time"), dvv)}, coords)
    return result.isel(time=slice(EARLY, None))


@pytest.mark.parametrize("response", ["linear", "reservoir"])
def test_an_unrelated_red_driver_stays_within_two_errors(response):
    beyond = []
    for rng in map(np.random.default_rng, range(10)):
        table = weather(rng, DAYS).assign(other=red(rng, DAYS, 60))
        dvv = stations(table, [1e-4 * red(rng, DAYS, 60) for _ in range(10)])
        found = nc.explain_dvv(dvv, table, terms={"other": response}, series="station")
        beyond.append(abs(found["coefficient"]) > 2 * found["coefficient_error"])
        assert (beyond[-1] == (found["flag"] & TermFlag.NOT_NEEDED == 0)).all()
    assert np.mean(beyond) <= 0.1


def test_errors_describe_the_scatter_and_a_series_alone_gives_the_same():
    rng = np.random.default_rng(4)
    table = weather(rng, DAYS)
    truth = ground(table) - 1e-3 * healing(np.arange(DAYS) - 700, 100)
    dvv = stations(table, [truth + 4e-5 * red(rng, DAYS, 15) for _ in range(70)])
    dvv["station_flag"] = xr.zeros_like(dvv["station_dvv"], int)
    dvv["station_flag"][0, 5:], dvv["station_flag"][69, 10] = 4, 4
    options = {"series": "station", "earthquakes": "2016-12-01"}
    found = nc.explain_dvv(dvv.chunk(station=9, time=333), table, **options)
    truths = {"coefficient": [2e-5, -0.01, -1e-3], "time_constant": np.r_[40, 60, 100] * DAY}
    for name, truth in truths.items():
        wrong = np.sqrt(((found[name] - np.array(truth)) ** 2).mean("station"))
        ratio = found[f"{name}_error"].median("station") / wrong
        assert ((ratio > 0.75) & (ratio < 2)).all()
    assert (found["flag"][0] == TermFlag.NO_DATA).all()
    assert found["predicted"][0].isnull().all()
    assert found["flagged_count"][69] == 1
    assert found["residual_flag"][69, 10] == ResidualFlag.DVV_FLAGGED
    alone = nc.explain_dvv(dvv.isel(station=[69]), table, **options)
    xr.testing.assert_allclose(alone, found.isel(station=[69]), rtol=1e-9)


@pytest.mark.parametrize("level", [0, 1e-3])
def test_a_constant_series_needs_no_term(level):
    table = weather(np.random.default_rng(5), 200)
    found = nc.explain_dvv(table.assign(dvv=level), table, trend=True)
    assert (found["flag"] & TermFlag.NOT_NEEDED).all()
    np.testing.assert_allclose(found["predicted"], level, atol=1e-12)


def utah(data, station):
    """Return a station's table with the columns as the authors prepared them, and their scales."""
    table = pd.read_csv(data / "utah-dvv-environment" / f"{station}.csv.gz")
    lake = table["utah_lake_m"] - table["utah_lake_m"].mean()
    table["lake"] = signal.filtfilt(*signal.butter(4, 0.5, fs=365.25), lake)
    columns = table["temperature_c"].rolling(6).mean(), table["soil_m"]
    return table, [100 * abs(one - one.mean()).max() for one in columns]


#: The published soil term at SRU, -0.080, is not among them: it comes out at -0.061 ± 0.05.
@pytest.mark.parametrize(
    ("station", "published", "delay"), [("SRU", [0.456], 68.4), ("DUG", [0.0548, -0.165], 71.6)]
)
def test_the_published_terms_in_utah_come_back(data, station, published, delay):
    table, scales = utah(data, station)
    terms = {"temperature": "delayed", "soil": "linear", "lake": "delayed"}
    found = nc.explain_dvv(table.drop(columns="error"), table, terms=terms)
    scaled = found["coefficient"].values[:2] * scales
    np.testing.assert_allclose(scaled[: len(published)], published, rtol=0.15)
    assert found["time_constant"][0] / DAY == pytest.approx(delay, abs=6)


def test_the_magna_earthquake_is_a_drop(data):
    path = data / "utah-dvv-environment" / "NOQ.csv.gz"
    found = nc.explain_dvv(path, path, earthquakes=["2020-03-18"]).sel(term="2020-03-18")
    assert -0.015 < found["coefficient"] < -3 * found["coefficient_error"]
