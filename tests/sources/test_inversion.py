import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import noisecloud as nc
from noisecloud.sources import results
from noisecloud.sources.energy import Windows, observe
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import Energies
from tests.sources import cases
from tests.sources.cases import bell, blobs, direct_cube, likeness

STATIONS = cases.array("spiral", 12e3, None, 12)
AXIS = np.linspace(-16e3, 16e3, 33)
SOURCE = blobs(AXIS, [(4e3, 3e3, 4e3, 1), (-5e3, -3e3, 3e3, 0.7)], 0.05)
SPECTRUM, LAG = bell(0.25, 0.06), np.arange(-120, 121) / 2
GRID = {"spacing": 1000, "extent": (-16e3, 16e3, -16e3, 16e3), "basis_spacing": 2500}


@pytest.fixture(scope="module")
def cube():
    return direct_cube(SOURCE, STATIONS, 2000, SPECTRUM, LAG)


def invert(cube, **changes):
    return nc.invert_sources(cube, **{"velocity": 2000} | GRID | changes)


def test_beats_anseicca_on_its_own_case(data):
    cube, source, *_ = cases.shared_case(data)
    extent = (-25e3, 25e3, -25e3, 25e3)
    result = nc.invert_sources(cube, velocity=2000, spacing=500, extent=extent, weighting="equal")
    assert result.misfit[0, -1] < 5.6
    assert likeness(result.source[0], source) > 0.8


@pytest.mark.parametrize("seed", [20, 22, 35])
def test_defaults_recover_blobs_at_any_scale(seed):
    cube, source, velocity = cases.random_case(seed)
    result = nc.invert_sources(cube, velocity=velocity)
    assert result.misfit_reduction[0] > 0.95
    assert likeness(result.source[0], source) > 0.9


@pytest.mark.parametrize(
    "changes", [{"start": "uniform"}, {"window": "surface-wave", "group_velocity": (1800, 2500)}]
)
def test_other_starts_and_windows(cube, changes):
    result = invert(cube, **changes)
    assert (np.diff(result.misfit[0]) <= 0).all()
    assert result.misfit_reduction[0] > 0.95
    assert likeness(result.source[0], SOURCE) > 0.9


def test_a_given_spectrum_gives_the_true_strength_and_the_estimate_the_true_shape(cube):
    given = invert(cube, spectrum=SPECTRUM * 1e-12)
    assert float(given.source.sum() / SOURCE.sum()) == pytest.approx(1e12, rel=0.03)
    found = invert(cube).spectrum[0].sel(frequency=slice(0.17, 0.33))
    np.testing.assert_allclose(found, SPECTRUM.interp(frequency=found.frequency), atol=0.03)


def test_misfit_and_residuals_are_those_of_the_predicted_correlations(cube):
    band = (0.02, 0.6)
    result = invert(cube, velocity=2200, band=band, weighting="equal", predicted=True)
    ratios = [
        0.5
        * np.log(
            (cube.ccf**2).where(side).sum("lag") / (result.predicted**2).where(side).sum("lag")
        )
        for side in (cube.lag > 0, cube.lag < 0)
    ]
    np.testing.assert_allclose(result.residual, np.stack(ratios, -1), atol=0.01)
    assert float(result.misfit[0, -1]) == pytest.approx(0.5 * np.square(ratios).sum(), rel=0.02)


def test_kernels_match_finite_differences_of_a_direct_sum(cube):
    result = invert(cube, kernels=True, band=(0.02, 0.6), spectrum=SPECTRUM)
    source, kernel = result.source[0].drop_vars("time"), result.kernel[:, 0, 0].compute()
    np.testing.assert_allclose((kernel * source).sum(("y", "x")) * 1e6, 1, atol=1e-3)

    def log_amplitude(strength):
        ccf = direct_cube(strength, STATIONS, 2000, SPECTRUM, LAG).ccf.values[:, 0, 0]
        return np.log([np.linalg.norm(ccf[:, side], axis=1) for side in (LAG > 0, LAG < 0)]).T

    bump = blobs(AXIS, [(-8e3, 6e3, 2e3, 1e-3)])
    expected = (log_amplitude(source + bump) - log_amplitude(source - bump)) / 2
    found = (kernel * bump).sum(("y", "x")) * 1e6
    np.testing.assert_allclose(found, expected, atol=0.01 * abs(expected).max())


