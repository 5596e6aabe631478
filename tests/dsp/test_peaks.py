import numpy as np

from noisecloud.dsp.peaks import best_cycle


def wavelet(centre, width):
    time = np.arange(81) - centre
    return np.cos(2 * np.pi * time / 8) * np.exp(-((time / width) ** 2))


def test_the_best_cycle_is_found_between_samples_even_where_its_rival_lies_on_one():
    curve = np.where(np.arange(81) < 40, wavelet(20.5, 8), 0.97 * wavelet(60, 8))
    assert curve.argmax() == 60
    cycle = best_cycle(curve[None], 8, curve.min(keepdims=True))
    np.testing.assert_allclose(
        [cycle.position, cycle.height, cycle.rival], [[20.5], [1], [0.97]], atol=0.01
    )


def test_a_reversed_polarity_is_reported():
    curves = np.array([[1], [-1]]) * wavelet(40, 8)
    assert best_cycle(curves, 8, curves.min(axis=1)).reversed.tolist() == [False, True]
