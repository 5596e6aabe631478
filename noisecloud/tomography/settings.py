"""Settings of `map_velocity` and `[tomography.NAME]`."""

from typing import Literal

from pydantic import Field

from noisecloud.maps.settings import PriorSettings


class TomographySettings(PriorSettings):
    """Settings of the maps of phase velocity."""

    component: Literal["ZZ", "RR", "TT"] | None = Field(
        None,
        description="ZZ or RR for Rayleigh waves, TT for Love waves. Default: the first of these "
        "that the dispersion result has.",
    )
