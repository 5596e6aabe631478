"""Robust weighted means, whose errors allow for the scatter between their members."""

import enum
from dataclasses import dataclass

import numpy as np

from noisecloud.dsp.differences import Array, Mask
from noisecloud.dvv.members import Members
from noisecloud.dvv.sharing import shared_variance

#: It takes so many members to outvote one.
QUORUM = 5
#: A member loses weight beyond so many standard deviations from the median.
_FAR = 4
#: Members that cannot outvote each other disagree if they scatter by so many errors.
_DISCORD = 5


class MeanFlag(enum.IntEnum):
    """One bit of a mean's flag for each reason."""

    NO_DATA = 1
    UNTIED = 2
    MEMBERS_DISAGREE = 4
    FEW_MEMBERS = 8


@dataclass(frozen=True)
class Means:
    """Each is (mean, time, ...). `outliers` of the `count` members have under half their weight."""

    value: Array
    error: Array
    count: Array
    outliers: Array
    disagree: Mask


def weighted_means(
    members: Members, values: Array, errors: Array, *, robust: bool, pooled: Array | None
) -> Means:
    """Return the means of `values` (member, time, ...); NaN is left out.

    Weights are 1 / (error² + τ²), with τ² the variance between members that their errors do not
    explain (DerSimonian and Laird, 1986). A value with no error is a reference compared with
    itself: it counts only where there is nothing else.
    robust: a member that is far from all others loses weight.
    pooled: as in `shared_variance`; None counts the members as independent.
    """
    shape = (members.size, *values.shape[1:])
    values, errors = (each.reshape(len(each), -1).astype(float) for each in (values, errors))
    known = np.isfinite(values) & np.isfinite(errors)
    measured = known & (errors > 0)
    exact = members.sum(measured) == 0
    used = np.where(exact[members.mean], known, measured)
    count = members.sum(used)
    values, variance = np.where(used, values, 0.0), np.where(measured, errors, 1.0) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        extra = np.zeros_like(variance)
        if robust and count.max() >= QUORUM:
            extra = _outlying(members, np.where(measured, values, np.nan), variance, count)
        misfit, between = _scatter(members, values, used / (variance + extra), count)
        weight = used / (variance + extra + between[members.mean])
        total = members.sum(weight)
        mean, of_mean = members.sum(weight * values) / total, 1 / total
        if pooled is not None:
            share = np.where(measured, weight / total[members.mean], 0)
            residual = np.where(measured, values - mean[members.mean], 0)
            shared = shared_variance(members, share, residual, variance + extra, pooled)
            of_mean = np.fmax(of_mean, shared)
    error = np.where(count > 0, np.where(exact, 0, np.sqrt(of_mean)), np.nan)
    outliers = members.sum(extra > variance + between[members.mean])
    disagree = (count > 1) & (count < QUORUM) & (misfit > _DISCORD**2 * (count - 1))
    found: list[np.ndarray] = [mean, error, count, outliers, disagree]
    return Means(*(each.reshape(shape) for each in found))


def _outlying(members: Members, values: Array, variance: Array, count: Array) -> Array:
    """Return the variance to add to each member, for lying far from the median of the others."""
    distance = np.abs(values - members.median(values)[members.mean])
    typical = members.median(np.where(np.isnan(values), np.nan, variance))
    between = np.maximum((1.4826 * members.median(distance)) ** 2 - typical, 0)
    expected = variance + (between + np.pi / 2 * typical / count)[members.mean]
    extra = expected * ((distance**2 / (_FAR**2 * expected)) ** 2 - 1)
    return np.where((extra > 0) & (count >= QUORUM)[members.mean], extra, 0)


def _scatter(members: Members, values: Array, weight: Array, count: Array) -> tuple[Array, Array]:
    """Return χ² about the weighted mean, and τ²."""
    total = members.sum(weight)
    centre = members.sum(weight * values) / total
    misfit = members.sum(weight * (values - centre[members.mean]) ** 2)
    room = np.maximum(total - members.sum(weight**2) / total, 1e-14 * total)
    return misfit, np.where(count > 1, np.maximum(misfit - (count - 1), 0) / room, 0)
