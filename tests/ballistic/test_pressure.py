import numpy as np
import pandas as pd
import pytest
from scipy import special

from noisecloud.ballistic.pressure import Diffusion, read_load
from noisecloud.core.errors import InputError
from tests.ballistic.basin import Basin

DAYS = pd.date_range("2017-02-11", periods=14)
WEATHER = pd.DataFrame(
    {
        "time": DAYS,
        "rain": [0, 0, 0, 0.02, 0.04, 0.01, *[0] * 8],
        "air_pressure": 1e5 + 100 * np.array([0, 0, -5, -15, -20, -8, 0, 6, 10, 4, -6, -2, 3, 0]),
    }
)
DIFFUSIVITY, SENSITIVITY = 0.02, 3e-6


def nanoseconds(time):
    return time.as_unit("ns").asi8


def pressure(depth):
    """Equation 12, term by term."""
    rises = WEATHER.air_pressure.diff().fillna(0) - 9810 * WEATHER.rain
    total = np.zeros((DAYS.size, depth.size))
    for day, earlier in zip(*np.tril_indices(DAYS.size, -1), strict=True):
        length = np.sqrt(4 * DIFFUSIVITY * (day - earlier) * 86400)
        total[day] += rises[earlier] * special.erfc(depth / length)
    return total


def test_a_periodic_load_decays_and_lags_over_the_skin_depth():
    time = pd.date_range("2020-01-01", periods=24 * 200, freq="h")
    phase = 2 * np.pi * np.arange(time.size) / 240
    table = pd.DataFrame({"time": time, "load": 1e3 * np.sin(phase + np.pi / 240)})
    table.loc[0, "load"] = 0
    steps, depth = nanoseconds(time[-240::12]), np.array([20.0, 74, 150])
    found = Diffusion(read_load(table, steps), steps).pressure(depth, 0.02)
    skins = depth / np.sqrt(0.02 * 864000 / np.pi)
    expected = 1e3 * np.exp(-skins) * np.sin(phase[-240::12, None] - skins)
    np.testing.assert_allclose(found, expected, atol=3)


def test_diffusivity_and_stress_sensitivity_are_recovered(tmp_path):
    basin = Basin(
        change=lambda depth: SENSITIVITY * pressure(depth),
        amplitudes=(1.0,),
        stations=16,
        side=4000,
        max_lag=25,
    )
    path = tmp_path / "weather.csv"
    columns = {"Date": DAYS, "Rain (mm)": WEATHER.rain * 1e3, "air pressure": WEATHER.air_pressure}
    pd.DataFrame(columns).to_csv(path, index=False)
    settings = {"model": basin.model, "load": path, "stack": "2D", "reference": None}
    result = basin.monitor(**settings)
    assert result.diffusivity == pytest.approx(DIFFUSIVITY, rel=0.1)
    assert result.stress_sensitivity == pytest.approx(SENSITIVITY, rel=0.1)
    assert 0 < result.diffusivity_error < 0.1 * DIFFUSIVITY
    assert result.load_misfit_reduction > 0.95
    # Saturated soil of 1800 kg/m³ bears 800 kg/m³.
    expected = float(result.stress_sensitivity) * 800 * 9.81 * float(result.depth[1])
    assert result.stress_exponent[1] == pytest.approx(expected)

    known = basin.monitor(**settings | {"stack": None, "diffusivity": DIFFUSIVITY})
    truth = pressure(known.depth.values)
    np.testing.assert_allclose(known.effective_pressure, truth - truth.mean(axis=0), atol=1)
    assert known.stress_sensitivity == pytest.approx(SENSITIVITY, rel=0.03)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WEATHER[["time"]], "needs a column"),
        (WEATHER.assign(rain=WEATHER.rain * 1e3), r"rain \(mm\)"),
        (WEATHER.assign(air_pressure=WEATHER.air_pressure / 100), "hPa"),
        (WEATHER.assign(rain=WEATHER.rain.where(DAYS.day != 15)), "row 4: a value is missing"),
        (pd.concat([WEATHER, WEATHER[3:4]]), "comes twice"),
        (WEATHER[:8], "covers them"),
        (WEATHER.assign(rain=0, air_pressure=1e5), "does not vary"),
    ],
)
def test_a_wrong_load_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        read_load(table, nanoseconds(DAYS))


@pytest.mark.parametrize(
    ("column", "cell", "filled"),
    [
        *[("pressure (hPa)", code, "1004") for code in ("-9999", "9999.9", "−999,0", "-99.9")],
        *[("pressure (hPa)", code, "1004") for code in ("32767", "9.96921e36", "99999 hPa")],
        *[("rain (mm)", code, "0") for code in ("999.9", "-9999", "9999", "-99.99", "8888")],
        ("pressure (hPa)", "999.9", None),
        ("pressure (hPa)", "999", None),
        ("rain (mm)", "99.9", None),
    ],
)
def test_a_code_for_a_missing_value_is_filled_with_advice(column, cell, filled):
    def load(cell):
        table = {"pressure (hPa)": list(map(str, range(1012, 984, -2))), "rain (mm)": ["30"] * 14}
        table["rain (mm)"][0], table[column][4] = "0", cell
        return read_load({"time": DAYS, **table}, nanoseconds(DAYS))

    found = load(cell)
    if filled:
        np.testing.assert_allclose(found.rise, load(filled).rise)
        assert [(one.time, cell in one.reason) for one in found.advice] == [("2017-02-15", True)]
    else:
        assert not found.advice


@pytest.mark.parametrize(("usual", "codes"), [(1015, 2), (985, 2), (1000, 0)])
def test_999_9_hpa_is_a_code_where_the_pressure_jumps_to_it(usual, codes):
    pressure = (usual + 2 * np.sin(np.arange(14))).round(1)
    pressure[5:7] = 999.9
    load = read_load({"time": DAYS, "pressure (hPa)": pressure}, nanoseconds(DAYS))
    assert len(load.advice) == codes
    assert abs(load.rise).max() < 300


@pytest.mark.parametrize(
    ("pressure", "message"), [([-9999] * 5, "in 5 of 14 rows"), ([0], "no weather gives")]
)
def test_a_load_that_cannot_be_filled_is_refused(pressure, message):
    table = {"time": DAYS, "pressure (hPa)": [*pressure, *range(1000, 1014)][:14]}
    with pytest.raises(InputError, match=message):
        read_load(table, nanoseconds(DAYS))
