"""Tables of the weather as people have them."""

import numpy as np
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.explanations.flags import ResidualFlag
from tests.explanations.weather import DAY, ground, weather

RNG = np.random.default_rng(0)
TABLE = weather(RNG, 1100)
DVV = pd.DataFrame({"time": TABLE["time"], "dvv": ground(TABLE) + RNG.normal(0, 5e-6, 1100)})[300:]


def check(found, rtol=0.02):
    np.testing.assert_allclose(found["coefficient"], [2e-5, -0.01], rtol=rtol)
    np.testing.assert_allclose(found["time_constant"] / DAY, [40, 60], rtol=2 * rtol)


def hourly(table):
    each = table.loc[table.index.repeat(24)].reset_index(drop=True)
    hour = each.index % 24
    return each.assign(
        time=each["time"] + pd.to_timedelta(hour, "h"),
        temperature=each["temperature"] + 5 * np.sin(np.pi * hour / 12),
        rain=each["rain"] * (hour == 17),
    )


def american(table):
    columns = {"Air Temp (°F)": table["temperature"] * 1.8 + 32, "prcp_in": table["rain"] / 0.0254}
    return pd.DataFrame({"DATE": table["time"].dt.strftime("%m/%d/%Y"), "strain": 1} | columns)


def coded(table):
    warmth = table["temperature"].mask(table.index % 200 == 0, 999.9)
    return table.assign(rain=table["rain"].mask(table.index == 20, -9999), temperature=warmth)


VARIANTS = {
    "hourly at the end": lambda t: pd.concat([t[:800], hourly(t[800:])]),
    "°F and inches": american,
    "codes": coded,
    "backwards, twice": lambda t: pd.concat([t, t[:9]])[::-1],
    "an index": lambda t: t.set_index("time").tz_localize("UTC"),
    "xarray": lambda t: t.set_index("time").to_xarray(),
    "a running total": lambda t: t.assign(rain=t.groupby(t["time"].dt.year)["rain"].cumsum()),
    "starts with dv/v": lambda t: t[300:],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_weather_gives_the_same_terms(variant):
    found = nc.explain_dvv(DVV, VARIANTS[variant](TABLE))
    check(found)
    assert found["predicted"].notnull().all()
    trusted = found["residual"].where(found["residual_flag"] == 0)
    assert trusted.count() > 400
    assert trusted.std() < 8e-6


def test_a_reservoir_that_starts_empty_is_fitted_from_the_first_day():
    dvv = TABLE.assign(dvv=ground(TABLE.assign(temperature=0)))
    found = nc.explain_dvv(dvv, TABLE, terms="rain")
    assert found["variance_explained"] > 0.9999
    assert found["residual_flag"][0] == ResidualFlag.PAST_ASSUMED


def test_a_column_named_with_its_unit_keeps_it(tmp_path):
    TABLE.assign(rain=1000 * TABLE["rain"]).rename(columns={"rain": "rain_mm"}).to_csv(
        tmp_path / "weather.csv", sep=";", decimal=",", index=False
    )
    found = nc.explain_dvv(DVV, tmp_path / "weather.csv")
    check(found)
    assert found["per"].sel(term="rain") == "m"
    found = nc.explain_dvv(DVV, tmp_path / "weather.csv", terms=["temperature", "rain_mm"])
    assert found["coefficient"].sel(term="rain_mm") == pytest.approx(-1e-5, rel=0.02)


def test_a_list_of_wet_days_is_dry_between_them(caplog):
    dvv = DVV.assign(dvv=ground(TABLE.assign(temperature=0))[300:])
    found = nc.explain_dvv(dvv, TABLE[TABLE["rain"] > 0][["time", "rain"]])
    assert found["coefficient"].item() == pytest.approx(-0.01, rel=0.01)
    assert "only wet rows are listed" in caplog.text


@pytest.mark.parametrize("steps", ["hourly", "weekly", "uneven"])
def test_daily_weather_explains_other_steps(steps):
    dvv = {"weekly": DVV[::7], "uneven": DVV.sample(200, random_state=0)}.get(steps)
    if dvv is None:
        # A day's value holds at its middle.
        dvv = DVV.assign(time=DVV["time"] + pd.Timedelta("12h")).set_index("time")
        dvv = dvv[:400].resample("3h").interpolate()
    check(nc.explain_dvv(dvv, TABLE), rtol=0.03)


def test_there_is_no_residual_where_the_weather_is_unknown(caplog):
    found = nc.explain_dvv(DVV, TABLE[350:1080].drop(index=[*range(800, 830), 700]))
    check(found, rtol=0.04)
    unknown = np.r_[300:350, 800:830, 1080:1100] - 300
    assert np.flatnonzero(found["residual"].isnull()).tolist() == unknown.tolist()
    assert (found["residual_flag"][unknown] & ResidualFlag.NO_ENVIRONMENT).all()
    assert (found["residual_flag"][[60, 535]] == ResidualFlag.PAST_ASSUMED).all()
    assert "no value at 100 steps" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"environment": None}, "nothing to fit"),
        ({"environment": None, "terms": {"rain": "linear"}}, "Give that table"),
        ({"terms": {"snow": "linear"}}, "no column snow"),
        ({"terms": {"rain": "bucket"}}, "'linear', 'delayed'"),
        ({"terms": {"time": "linear"}}, "not a number"),
        ({"environment": TABLE[:200]}, "none in the time to fit"),
        ({"environment": TABLE.assign(rain=np.nan)}, "fewer than two values of rain"),
        ({"environment": TABLE[["time"]].assign(lake=1)}, "only lake. Choose columns"),
        ({"environment": pd.concat([TABLE, TABLE[:1].assign(rain=1)])}, "comes twice"),
        ({"environment": TABLE.assign(trend=1), "terms": "trend", "trend": True}, "share a name"),
        ({"earthquakes": ["yesterday"]}, "must be a date"),
        ({"period": ["2001-01-01", "2002-01-01"]}, "holds no step of the measurements"),
        ({"series": "station"}, "no column station"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(nc.InputError, match=message):
        nc.explain_dvv(DVV, **{"environment": TABLE} | options)
