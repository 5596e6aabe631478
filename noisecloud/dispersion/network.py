"""The network's curves: the mean of the good pairs, or the array's fit where that is better."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.cube.flags import raised
from noisecloud.dispersion.array import ArrayCurve, fit_array, sample_of
from noisecloud.dispersion.flags import CurveFlag, DispersionFlag
from noisecloud.dispersion.pairs import FLOORS, VALUES, measure_pairs
from noisecloud.dispersion.settings import DispersionSettings
from noisecloud.dispersion.stacks import Array, frequencies_of
from noisecloud.dsp.medians import median

#: A mean takes an eighth of the pairs, within these limits, or a third of a few. Fewer would be
#: those of one corner of the network.
FEWEST_PAIRS = (5, 50)
#: From this coherence on, the fit of J0 describes the whole array.
COHERENT = 0.7


def mean_velocities(
    stacks: Array, lag: Array, distance: Array, band: tuple[float, float], component: str = "ZZ"
) -> tuple[Array, Array, Array]:
    """Return frequencies (Hz) over `band`, and the array's mean phase and group velocity (m/s).

    stacks: (pair, lag), NaN for a pair without data. lag: evenly spaced, in s.
    distance: (pair,), in m. Only the pairs of `sample_of(distance)` are looked at.
    The velocities are NaN where they are not to be trusted; phase takes six distances or more.
    """
    rows = sample_of(distance)
    stacks, distance, frequency = stacks[rows], distance[rows], frequencies_of(band)
    if not rows.size:
        return frequency, frequency * np.nan, frequency * np.nan
    curve = fit_array(stacks, lag, distance, frequency, component)
    windows, ends = np.ones((rows.size, 1)), np.arange(2 * rows.size).reshape(2, -1)
    pairs = measure_pairs(
        stacks[:, None], windows, lag, distance, curve, DispersionSettings.model_construct()
    )
    found = network_curves(curve, ends, pairs["flag"], *(pairs[name] for name in VALUES[:4]))
    return frequency, found["network_phase_velocity"], found["network_group_velocity"]


def network_curves(
    curve: ArrayCurve, ends: NDArray[np.intp], flag: NDArray[np.integer], *pairs: Array
) -> dict[str, NDArray[Any]]:
    """Return one component's variables along frequency.

    ends: (2, pair), the number of each pair's stations.
    pairs: (pair, frequency), the group velocity, its error, the phase velocity and its error.
    """
    band = slice(curve.added, None)
    with_data = np.count_nonzero(flag & DispersionFlag.NO_DATA == 0, axis=0)
    fewest = np.clip(with_data / 3, 1, np.clip(with_data / 8, *FEWEST_PAIRS))
    # Where the array gives a cycle, a wave that does not suit it may be another mode.
    excused = DispersionFlag.UNCERTAIN_CYCLE * int(np.isnan(curve.phase_velocity).all())
    group = _mean(pairs[0], pairs[1], flag & ~excused == 0, ends, fewest)
    phase = _mean(pairs[2], pairs[3], flag == 0, ends, fewest)
    fitted = np.array([curve.phase_velocity, curve.phase_velocity_error])[:, band]
    use_fit = np.isnan(phase[0]) | (np.isfinite(fitted[0]) & (curve.coherence[band] >= COHERENT))
    phase = _chosen(use_fit, fitted, phase)
    fitted = np.array([curve.group_velocity, curve.group_velocity_error])[:, band]
    group = _chosen(np.isnan(group[0]), fitted, group)
    return {
        "network_group_velocity": group[0],
        "network_group_velocity_error": np.hypot(group[1], FLOORS[0] * group[0]),
        "network_phase_velocity": phase[0],
        "network_phase_velocity_error": np.hypot(phase[1], FLOORS[1] * phase[0]),
        "network_flag": raised(CurveFlag.NO_PHASE_VELOCITY, np.isnan(phase[0]))
        | raised(CurveFlag.NO_GROUP_VELOCITY, np.isnan(group[0])),
        "slowest": np.array(curve.velocity_range[0]),
        "fastest": np.array(curve.velocity_range[1]),
    }


def _chosen(use_fit: NDArray[np.bool_], fitted: Array, mean: Array) -> Array:
    """Return the velocity and error of one, with as much of their gap as neither error explains."""
    velocity, error = np.where(use_fit, fitted, mean)
    unexplained = (fitted[0] - mean[0]) ** 2 - fitted[1] ** 2 - mean[1] ** 2
    return np.array([velocity, np.sqrt(error**2 + np.fmax(unexplained, 0))])


def _mean(
    velocity: Array, error: Array, good: NDArray[np.bool_], ends: NDArray[np.intp], fewest: Array
) -> Array:
    """Return the velocity of the mean slowness, without its outliers' pull, and its error."""
    slowness = np.where(good, 1 / velocity, np.nan).T
    centre = median(slowness)[:, None]
    reach = 4 * median(np.abs(slowness - centre))[:, None]
    slowness = np.clip(slowness, centre - reach, centre + reach)
    count = np.maximum(good.sum(axis=0), 1)
    mean = np.where(good.sum(axis=0) >= fewest, np.nansum(slowness, axis=1) / count, np.nan)
    pull = np.nan_to_num(slowness / mean[:, None] - 1) / np.maximum(count - 1, 1)[:, None]
    alone = np.sum(pull**2, axis=1)
    # Pairs that share a station share their errors.
    shared = [np.sum(np.bincount(ends.ravel(), np.tile(row, 2)) ** 2) for row in pull] - alone
    own = np.sum(np.where(good, error / velocity, 0) ** 2, axis=0) / count
    # The filters bias all pairs alike. What their errors hold beyond their scatter is such a bias,
    # and the rest averages out only so far.
    own = np.maximum(own - alone * (count - 1), own / np.minimum(count, 10))
    return np.array([1 / mean, np.sqrt(np.max([alone, shared, own], axis=0)) / mean])
