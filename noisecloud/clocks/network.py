"""Each station's clock from the shifts of its pairs, one time step at a time.

A link is one component of one pair, and measures clock[b] - clock[a]. Arrays are (time, link) or
(time, node), in s. A node is a station; all trusted stations share node 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from noisecloud.dsp.differences import Array, LinkGraph, Mask, variance_about
from noisecloud.dsp.medians import median

# Reweighting by 1 / residual leads towards L1; a higher power then finishes the approach.
POWERS = (1.0,) * 6 + (1.5,) * 6
# A link is an outlier beyond this many standard deviations.
OUTLIER = 5.0
# Values that one batch of time steps may hold.
BATCH = 2**19


class ClockSolution(NamedTuple):
    """clock, std: (time, node), NaN where unsolved. residual, outlier: (time, link).

    `residual` is the shift less the solution, wherever other links tie the two stations.
    """

    clock: Array
    std: Array
    residual: Array
    outlier: Mask


@dataclass(frozen=True)
class ClockNetwork(LinkGraph):
    """The links between stations. With `trusted`, node 0 is right; otherwise the median is."""

    trusted: bool

    def solve(self, shift: Array, error: Array, main: Mask) -> ClockSolution:
        """Solve each step from its finite shifts and their standard deviations.

        main: (node,). Without `trusted`, a step's island with the most of these nodes is solved.
        """
        parts = [self._solve(shift[steps], error[steps], main) for steps in self._batches(shift)]
        return ClockSolution(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def residuals(self, shift: Array, through: Mask) -> Array:
        """Return each shift less what the links `through` imply; NaN where they give no path."""
        parts = []
        for steps in self._batches(shift):
            links = np.isfinite(shift[steps]) & through & (self.a != self.b)
            island = self.islands(links)
            fitted = self.differences(self.fit(np.nan_to_num(shift[steps]), 1.0 * links, island))
            tied = island[:, self.a] == island[:, self.b]
            parts.append(np.where(tied, shift[steps] - fitted, np.nan))
        return np.concatenate(parts)

    def _batches(self, shift: Array) -> list[slice]:
        step = max(BATCH // max(self.nodes**2, self.a.size), 1)
        return [slice(first, first + step) for first in range(0, len(shift), step)]

    def _solve(self, shift: Array, error: Array, main: Mask) -> ClockSolution:
        """Leave out the outliers, and fit the other links by weighted least squares."""
        measured = np.isfinite(shift)
        shift = np.where(measured, shift, 0.0).astype(float)
        typical = np.nan_to_num(median(np.where(measured, error, np.nan)), nan=1.0)[:, None]
        # One link that claims to be far better than the rest must not overrule them.
        error = np.where(measured, np.maximum(error, typical / 10), 1.0)
        outlier = self._outliers(shift, np.maximum(error, typical), measured)
        kept = measured & ~outlier & (self.a != self.b)

        island, weight = self.islands(kept), kept / error**2
        clock, covariance = self.fit_with_covariance(shift, weight, island)
        residual = shift - self.differences(clock)
        # Where the loops close worse than the errors allow, the errors grow to match.
        misfit = ((weight * residual**2).sum(axis=1) + 2) / (self.loops(kept, island) + 2)
        covariance *= np.maximum(misfit, 1)[:, None, None]

        if self.trusted:
            clock = np.where(island == 0, clock - clock[:, :1], np.nan)
            variance = variance_about(covariance, np.eye(1, self.nodes))
        else:
            clock = np.where(self.largest(island, main), clock, np.nan)
            clock -= median(clock)[:, None]
            variance = _variance_about_median(clock, covariance)
        std = np.where(np.isnan(clock), np.nan, np.sqrt(np.maximum(variance, 0)))
        tied = measured & (island[:, self.a] == island[:, self.b])
        return ClockSolution(clock, std, np.where(tied, residual, np.nan), outlier)

    def _outliers(self, shift: Array, error: Array, measured: Mask) -> Mask:
        """Return the links that an L1 solution leaves far from the rest."""
        links = measured & (self.a != self.b)
        island = self.islands(links)
        # Every link has one vote here: a wrong link can claim any precision.
        floor = error.min(axis=1, keepdims=True, where=measured, initial=error.max())
        weight = 1.0 * links
        for power in POWERS:
            residual = np.abs(shift - self.differences(self.fit(shift, weight, island)))
            weight = links / np.clip(residual / floor, 1, 1e7) ** power
        misfit = residual / error
        # L1 fits a tree of links exactly, so only one link for each loop shows the scatter.
        worst_first = -np.sort(-misfit * links, axis=1)
        scatter = 1.4826 * worst_first[np.arange(len(shift)), self.loops(links, island) // 2]
        outlier = links & (misfit > OUTLIER * np.maximum(scatter, 1)[:, None])
        # A station whose links disagree half and half has no clock to be believed.
        undecided = 2 * self.node_sums(outlier) >= np.maximum(self.node_sums(links), 1)
        undecided[:, 0] &= not self.trusted
        return outlier | links & (undecided[:, self.a] | undecided[:, self.b])


def _variance_about_median(clock: Array, covariance: Array) -> Array:
    """Return the variance of clocks that count from their median.

    All clocks within three errors of the median share in fixing it, so it varies as their mean
    does, and by its chance distance from that mean.
    """
    distance = np.nan_to_num(np.abs(clock), nan=np.inf)
    middle = np.arange(clock.shape[1]) == distance.argmin(axis=1)[:, None]
    error = np.sqrt(np.abs(variance_about(covariance, 1.0 * middle)))
    near = distance <= distance.min(axis=1, keepdims=True) * (1 + 1e-9) + 3 * error
    datum = near / near.sum(axis=1, keepdims=True)
    return variance_about(covariance, datum) + np.nansum(clock * datum, axis=1, keepdims=True) ** 2
