"""`stack` against direct sums."""

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from tests.dvv.synthetic import LAG, coda, cube_of, noise

TRACES = noise((9, LAG.size))
TRACES[[3, 6, 7, 8]] = np.nan
WINDOWS = np.array([1, 2, 3, 0, 5, 6, 0, 0, 0])


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"length": "3h"}, {-2: 1, -1: 1, 0: 1}),
        ({"length": "3h", "shape": "hann"}, {-2: 0.25, -1: 1, 0: 0.25}),
        ({"length": "3h", "align": "centred"}, {-1: 1, 0: 1, 1: 1}),
        ({"length": "2h", "align": "centred"}, {-1: 0.5, 0: 1, 1: 0.5}),
        ({"length": "4h", "align": "centred", "shape": "hann"}, {-1: 0.5, 0: 1, 1: 0.5}),
    ],
)
def test_moving_stacks_weigh_steps_by_their_windows(settings, weights):
    cube = cube_of(TRACES, step="1h", windows=WINDOWS)
    result = nc.stack(cube, **settings)
    for step in range(9):
        taken = {step + n: w for n, w in weights.items() if 0 <= step + n < 9 and WINDOWS[step + n]}
        rows, shape = list(taken), np.array(list(taken.values()))
        expected = np.average(TRACES[rows], 0, shape * WINDOWS[rows]) if rows else np.nan
        np.testing.assert_allclose(result.ccf[0, 0, step], expected, atol=1e-12)
        assert result.windows[0, 0, step] == WINDOWS[rows].sum()
    xr.testing.assert_identical(nc.stack(cube.chunk(time=2), **settings).compute(), result)
    # Steps that are absent count like steps that are empty.
    held = np.flatnonzero(WINDOWS)
    xr.testing.assert_allclose(nc.stack(cube.isel(time=held), **settings), result.isel(time=held))


def test_the_stack_of_a_period_is_a_cube_of_one_step():
    result = nc.stack(cube_of(TRACES, windows=WINDOWS), period=("2020-01-02", "2020-01-05"))
    assert result.ccf.dims == ("pair", "component", "time", "lag")
    assert result.time.values == np.datetime64("2020-01-05")
    expected = np.average(TRACES[[1, 2, 4]], 0, [2, 3, 5])
    np.testing.assert_allclose(result.ccf.squeeze(), expected, atol=1e-12)


def test_phase_weighting_keeps_what_repeats_and_quiets_the_rest():
    pulse = 5 * np.exp(-((LAG - 10) ** 2)) * np.cos(6 * LAG)
    cube = cube_of(pulse + noise((30, LAG.size)))
    linear, weighted = (
        nc.stack(cube, method=m).ccf.squeeze() for m in ("linear", "phase-weighted")
    )
    assert weighted.max() > 0.9 * linear.max()
    assert weighted[LAG < 0].std() < 0.15 * linear[LAG < 0].std()


@pytest.mark.parametrize("method", ["linear", "phase-weighted", "robust"])
def test_equal_traces_stack_to_themselves_and_none_to_nan(method):
    traces = np.array([coda([0, 0, 0]), np.full((3, LAG.size), np.nan)])
    result = nc.stack(cube_of(traces), length="2D", method=method)
    np.testing.assert_allclose(result.ccf[:, 0], traces, atol=1e-6)


def test_a_robust_stack_ignores_an_earthquake():
    signal = coda(0)[0]
    traces = signal + 0.1 * noise((12, LAG.size))
    traces[4] += 100 * noise(LAG.shape, seed=5)
    robust = nc.stack(cube_of(traces), method="robust").ccf.squeeze()
    assert (robust - signal).std() < 0.04
