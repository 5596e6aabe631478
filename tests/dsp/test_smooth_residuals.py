import numpy as np
import pytest
from scipy import signal

from noisecloud.dsp.smooth_residuals import whitening

STEPS = 80


def lasting(rng, memory):
    return signal.lfilter([1], [1, -memory], rng.normal(size=3 * STEPS))[-STEPS:]


NOISES = {
    "white": lambda rng: 0,
    "a drift": lambda rng: 3 * lasting(rng, 1),
    "ten steps": lambda rng: 3 * lasting(rng, 0.9),
    "a season": lambda rng: 20 * np.sin(np.arange(STEPS) / rng.uniform(5, 30) + 7 * rng.random()),
}


@pytest.mark.parametrize("noise", NOISES)
def test_an_unrelated_smooth_term_stays_within_its_errors(noise):
    """Three series share the smooth noise, and some of their values are missing."""
    scaled = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        present = (rng.random((STEPS, 1)) > 0.1) * np.array([1, 0.8, 0.5])
        term = lasting(rng, 0.95)[:, None] * present
        data = (np.c_[NOISES[noise](rng)] * present + rng.normal(size=term.shape)) * (present > 0)
        plain = np.sum(term * data) / np.sum(term**2)
        whiten = whitening(term[None], data - plain * term)
        scaled.append(whiten(term) @ whiten(data) / np.linalg.norm(whiten(term)))
    assert 0.6 < np.std(scaled) < 1.2
    assert np.mean(np.abs(scaled) > 3) <= 0.02


def test_a_short_record_or_a_constant_term_has_no_errors():
    rng = np.random.default_rng(0)
    assert whitening(rng.normal(size=(2, 5)), rng.normal(size=5)) is None
    assert whitening(np.zeros((1, 16)), rng.normal(size=16)) is None
