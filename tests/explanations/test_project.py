"""An explanation in a project, in its report, in figures and in files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import noisecloud as nc
from tests.explanations.weather import ground, weather
from tests.project.growing import Growing


def test_an_edited_table_makes_the_stored_result_stale(tmp_path):
    table = weather(np.random.default_rng(0), 40, "2019-12-25")
    table.to_csv(tmp_path / "weather.csv", index=False)
    keys = 'environment = "weather.csv"\nseries = "station"'
    project = Growing(tmp_path, ["dvv", "explanations"], explanations=keys).grow(24).run()
    table.assign(rain=table["rain"] * 2).to_csv(tmp_path / "weather.csv", index=False)
    assert "environment" in nc.status(tmp_path)["groups"]["explanations/main"]["stale"]
    before, after = project.open("explanations"), project.run(report=True).open("explanations")
    np.testing.assert_allclose(before["coefficient"] / after["coefficient"], [[1, 2, 1]] * 5, 1e-5)
    path = tmp_path / "weather.csv"
    direct = nc.explain_dvv(project.open("dvv"), path, trend=True, series="station")
    xr.testing.assert_allclose(after, direct)
    page = (tmp_path / "report.html").read_text()
    assert "at the median station" in page
    assert "could not be drawn" not in page


@pytest.fixture(scope="module")
def explained():
    rng = np.random.default_rng(1)
    table = weather(rng, 500).assign(dam=1)
    dvv = table.assign(dvv=ground(table) + rng.normal(0, 1e-5, 500))[200:]
    return nc.explain_dvv(dvv, table, terms=["temperature", "rain", "dam"])


def test_the_figure_has_data_model_terms_and_alarms(explained):
    alarms = xr.Dataset({"alarm": -1 * (explained["time"] >= np.datetime64("2016-05-01"))})
    ax = nc.plot.explanation(explained, alarms, ax=Figure().subplots())
    lines = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    names = ["measured", "model", "temperature", "rain", "dam (constant)", "residual"]
    assert list(lines) == [*names, "alarm: fall"]
    np.testing.assert_allclose(lines["model"].get_ydata(), 100 * explained["predicted"])
    assert lines["residual"].get_ydata().max() < lines["rain"].get_ydata().min()
    assert np.isfinite(lines["alarm: fall"].get_ydata()).sum() == 14
    ax = nc.plot.explanation(
        explained.where(explained["dvv"] < 1).sel(term="rain"), part="terms", ax=Figure().subplots()
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100 * explained["contribution"][1])
    with pytest.raises(nc.InputError, match="has no station"):
        nc.plot.explanation(explained, station="XX.A")


def test_tables_carry_the_flags_and_read_back(explained, tmp_path):
    series = nc.export(explained, tmp_path / "series.csv")
    np.testing.assert_allclose(pd.read_csv(series)["residual"], explained["residual"])
    assert "residual_flag" in pd.read_csv(series)
    np.testing.assert_allclose(nc.explain_dvv(series, trend=True)["dvv"], explained["dvv"])
    terms = nc.export(explained, tmp_path / "terms.csv", variables=["contribution"])
    assert pd.read_csv(terms).groupby("term")["flag"].max()["dam"] == 32
    with xr.open_dataset(nc.export(explained, tmp_path / "all.nc")) as back:
        xr.testing.assert_allclose(back, explained)
