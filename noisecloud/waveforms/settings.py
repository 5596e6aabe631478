"""Settings of `open_archive`, `ingest` and the table [waveforms]."""

import itertools
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    field_validator,
    model_validator,
)

from noisecloud.archive.access import Access, GuardedUrl, without_credentials
from noisecloud.archive.layouts import layouts_for
from noisecloud.core.settings import (
    Address,
    DurationOrZero,
    Moment,
    Names,
    NonNegative,
    Positive,
    Settings,
)
from noisecloud.core.times import end_ns, start_ns
from noisecloud.stations.address import StationSource
from noisecloud.waveforms.channels import OUTPUTS
from noisecloud.waveforms.grid import Grid

#: The keys that only locate or select data, and so may change from run to run.
LOCATING = frozenset({"archive", "stations", "start", "end", "pattern", "storage_options"})

LONGEST_REPAIR = 600.0
LONGEST_FILTER = 2_000_000
#: The filter that removes a response reaches this many times 1 / (f2 - f1) to either side.
FILTER_CYCLES = 3


def _access(value: Any) -> Access | None:
    if value is None or isinstance(value, Access):
        return value
    return Access(dict(value))


def _codes(codes: tuple[str, ...]) -> tuple[str, ...]:
    for code in codes:
        if (
            not re.fullmatch(r"[\w*?\[\]!.-]+|([\w*?.-]*\.)?[\w?] [\w?]", code)
            or code.count(".") > 3
        ):
            raise ValueError('must be a list of codes such as ["HHZ", "BH?"], one in each string')
    return tuple(code.upper() for code in codes)


def _components(value: Any) -> Any:
    """Spell out "ZNE" and the like. No band code is Z or N, whereas ENZ is an accelerometer."""
    if value is None:
        return OUTPUTS
    if isinstance(value, str) and re.fullmatch("Z(NE|EN|12)|NEZ?", value.upper()):
        return tuple(value)
    return value


Codes = Annotated[Names, AfterValidator(_codes)]


