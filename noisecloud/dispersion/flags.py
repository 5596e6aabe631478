"""The reasons not to believe a pair's velocities, or the network's."""

import enum


class DispersionFlag(enum.IntEnum):
    """The bits of `flag`."""

    NO_DATA = 1
    #: The path holds fewer than `wavelengths`.
    SHORT_PATH = 2
    #: No arrival stands out of the noise within `velocity_range` and the lags.
    WEAK_SIGNAL = 4
    #: The arrival does not continue that of the neighbouring frequencies.
    JUMP = 8
    #: The phase velocity may be on another branch. The group velocity does not depend on that.
    UNCERTAIN_CYCLE = 16
    #: The positive and the negative lags give different times, as a clock error makes them.
    SIDES_DISAGREE = 32
    #: There is a second arrival, so that this one may be an overtone.
    SECOND_ARRIVAL = 64
    #: Nothing else is amiss, but the error is too large for the velocities to be of use.
    LARGE_ERROR = 128


class CurveFlag(enum.IntEnum):
    """The bits of `network_flag`. The curves that they name are NaN."""

    NO_PHASE_VELOCITY = 1
    NO_GROUP_VELOCITY = 2