@pytest.mark.parametrize("mix", [np.eye(2), np.array([[1.0, -1.0]])])
def test_the_jacobian_matches_finite_differences(mix):
    rng = np.random.default_rng(0)
    energies = Energies(
        rng.normal(size=(5, 8, 6)).astype(np.float32),
        rng.normal(size=(8, 30)),
        rng.random((5, 2, 30)) < 0.5,
        rng.normal(size=(5, 2)),
        mix,
        rng.random((5, len(mix))),
    )
    model = rng.uniform(0.5, 1.5, 6)
    differences = [
        (energies.fit(model - step).residual - energies.fit(model + step).residual) / 0.01
        for step in 0.005 * np.eye(6)
    ]
    found = energies.jacobian(energies.fit(model))
    np.testing.assert_allclose(found, np.transpose(differences), atol=2e-4)


def test_data_errors_match_the_scatter_and_noise_adds_no_energy():
    lag, ones = np.arange(-300, 301.0), np.ones(2000)
    signal = np.exp(-(((abs(lag) - 40) / 10) ** 2)) * np.cos(lag)
    noisy = signal + 0.15 * np.random.default_rng(0).normal(size=(2000, lag.size))
    found = observe(noisy, Windows(lag, 0 * ones, 100 * ones, 100 * ones, 1.0), ones > 0)
    error = found.log_energy - np.log(np.linalg.norm(signal[lag > 0]))
    assert abs(error.mean()) < 0.01
    assert error.std() == pytest.approx(np.sqrt(found.variance.mean()), rel=0.1)


@pytest.mark.filterwarnings("error:The cube was made")
def test_asymmetry_ignores_the_gain_of_each_trace(cube):
    normalised = cube.assign(ccf=cube.ccf / abs(cube.ccf).max("lag"))
    result = invert(normalised.assign_attrs(normalize="onebit"), measurement="asymmetry")
    assert likeness(result.source[0], SOURCE) > 0.9


def test_a_ring_finds_the_direction_of_distant_sources():
    source = blobs(np.linspace(-90e3, 90e3, 91), [(70e3, -40e3, 12e3, 1)])
    result = nc.invert_sources(
        direct_cube(source, STATIONS, 2000, SPECTRUM, LAG), velocity=2000, basis="ring"
    )
    assert float(result.ring_source[0].idxmax()) == pytest.approx(120, abs=5.1)
    peak = result.source[0].isel(result.source[0].argmax(...))
    assert float(np.degrees(np.arctan2(peak.x, peak.y))) == pytest.approx(120, abs=6)


def test_sensitivity_fades_away_from_the_array(cube):
    wide = invert(cube, extent=(-16e3, 60e3, -16e3, 16e3), basis_spacing=4000).sensitivity[0]
    assert wide.max() == 1
    assert wide.sel(x=58e3).max() < 0.5


def test_steps_gaps_chunks_and_a_cluster(cube, monkeypatch, tmp_path):
    times = pd.Index(pd.date_range("2020-01-01", periods=3), name="time")
    source = xr.concat([SOURCE, SOURCE, SOURCE.copy(data=SOURCE.values[::-1] * 50)], times)
    steps = cases.spoiled(
        direct_cube(source, STATIONS, 2000, SPECTRUM, LAG), np.random.default_rng(0), 1e-3
    )
    steps["ccf"][:, :, 1] = np.nan
    whole = invert(steps, predicted=True)
    assert whole.source[1].isnull().all()
    assert not whole.windows[..., 1].any()
    assert likeness(whole.source[2], source[2]) > 0.9
    np.testing.assert_allclose(whole.misfit_reduction, 1 - whole.misfit[:, -1] / whole.misfit[:, 0])
    assert np.isfinite(whole.misfit[[0, 2]]).all()

    monkeypatch.setattr(results, "EAGER", 1)
    with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None):
        chunked = invert(steps.chunk(pair=20, time=2), predicted=True)
        assert chunked.source.chunks
        xr.testing.assert_allclose(chunked.compute(), whole, rtol=1e-3)
    whole.to_netcdf(tmp_path / "sources.nc")
    assert all("units" in whole[name].attrs for name in whole.data_vars)


def test_a_map_in_degrees_goes_back_into_the_model(cube):
    stations = pd.DataFrame(
        {"latitude": 46 + STATIONS.y / 111e3, "longitude": 7 + STATIONS.x / 77e3}
    )
    given = {"velocity": 2000, "lag": LAG}
    cube = nc.model_correlations(SOURCE, stations=stations, spectrum=SPECTRUM, **given)
    result = invert(cube, band=(0.05, 0.5))
    assert result.latitude.dims == ("y", "x")
    # Fewer stations have another centre, but the map keeps its own.
    again = nc.model_correlations(
        result.source, stations=stations[:3], spectrum=result.spectrum, **given
    )
    expected = cube.ccf.sel(pair=again.pair)
    np.testing.assert_allclose(again.ccf, expected, atol=0.05 * float(abs(expected).max()))


