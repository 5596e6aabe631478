"""One zero of time for all pairs.

Each link's shifts count from its own reference, which holds whatever the two clocks were doing
in the steps that it happened to have. Those offsets are found from the loops of the network.
Arrays are (time, link) over the reference period, in s, and NaN where there is no good value.
"""

import numpy as np

from noisecloud.clocks.network import ClockNetwork
from noisecloud.dsp.differences import Array, Mask
from noisecloud.dsp.medians import median

ROUNDS = 3


def find_offsets(
    network: ClockNetwork, shift: Array, error: Array, scale: Array, main: Mask, *, from_first: bool
) -> Array:
    """Return each link's offset, such that shift - offset · scale = clock[b] - clock[a].

    Each clock is then zero at its median over the period or, `from_first`, at its first step.
    `scale` is exp(-dvv): a velocity change stretches the reference's offset along with its lags.
    """
    # The links of a tree keep their own zeros. Each other link takes the one that closes its loop.
    offset = np.nan_to_num(_robust_mean(shift / scale, error))
    known = _spanning_tree(network, np.isfinite(shift).sum(axis=0))
    while (missing := ~known & np.isfinite(shift).any(axis=0)).any():
        residual = median(network.residuals(shift - offset * scale, known).T)
        closed = missing & np.isfinite(residual)
        if not closed.any():
            break
        offset[closed] += residual[closed]
        known |= closed

    for _ in range(ROUNDS):
        solution = network.solve(shift - offset * scale, error, main)
        zero = (_first_value if from_first else _robust_mean)(solution.clock, solution.std)
        offset += np.nan_to_num(_robust_mean(solution.residual, error))
        offset += network.differences(np.nan_to_num(zero)[None])[0]
    return offset


def _robust_mean(values: Array, error: Array) -> Array:
    """Return the mean of each column's values that lie within three errors of its median."""
    middle = median(values.T)
    near = np.abs(values - middle) <= 3 * median(error.T)
    return middle + np.where(near, values - middle, 0).sum(axis=0) / np.maximum(near.sum(axis=0), 1)


def _first_value(clock: Array, std: Array) -> Array:
    """Return each clock at its first step, on a line through the steps that stay near it."""
    first = np.full(clock.shape[1], np.nan)
    for node in np.flatnonzero(np.isfinite(clock).any(axis=0)):
        steps = np.flatnonzero(np.isfinite(clock[:, node]))
        values = clock[steps, node]
        away = np.abs(values - values[0]) > 5 * np.median(std[steps, node])
        run = away.argmax() or steps.size
        first[node] = np.polyfit(steps[:run] - steps[0], values[:run], min(run - 1, 1))[-1]
    return first


def _spanning_tree(network: ClockNetwork, count: Array) -> Mask:
    """Mark the links with the most steps that tie the nodes together without a loop."""
    island = np.arange(network.nodes)
    tree = np.zeros(count.size, bool)
    for link in np.argsort(-count, kind="stable")[: np.count_nonzero(count)]:
        first, second = island[network.a[link]], island[network.b[link]]
        if first != second:
            island[island == second], tree[link] = first, True
    return tree
