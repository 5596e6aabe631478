"""Settings of `measure_dvv` and `measure_coherence`."""

import functools
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from noisecloud.core.errors import suggest
from noisecloud.core.settings import (
    Band,
    Count,
    Duration,
    Fraction,
    Lags,
    Names,
    Period,
    Positive,
    Settings,
    table_or_switch,
)
from noisecloud.cube.settings import Align, Shape, StackMethod

Sides = Literal["both", "positive", "negative", "symmetric"]
Bands = Annotated[tuple[Band, ...], Field(min_length=1, max_length=64)]

REFERENCES = ("mean", "latest", "sliding", "segments", "none")
#: The methods to which each of these settings applies.
METHODS_OF = {
    "mwcs_window": ("mwcs",),
    "mwcs_step": ("mwcs",),
    "min_delay_coherence": ("mwcs", "wavelet"),
    "max_delay_error": ("mwcs",),
    "max_delay": ("mwcs",),
    "max_strain": ("dtw",),
    "keep_delays": ("mwcs", "dtw"),
}


@functools.cache
def _period_reader() -> TypeAdapter[Any]:
    return TypeAdapter(Period)


def _reference(value: Any) -> Any:
    """Read a name, a period or a list of periods. A list of one period is that period."""
    if value is None:
        return "mean"
    if isinstance(value, str):
        if value not in REFERENCES:
            raise ValueError(f"must be [first, last] or a name. {suggest(value, REFERENCES)}")
        return value
    nested = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    try:
        periods = tuple(map(_period_reader().validate_python, value if nested else [value]))
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    return periods if len(periods) > 1 else periods[0]


def _clocks(value: Any) -> Any:
    if not isinstance(value, str) and "clock_error" not in getattr(value, "data_vars", ()):
        raise ValueError("must be a result of solve_clocks, or in TOML the NAME of [clocks.NAME]")
    return value


class CoherenceSettings(Settings):
    """Settings of `measure_coherence`."""

    bands: Bands | None = Field(
        None,
        description="A list of [lowest, highest] in Hz. Default: octaves, half an octave apart, "
        "across the band of the correlations.",
    )
    window: Duration | None = Field(
        None,
        description="Length of the lag windows in s; they overlap by half. Default: two periods "
        "of the lowest frequency, from a twentieth to a quarter of the longest lag.",
    )


