"""Spectral lines are subtracted, and nothing else is."""

import numpy as np
import pytest

from noisecloud.dsp.lines import LineRemover
from tests.dvv.synthetic import BAND, LAG, coda, noise

CODAS = np.array([coda(0, seed=seed, mirrored=seed % 2)[0] for seed in range(12)])
CLEAN = CODAS + 0.05 * noise(CODAS.shape)


@pytest.mark.parametrize("amplitude", [0.3, 3, 30])
@pytest.mark.parametrize("frequency", [(0.777,), (1.0, 1.5), (0.52, 1.31, 1.97)])
def test_lines_are_found_and_subtracted(amplitude, frequency):
    lines = sum(amplitude * np.cos(2 * np.pi * each * LAG + each) for each in frequency)
    traces, found = LineRemover(LAG, BAND)(CLEAN + lines)
    for each in frequency:
        assert (np.nanmin(np.abs(found - each), axis=1) < 0.003).all()
    assert (traces - CLEAN).std() < 0.25 * CLEAN.std()


def test_a_coda_and_a_resonance_that_decays_are_left_alone():
    ringing = 3 * np.cos(2 * np.pi * 1.2 * LAG) * np.exp(-np.abs(LAG) / 12)
    traces = np.vstack([CLEAN, CLEAN + ringing, 0 * CLEAN[:1]])
    cleaned = LineRemover(LAG, BAND)(traces)
    assert cleaned.traces is traces
    assert np.isnan(cleaned.frequency).all()


def test_a_known_line_is_removed_where_noise_hides_it():
    line = 0.04 * np.cos(2 * np.pi * 1.1 * LAG)
    traces, found = LineRemover(LAG, BAND)(line + noise((200, LAG.size)), known=[1.1])
    assert (found[:, 0] == 1.1).mean() > 0.95
    assert abs(traces.mean(axis=0) @ line) < 0.15 * line @ line


def test_a_short_trace_is_left_as_it_is():
    traces = np.cos(2 * np.pi * LAG[None, :60])
    assert LineRemover(LAG[:60], BAND)(traces).traces is traces
