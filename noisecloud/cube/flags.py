"""The reasons for which a measurement is not to be trusted, and the remedies that were applied."""

import enum
from typing import Any

import numpy as np


class Flag(enum.IntEnum):
    """One bit of `flag` for each reason."""

    NO_DATA = 1
    NO_REFERENCE = 2
    SEARCH_EDGE = 4
    LOW_COHERENCE = 8
    CYCLE_SKIP = 16
    TOO_FEW_WINDOWS = 32
    CLOCK_UNSOLVED = 64
    INSENSITIVE = 128
    HALVES_DISAGREE = 256


class Remedy(enum.IntEnum):
    """One bit of `remedy` for each thing that was done about the data's faults."""

    LINES_REMOVED = 1
    SHIFT_FITTED = 2
    POLARITY_REVERSED = 4
    SENSOR_CORRECTED = 8
    REFERENCE_ALIGNED = 16
    LAGS_WEIGHED = 32
    ERROR_WIDENED = 64


def flag_attrs(flags: type[enum.IntEnum] = Flag) -> dict[str, Any]:
    """Return the attributes by which the CF conventions name the bits."""
    return {
        "flag_masks": [int(flag) for flag in flags],
        "flag_meanings": " ".join(flag.name.lower() for flag in flags),
    }


def raised(flag: enum.IntEnum, where: Any) -> Any:
    """Return `flag` where the condition holds, and 0 elsewhere."""
    return np.where(where, int(flag), 0).astype(np.int16)
