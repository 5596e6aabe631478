import numpy as np
import pytest

from noisecloud.dsp.differences import LinkGraph, variance_about


@pytest.mark.parametrize("seed", range(3))
def test_values_and_variances_equal_those_of_the_design_matrix(seed):
    rng = np.random.default_rng(seed)
    # A ring, so that all is tied, and then links that repeat or run the other way.
    a, b = np.hstack([[np.arange(6), np.roll(np.arange(6), 1)], rng.integers(6, size=(2, 20))])
    difference, weight = rng.normal(size=(4, 26)), rng.uniform(0.1, 10, (4, 26))
    graph = LinkGraph(a, b, 6)
    island = graph.islands(weight > 0)
    values, covariance = graph.fit_with_covariance(difference, weight, island)
    np.testing.assert_allclose(graph.fit(difference, weight, island), values, atol=1e-12)
    variance = variance_about(covariance, np.full((1, 6), 1 / 6))
    for row, root in enumerate(np.sqrt(weight)):
        inverse = np.linalg.pinv(root[:, None] * (np.eye(6)[b] - np.eye(6)[a]), 1e-10)
        expected = inverse @ (root * difference[row])
        np.testing.assert_allclose(values[row], expected - expected[0], atol=1e-12)
        np.testing.assert_allclose(variance[row], (inverse**2).sum(axis=1))


def test_each_row_has_its_own_islands():
    graph = LinkGraph(np.array([0, 2, 3, 4]), np.array([1, 3, 4, 2]), 5)
    links = np.array([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]], bool)
    island = graph.islands(links)
    assert island.tolist() == [[0, 0, 2, 2, 2], [0, 0, 2, 3, 4], [0, 1, 2, 3, 4]]
    assert graph.largest(island).tolist() == [[0, 0, 1, 1, 1], [1, 1, 0, 0, 0], [0] * 5]
    assert graph.loops(links, island).tolist() == [1, 0, 0]
    values = graph.fit(np.tile([7.0, 1, 2, -3], (3, 1)), 1.0 * links, island)
    np.testing.assert_allclose(values, [[0, 7, 0, 1, 3], [0, 7, 0, 0, 0], [0] * 5], atol=1e-12)