class DvvSettings(Settings):
    """Settings of `measure_dvv` and of a table [dvv.NAME]."""

    method: Literal["stretching", "mwcs", "wavelet", "dtw"] = Field(
        "stretching", description='"stretching" (default), "mwcs", "wavelet" or "dtw".'
    )
    band: Band | None = Field(
        None,
        description="[lowest, highest] in Hz. Default: the band of the correlations; of a wider "
        "one, the octave or two in which they repeat best.",
    )
    lags: Lags | None = Field(
        None,
        description="[first, last] lapse time of the coda in s, on each side. Default: from 5 "
        "periods of the band's centre, or after the direct waves, for as long as the "
        "correlations repeat and at most 45 periods.",
    )
    velocity: Positive | None = Field(
        None,
        description="In m/s: `lags` then count from each pair's distance / velocity. Default: "
        "that of the direct waves if `lags` is derived too, and else they count from zero lag.",
    )
    sides: Sides = Field(
        "both",
        description='"both" (default) fits the two sides together, "symmetric" their mean, '
        '"positive" and "negative" one of them.',
    )
    stack: Duration | None = Field(
        None, description='Length of the moving stack, in s or as "5D". Default: none.'
    )
    stack_align: Align = Field(
        "trailing", description='The stack ends with its step ("trailing") or is "centred" on it.'
    )
    stack_shape: Shape = Field(
        "boxcar", description='Weights of the stack over time: "boxcar" (default) or "hann".'
    )
    stack_method: StackMethod = Field(
        "linear", description='How to stack: "linear" (default), "phase-weighted" or "robust".'
    )
    reference: Annotated[Any, PlainValidator(_reference)] = Field(
        "mean",
        description="[first, last], both days included; a list of such periods, which are aligned "
        'and joined; "mean" (default), the whole period; "latest", its end; "sliding", the time '
        'before each stack; "segments", consecutive references that are joined; "none", every '
        "time against every other.",
    )
    reference_length: Duration | None = Field(
        None,
        description='In s or as "30D": the length of a "latest", "sliding" or "segments" '
        'reference, which need it. With "none", the most that two compared times lie apart.',
    )
    max_dvv: Annotated[Positive, Field(le=0.3)] = Field(
        0.025, description="The search covers ± this fraction, at most 0.3. Default: 0.025."
    )
    min_coherence: Fraction | None = Field(
        None,
        description="A lower coherence is flagged. Default: what an unrelated waveform could "
        "reach in this band and window, and at least 0.4.",
    )
    min_windows: Count = Field(
        1, description="A stack of fewer correlation windows is flagged. Default: 1."
    )
    intercept: bool | None = Field(
        None,
        description="Also fit a constant shift, as a clock error causes. Default: where two sides "
        "are fitted; stretching then fits it only at the steps that show one.",
    )
    remove_lines: bool = Field(
        True, description="Subtract spectral lines, as from machines. Default: true."
    )
    match_spectra: bool = Field(
        True,
        description="Give every step the size and the smoothed spectrum of the reference. "
        "Default: true.",
    )
    align_reference: bool = Field(
        True,
        description="Undo the changes within a reference before it is summed. Default: true.",
    )
    weigh_lags: bool = Field(
        True,
        description="Weigh down the lags at which the reference is mostly noise. Default: true.",
    )
    correct_polarity: bool = Field(
        True, description="Turn over a stack whose sign is reversed. Default: true."
    )
    correct_sensors: bool = Field(
        True,
        description="Undo the changes of sensor that the station files record. Default: true.",
    )
    compare_halves: bool = Field(
        True,
        description="Widen the error, or flag the value, where the two sides or early and late "
        "lags disagree. Default: true.",
    )
    correction_errors: bool = Field(
        True,
        description="Add the errors of `clocks` and of the gain to dvv_error. Default: true.",
    )
    mwcs_window: Duration | None = Field(
        None,
        description="Length of an MWCS window in s. Default: the longer of two of the longest "
        "periods and 8 / bandwidth, and at most a third of the coda.",
    )
    mwcs_step: Duration | None = Field(
        None, description="Time from one MWCS window to the next, in s. Default: half a window."
    )
    min_delay_coherence: Fraction | None = Field(
        None, description="MWCS and wavelet delays of lower coherence are not used. Default: 0.5."
    )
    max_delay_error: Duration | None = Field(
        None, description="MWCS delays with a larger error, in s, are not used. Default: no limit."
    )
    max_delay: Duration | None = Field(
        None, description="MWCS delays beyond ± this, in s, are not used. Default: no limit."
    )
    min_delays: Count = Field(
        3, description="A fit to fewer MWCS or DTW delays is flagged. Default: 3."
    )
    max_strain: Annotated[Positive, Field(ge=1e-3, le=0.3)] | None = Field(
        None,
        description="Largest slope of the DTW path about the uniform stretch, in s/s. "
        "Default: 0.02.",
    )
    keep_similarity: bool = Field(
        False, description="Also give the similarity at every trial dv/v. Default: false."
    )
    keep_delays: bool = Field(
        False,
        description="Also give each MWCS or DTW window's delay, their means over the network "
        "and the groups, and the fits to those means. Default: false.",
    )
    detrend: bool = Field(
        False, description="Take a straight line out of each pair's series. Default: false."
    )
    groups: dict[str, Names] = Field(
        {},
        description="Names for lists of stations or pairs, each of which gets a mean. A pair "
        "belongs if it is listed, or both its stations are. Default: none.",
    )
    align_zeros: bool = Field(
        True,
        description="Fit an offset for each pair that lacks part of the reference, so that no "
        "mean jumps when it comes or goes. Default: true.",
    )
    robust_means: bool = Field(
        True, description="A value far from all others counts little in a mean. Default: true."
    )
    shared_errors: bool = Field(
        True,
        description="The error of a mean allows for the stations and components that its members "
        "share. Default: true.",
    )
    diagnosis: Annotated[CoherenceSettings | None, BeforeValidator(table_or_switch)] = Field(
        None,
        description="Also give the variables of measure_coherence: true, or a table of its "
        "settings. Default: false.",
    )
    clocks: Annotated[Any, PlainValidator(_clocks)] | None = Field(
        None,
        description="Clock errors to correct: a result of solve_clocks, or in TOML the NAME of "
        "a table [clocks.NAME]. Default: none.",
    )

    @property
    def is_fixed(self) -> bool:
        """Whether the reference is given by its dates, so that a new step does not change it."""
        return not isinstance(self.reference, str)

    def fits_shift(self, sides: int) -> bool:
        """Return whether a constant shift is looked for, where so many `sides` are fitted."""
        return sides == 2 if self.intercept is None else self.intercept

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, methods in METHODS_OF.items():
            if getattr(self, key) and self.method not in methods:
                raise ValueError(
                    f"{key} does not apply to method = {self.method!r}. Leave it out, or choose "
                    f"the method {' or '.join(methods)}"
                )
        needs_length = self.reference in ("latest", "sliding", "segments")
        if needs_length and not self.reference_length:
            raise ValueError(f'reference = {self.reference!r} needs reference_length, as "30D"')
        if self.reference_length and not needs_length and self.reference != "none":
            raise ValueError(
                'reference_length applies to the references "latest", "sliding", "segments" and '
                '"none". Choose one of them, or leave it out'
            )
        if self.reference == "none" and (self.keep_similarity or self.keep_delays):
            raise ValueError(
                'reference = "none" compares each time with many, so it has no one similarity '
                "or delay to keep. Choose a reference, or leave keep_similarity and keep_delays out"
            )
        if self.reference == "none" and (self.reference_length or 1e18) < (self.stack or 0):
            raise ValueError(
                "stacks that overlap are not compared, so reference_length must be at least stack"
            )
        return self
