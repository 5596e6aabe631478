"""What the inversion corrects (gains, the velocity), and what it flags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.sources.flags import SourceFlag
from tests.sources import trials
from tests.sources.cases import array, blobs, direct_cube, likeness
from tests.sources.trials import AXIS, LAG, SPECTRUM, recovery, with_gains

STATIONS = array("spiral", 12e3, None, 10)
QUICK = {"velocity": 2000, "basis_spacing": 4000}


@pytest.mark.parametrize("kind", trials.NOISES)
def test_noise_alone_is_flagged(kind):
    flags = np.array([trials.noise_flags(seed, kind, 4, basis_spacing=5000) for seed in range(5)])
    assert (flags == 0).mean() <= 0.05
    # Where the lags show no noise, it is the waveforms that give it away.
    assert kind != "steady" or np.median(flags) == SourceFlag.NO_SIGNAL


@pytest.mark.parametrize("gain", [0.3, 2, 1000])
def test_a_site_is_a_gain_and_no_source(gain):
    gains = pd.Series(np.where(np.arange(10) == 3, gain, 1.0), STATIONS.index)
    cube = with_gains(direct_cube(blobs(AXIS, [], 1), STATIONS, 2000, SPECTRUM, LAG), gains)
    grid = {"extent": (-20e3, 20e3) * 2, "spectrum": SPECTRUM}
    result = nc.invert_sources(cube, **QUICK, **grid).isel(time=0)
    assert result.flag == 0
    np.testing.assert_allclose(result.gain, gains, rtol=0.03)
    np.testing.assert_allclose(result.source, 1, rtol=0.25)


def test_a_source_beside_a_station_is_no_gain():
    source = blobs(AXIS, [(*STATIONS.values[3], 3e3, 1)], 0.05)
    cube = direct_cube(source, STATIONS, 2000, SPECTRUM, LAG)
    unpaired = (cube.station_a != "XX.S00") & (cube.station_b != "XX.S00")
    result = nc.invert_sources(cube.isel(pair=unpaired), velocity=2000, basis_spacing=2500)
    assert result.gain[0, 0].isnull()
    np.testing.assert_allclose(result.gain[0, 1:], 1, rtol=0.06)
    assert likeness(result.source[0], source) > 0.95


def test_wrong_gains_and_velocities_are_corrected():
    found = pd.DataFrame(
        recovery(seed, factor, spread=0.7) for seed, factor in enumerate([0.9, 1.1, 0.8, 1.2])
    )
    assert not found["flag"].any()
    assert found["likeness"].min() > 0.9
    assert found["velocity"].abs().max() < 0.005
    assert found["gain"].max() < 0.1


@pytest.mark.parametrize(
    ("factor", "settings"),
    [(0.95, {"refine_velocity": False}), (1.1, {"refine_velocity": False}), (2, {})],
)
def test_a_velocity_that_is_left_wrong_is_flagged(factor, settings, caplog):
    for seed in range(2):
        found = recovery(seed, factor, basis_spacing=4000, **settings)
        assert found.flag & (SourceFlag.WRONG_VELOCITY | SourceFlag.WAVEFORM_MISFIT)
    assert "is flagged" in caplog.text


def test_layers_are_scaled_too(caplog):
    layers = pd.DataFrame(
        {"thickness": [2000, 0], "vp": [3600, 5000], "vs": [2000, 2800], "density": [2300, 2600]}
    )
    source = trials.moving_sources(0)
    cube = nc.model_correlations(
        source, stations=STATIONS, model=layers, spectrum=SPECTRUM, lag=LAG
    )
    slow = layers * [1, 0.9, 0.9, 1]
    result = nc.invert_sources(cube, model=slow, basis_spacing=4000, kernels=True)
    np.testing.assert_allclose(result.vs, layers["vs"], rtol=0.005)
    assert "refine_velocity = false" in caplog.text
    # The kernels are those of the refined medium.
    total = (result.kernel * result.source).sum(("y", "x")) * result.spacing**2
    np.testing.assert_allclose(total, 1, atol=1e-3)


def test_the_store_status_plots_the_report_and_exports_show_the_flag(tmp_path):
    cube = trials.drift(0, shifts=(0, 400, 800)).isel(pair=slice(40))
    cube["ccf"][:, :, 2] = cube.ccf.max().item() * np.random.default_rng(0).normal(
        size=(40, 1, 201)
    )
    cube["ccf"][:, :, 1] = np.nan
    nc.save(cube, tmp_path / "store.zarr", "correlations/main")
    (tmp_path / "noisecloud.toml").write_text(
        '[sources.main]\ncorrelations = "main"\nvelocity = 1800\nbasis_spacing = 5000\n'
        "bias = { reference = [2020-01-01, 2020-01-01] }"
    )
    nc.run(tmp_path, workers=1)
    result = nc.open_dataset(tmp_path / "store.zarr", "sources/main").compute()
    assert result.flag.values.tolist() == [0, SourceFlag.NO_DATA, SourceFlag.NO_SIGNAL]
    assert float(result.velocity) == pytest.approx(2000, rel=0.01)
    usable = nc.status(tmp_path)["groups"]["sources/main"]["usable"]
    assert usable.startswith("50 % of 2 values")
    assert "no_signal (1): stack" in usable
    assert "flagged: no signal" in (tmp_path / "report.html").read_text()
    legend = nc.plot.source_map(result).get_legend()
    assert "flagged: no signal" in [text.get_text() for text in legend.get_texts()]
    nc.export(result, tmp_path / "map.csv", variables=["source"])
    assert set(pd.read_csv(tmp_path / "map.csv")["flag"]) == {0, 1, 2}
    xr.testing.assert_equal(result.flag != 0, result.network_apparent_flag != 0)
