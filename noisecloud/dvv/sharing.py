"""The variance of a mean whose members share stations.

A member is the mean + (u_a + u_b) / 2 + its own noise, where each station has a random u. The
variance of u follows from how far the sums of the residuals at the stations exceed what the noise
explains. Unlike a jackknife over stations, this does not count the noise twice.
"""

import numpy as np

from noisecloud.dsp.differences import Array, Index
from noisecloud.dvv.members import Members, summing

#: The excess that chance could give is taken off: so many standard deviations, for the pooled
#: steps and for a step alone.
_CHANCE_POOLED, _CHANCE_ALONE = 1, 3


def shared_variance(
    members: Members, share: Array, residual: Array, variance: Array, pooled: Array
) -> Array:
    """Return the variance (mean, n) of means that give each member (member, n) its `share`.

    The n values are (time, ...), flattened.
    pooled: (time, time), 1 for the steps that each takes the stations' variance from. A few
        stations at one step tell it too roughly.
    """
    owner, ends = _stations(members)
    halves = (summing(ends[:, 0], owner.size) + summing(ends[:, 1], owner.size)) / 2
    over_stations, squares = summing(owner, members.size), halves.power(2)
    noise, part = share**2 * variance, halves @ share
    independent, reach = members.sum(noise), over_stations @ part**2

    observed = over_stations @ (halves @ (share * residual)) ** 2
    from_noise = over_stations @ (squares @ noise - 2 * part * (halves @ noise))
    from_noise += reach * independent
    # What a unit variance of u would add: the squares of halves diag(share) halvesᵀ - part partᵀ.
    links, link = np.unique(ends.min(axis=1) * owner.size + ends.max(axis=1), return_inverse=True)
    crossing = summing(link, links.size) @ (share * (ends[:, :1] != ends[:, 1:]))
    from_stations = summing(owner[links // owner.size], members.size) @ crossing**2 / 8
    from_stations += over_stations @ (squares @ share) ** 2 + reach**2
    from_stations -= 2 * members.sum(share * (halves.T @ part) ** 2)

    seen = (from_stations > 1e-9) & (from_noise > 0)
    excess = np.where(seen, observed / from_noise - 1, 0)
    gain = np.where(seen, from_stations / from_noise, 0)
    chance = np.where(seen, 2 / np.maximum(1 / reach - 1, 1), 0)
    alone = (excess - _CHANCE_ALONE * np.sqrt(chance)) / gain
    excess, gain, chance = (_summed(pooled, each) for each in (excess, gain, chance))
    of_station = np.fmax(alone, (excess - _CHANCE_POOLED * np.sqrt(chance)) / gain)
    return independent + np.where(seen, np.fmax(of_station, 0) * reach, 0)


def _stations(members: Members) -> tuple[Index, Index]:
    """Number the stations of each mean apart. Return their means, and the members' (member, 2).

    A station that all members have is part of what is measured. Its place is taken by one for
    each member alone, so that the components of one pair are compared too.
    """
    size = members.stations.max() + 2 + members.trace.max()
    keys = members.mean[:, None] * size + members.stations
    labels, ends = np.unique(keys.ravel(), return_inverse=True)
    a, b = ends.reshape(-1, 2).T
    having = np.bincount(np.concatenate([a, b[a != b]]))
    common = (having == np.bincount(members.mean)[labels // size])[ends].reshape(-1, 2)
    own = (members.mean + 1) * size - 1 - members.trace
    labels, ends = np.unique(np.where(common, own[:, None], keys).ravel(), return_inverse=True)
    return labels // size, ends.reshape(-1, 2)


def _summed(pooled: Array, values: Array) -> Array:
    by_time = values.reshape(len(values), pooled.shape[0], -1).swapaxes(0, 1)
    sums = (pooled @ by_time.reshape(len(by_time), -1)).reshape(by_time.shape)
    return sums.swapaxes(0, 1).reshape(values.shape)
