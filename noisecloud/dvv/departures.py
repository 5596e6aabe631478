"""How the delays that a stretch leaves depart from it: as a shift, by side, and with the lag.

The two sides, and early and late lags, are independent witnesses of a uniform change. The other
methods are none, since they start from the same alignment on the same data.
"""

from typing import NamedTuple

import numpy as np

from noisecloud.dsp.filters import ramp
from noisecloud.dvv.coda import Array, Coda

#: A shift counts from the first of these many errors on, and in full from the second.
SHIFT_ERRORS = (2.0, 3.5)
#: The same for a disagreement between the halves.
DOUBT_ERRORS = (2.0, 4.0)
_STRETCH, _SHIFT, _HALVES = 0, 1, slice(2, 4)


class Departures(NamedTuple):
    """The normal equations of each row for four patterns of delay; see `patterns`.

    score: (row, 4). curvature, covariance: (row, 4, 4), the second that of the score.
    """

    score: Array
    curvature: Array
    covariance: Array

    def without(self, pattern: int, share: Array | float = 1.0) -> "Departures":
        """Return what is left once `share` (row,) of a pattern has been fitted."""
        factor = self.curvature[:, pattern] / self._own(pattern)[:, None]
        sweep = np.tile(np.eye(4), (len(factor), 1, 1))
        sweep[:, :, pattern] -= (factor.T * share).T
        curvature, covariance = (sweep @ each @ sweep.mT for each in self[1:])
        return Departures(np.vecdot(sweep, self.score[:, None]), curvature, covariance)

    def _own(self, pattern: int) -> Array:
        return np.maximum(self.curvature[:, pattern, pattern], 1e-30)

    @property
    def leak(self) -> Array:
        """The dvv that is lost for each unit of a shift that is not fitted."""
        return self.curvature[:, _STRETCH, _SHIFT] / self._own(_STRETCH)

    def shift(self) -> tuple[Array, Array]:
        """Return the shift that is left, and its error."""
        rest = self.without(_STRETCH)
        # Where one side is all but missing, a shift and a stretch are nearly the same.
        own = np.maximum(rest._own(_SHIFT), 0.02 * self._own(_SHIFT))
        spread = np.sqrt(np.abs(rest.covariance[:, _SHIFT, _SHIFT]))
        return -rest.score[:, _SHIFT] / own, spread / own + 1e-30

    def halves(self, shifted: Array) -> tuple[Array, Array]:
        """Return (row, 2): how far the sides, and early and late lags, lie from the common dvv.

        Also return that in errors. shifted: (row,), the share of the shift that was fitted.
        """
        rest = self.without(_STRETCH).without(_SHIFT, shifted)
        own, whole, variance = (
            np.abs(np.diagonal(each, axis1=1, axis2=2)[:, _HALVES]) + 1e-60
            for each in (rest.curvature, self.curvature, rest.covariance)
        )
        score = np.abs(rest.score[:, _HALVES])
        size = np.sqrt(np.maximum(own, 0.01 * whole) * self._own(_STRETCH)[:, None])
        return score / size, score / np.sqrt(variance)


def patterns(coda: Coda, lapse: Array) -> tuple[Array, Array]:
    """Return the patterns (side × lapse, 4) of advance, and their products (side × lapse, 16).

    They are a stretch, a shift, a stretch of opposite sign on the two sides, and one that grows
    with the lag. `lapse` is a share of the window's end.
    """
    sign, lapse = np.broadcast_arrays(coda.signs[:, None], lapse)
    single = np.stack([lapse, sign, sign * lapse * (len(sign) - 1), lapse**2], -1).reshape(-1, 4)
    double = (single[:, None] * single[..., None]).reshape(-1, 16)
    return single.astype(np.float32), double.astype(np.float32)


def belief(errors: Array, between: tuple[float, float]) -> Array:
    """Return 0 for what is fewer `errors` from zero than `between`, and 1 for what is more."""
    return ramp((np.abs(errors) - between[0]) / (between[1] - between[0]))
