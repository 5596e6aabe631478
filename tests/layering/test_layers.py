"""The layered model, against curves from finite elements."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import noisecloud as nc
from noisecloud.dsp.least_squares import FitFlag
from noisecloud.layers.model import read_model
from tests.layering.basins import BASIN, curves, in_errors, random_ground, top_misfit

pytest.importorskip("disba")


@pytest.fixture(scope="module")
def basin():
    return curves(BASIN, components=("ZZ", "TT"), noise=0.01, count=10)


def test_the_top_250_m_come_back_within_a_tenth_and_the_errors_cover_the_layers():
    z = []
    for seed in range(4):
        ground = random_ground(seed)
        model = nc.invert_layers(curves(ground, noise=0.01, seed=seed, count=10))
        assert abs(top_misfit(model, ground)) < 0.1
        assert model["misfit_reduction"] > 0.98
        z += list(in_errors(model, ground))
    assert len(z) > 70
    assert np.mean(np.abs(z) < 2) > 0.9
    assert np.std(z) > 0.3


def test_both_waves_are_fitted_and_the_model_is_a_table_of_layers(basin, tmp_path):
    model = nc.invert_layers(basin, max_depth=3000)
    assert abs(top_misfit(model, BASIN)) < 0.1
    assert model["thickness"].sum() == pytest.approx(3000)
    assert abs(model["predicted"] / basin["network_phase_velocity"] - 1).max() < 0.03
    assert model["vp"][0] > 1000  # the soil is wet
    # The longest wavelength is 1500 m.
    assert 400 < model["resolved_depth"] < 1000
    assert (model["flag"][model["top"] >= model["resolved_depth"]] == FitFlag.UNRESOLVED).all()
    for source in (model, nc.export(model, tmp_path / "layers.csv")):
        for name in ("thickness", "vp", "vs", "density"):
            np.testing.assert_allclose(getattr(read_model(source), name), model[name])
    ax = nc.plot.layers(model, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[2].get_xdata()[::2], model["vs"])
    assert ax.get_legend_handles_labels()[1] == ["flagged: unresolved"]
    ax = nc.plot.layers_fit(model.sel(component="TT"), ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), model["predicted"][1])


def test_one_wild_value_hardly_matters_and_a_curve_that_no_ground_gives_is_flagged(basin):
    wild = basin.sel(component="ZZ").copy(deep=True)
    wild["network_phase_velocity"][5] *= 1.3
    assert abs(top_misfit(nc.invert_layers(wild), BASIN)) < 0.1
    wild = wild.isel(frequency=slice(5, None))
    wild["network_phase_velocity"][2::2] *= 1.5
    assert (nc.invert_layers(wild)["flag"] & FitFlag.POOR_FIT.value).all()


def test_bad_input_is_named(basin):
    for given, keys, words in [
        (None, {}, "as measure_dispersion gives"),
        (basin * np.nan, {}, "known at 0"),
        (basin, {"components": "RR"}, "dispersion of RR"),
        (basin, {"max_depth": 0.5}, "in metres"),
    ]:
        with pytest.raises(nc.InputError, match=words):
            nc.invert_layers(given, **keys)
