import numpy as np
import pandas as pd
import pytest
import xarray as xr

from noisecloud.maps.forward import coda_kernel, predict_dvv
from noisecloud.maps.grid import MapGrid
from tests.maps.walks import MEDIUM, VELOCITY, blob_map, walk

PLAIN = {**MEDIUM, "spacing": 500, "extent": (-35e3, 35e3, -35e3, 35e3)}


def two(a, b):
    return pd.DataFrame([a, b], ["A", "B"], ["x", "y"], dtype=float)


def area_integral(result):
    return result["kernel"].sum(["y", "x"]).values * result.attrs["spacing"] ** 2


@pytest.mark.parametrize("kernel", ["directional", "diffusion"])
@pytest.mark.parametrize("free_path", [100, 3e3, 30e3, 3000e3])
@pytest.mark.parametrize("lags", [20, (0, 20), (14, 20), 3.4])
def test_the_kernel_integrates_to_the_lapse_time(kernel, free_path, lags):
    stations = two((-5e3, 0), (5e3, 0))
    settings = PLAIN | {"mean_free_path": free_path, "spacing": 2500}
    result = coda_kernel(stations, lags=lags, kernel=kernel, **settings)
    np.testing.assert_allclose(
        area_integral(result) + result["time_outside"], np.mean(lags), rtol=0.005
    )
    if kernel == "directional":
        np.testing.assert_allclose(result["time_outside"], 0, atol=1e-9)


def test_the_product_of_intensities_has_its_analytic_integral():
    result = coda_kernel(two((-5e3, 0), (5e3, 0)), lags=20, kernel="intensity", **PLAIN)
    expected = 30 / 3 + np.sqrt(20**2 - (result["distance"] / VELOCITY) ** 2)
    np.testing.assert_allclose(area_integral(result), expected, rtol=0.005)


def test_the_product_of_intensities_has_the_shape_of_seismics(data):
    peer = np.load(data / "peer-kernel" / "kernel.npz")
    ours = coda_kernel(two((-5e3, 0), (5e3, 0)), lags=20, kernel="intensity", **PLAIN)
    x, y = np.meshgrid(peer["x"], peer["y"])
    ra, rb = np.hypot(x + 5, y), np.hypot(x - 5, y)
    scattered = (ra + rb < 55) & (np.minimum(ra, rb) > 3)
    both = ours["kernel"].values[0][scattered], peer["kernel"][scattered]
    assert np.corrcoef(*both)[0, 1] > 0.95


@pytest.mark.parametrize("kernel", ["directional", "intensity", "diffusion"])
def test_the_kernel_is_symmetric_in_its_stations(kernel):
    stations = two((-7300, 2100), (7300, -2100))
    pairs = [("A", "B"), ("B", "A")]
    there, back = coda_kernel(stations, lags=(4, 20), pairs=pairs, kernel=kernel, **PLAIN).kernel
    np.testing.assert_allclose(there, back, atol=1e-9 * float(there.max()))
    np.testing.assert_allclose(there, back[::-1, ::-1], atol=1e-9 * float(there.max()))


def test_after_many_scatterings_the_kernel_is_the_diffusive_one():
    settings = PLAIN | {"mean_free_path": 300, "lags": (30, 60), "spacing": 1000}
    exact, diffusive = (
        coda_kernel(two((-3e3, 0), (3e3, 1e3)), kernel=kernel, **settings)["kernel"]
        for kernel in ("directional", "diffusion")
    )
    assert (abs(exact - diffusive).sum(["y", "x"]) / exact.sum(["y", "x"]) < 0.04).all()


@pytest.mark.parametrize(
    ("free_path", "lags"), [(30e3, (14, 34)), (30e3, (2, 10)), (5e3, (8, 14))], ids=str
)
def test_the_kernel_agrees_with_random_walks(free_path, lags):
    """At a station, between the two, to one side and behind; (2, 10) holds the direct wave."""
    blobs = [(at, 2.5e3, 1.0) for at in (0, 5e3 + 3e3j, 1e3 + 9e3j, -6e3 - 3e3j)]
    receiver, path, met = walk(
        0,
        np.array([10e3 + 6e3j, 0]),
        blobs,
        walkers=400_000,
        longest=lags[1] * VELOCITY,
        radius=500,
        rng=np.random.default_rng(1),
        free_path=free_path,
    )
    axis = np.arange(-20e3, 20e3, 400)
    x, y = xr.DataArray(axis, {"x": axis}), xr.DataArray(axis, {"y": axis})
    maps = xr.concat([blob_map(x, y, [blob]) for blob in blobs], "time")
    predicted = predict_dvv(
        maps,
        stations=two((0, 0), (10e3, 6e3)),
        pairs=[("A", "B"), ("A", "A")],
        lags=lags,
        velocity=VELOCITY,
        mean_free_path=free_path,
    )
    for index in (0, 1):
        used = (receiver == index) & (path > lags[0] * VELOCITY)
        walked = path[used] @ met[used] / np.sum(path[used] ** 2)
        np.testing.assert_allclose(predicted["dvv"][index, 0], walked, rtol=0.06, atol=0.001)


@pytest.mark.parametrize("share", [0, 0.3])
def test_the_prior_is_exponential(share):
    grid = MapGrid.around(np.arange(9) * 100.0, np.arange(6) * 100.0, reach=3000)
    nodes = (grid.x + 1j * grid.y[:, None]).ravel()
    expected = (1 - share) * np.exp(-abs(nodes - nodes[:, None]) / 250) + share
    np.testing.assert_allclose(
        grid.prior(250, share).times(np.eye(grid.size)), expected, atol=0.003
    )
