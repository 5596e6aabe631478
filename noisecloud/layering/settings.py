"""Settings of `invert_layers` and `[layers.NAME]`."""

from typing import Annotated

from pydantic import Field

from noisecloud.core.settings import Names, Number, Positive, Settings


class LayerSettings(Settings):
    """Settings of the inversion for a layered model."""

    max_depth: Positive | None = Field(
        None,
        description="Depth in m at which the half-space begins. Default: half of the longest "
        "wavelength.",
    )
    components: Names | None = Field(
        None,
        description="The curves to fit together: ZZ and RR are Rayleigh waves, and TT Love waves. "
        "Default: all of these that the dispersion result has.",
    )
    vp_vs: Annotated[Number, Field(ge=1.3, le=20)] | None = Field(
        None,
        description="Vp / Vs of all layers, such as 1.8 for dry ground. Default: Brocher's "
        "relation for rock, and at most 3; with both kinds of wave, at most 1.8, 3 or "
        "10, whichever fits best.",
    )
