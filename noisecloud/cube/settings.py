"""Settings of `stack`."""

from typing import Literal

from pydantic import Field

from noisecloud.core.settings import Duration, NonNegative, Period, Settings

Align = Literal["trailing", "centred"]
Shape = Literal["boxcar", "hann"]
StackMethod = Literal["linear", "phase-weighted", "robust"]


class StackSettings(Settings):
    """Settings of `stack`."""

    length: Duration | None = Field(
        None, description='Length of a moving stack, in s or as "5D". Default: one stack of all.'
    )
    period: Period | None = Field(
        None, description="[first, last]: use only these days, both included. Default: all."
    )
    align: Align = Field(
        "trailing", description='A moving stack ends with its step ("trailing") or is "centred".'
    )
    shape: Shape = Field("boxcar", description='Weights over time: "boxcar" (default) or "hann".')
    method: StackMethod = Field(
        "linear", description='"linear" (default), "phase-weighted" or "robust".'
    )
    power: NonNegative = Field(
        2.0, description="Exponent of the phase coherence in a phase-weighted stack. Default: 2."
    )
