"""`nc.plot` draws the right numbers on labelled axes."""

import contextlib
import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure

import noisecloud as nc
from noisecloud import plot
from noisecloud.report import reduce
from tests.dvv.synthetic import cube_of
from tests.report import examples

TAKES = {
    examples.cube: "stations availability correlations reference section",
    examples.spectra: "spectra spectrogram",
    examples.dvv: "dvv quality station_dvv coherence similarity station_matrix",
    examples.mwcs: "delays",
    examples.wavelet: "frequency_dvv",
    examples.surface_waves: "frequency_time",
    examples.explanation: "explanation",
    examples.alarms: "alarms",
    examples.clocks: "clocks",
    examples.maps: "dvv_map l_curve misfit",
    examples.sources: "source_map",
    examples.tomography: "velocity_map",
    examples.layers: "layers layers_fit",
    examples.ballistic: "dispersion fk phase_change depth profile",
}
EXAMPLE = {name: make for make, names in TAKES.items() for name in names.split()}


def axes():
    return Figure().subplots()


def cells(ax):
    return ax.collections[0].get_array().filled(np.nan)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("name", plot.__all__)
def test_each_figure_is_drawn_documented_and_refuses_another_result(name):
    function, ax, dataset = getattr(plot, name), axes(), EXAMPLE[name]()
    assert function(dataset, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert "no data" not in [text.get_text() for text in ax.texts]
    labels = [each.get_label_text() for one in ax.figure.axes for each in (one.xaxis, one.yaxis)]
    assert any(label.endswith(")") for label in labels)
    for mesh in ax.collections[:1] if len(ax.figure.axes) > 1 else ():
        middle = float(np.median(cells(ax))) if name == "velocity_map" else 0
        assert mesh.cmap.name != "diverging" or mesh.norm(middle) == pytest.approx(0.5)
    assert "ax" in inspect.signature(function).parameters
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs/report.md").read_text()
    with pytest.raises(nc.InputError, match="needs"):
        function(xr.Dataset())
    assert not plt.get_fignums()


def test_dvv_is_in_percent_with_its_band_truth_and_events():
    truth = pd.Series(examples.TRUTH, examples.TIME)
    events = [{"time": "2020-01-13", "label": "quake"}, {"time": "1999-01-01", "label": "old"}]
    ax = plot.dvv(examples.dvv().chunk(), truth=truth, events=events)
    measured, known, _ = ax.lines
    assert ax.get_ylabel() == "dv/v (%)"
    np.testing.assert_allclose(measured.get_ydata()[12:], -0.3, atol=0.02)
    np.testing.assert_allclose(known.get_ydata(), 100 * examples.TRUTH)
    band = ax.collections[0].get_paths()[-1].vertices
    last = band[band[:, 0] == band[:, 0].max(), 1]
    assert np.ptp(last) == pytest.approx(200 * float(examples.dvv().network_dvv_error[-1]))
    assert [text.get_text() for text in ax.texts] == ["quake"]
    assert ax.get_xlim()[0] > dates.datestr2num("2019-12-01")


def test_a_flagged_value_is_a_ring_and_not_on_the_line():
    result = examples.dvv()
    for ax in (
        plot.dvv(result, pair=examples.PAIRS[0], ax=axes()),
        plot.dvv(result.isel(pair=0, component=0), ax=axes()),
    ):
        line, rings = (each.get_ydata() for each in ax.lines)
        assert np.flatnonzero(np.isnan(line)).tolist() == [examples.GAP, 15]
        assert np.flatnonzero(np.isfinite(rings)).tolist() == [15]


def test_two_results_on_one_axes_differ_in_colour():
    ax = plot.dvv(examples.dvv(), label="stretching", ax=axes())
    plot.dvv(examples.mwcs(), label="mwcs", ax=ax)
    assert len({line.get_color() for line in ax.lines}) == 2
    assert [text.get_text() for text in ax.get_legend().texts] == ["stretching", "mwcs"]


@pytest.mark.parametrize(
    ("name", "choice", "says"),
    [
        ("dvv", {"station": "XX.a"}, "Did you mean 'XX.A'"),
        ("dvv", {"station": "XX.A", "component": "ZZ"}, "Choose one of"),
        ("correlations", {"component": "NN"}, "no component 'NN'"),
        ("dvv_map", {"time": "2021-01-01"}, "outside the steps"),
        ("dvv_map", {"time": "soon"}, "must be a date"),
        ("dvv_map", {"variable": "error"}, "Did you mean 'dvv_error'"),
    ],
)
def test_a_wrong_choice_is_explained(name, choice, says):
    with pytest.raises(nc.InputError, match=says):
        getattr(plot, name)(EXAMPLE[name](), **choice)


@pytest.mark.parametrize(
    ("reference", "steps"),
    [
        ({"reference": ("2020-01-02", "2020-01-04")}, slice(1, 4)),
        ({"reference": [("2020-01-01", "2020-01-02"), ("2020-01-08", "2020-01-09")]}, slice(2)),
        ({"reference": "latest", "reference_length": "3D"}, slice(17, 20)),
        ({"reference": "mean", "sides": "positive"}, slice(20)),
    ],
)
def test_the_reference_and_the_coda_window_are_those_of_the_result(reference, steps):
    cube = examples.cube().isel(pair=[3])
    result = nc.measure_dvv(cube.chunk(), **examples.DVV | reference)
    ax = plot.reference(cube, dvv=result, ax=axes())
    mean = np.nanmean(cube.ccf[0, 0, steps], axis=0)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), mean / abs(mean).max(), atol=1e-6)
    spans = [(patch.get_x(), patch.get_width()) for patch in ax.patches]
    assert spans == [(5, 20), (-25, 20)][: 1 if "sides" in reference else 2]


