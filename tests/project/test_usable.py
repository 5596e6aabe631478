"""Flags show where people look: in `run`, `status`, the report, plots and exports."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.cli import project as commands
from noisecloud.cube.flags import Flag, flag_attrs
from noisecloud.dvv.means import MeanFlag
from noisecloud.project.remedies import REMEDIES
from noisecloud.report.charts import changes as charts
from noisecloud.report.sections.changes import headline
from tests.project.growing import Growing, cube_of


def test_the_counts_follow_a_result_that_grows_and_changes(tmp_path, caplog, capsys):
    project = Growing(tmp_path, ["dvv", "clocks"], dvv="min_windows = 2")
    for days, missing in ((66, 10), (67, 10), (67, 65)):
        cube = cube_of(days)
        cube["ccf"][:3, :, missing : missing + 2] = np.nan
        nc.save(cube, project.store, "correlations/main", overwrite=True)
        with caplog.at_level(logging.INFO, "noisecloud"):
            project.run(only=None if missing == 65 else "dvv")
        flag = project.open("dvv").flag.values
        held, usable = (flag & Flag.NO_DATA == 0).sum(), (flag == 0).sum()
        counts = nc.status(tmp_path)["groups"]["dvv/main"]["flags"]["flag"]
        assert (counts["values"], counts["usable"]) == (held, usable)
        assert 0 < counts["reasons"]["too_few_windows"] == held - usable
    line = f"{100 * usable // held} % of {held} values with data are usable; the commonest flag is "
    line += f"too_few_windows ({held - usable}): {REMEDIES['dvv']['too_few_windows']}"
    assert f"dvv/main: {line}" in caplog.messages
    commands.status(tmp_path)
    shown = capsys.readouterr().out
    assert line in shown
    assert shown.count("are usable") == 2


def test_a_run_without_a_usable_value_warns_also_when_it_is_up_to_date(tmp_path, caplog):
    Growing(tmp_path, ["dvv"], dvv="min_coherence = 1.0").grow(6).run().run()
    warnings = [one.message for one in caplog.records if one.levelno == logging.WARNING]
    assert len(warnings) == 2
    assert all("0 % of 60" in one and "low_coherence" in one for one in warnings)


def test_every_flag_of_dvv_has_a_setting_to_try():
    assert set(REMEDIES["dvv"]) == {flag.name.lower() for flag in Flag} - {"no_data"}


def result_of(values, flag=0):
    values = np.asarray(values, float)
    flag = np.broadcast_to(flag, values.shape).astype(np.int16)
    means = {"dvv": values, "dvv_error": 0 * values + 1e-4, "count": np.ones(values.size, int)}
    variables = {f"network_{name}": ("time", each) for name, each in means.items()}
    dims = ("pair", "component", "time")
    variables |= {name: (dims, means[name][None, None]) for name in ("dvv", "dvv_error")}
    variables["flag"] = (dims, 0 * flag[None, None], flag_attrs())
    variables["network_flag"] = ("time", flag, flag_attrs(MeanFlag))
    coords = {"time": pd.date_range("2020-01-01", periods=values.size), "component": ["ZZ"]}
    coords |= {"pair": ["A-B"], "station_a": ("pair", ["A"]), "station_b": ("pair", ["B"])}
    return xr.Dataset(variables, coords, {"method": "dtw", "band": (1, 2), "lags": (5, 40)})


@pytest.mark.parametrize(
    ("past", "flag", "verdict"),
    [
        ([1e-3, -1e-3] * 5, 0, "but within twice the series' past scatter about it, 0.1 %"),
        ([2e-4, -2e-4] * 5, 0, "by 5.5 times the series' past scatter about it, 0.02 %"),
        ([1e-5, -1e-5] * 5, 0, "by 11.0 times its error"),
        ([0, 0], 0, "too few earlier steps"),
        ([0] * 10, MeanFlag.UNTIED, "This mean is flagged: untied."),
    ],
)
def test_the_headline_claims_no_more_than_the_past_supports(past, flag, verdict):
    assert verdict in str(headline("dvv/main", result_of([*past, -1.1e-3], flag)).remarks)


def test_a_flagged_mean_is_marked_in_plots_and_exports(tmp_path):
    result = result_of([1e-3, 2e-3, 3e-3], [0, MeanFlag.UNTIED, 0])
    good, flagged = charts.dvv(result).lines
    np.testing.assert_allclose([good.y, flagged.y], [[0.1, np.nan, 0.3], [np.nan, 0.2, np.nan]])
    nc.export(result, tmp_path / "mean.csv", variables=["network_dvv"])
    assert pd.read_csv(tmp_path / "mean.csv").network_flag.tolist() == [0, 2, 0]
    nc.export(result, tmp_path / "dtt", format="dtt")
    assert ["ALL" in one.read_text() for one in sorted(tmp_path.glob("dtt/ZZ/*"))] == [1, 0, 1]
