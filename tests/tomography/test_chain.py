"""The measured medium as `velocity` and `model` of the other stages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import j0

import noisecloud as nc
from noisecloud.core.projection import Projection
from noisecloud.project.dry_run import describe
from noisecloud.project.settings import load_project
from noisecloud.sources.inputs import map_in_band
from noisecloud.sources.media import stored_medium
from tests.tomography.trials import layout

FREQUENCY = np.linspace(0.05, 0.45, 81)
SPECTRUM = xr.DataArray(np.exp(-(((FREQUENCY - 0.25) / 0.09) ** 2)), {"frequency": FREQUENCY})
SOURCES = {
    "band": (0.17, 0.3),
    "basis": "ring",
    "basis_spacing": 40e3,
    "spacing": 3000,
    "ring_radius": 50e3,
    "max_iterations": 2,
}
STATIONS = layout(1, 9)


def phase(frequency):
    return 2500 * (frequency / 0.25) ** -0.2


def curves(phase, frequency=FREQUENCY):
    """A dispersion result. c ∝ f^-0.2 has U = c / 1.2."""
    values = {"phase": phase(frequency), "group": phase(frequency) / 1.2}
    return xr.Dataset(
        {
            f"network_{kind}_velocity{end}": (("component", "frequency"), [share * one])
            for kind, one in values.items()
            for end, share in (("", 1), ("_error", 0.01))
        },
        {"component": ["ZZ"], "frequency": frequency},
    )


@pytest.fixture(scope="module")
def cube():
    axis = np.arange(-50e3, 90.1e3, 2000)
    ring = np.exp(-(((np.hypot(axis - 20e3, axis[:, None] - 20e3) - 55e3) / 6e3) ** 2))
    source = xr.DataArray(ring, {"y": axis, "x": axis})
    lag = np.arange(-160, 161) / 2
    return nc.model_correlations(
        source, stations=STATIONS, velocity=curves(phase), spectrum=SPECTRUM, lag=lag
    )


def test_modelled_correlations_have_the_given_dispersion(cube):
    assert cube.attrs["velocity"] == pytest.approx(2500, rel=0.01)
    for frequency in (0.17, 0.33):
        spectrum = cube["ccf"].values[:, 0, 0] @ np.cos(2 * np.pi * frequency * cube["lag"].values)
        expected = j0(2 * np.pi * frequency * cube["distance"].values / phase(frequency))
        assert np.corrcoef(spectrum, expected)[0, 1] > 0.99


def test_sources_measure_a_missing_velocity_and_flag_a_contradicted_one(cube):
    found = nc.invert_sources(cube, **SOURCES)
    assert found.attrs["velocity_from"] == "correlations"
    assert not found["flag"].any()
    assert found.attrs["velocity"] == pytest.approx(phase(0.235), rel=0.02)
    speeds = stored_medium(found).speeds((0.2, 0.28))
    assert speeds[1:] == pytest.approx(phase(np.array([0.28, 0.2])) / 1.2, rel=0.06)
    wrong = nc.invert_sources(cube, velocity=2900, dispersion=curves(phase), **SOURCES)
    assert wrong["flag"] & 16
    assert wrong.attrs["dispersion"] == "<Dataset>"
    assert wrong.attrs["measured_velocity"] == pytest.approx(2530, rel=0.01)
    noise = cube.assign(
        ccf=cube["ccf"].copy(data=np.random.default_rng(0).normal(size=cube["ccf"].shape))
    )
    with pytest.raises(nc.InputError, match="could not be measured"):
        nc.invert_sources(noise, **SOURCES)


def test_coda_maps_take_the_group_velocity_in_their_band(cube):
    change = xr.DataArray(np.full((2, 2), 0.01), {"y": [0, 4e4], "x": [0, 4e4]})
    medium = {"mean_free_path": 3e4, "kernel": "diffusion"}
    dvv = nc.predict_dvv(change, stations=STATIONS[:3], velocity=2000, lags=(30, 50), **medium)
    dvv.attrs["band"], medium["spacing"] = [0.2, 0.3], 10e3
    for given in (curves(phase), cube):
        assert nc.map_dvv(dvv, velocity=given, **medium).velocity == pytest.approx(2083, rel=0.03)
    for given, flagged in ((2250, False), (2350, True), (1850, True)):
        maps = nc.map_dvv(dvv, velocity=given, dispersion=curves(phase), **medium)
        assert set(np.unique(maps["flag"] & 16)) == {16 * flagged}
    for given, words in [
        (None, "velocity is missing"),
        ("dispersion/main", "give the result itself"),
        (curves(phase, FREQUENCY + 1), "no mean group velocity from 0.2 to 0.3 Hz"),
        (dvv, "as measure_dispersion gives"),
    ]:
        with pytest.raises(nc.InputError, match=words):
            nc.map_dvv(dvv, velocity=given, **medium)


def test_the_map_in_the_band_is_moved_into_the_projection_of_the_stations():
    axis, own, other = np.arange(-3e4, 3.1e4, 5e3), Projection((60, 10)), Projection((60.1, 10.2))
    speeds = 2000 + 100 * np.add(*own.to_degrees(axis, axis[:, None]))
    maps = xr.Dataset(
        {"velocity": (("frequency", "y", "x"), [0 * speeds, speeds, np.nan * speeds])},
        {"frequency": [0.5, 1, 1.4], "y": axis, "x": axis},
        {"crs": own.crs},
    )
    found = map_in_band(maps, (0.4, 2.4), other).interp(x=0, y=0)
    assert found == pytest.approx(2000 + 100 * 70.3, abs=0.1)
    with pytest.raises(nc.InputError, match=r"no map from 1\.2 to 2 Hz"):
        map_in_band(maps, (1.2, 2), other)


PROJECT = """
[ballistic.main]
modes = [{number = 0, band = [0.2, 0.3], group_velocity = [1700, 2600]}]
model = "layers/main"
[maps.named]
velocity = "dispersion/main"
%(maps)s
[maps.measured]
%(maps)s
[maps.wrong]
velocity = 3000
%(maps)s
[dvv.main]
band = [0.2, 0.3]
lags = [5, 60]
[layers.main]
[tomography.main]
spacing = 10000
[dispersion.main]
band = [0.18, 0.32]
""" % {"maps": 'mean_free_path = 30000\nspacing = 20000\nkernel = "diffusion"'}  # noqa: UP031


def test_a_project_runs_the_chain_in_order_and_follows_a_change(cube, tmp_path):
    pytest.importorskip("disba")
    days = cube.isel(time=[0, 0]).assign_coords(time=pd.date_range("2020-01-01", periods=2))
    nc.save(days, tmp_path / "store.zarr", "correlations/main")
    (settings := tmp_path / "noisecloud.toml").write_text(PROJECT)
    assert "maps/named cannot be planned: its velocities will come from" in describe(tmp_path)
    nc.run(tmp_path, workers=1)

    def stored(group):
        return nc.open_dataset(tmp_path / "store.zarr", group)

    for name in ("named", "measured"):
        assert stored(f"maps/{name}").velocity == pytest.approx(2083, rel=0.03)
    assert (stored("maps/wrong")["flag"] & 16).all()
    assert stored("tomography/main")["velocity"].sel(
        frequency=0.25, method="nearest"
    ).mean() == pytest.approx(2500, rel=0.02)
    modelled = stored("ballistic/main")["model_phase_velocity"]
    assert abs(modelled / phase(modelled["frequency"]) - 1).max() < 0.02
    page = (tmp_path / "report.html").read_text()
    assert "Velocity maps" in page
    assert "Layered model" in page
    assert "could not be drawn" not in page

    settings.write_text(PROJECT + "alpha = 20\n")
    fresh = {
        group for group, about in nc.status(tmp_path)["groups"].items() if not about.get("stale")
    }
    assert fresh == {"correlations/main", "dvv/main", "maps/measured"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('velocity = "tomography/mian"', r"there is no \[tomography.mian\]"),
        ('model = "dispersion/main"', "can only name a group of layers"),
        ('velocity = "tomography/main"\nmedium = "uniform"', "needs medium"),
    ],
)
def test_a_wrong_group_is_named(tmp_path, line, words):
    (tmp_path / "noisecloud.toml").write_text(f"{PROJECT}[sources.main]\n{line}")
    with pytest.raises(nc.InputError, match=words):
        load_project(tmp_path)
