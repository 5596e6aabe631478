"""The reasons not to believe a phase velocity, its change, or the fit of a load."""

import enum


class VelocityFlag(enum.IntEnum):
    """The bits of `phase_velocity_flag`."""

    NO_DATA = 1
    #: It was given, or is the model's.
    NOT_MEASURED = 2
    #: The noise comes from one direction. If that is not the line's, the velocity is too high.
    ONE_DIRECTION = 4


class ChangeFlag(enum.IntEnum):
    """The bits of `flag` and `pair_flag`."""

    NO_DATA = 1
    #: The delays do not fix their whole cycles.
    CYCLE_SKIP = 2


class LoadFlag(enum.IntEnum):
    """The bits of `load_flag`."""

    #: The sensitivity lies within 3.5 errors of zero, or the record is too short for an error.
    NOT_SIGNIFICANT = 1
    #: The diffusivity lies at the end of the search, or is not known to a factor of two.
    UNRESOLVED = 2
    #: The model's phase velocity is far from the data's.
    WRONG_MEDIUM = 4
