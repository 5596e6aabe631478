"""The reasons not to trust a term, or the residual at a step."""

import enum


class TermFlag(enum.IntEnum):
    """One bit of `flag` for each reason."""

    NO_DATA = 1
    NOT_NEEDED = 2
    COLLINEAR = 4
    AT_BOUND = 8
    UNRESOLVED = 16
    CONSTANT = 32


class ResidualFlag(enum.IntEnum):
    """One bit of `residual_flag` for each reason."""

    NO_DATA = 1
    DVV_FLAGGED = 2
    NO_ENVIRONMENT = 4
    PAST_ASSUMED = 8


#: What to do about each flag of a term.
REMEDIES = {
    "not_needed": "leave that term out, or fit a longer `period`",
    "collinear": "keep one of the terms that are alike, or fit a longer `period`",
    "at_bound": "try another response for that column, or fit a longer `period`",
    "unresolved": "fit a longer `period`, or do not use that time constant",
    "constant": "choose a `period` in which that column varies, or that holds that earthquake",
}