class WaveformSettings(Settings):
    """How files become samples on one grid."""

    archive: Address = Field(
        description="The waveforms: a folder, a file, a glob or an fsspec URL such as "
        "s3://bucket/prefix."
    )
    stations: StationSource = Field(
        None,
        description="Station metadata: StationXML, dataless SEED, RESP, FDSN text or a table, "
        "as a file, folder, glob or URL. "
        "Only the stations that it lists are read. Default: every station, placed by SAC headers "
        "where there are any.",
    )
    sampling_rate: Positive | None = Field(
        None,
        description="The working rate in Hz. Default: the lowest of the stations' rates, "
        "leaving aside those under a fifth of the median.",
    )
    start: Moment | None = Field(
        None, description="The first day or instant (UTC). Default: the first sample."
    )
    end: Moment | None = Field(
        None,
        description="The last day, which is included, or the instant (UTC) at which to stop. "
        "Default: the last sample.",
    )
    channels: Annotated[Codes, BeforeValidator(_components)] = Field(
        OUTPUTS,
        description='Which channels to make: "Z", "N", "E", codes such as "HHZ", wildcards such '
        'as "BH?", or with a location or station, as in "00.HH?" and "YA.UV*.*.HHZ". '
        "Default: Z, N and E of every seismometer.",
    )
    response: Literal["none", "sensitivity", "velocity"] = Field(
        "none",
        description='"none" (default) keeps counts, "sensitivity" divides by the overall '
        'sensitivity, and "velocity" removes the whole response to give m/s.',
    )
    storage_options: Annotated[Access | None, PlainValidator(_access)] = Field(
        None,
        repr=False,
        description="fsspec's options for the archive, such as {anon = true}, and for `stations` "
        "on the same service. They are never logged or stored. Default: none.",
    )
    pattern: str | None = Field(
        None,
        description='The paths of the files to read, such as "{year}/{doy}/{station}_*.mseed", '
        "from {network}, {station}, {location}, {channel}, {year}, {month}, {day}, {doy}, {hour} "
        "and *. Default: every file, with the known layouts recognised.",
    )
    priority: Codes = Field(
        ("HH", "BH", "CH", "FH", "EH", "SH", "DH", "GH", "?P", "MH", "?L", "?N", "LH"),
        description="Which sensor to take where a station has several, by the first two letters "
        "of the channel code, best first. Default: broadband, short-period, geophone, "
        "accelerometer, long-period.",
    )
    max_gap: Annotated[DurationOrZero, Field(le=LONGEST_REPAIR)] = Field(
        1.0,
        description="The longest gap in s that is filled with a straight line; longer ones are "
        "NaN. Default: 1.",
    )
    flat_run: Annotated[DurationOrZero, Field(le=LONGEST_REPAIR)] = Field(
        1.0,
        description="A run of one value that lasts this long in s (and 20 samples) counts as a "
        "gap; 0 keeps all. Default: 1.",
    )
    spike_threshold: NonNegative = Field(
        10.0,
        description="Up to three samples that stand this many times further out than all their "
        "neighbours are replaced; 0 keeps all. Default: 10.",
    )
    pre_filter: tuple[Positive, Positive, Positive, Positive] | None = Field(
        None,
        description='With response = "velocity": corners [f1, f2, f3, f4] in Hz of a cosine taper '
        "that passes f2 to f3. Default: 0.005 and 0.01 Hz (scaled for rates outside 1 to 100 Hz), "
        "and 0.8 and 1 times the Nyquist frequency.",
    )
    water_level: Positive = Field(
        60.0,
        description='With response = "velocity": the response is not divided by less than this '
        "many dB below its peak. Default: 60.",
    )
    quantity: Literal["displacement", "velocity", "acceleration", "pressure"] | None = Field(
        None,
        description='With response = "sensitivity": what the sensors measure; others are left '
        "out, so that units never mix. Default: that of most stations.",
    )

    @model_validator(mode="before")
    @classmethod
    def _hide_credentials(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        url, options = values.get("archive"), values.get("storage_options")
        # Checked here, because the message for a single key would show its value.
        if not isinstance(options, Mapping | Access | None):
            raise ValueError("storage_options must be a table, such as {anon = true}")
        if not isinstance(url, str) or without_credentials(url) == url:
            return values
        access = Access((_access(options) or Access()).options, url)
        return {**values, "archive": without_credentials(url), "storage_options": access}

    @field_validator("stations")
    @classmethod
    def _guard(cls, stations: Any) -> Any:
        exposed = isinstance(stations, str) and without_credentials(stations) != stations
        return GuardedUrl(stations) if exposed else stations

    @field_validator("sampling_rate")
    @classmethod
    def _on_a_grid(cls, rate: float | None) -> float | None:
        return rate and Grid(rate).rate

    @field_validator("pattern")
    @classmethod
    def _a_layout(cls, pattern: str | None) -> str | None:
        layouts_for(pattern)
        return pattern

    @field_validator("spike_threshold")
    @classmethod
    def _above_noise(cls, threshold: float) -> float:
        if 0 < threshold < 3:
            raise ValueError("must be at least 3, or 0 to keep spikes")
        return threshold

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.start and self.end and start_ns(self.start) >= end_ns(self.end):
            raise ValueError("start must be before end")
        if self.response != "none" and self.stations is None:
            raise ValueError(
                f'response = "{self.response}" needs `stations`, a file with the responses '
                "(StationXML, dataless SEED or RESP)"
            )
        self.check_pre_filter()
        return self

    def check_pre_filter(self) -> None:
        """Raise ValueError if `pre_filter` is out of order or does not suit the working rate."""
        if not self.pre_filter:
            return
        if any(low >= high for low, high in itertools.pairwise(self.pre_filter)):
            raise ValueError("the four corners of pre_filter must rise")
        f1, f2, *_ = self.pre_filter
        if self.sampling_rate and f2 >= self.sampling_rate / 2:
            raise ValueError("pre_filter passes nothing below half the sampling_rate; lower it")
        narrowest = FILTER_CYCLES * max((self.sampling_rate or 0) / LONGEST_FILTER, 1 / 86400)
        if f2 - f1 < narrowest:
            raise ValueError(
                f"the first two corners of pre_filter must be at least {narrowest:.2g} Hz apart"
            )
