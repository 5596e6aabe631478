"""What each stack is compared with: one reference, a sliding one, several, or every other stack."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.core.errors import InputError
from noisecloud.core.times import SECOND
from noisecloud.cube.weights import (
    Times,
    between,
    in_period,
)
from noisecloud.dvv.settings import DvvSettings

#: Limits for each pair and component where times, or references, are all compared.
MOST_MEMBERS, MOST_COMPARISONS = 4000, 1_000_000


def nanoseconds(seconds: float | None) -> int:
    """Return a duration that can be added to any time; None is for ever."""
    return min(round((seconds or 1e18) * SECOND), 2**60)


def reference_steps(time: Times, settings: DvvSettings, key: str) -> NDArray[np.bool_]:
    """Return (reference, time): the steps of each fixed reference. Refuse what cannot be done."""
    reference, length = settings.reference, nanoseconds(settings.reference_length)
    if reference == "none":
        _limit(time.size, partners(time, settings).nnz if time.size <= MOST_MEMBERS else 0, key)
    if reference in ("mean", "sliding", "none"):
        return np.ones((1, time.size), bool)
    if reference == "latest":
        return (time > time[-1] - length)[None]
    if reference == "segments":
        segment = (time - time[0]) // length
        labels = np.unique(segment)
        _limit(labels.size, labels.size * (labels.size - 1) // 2, key)
        return segment == labels[:, None]
    periods = reference if isinstance(reference[0], tuple) else [reference]
    return np.array([in_period(time, period, key) for period in periods])


def _limit(members: int, comparisons: int, key: str) -> None:
    if members > MOST_MEMBERS or comparisons > MOST_COMPARISONS:
        raise InputError(
            f"{key}: comparing {members} times or references with each other is past the limit of "
            f"{MOST_MEMBERS}, or of {MOST_COMPARISONS} comparisons, for each pair. With "
            '"none", set or shorten reference_length; or use "segments" with a longer one.'
        )


def partners(time: Times, settings: DvvSettings) -> sparse.csr_array:
    """Return (time, time): the earlier stacks that each is compared with, sharing no step."""
    gap = nanoseconds(settings.stack) if settings.stack else 1
    gap += settings.stack_align == "centred" and bool(settings.stack)
    return between(time, time - nanoseconds(settings.reference_length), time - gap)


def preceding(time: Times, settings: DvvSettings) -> sparse.csr_array:
    """Return (time, time): the steps of the sliding reference, which ends where a stack begins."""
    span = nanoseconds(settings.stack) if settings.stack else 0
    last = time - (span // 2 + 1 if settings.stack_align == "centred" else max(span, 1))
    return between(time, last - nanoseconds(settings.reference_length) + 1, last)
