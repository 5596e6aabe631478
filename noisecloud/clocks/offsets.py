"""One zero of time for all pairs.

Each link's shifts count from its own reference, which holds whatever the two clocks were doing
in the steps that it happened to have. Those constants are found from the loops of the network.
Arrays are (time, link) over the reference period, in s, and NaN where there is no good value.
"""

import numpy as np

from noisecloud.clocks.network import Array, ClockNetwork, Mask
from noisecloud.dsp.medians import median

ROUNDS = 3


def find_offsets(
    network: ClockNetwork, shift: Array, error: Array, lever: Array, *, from_first: bool
) -> Array:
    """Return c, (link,), such that shift - c · lever = clock[b] - clock[a].

    Each clock is then zero at its median over the period or, `from_first`, at its first step.
    `lever` is exp(-dvv): a reference that is off centre is stretched about the wrong lag.
    """
    offset = np.nan_to_num(_level(shift / lever, error))
    known = _spanning_tree(network, np.isfinite(shift).sum(axis=0))
    missing = ~known & np.isfinite(shift).any(axis=0)
    while missing.any():
        residual = network.residuals(shift - offset * lever, known)
        found = missing & np.isfinite(residual).any(axis=0)
        if not found.any():
            break
        offset[found] += median(residual.T)[found]
        known, missing = known | found, missing & ~found

    for _ in range(ROUNDS):
        clocks = network.solve(shift - offset * lever, error)
        zero = np.nan_to_num((_first if from_first else _level)(clocks.clock, clocks.std))
        offset += np.nan_to_num(_level(clocks.residual, error)) + zero[network.b] - zero[network.a]
    return offset


def _level(values: Array, error: Array) -> Array:
    """Return each column's median, steadied by the mean of the values that agree with it."""
    middle = median(values.T)
    near = np.abs(values - middle) <= 3 * median(error.T)
    return middle + np.where(near, values - middle, 0).sum(axis=0) / np.maximum(near.sum(axis=0), 1)


def _first(clock: Array, std: Array) -> Array:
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
