"""Settings of `detect_changes` and of `[alarms.NAME]`."""

from typing import Annotated, Literal

from pydantic import Field

from noisecloud.core.settings import Period, Positive, Settings


class AlarmSettings(Settings):
    """What counts as quiet, and how often an alarm may be false."""

    baseline: Period | None = Field(
        None,
        description="[first, last] day of a quiet time, both included. Default: the `period` of "
        "an explanation, or else the first half of the record and at most a year.",
    )
    false_alarms: Annotated[Positive, Field(ge=1e-4)] = Field(
        1.0,
        description="The number of false alarms in a year that is allowed for each series, "
        "from 0.0001. Default: 1.",
    )
    series: Literal["network", "station", "pair", "group"] = Field(
        "network",
        description='The means to watch: "network" (default), "station", "pair" or "group". An '
        "explanation passes on its own.",
    )
