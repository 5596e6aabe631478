"""The flags of maps and ballistic waves, in figures, the report and exports."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import noisecloud as nc
from noisecloud import plot
from noisecloud.report.charts import places
from noisecloud.report.sections import inversions
from tests.report import examples


def with_flag(result, name, bit, **where):
    flag = result[name].copy(data=np.zeros(result[name].shape, np.int16))
    flag[where] = bit
    return result.assign({name: flag})


def test_only_the_flagged_nodes_of_a_map_are_hatched():
    maps = with_flag(examples.maps(), "flag", 4, time=-1, x=slice(2, 5), y=slice(3, 9))
    for chart in places.dvv_map(maps), inversions.maps(maps, None, 1e7)[0].views[-1][0]:
        strokes = chart.lines[-1]
        assert strokes.label == "flagged: poor fit"
        assert [strokes.x.min(), strokes.x.max()] == chart.image.x[[2, 5]].tolist()
        assert [np.nanmin(strokes.y), np.nanmax(strokes.y)] == chart.image.y[[3, 9]].tolist()
    assert len(places.dvv_map(maps, time="2020-01-02").lines) == 1
    assert len(places.dvv_map(maps.drop_vars("flag")).lines) == 1


@pytest.mark.parametrize(
    ("figure", "name", "reason"),
    [
        ("dispersion", "phase_velocity_flag", "not measured"),
        ("phase_change", "flag", "cycle skip"),
        ("depth", "vs_flag", "unresolved"),
        ("profile", "vs_flag", "unresolved"),
    ],
)
def test_a_ballistic_figure_names_the_flag(figure, name, reason):
    for bit in (0, 2):
        result = with_flag(examples.ballistic(), name, bit)
        ax = getattr(plot, figure)(result, ax=Figure().subplots())
        assert (f"flagged: {reason}" in ax.get_legend_handles_labels()[1]) == bool(bit)


def test_the_report_doubts_a_flagged_load():
    result = with_flag(examples.ballistic(), "load_flag", 1)
    assert "flagged: not significant" in inversions.depth(result, 1e6)[0].note


def test_a_table_has_the_flag_last_even_if_it_was_not_asked_for(tmp_path):
    maps = with_flag(examples.maps().isel(time=[-1]), "flag", 2, x=0)
    nc.export(maps, tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv").columns[-1] == "flag"
    profiles = with_flag(examples.ballistic(), "vs_flag", 2, depth=-1)
    nc.export(profiles, tmp_path / "one.csv", variables=["vs_change"])
    assert pd.read_csv(tmp_path / "one.csv")["vs_flag"].max() == 2
