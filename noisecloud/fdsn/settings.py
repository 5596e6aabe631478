"""Settings of `download`."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from noisecloud.core.errors import suggest
from noisecloud.core.settings import (
    Address,
    Count,
    Duration,
    Moment,
    Names,
    Number,
    Positive,
    Settings,
)
from noisecloud.core.times import end_ns, start_ns

USER, PASSWORD, TOKEN = (f"NOISECLOUD_FDSN_{name}" for name in ("USER", "PASSWORD", "TOKEN"))


def _codes(given: tuple[str, ...]) -> tuple[str, ...]:
    codes = [code.strip().upper() or "--" for text in given for code in text.split(",")]
    if not all(re.fullmatch(r"[A-Z0-9*?_-]{1,8}", code) for code in codes):
        raise ValueError('must be codes of letters and digits, with * or ?, such as "UV*"')
    return tuple(dict.fromkeys(codes))


Codes = Annotated[Names, AfterValidator(_codes)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=180)]


class DownloadSettings(Settings):
    """What to fetch, from where, and how gently."""

    archive: Address = Field(description="The local folder of the SDS archive.")
    centre: str = Field(
        description='The data centre: a name that ObsPy knows, such as "EARTHSCOPE" or "GEOFON", '
        "or the URL under which /fdsnws lies."
    )
    start: Moment = Field(description="The first day or instant (UTC).")
    end: Moment = Field(
        description="The last day, which is included, or the instant (UTC) at which to stop."
    )
    network: Codes = Field(("*",), description="Network codes, with * and ?. Default: all.")
    station: Codes = Field(("*",), description="Station codes, with * and ?. Default: all.")
    location: Codes = Field(
        ("*",), description='Location codes; "--" is the blank one. Default: all.'
    )
    channel: Codes | None = Field(
        None,
        description='Channel codes, such as "HHZ" or "BH?". Default: every component of each '
        "location's best seismometer on each day: HH, then BH, EH, SH and geophones.",
    )
    region: tuple[Longitude, Longitude, Latitude, Latitude] | None = Field(
        None, description="Only stations in [west, east, south, north], in degrees. Default: all."
    )
    around: tuple[Latitude, Longitude, Positive] | None = Field(
        None,
        description="Only stations in the circle [latitude, longitude, radius in m]. Default: all.",
    )
    connections: Annotated[Count, Field(le=5)] = Field(
        1, description="Requests at a time, up to 5. Default: 1, which every centre allows."
    )
    request_rate: Positive = Field(3.0, description="The most requests a second. Default: 3.")
    retries: Annotated[int, Field(ge=0, le=10)] = Field(
        4, description="Further tries of a request that fails or is put off. Default: 4."
    )
    timeout: Duration = Field(120.0, description="The longest silence in s. Default: 120.")
    skip_empty: bool = Field(
        False,
        description="Don't ask again for days, over a week old then, for which the centre had no "
        "data. Default: ask again.",
    )
    dry_run: bool = Field(
        False, description="List what is missing, and write nothing. Default: fetch it."
    )

    @model_validator(mode="before")
    @classmethod
    def _no_secret(cls, values: Any) -> Any:
        # Checked here, because the message for a single key would show its value.
        if isinstance(values, Mapping) and re.search("[@?#]", str(values.get("centre"))):
            raise ValueError(
                f"centre must be a plain URL, with no query; a login goes in the environment "
                f"variables {USER} and {PASSWORD}"
            )
        return values

    @field_validator("archive")
    @classmethod
    def _local(cls, archive: str) -> str:
        if "://" in archive:
            raise ValueError("must be a local folder; copy it to a bucket afterwards")
        return archive

    @field_validator("centre")
    @classmethod
    def _services(cls, centre: str) -> str:
        """Return the URL under which `station/1` and `dataselect/1` lie."""
        if re.fullmatch(r"https?://[^/\s]+\S*", centre):
            root = re.sub(r"/(station|dataselect)/1(/\w*)?$", "", centre.rstrip("/"))
            return root if root.endswith(("/fdsnws", "/ph5ws")) else f"{root}/fdsnws"
        from obspy.clients.fdsn import header

        name = centre.upper()
        if name not in header.URL_MAPPINGS:
            advice = suggest(name, header.URL_MAPPINGS).rstrip(".")
            raise ValueError(f"is neither an http(s) URL nor a known centre. {advice}")
        return header.URL_MAPPINGS[name] + header.URL_MAPPING_SUBPATHS.get(name, "/fdsnws")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if start_ns(self.start) >= end_ns(self.end):
            raise ValueError("start must be before end")
        if self.region and self.around:
            raise ValueError("give either region or around, not both")
        if self.region and self.region[2] >= self.region[3]:
            raise ValueError("region is [west, east, south, north], with south below north")
        if not (self.region or self.around or set(self.network + self.station) != {"*"}):
            raise ValueError("choose the stations with network, station, region or around")
        if len(self.network) * len(self.station) * len(self.location) > 10_000:
            raise ValueError("network, station and location make over 10,000 selections; use *")
        return self
