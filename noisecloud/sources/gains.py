"""Station gains: a site or a sensor that scales all of a station's traces, C_ab → g_a g_b C_ab."""

import numpy as np

from noisecloud.sources.green import Array, Index


def incidence(a: Index, b: Index) -> Array:
    """Return A(trace, station), for which A @ ln g is the ln gain of each trace."""
    stations = np.arange(max(a.max(), b.max()) + 1)
    return (a[:, None] == stations).astype(float) + (b[:, None] == stations)


def fit_gains(stations: Array, excess: Array, weight: Array) -> Array:
    """Return the ln g that fit the ln amplitude `excess` of each trace by least squares.

    stations: the `incidence`. weight: 1 / variance. A station without data gets 0.
    """
    weighted = stations.T * weight
    return np.linalg.lstsq(weighted @ stations, weighted @ excess, rcond=1e-10)[0].astype(float)


def gain_directions(stations: Array, weight: Array) -> Array:
    """Return orthonormal columns that span what gains can do to weighted ln amplitudes.

    weight: (trace, branch). The rows are (trace × branch). A factor that all stations share is
    left out, since that is the strength of the map.
    """
    held = weight.any(axis=1) @ stations > 0
    relative = stations[:, held] - 2 / held.sum()
    columns = (weight[..., None] * relative[:, None]).reshape(weight.size, -1)
    power, vectors = np.linalg.eigh(columns.T @ columns)
    kept = power > 1e-10 * power.max()
    return columns @ (vectors[:, kept] / np.sqrt(power[kept]))