def test_the_layered_medium_from_toml(tmp_path):
    (tmp_path / "layers.csv").write_text(
        "thickness,vp,vs,density\n2000,3600,2000,2300\n0,5000,2800,2600\n"
    )
    SPECTRUM.to_dataframe("power").to_csv(tmp_path / "power.csv")
    table = tomllib.loads(
        'model = "layers.csv"\nspectrum = "power.csv"\ncomponents = ["ZZ", "ZR"]\n'
        "basis_spacing = 3000\nkernels = true"
    )
    settings = SourceSettings.read(table, where="[sources.main]", folder=tmp_path)
    cube = nc.model_correlations(
        SOURCE,
        stations=STATIONS[:8],
        model=settings.model,
        spectrum=settings.spectrum,
        components=["ZR", "TT", "ZZ"],
        lag=LAG,
    )
    result = nc.invert_sources.__wrapped__(cube, settings=settings)
    assert likeness(result.source[0], SOURCE) > 0.9
    assert float(result.source.max()) == pytest.approx(float(SOURCE.max()), rel=0.15)
    result.to_zarr(tmp_path / "store", consolidated=False)
    stored = xr.open_zarr(tmp_path / "store", consolidated=False)
    np.testing.assert_allclose(
        (stored.kernel * stored.source).sum(("y", "x")) * result.spacing**2, 1, atol=1e-3
    )


@pytest.mark.needs("gcc")
def test_the_acoustic_medium(cube):
    result = invert(cube, velocity=xr.full_like(SOURCE, 2000))
    assert result.medium == "acoustic"
    assert likeness(result.source[0], SOURCE) > 0.9


@pytest.mark.parametrize("attrs", [{"normalize": "onebit"}, {"whiten": 1}, {"method": "phase"}])
def test_lost_amplitudes_are_warned_of(cube, attrs):
    cube = cube.assign_attrs({"normalize": "none", "whiten": 0, "band": 0} | attrs)
    with pytest.warns(UserWarning, match=f"{next(iter(attrs))} = .*lost the amplitudes") as caught:
        invert(cube, max_iterations=1, basis_spacing=8000)
    assert caught[0].filename == __file__


def test_falling_lags_give_the_same_map(cube):
    maps = [
        invert(one, basis_spacing=8000).source
        for one in (cube, cube.sortby("lag", ascending=False))
    ]
    xr.testing.assert_allclose(*maps)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spacing": 4000, "basis_spacing": None}, "too coarse.*Use a spacing below"),
        ({"velocity": 200}, "too short.*larger max_lag"),
        ({"velocity": 2}, "not km/s"),
        ({"spectrum": SPECTRUM.values}, "needs its frequencies"),
        ({"bias": {"band": (0.6, 0.9)}}, "Invert in the band of the dv/v"),
        ({"spacing": 1}, "too large for memory"),
        ({"spacing": 100, "basis_spacing": 100}, "too large for memory"),
        ({"medium": "acoustic", "time_step": 1}, "unstable"),
        ({"band": (0.1, 3)}, "Nyquist"),
        ({"band": (0.8, 0.9), "spectrum": SPECTRUM}, "no power in band"),
        ({"components": "ZN"}, "no 'ZN'"),
        ({"extent": (-16, 16, -16, 16)}, "in metres"),
        ({"basis_width": 100}, "basis_width"),
        ({"basis": "ring", "ring_radius": 5000}, "around the stations"),
        ({"ring_radius": 5e4}, "applies only"),
        ({"bias": {"lags": (55, 60)}}, "covers direct waves"),
        ({"bias": {"lag": (1, 9)}}, "bias.lag'. Did you mean 'lags'"),
    ],
)
def test_wrong_settings_are_refused(cube, changes, message):
    with pytest.raises(nc.InputError, match=message):
        invert(cube, **changes)


def test_unusable_cubes_are_refused(cube, monkeypatch):
    for wrong, message in [
        (cube.sel(lag=slice(0, None)), "both branches"),
        (cube.isel(lag=abs(LAG) > 2), "evenly spaced"),
        (cube.isel(pair=[0]), "at least 3 pairs"),
        (cube.assign(ccf=cube.ccf * np.nan), "no data"),
        (cube.drop_vars(["x", "y"]), "positions"),
    ]:
        with pytest.raises(nc.InputError, match=message):
            invert(wrong)
    monkeypatch.setattr("noisecloud.sources.media.machine_memory", lambda: 2e9)
    with pytest.raises(nc.InputError, match=r"too large for memory.*Raise basis_spacing"):
        invert(cube, spacing=400, basis_spacing=400)
