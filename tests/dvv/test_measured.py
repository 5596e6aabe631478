"""The reader of measured series, which explanations and alarms share."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from noisecloud import InputError
from noisecloud.dvv.measured import MeasuredSeries

TIME = pd.date_range("2020-01-01", periods=3)


def test_a_result_gives_the_means_of_one_kind_without_those_that_are_flagged():
    dims = ("station", "time")
    result = xr.Dataset(
        {
            "network_dvv": ("time", [1.0, 2, 3]),
            "station_dvv": (dims, [[1.0, 2, 3], [4, np.nan, 6]]),
            "station_dvv_error": (dims, np.ones((2, 3))),
            "station_flag": (dims, [[0, 4, 0], [0, 1, 0]]),
        },
        {"time": TIME[::-1], "station": ["A", "B"]},
    )
    value, error, flagged = MeasuredSeries(result, "station", "test").load()
    np.testing.assert_array_equal(value, [[3, np.nan, 1], [6, np.nan, 4]])
    assert (np.isnan(error) == np.isnan(value)).all()
    assert flagged.sum(axis=1).tolist() == [1, 0]
    assert MeasuredSeries(result, "network", "test").load()[0].tolist() == [[3, 2, 1]]
    assert MeasuredSeries(result.sel(station="B"), "station", "test").size == 1
    with pytest.raises(InputError, match="has no dvv"):
        MeasuredSeries(result, "group", "test")


@pytest.mark.parametrize("title", ["dv/v (%)", "dvv_percent", "dvv%", "DVV [%]"])
def test_per_cent_in_a_header_holds_for_a_bare_error_too(tmp_path, title):
    (tmp_path / "a.csv").write_text(f"Date;{title};error\n2020-01-02;0,5;0,1\n2020-01-01;-9999;\n")
    measured = MeasuredSeries(tmp_path / "a.csv", "network", "test")
    np.testing.assert_allclose(np.ravel(measured.load()[:2]), [np.nan, 0.005, np.nan, 0.001])
    assert "missing value" in measured.advice[0].reason


def test_a_long_table_needs_the_column_that_names_its_series():
    table = pd.DataFrame({"time": TIME[[0, 1, 0]], "station": list("AAB"), "dvv": [0.2, 0.3, 0.4]})
    measured = MeasuredSeries(table, "station", "test")
    np.testing.assert_array_equal(measured.load()[0], [[0.2, 0.3], [0.4, np.nan]])
    assert measured.coords["station"][1].tolist() == ["A", "B"]
    assert "per cent" in measured.advice[0].reason
    with pytest.raises(InputError, match="row 2: 2020-01-01 comes twice"):
        MeasuredSeries(table, "network", "test")