@pytest.mark.parametrize("count", [5, 60])
def test_a_wave_moves_out_with_distance_in_the_section(count):
    distance = np.random.default_rng(0).permutation(np.linspace(3e3, 40e3, count))
    traces = np.exp(-((examples.LAG - distance[:, None, None] / 2000) ** 2))
    labels = ["XX.A", *(f"XX.B{n}" for n in range(count))]
    stations = pd.DataFrame({"x": [0, *distance], "y": 0}, labels)
    ax = plot.section(cube_of(traces, examples.LAG, stations=stations), ax=axes())
    if count == 5:
        rows = np.array([line.get_ydata() for line in ax.lines])
        km = rows[:, 0]
    else:
        rows, bounds = cells(ax), ax.collections[0].get_coordinates()[:, 0, 1]
        km = (bounds[1:] + bounds[:-1]) / 2
    assert len(km) == count
    np.testing.assert_allclose(examples.LAG[rows.argmax(axis=1)], km / 2, atol=0.06)


def test_slower_ground_is_red_and_its_waves_are_late():
    ax = plot.dvv_map(examples.maps(), time="2020-01-15T12:00", ax=axes())
    assert ax.get_title() == "2020-01-15"
    np.testing.assert_allclose(cells(ax), 100 * examples.maps().dvv[14], rtol=1e-6)
    red, _, blue, _ = ax.collections[0].to_rgba(-0.3)
    assert red > 2 * blue
    ax = plot.delays(examples.mwcs(), ax=axes())
    bounds = np.asarray(ax.collections[0].get_coordinates())[0, :, 0]
    ratio = cells(ax) / ((bounds[1:] + bounds[:-1]) / 2)
    assert np.nanmedian(ratio) == pytest.approx(3, rel=0.1)


def test_the_source_is_where_it_was_put():
    ax = plot.source_map(examples.sources(), ax=axes())
    row, column = np.unravel_index(cells(ax).argmax(), cells(ax).shape)
    corner = ax.collections[0].get_coordinates()[row, column]
    np.testing.assert_allclose(corner + 50, [-400, 300], atol=101)


def test_availability_and_noise_of_known_waveforms():
    np.testing.assert_allclose(
        cells(plot.availability(examples.waveforms())), [[100, 100], [100, 75]]
    )
    ax = plot.spectra(examples.spectra(), station="XX.A", ax=axes())
    # White noise of 10 counts, spread over 0.5 Hz.
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 10 * np.log10(200), atol=0.8)
    assert ax.get_ylabel() == "power (dB re 1 counts²/Hz)"


def test_missing_steps_stay_gaps_and_long_series_are_averaged():
    time = pd.date_range("2020-01-01", periods=12).delete([4, 5, 6, 7])
    values = xr.DataArray(np.arange(8.0), {"time": time})
    np.testing.assert_array_equal(reduce.series(values).y, [0, 1, 2, 3, np.nan, 4, 5, 6, 7])
    bounds, means = reduce.in_time_cells(values[::-1], 3)
    np.testing.assert_array_equal(means, [1.5, np.nan, 5.5])
    assert list(bounds) == list(pd.date_range("2020-01-01", periods=4, freq="4D"))


def test_quantiles_agree_with_numpy():
    values = np.random.default_rng(0).standard_normal((9, 3, 4))
    values[values > 1] = np.nan
    expected = np.nanquantile(values, [0.1, 0.5], axis=0)
    np.testing.assert_allclose(reduce.quantiles(values, [0.1, 0.5]), expected)


def selections(result):
    """Yield a result after `isel` and `where` along each dimension, and whether it can be drawn."""
    for dim, size in result.sizes.items():
        yield result.isel({dim: 0}), True
        yield result.isel({dim: slice(None, None, -2)}), True
        yield result.where(xr.DataArray(np.arange(size) % 2 == 0, dims=dim)), True
        yield result.isel({dim: 0}, drop=True), False
        yield result.isel({dim: []}), False


@pytest.mark.parametrize("name", plot.__all__)
def test_each_figure_takes_a_selection_or_says_what_it_lacks(name, monkeypatch):
    # Drawing all of them would take minutes, and needs only these shapes.
    def draw(chart, ax, events):
        assert all(np.shape(line.x) == np.shape(line.y) == (len(line.x),) for line in chart.lines)
        if image := chart.image:
            assert image.values.shape == (len(image.y) - 1, len(image.x) - 1)

    monkeypatch.setattr(plot.drawing, "draw", draw)
    for selected, drawable in selections(EXAMPLE[name]()):
        # A spectrum takes more than one lag, and no gaps.
        if name == "frequency_time":
            drawable &= "lag" in selected.dims and bool(selected.ccf.notnull().all())
        with contextlib.nullcontext() if drawable else contextlib.suppress(nc.InputError):
            getattr(plot, name)(selected)


@pytest.mark.parametrize("lazy", [False, True])
def test_where_hides_values_and_changes_no_others(lazy):
    result = examples.dvv()
    kept = (result.coherence > 0.5) & (result.time != result.time[3])
    masked = (result.chunk() if lazy else result).where(kept)
    expected = 100 * result.network_dvv.where(result.time != result.time[3])
    np.testing.assert_allclose(plot.dvv(masked, ax=axes()).lines[0].get_ydata(), expected)
    pairs = cells(plot.station_matrix(masked, time=examples.TIME[15], ax=axes()))
    assert np.count_nonzero(np.isfinite(pairs)) == 2 * (len(examples.PAIRS) - 1)
    with pytest.raises(nc.InputError, match="varies along pair, component"):
        plot.dvv(result.where(kept, 0))
