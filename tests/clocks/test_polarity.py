"""A sensor that is wired the other way round from some day on."""

import numpy as np
import pytest

import noisecloud as nc
from noisecloud.cube.flags import Flag
from tests.dvv.synthetic import BAND, coda, cube_of, noise

PAIRS = [("XX.A", "XX.B"), ("XX.A", "XX.C"), ("XX.B", "XX.C")]


@pytest.mark.parametrize("reference", [None, ("2020-01-01", "2020-01-05")])
@pytest.mark.parametrize("day", [8, 11])
def test_a_reversed_polarity_is_no_clock_error(reference, day):
    traces = np.array([coda(np.zeros(12), seed=seed) for seed in range(3)])
    traces[[0, 2], day:] *= -1
    cube = cube_of(traces + 0.05 * noise(traces.shape), pair=PAIRS)
    found = nc.solve_clocks(cube, band=BAND, trusted=["XX.A"], reference=reference)
    assert found.flag[[0, 2], 0, day:].isin([Flag.CYCLE_SKIP, Flag.LOW_COHERENCE]).all()
    assert not found.flag[..., :day].any()
    assert found.clock_error[1, day:].isnull().all()
    assert abs(found.clock_error).max() < 0.005
