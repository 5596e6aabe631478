"""One series from the differences between its members (Brenguier and others, 2014)."""

import numpy as np

from noisecloud.dsp.differences import Array, Index, LinkGraph, variance_about
from noisecloud.dsp.regression import line_coefficients


def join(
    later: Index, earlier: Index, difference: Array, error: Array, position: Array
) -> tuple[Array, Array]:
    """Return the series x of zero mean that best fits x[later] - x[earlier], and its error.

    position: (member,), the time of each member in any unit.
    Differences that are NaN are left out. Members outside the largest connected group are NaN.
    """
    series, series_error = np.full((2, position.size), np.nan)
    known = np.isfinite(difference + error)
    graph = LinkGraph(earlier, later, position.size)
    group = graph.largest(graph.islands(known[None]))[0]
    if not group.any():
        return series, series_error
    known &= group[later]
    node, size = np.cumsum(group) - 1, int(group.sum())
    graph = LinkGraph(node[earlier[known]], node[later[known]], size)
    difference, variance = difference[known], error[known] ** 2
    # The floor keeps two identical traces from outweighing all the others.
    weight = 1 / np.maximum(variance, 0.01 * np.median(variance) + 1e-24)
    weight /= weight.mean()
    one_island = np.zeros((1, size), np.intp)
    values, covariance = graph.fit_with_covariance(difference[None], weight[None], one_island)

    # A member's own noise enters all its differences alike: it closes every loop and does not
    # average out. Only the part of the variance that the loops reveal does.
    residual = difference - graph.differences(values)[0]
    misfit = weight @ residual**2 / max(difference.size - size + 1, 1)
    revealed = misfit * variance_about(covariance, np.full((1, size), 1 / size))[0]
    hidden = np.maximum(variance - misfit / weight, 0.1 * variance)
    series[group] = values[0] - values.mean()
    series_error[group] = np.sqrt(revealed + _own_variance(graph, hidden, weight, position[group]))
    return series, series_error


def _own_variance(graph: LinkGraph, variance: Array, weight: Array, time: Array) -> Array:
    """Return each member's variance about the mean, from the `variance` of the differences.

    The model is variance = noise[a] + noise[b] + rate |time[b] - time[a]|. The last term is the
    random walk that decorrelation adds.
    """
    time, size = time - time[0], graph.nodes
    apart = np.abs(time[graph.b] - time[graph.a])
    rate = line_coefficients(apart, np.ones(apart.size), True)[0] @ variance if np.ptp(apart) else 0
    rate = np.clip(rate, 0, variance.sum() / (apart.sum() + 1e-300))
    distance = np.abs(time[:, None] - time).mean(axis=1)

    both_ends = weight * np.maximum(variance - rate * apart, 0)
    with_partner = (graph.node_sums(both_ends[None]) / graph.node_sums(weight[None]))[0]
    typical = both_ends.sum() / weight.sum() / 2
    noise = np.maximum(with_partner - typical, with_partner / 4)
    return noise * (1 - 2 / size) + noise.sum() / size**2 + rate * (distance - distance.mean() / 2)
