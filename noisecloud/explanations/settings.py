"""Settings of `explain_dvv`."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from noisecloud.core.settings import Data, Duration, Moment, Period, Settings
from noisecloud.cube.settings import Align

ResponseKind = Literal["linear", "delayed", "reservoir", "diffused"]

_RAIN = re.compile(r"rain|precip|(?<![a-z])(prcp|ppt)(?![a-z])", re.IGNORECASE)
_TEMPERATURE = re.compile(r"temperat|temp(?![a-z])|^(tavg|tmean|t2m)(?![a-z])", re.IGNORECASE)


def is_rain(column: str) -> bool:
    """Return whether a column is named for rain. Strain and drainage are not."""
    return bool(_RAIN.search(re.sub(r"(?i)(st|d|g|ter)rain", "", column)))


def usual_response(column: str) -> ResponseKind:
    """Return the response that a column's name suggests."""
    return (
        "reservoir" if is_rain(column) else "delayed" if _TEMPERATURE.search(column) else "linear"
    )


def _terms(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    listing = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return {name: usual_response(name) for name in names} if listing else value


def _dates(value: Any) -> Any:
    if value is None:
        return ()
    many = hasattr(value, "__len__") and not isinstance(value, str | Mapping)
    return tuple(value) if many else (value,)


class ExplanationSettings(Settings):
    """Settings of `explain_dvv` and of a table [explanations.NAME]."""

    environment: Data | None = Field(
        None,
        description="A table (a file or a DataFrame) with `time` and columns of numbers, such as "
        "the weather. Default: none.",
    )
    terms: Annotated[
        Annotated[dict[str, ResponseKind], Field(max_length=20)] | None, BeforeValidator(_terms)
    ] = Field(
        None,
        description='The response to each column that is used: "linear", "delayed", "reservoir" '
        'or "diffused". Default: "delayed" for a column named for temperature, "reservoir" for '
        "one named for rain, and no other column.",
    )
    earthquakes: Annotated[tuple[Moment, ...], BeforeValidator(_dates)] = Field(
        (),
        max_length=20,
        description="Dates or times, at most 20. Each gets a step that heals. Default: none.",
    )
    trend: bool = Field(False, description="Also fit a straight line. Default: false.")
    period: Period | None = Field(
        None,
        description="[first, last], both days included: fit the model here, and predict the "
        "rest. Default: all times.",
    )
    series: Literal["network", "station", "pair", "group"] = Field(
        "network",
        description='Explain the mean of the "network" (default), or that of each "station", '
        '"pair" or "group".',
    )
    stack: Duration | None = Field(
        None,
        description='The moving stack with which a table of dv/v was measured, in s or as "5D". '
        "Default: that of a result of measure_dvv, and none for a table.",
    )
    stack_align: Align | None = Field(
        None,
        description='That stack is "trailing" or "centred". Default: as measured, or trailing.',
    )

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if self.terms and self.environment is None:
            raise ValueError("`terms` names columns of a table. Give that table as `environment`")
        has_columns = self.environment is not None and self.terms != {}
        if not (has_columns or self.earthquakes or self.trend):
            raise ValueError(
                "there is nothing to fit. Give `environment`, `earthquakes` or `trend`"
            )
        return self
