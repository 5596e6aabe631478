"""The cumulative sums (Page 1954) that raise and end an alarm.

With z the departure from the baseline in its standard deviations, and r the correlation of z with
the value before it, the sum for a rise is

    S(t) = max(0, S(t - 1) + (z(t) - k) - r (z(t - 1) - k)),

and that for a fall is the same of -z. Taking away r z(t - 1) whitens red noise. The allowance
k is smaller during an episode than before it, so that an alarm does not flicker. A sudden
jump counts more than this, and one beyond a limit of its own raises the alarm at once: red noise
wanders far, but it does not jump.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[np.float64]

#: The allowance before an episode, which is best for a change of twice its size, and during one.
ONSET, NEAR = 1.5, 1.0
#: A sum stops at so many thresholds, so that an episode ends soon after the series is back.
CEILING = 2.0
#: Beyond so many of the usual steps, a jump counts twice.
JUMP = 4.0
#: An outlier is so many times the scatter from step to step away from its neighbours' median.
_FAR = 3.0
#: A jump that ends nearer than this to the baseline's level may be a way back.
_AWAY = 0.5


def step_scatter(values: Array) -> float:
    """Return the robust standard deviation of white noise that has the same differences."""
    differences = np.abs(np.diff(values))
    # Rounded values are often the same as the one before.
    return float(1.048 * np.median(differences) or 0.886 * differences.mean())


def without_outliers(values: Array, scatter: float, wait: int) -> Array:
    """Replace outliers by the median of the `wait` values on each side. A step stays sharp."""
    median = ndimage.median_filter(values, 2 * wait + 1, mode="mirror")
    return np.where(np.abs(values - median) > _FAR * scatter, median, values)


def increments(
    z: Array, correlation: Array | float, allowance: Array | float, floor: float = -np.inf
) -> Array:
    """Return what each value adds to the sum for a rise; time is the last axis.

    floor: the way up from below this does not count.
    """
    before = np.concatenate([np.zeros_like(z[..., :1]), z[..., :-1]], axis=-1)
    innovation = z - correlation * np.maximum(before, floor)
    usual = JUMP * np.sqrt(1 - correlation**2)
    return 2 * innovation - np.clip(innovation, -usual, usual) - (1 - correlation) * allowance


def jumps(z: Array, correlation: Array | float) -> Array:
    """Return the size of each jump away from the baseline's level, with its sign, and else 0.

    It is the lasting change that would explain the step, and so counts less after a gap.
    """
    size = (z - correlation * np.concatenate([z[..., :1], z[..., :-1]], -1)) / (1 - correlation)
    return np.where(np.sign(size) * z > _AWAY, size, 0)


def peaks(z: Array, correlation: float) -> Array:
    """Return, for each excursion of either sum of z (series, time), the threshold that it meets."""
    found = []
    for signed in (z, -z):
        total = np.cumsum(increments(signed, correlation, ONSET), axis=1)
        total -= np.minimum(np.minimum.accumulate(total, axis=1), 0)
        total[:, 0] = 0
        starts = np.flatnonzero((total[:, :-1] == 0) & (total[:, 1:] > 0))
        if starts.size:
            found.append(np.maximum.reduceat((total * (signed > NEAR))[:, 1:].ravel(), starts))
    return np.concatenate([[0.0], *found])


def follow(
    z: Array, weight: Array, correlation: Array, threshold: float, limit: float
) -> tuple[Array, NDArray[np.int8]]:
    """Return the score, which is the larger sum in thresholds with its sign, and the alarm.

    An episode begins where a sum reaches the threshold or a jump the limit, and ends where that sum
    is back at zero and z near the baseline. `weight`, up to 1, makes an uncertain value count less
    towards a beginning, which then takes longer. It does not towards an end, since poor data are
    no sign that a change is over.
    """
    # For each sum: in an episode of the other direction, in none, and in its own. The way back from
    # a change is no change in the other direction.
    cases = (weight, ONSET, -NEAR), (weight, ONSET, -np.inf), (1.0, NEAR, -np.inf)
    up, down = (
        [
            (w * increments(sign * w * z, correlation, w * allowance, floor) / threshold).tolist()
            for w, allowance, floor in cases
        ]
        for sign in (1, -1)
    )
    # A jump is as doubtful as the worse of its two ends.
    sudden = jumps(z, correlation) * np.minimum(weight, np.r_[1, weight[:-1]]) / limit
    rise = fall = 0.0
    state, score, alarm = 0, [], []
    for step, (level, sure, jump) in enumerate(np.c_[z, z * weight, sudden].tolist()):
        rise = min(max(rise + up[1 + state][step], 0.0), CEILING)
        fall = min(max(fall + down[1 - state][step], 0.0), CEILING)
        # A jump out of an episode is its way back.
        jump = min(max(jump, -CEILING), CEILING) if abs(jump) >= 1 and not state else 0.0
        if (state <= 0 and rise >= 1 and sure > NEAR) or jump > 0:
            state, fall = 1, 0.0
        elif (state >= 0 and fall >= 1 and sure < -NEAR) or jump < 0:
            state, rise = -1, 0.0
        elif state and (rise if state > 0 else fall) == 0 and state * level < NEAR:
            state = 0
        score.append(jump or (rise if state > 0 or (state == 0 and rise >= fall) else -fall))
        alarm.append(state)
    return np.array(score), np.array(alarm, np.int8)
