"""The whole cycles that wrapped phases lack.

A change of wavenumber δk delays a wave by the phase δk r, of which only the part within ±π is
measured. The change whose phases agree best with those of all distances and frequencies gives the
rest.
"""

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.picking import FEWEST_BINS

Array = NDArray[np.float64]

# δk / k, for velocities from 23 % slower to 25 % faster.
_TRIALS = np.linspace(-0.2, 0.3, 201, dtype=np.float32)
# The weight of the other frequencies, and the preference for a small change, against a frequency's
# own agreement of at most 1. They decide only where the distances cannot.
_POOLED, _SMALL = 0.5, 0.3


def unwrap(phase: Array, path: Array, weight: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return `phase` (rad) with its whole cycles, and where these are in doubt (frequency,).

    phase: (frequency, bin), NaN where nothing is coherent. path: likewise, k r in rad.
    weight: likewise, NaN for the bins that are not used.
    """
    offered = np.nansum(weight * np.isfinite(path), axis=1)
    weight = np.nan_to_num(weight * np.isfinite(phase + path))
    total = weight.sum(axis=1, keepdims=True)
    if not total.any():
        return phase, np.zeros(len(phase), bool)
    share, path = weight / np.where(total > 0, total, 1), np.nan_to_num(path)
    wrapped, length = np.nan_to_num([phase, path]).astype(np.float32)[..., None]
    agreement = (share[:, None] @ np.cos(wrapped - length * _TRIALS))[:, 0]
    pooled = agreement[total[:, 0] > 0].mean(axis=0)
    best = np.argmax(agreement + _POOLED * pooled - _SMALL * np.abs(_TRIALS), axis=1)
    cycles = np.rint((_TRIALS[best, None] * path - phase) / (2 * np.pi))

    # Random phases agree with any one trial to 1 / √(2 n), for n bins of equal weight. Few bins
    # cannot do much better than that, and so nearly all of them must agree.
    found, held = agreement[np.arange(best.size), best], total[:, 0] > 0
    by_chance = 3.5 * np.sqrt(np.sum(share**2, axis=1) / 2)
    doubtful = (found < by_chance) & (found * total[:, 0] < 0.8 * offered)
    doubtful |= (best == 0) | (best == _TRIALS.size - 1)
    doubtful |= (np.count_nonzero(weight, axis=1) < FEWEST_BINS) & (np.abs(cycles) > 0).any(axis=1)
    # Among many failures, the few frequencies that pass are likely to do so by chance.
    doubtful |= np.mean((doubtful | ~held)[offered > 0]) > 0.5
    return phase + 2 * np.pi * cycles, doubtful & held
