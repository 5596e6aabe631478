"""Settings of `monitor_ballistic`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from noisecloud.core.settings import (
    Band,
    Data,
    Duration,
    Fraction,
    LayeredModel,
    NonNegative,
    Number,
    Period,
    Positive,
    Settings,
    exactly,
    not_a_switch,
    rising,
)


def _in_metres(velocity: Any) -> Any:
    if (velocity[1] if isinstance(velocity, tuple) else velocity) <= 10:
        raise ValueError("seems to be in kilometres per second; give it in m/s")
    return velocity


def _one_or_more(value: Any) -> Any:
    return (value,) if isinstance(value, Mapping) else value


class ModeSettings(Settings):
    """One surface-wave mode to follow."""

    number: Annotated[int, BeforeValidator(not_a_switch), Field(ge=0, le=20)] = Field(
        description="0 for the fundamental mode, 1 for the first overtone, and so on."
    )
    band: Band = Field(description="[lowest, highest] frequency of the mode, in Hz.")
    group_velocity: Annotated[
        tuple[Positive, Positive],
        exactly(2, "[slowest, fastest] in m/s"),
        AfterValidator(rising),
        AfterValidator(_in_metres),
    ] = Field(description="[slowest, fastest] group velocity of the mode's window, in m/s.")
    phase_velocity: Annotated[Positive, AfterValidator(_in_metres)] | None = Field(
        None,
        description="Phase velocity in m/s, in place of picking it. Default: picked, or with "
        "fewer than five distances that of `model`.",
    )


class BallisticSettings(Settings):
    """Phase-velocity change of ballistic surface waves, and its inversion for depth."""

    modes: Annotated[tuple[ModeSettings, ...], BeforeValidator(_one_or_more)] = Field(
        min_length=1,
        max_length=4,
        description="Up to four modes, each {number, band, group_velocity}: for example "
        "[{number = 0, band = [0.6, 1.1], group_velocity = [250, 380]}].",
    )
    model: LayeredModel = Field(
        None,
        description="Layers with thickness (m), vp, vs (m/s) and density (kg/m³), the last being "
        'the half-space; or a result of `invert_layers`, such as "layers/main". Default: none, '
        "and the result stops at the phase-velocity change.",
    )
    component: Literal["ZZ", "RR", "TT"] | None = Field(
        None,
        description="ZZ or RR for Rayleigh waves, TT for Love waves. Default: the first of these "
        "that the correlations have.",
    )
    bin_width: Positive | None = Field(
        None,
        description="Width of the distance bins in m. Default: a sixth of the least ratio of a "
        "mode's slowest group velocity to its highest frequency.",
    )
    max_distance: Positive | None = Field(
        None, description="Longest pair to use, in m. Default: as far as the lags allow."
    )
    stack: Duration | None = Field(
        None, description="Length of the trailing moving stack. Default: none."
    )
    reference: Period | None = Field(
        None, description="[first, last] day of the reference. Default: the whole period."
    )
    fk_filter: bool = Field(
        True, description="Remove the other waves by their wavenumbers. Default: true."
    )
    omega0: Annotated[Number, Field(ge=5, le=50)] = Field(
        10.0,
        description="Central angular frequency of the Morlet wavelet, without unit. A higher one "
        "resolves frequency better and is noisier. Default: 10.",
    )
    min_coherence: Annotated[Fraction, Field(lt=1)] = Field(
        0.95, description="Wavelet coherence below which a delay has no weight. Default: 0.95."
    )
    wavelengths: (
        Annotated[
            tuple[NonNegative, Positive],
            exactly(2, "[nearest, farthest] in wavelengths"),
            AfterValidator(rising),
        ]
        | None
    ) = Field(
        None,
        description="[nearest, farthest] distance of the regression, in wavelengths. Default: 3 "
        "to 7, and farther where that holds fewer than five bins. Single pairs have no far limit.",
    )
    intercept: bool | None = Field(
        None,
        description="Fit a constant delay beside the slope over distance. Default: only where it "
        "exceeds four standard errors.",
    )
    per_pair: bool = Field(
        False, description="Also give each pair's own change, `pair_change`. Default: false."
    )
    fixed: Literal["vp", "poisson"] = Field(
        "vp", description='What stays fixed as Vs changes: "vp" (default) or "poisson".'
    )
    depth_step: Positive | None = Field(
        None,
        description="Thickness of the inversion's cells in m. Default: about a twentieth of the "
        "shortest wavelength.",
    )
    max_depth: Positive | None = Field(
        None,
        description="Depth in m towards which changes are damped, and below which they are zero. "
        "Default: no such constraint.",
    )
    correlation_length: Positive | None = Field(
        None,
        description="Correlation length of the change along depth, in m. Default: about two "
        "thirds of the shortest wavelength.",
    )
    model_std: Annotated[Positive, Field(le=1)] | None = Field(
        None,
        description="Prior standard deviation of δVs/Vs, as a fraction; a smaller one damps more. "
        "Default: chosen from the data.",
    )
    load: Data = Field(
        None,
        description="Table of `time` with `rain` (m of water since the row before), "
        "`air_pressure` (Pa) or any other `load` (Pa), for the fit of pressure diffusion. "
        "Default: none.",
    )
    diffusivity: Positive | None = Field(
        None, description="Hydraulic diffusivity in m²/s. Default: fitted."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        numbers = [mode.number for mode in self.modes]
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"modes has the numbers {numbers}. Give each mode once")
        if len({mode.phase_velocity is None for mode in self.modes}) > 1:
            raise ValueError("modes are picked together. Give all or none a phase_velocity")
        for key in ("depth_step", "max_depth", "correlation_length", "model_std", "load"):
            if self.model is None and getattr(self, key) is not None:
                raise ValueError(f"{key} belongs to the depth inversion. Give `model` as well")
        if self.load is None and self.diffusivity is not None:
            raise ValueError("diffusivity needs a series to diffuse. Give `load` as well")
        return self
