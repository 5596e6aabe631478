"""Settings of the coda-wave maps, of their forward problem and of the checkerboard test."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from noisecloud.core.settings import (
    Count,
    DispersionCheck,
    Extent,
    Fraction,
    Lags,
    NonNegative,
    Number,
    Positive,
    Settings,
    or_result,
)

_Latitude = Annotated[Number, Field(ge=-90, le=90)]
_Longitude = Annotated[Number, Field(ge=-180, le=360)]


def _window_or_instant(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return (value * (1 - 1e-6), value * (1 + 1e-6)) if is_number else value


def _kind_or_list(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


class OriginSettings(Settings):
    """Where a map's x and y start."""

    origin: tuple[_Latitude, _Longitude] | None = Field(
        None,
        description="[latitude, longitude] in degrees of x = y = 0, for stations in degrees. "
        "Left out: the middle of the stations.",
    )


class NodeSettings(OriginSettings):
    """The nodes of a map."""

    spacing: Positive | None = Field(
        None,
        description="Distance between the map's nodes, in m. Left out: a round number that "
        "gives 25 to 50 nodes along the longer side.",
    )
    extent: Extent | None = Field(
        None,
        description="[xmin, xmax, ymin, ymax] of the map, in m. Left out: the stations, with a "
        "margin of a fifth of the network's width.",
    )


class PriorSettings(NodeSettings):
    """The nodes of a map, and how smooth it is expected to be."""

    correlation_length: Positive | None = Field(
        None,
        description="Distance in m over which the prior's correlation falls by a factor e. "
        "Left out: twice the typical distance from a station to its nearest neighbour, "
        "and at most a quarter of the network's width.",
    )


class ScatteringSettings(OriginSettings):
    """The scattering medium."""

    velocity: Positive = Field(description="Speed of the waves that make up the coda, in m/s.")
    mean_free_path: Positive = Field(description="Transport mean free path of the coda, in m.")
    kernel: Literal["directional", "intensity", "diffusion"] = Field(
        "directional",
        description='The sensitivity kernel. "directional" (the default) is radiative transfer '
        'with the direction of travel kept; "intensity" is the product of two intensities, '
        'whose amplitude is wrong at early lapse times; "diffusion" is the limit of late ones.',
    )


class GridSettings(NodeSettings, ScatteringSettings):
    """The medium and the nodes of a map."""


class DampedSettings(PriorSettings, GridSettings):
    """The medium, the nodes and the damping of a map."""

    model_std: Positive | None = Field(
        None,
        description="The prior's standard deviation of dv/v, a fraction: smaller values damp "
        "more. Left out: the value under which the measurements are most likely.",
    )
    uniform_share: Fraction = Field(
        0.5,
        description="Share of the prior's variance given to a change that is the same "
        "everywhere, such as a season's. 0.5 by default; 0 is the plain exponential prior.",
    )
    error_scale: Positive | None = Field(
        None,
        description="Factor on the measurements' errors. Left out: 1, or more if the "
        "measurements disagree with each other by more than their errors.",
    )
    kernel_error: Fraction = Field(
        0.2,
        description="The kernels' own error, added to each measurement's in quadrature, as a "
        "share of the standard deviation of dv/v between the pairs. 0.2 by default.",
    )


class MapSettings(DampedSettings):
    """Settings of `map_dvv` and of a `[maps.NAME]` table."""

    # The stage makes a number of it.
    velocity: Annotated[Positive | None, or_result("dispersion", "correlations")] = Field(  # type: ignore[assignment]
        None,
        description="Speed of the waves that make up the coda, in m/s. Or a result of "
        '`measure_dispersion`, such as "dispersion/main", whose group velocity in the band of dv/v '
        "is taken; or the cube, to measure that. In a project, the default is the cube.",
    )
    dispersion: DispersionCheck = Field(
        None,
        description="A result of `measure_dispersion`. If it differs from the given velocity by "
        "over 10 %, the maps are flagged. Default: none; in a project, the first `[dispersion]` "
        "table of the same correlations.",
    )


class SurveySettings(ScatteringSettings):
    """What a planned network measures."""

    lags: Annotated[Lags, BeforeValidator(_window_or_instant)] = Field(
        description="The coda window [first, last] in s, or one lapse time."
    )
    pairs: Annotated[
        tuple[Literal["cross", "auto"] | tuple[str, str], ...],
        BeforeValidator(_kind_or_list),
        Field(min_length=1),
    ] = Field(
        ("cross", "auto"),
        description='A list of "cross", "auto" and (a, b) labels. By default all pairs of both '
        "kinds.",
    )


class KernelSettings(SurveySettings, GridSettings):
    """Settings of `coda_kernel`."""


class NoisySurveySettings(SurveySettings):
    """What a planned network measures, and how well."""

    noise: NonNegative = Field(
        0.0,
        description="Standard deviation of the Gaussian noise on each measurement of dv/v, a "
        "fraction. 0 by default.",
    )
    seed: int = Field(0, ge=0, description="Seed of that noise, 0 by default.")


class PredictionSettings(NoisySurveySettings):
    """Settings of `predict_dvv`."""

    outside: Number | None = Field(
        None,
        description="dv/v beyond the given map, a fraction. Left out: the values at its edge "
        "continue outward.",
    )


class CheckerboardSettings(NoisySurveySettings, DampedSettings):
    """Settings of `checkerboard_test`."""

    square: Positive | None = Field(
        None, description="Side of a square, in m. Left out: a quarter of the map's longer side."
    )
    amplitude: Positive = Field(
        0.01, description="dv/v at the middle of a square, a fraction. 0.01 by default."
    )
    coda_windows: Count = Field(
        1, description="Number of equal parts of `lags` that are measured apart, 1 by default."
    )
