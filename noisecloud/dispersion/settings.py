"""Settings of `measure_dispersion` and of `[dispersion.NAME]`."""

from typing import Annotated

from pydantic import AfterValidator, Field

from noisecloud.core.settings import Band, Number, Period, Positive, Settings, exactly, rising


def _in_metres(speed: float) -> float:
    if speed < 10:
        raise ValueError("must be in m/s, not in km/s, and at least 10")
    return speed


Speed = Annotated[Number, AfterValidator(_in_metres)]
SpeedRange = Annotated[
    tuple[Positive, Speed], exactly(2, "[slowest, fastest] in m/s"), AfterValidator(rising)
]


class DispersionSettings(Settings):
    """Where the surface wave is looked for, and how it is filtered."""

    band: Band | None = Field(
        None,
        description="[lowest, highest] frequency in Hz. Default: the band of the correlations, "
        "or else the one that holds 90 % of their energy.",
    )
    velocity_range: SpeedRange | None = Field(
        None,
        description="[slowest, fastest] group velocity in m/s. Default: a wide range around the "
        "arrivals that the pairs show.",
    )
    wavelengths: Annotated[Number, Field(ge=1)] = Field(
        1.5,
        description="A path shorter than this many wavelengths is flagged; at least 1. "
        "Default: 1.5.",
    )
    alpha: Annotated[Number, Field(ge=3, le=500)] | None = Field(
        None,
        description="α of the filter exp(−α (f / f₀ − 1)²), from 3 to 500; a larger one is "
        "narrower. Default: from 5 to 50, growing with the path's length in wavelengths.",
    )
    guess: Speed | None = Field(
        None,
        description="The phase velocity at the band's lowest frequency in m/s, to about 10 %. It "
        "fixes the cycle where there are too few distances for that. Default: none.",
    )
    period: Period | None = Field(
        None,
        description="[first, last] day of the correlations that are stacked, both included. "
        "Default: all of them.",
    )
