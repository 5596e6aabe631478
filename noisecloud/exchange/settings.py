"""Settings of `import_correlations` and `export`."""

import re
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from noisecloud.core.errors import suggest
from noisecloud.core.settings import Address, Duration, Names, Settings
from noisecloud.stations.address import StationSource

ImportFormat = Literal["msnoise", "seismic", "noisepy", "yam", "sac", "mseed", "netcdf"]
ExportFormat = Literal["csv", "dtt", "sac", "mseed", "geotiff", "netcdf"]

#: What each field of a `pattern` matches.
PATTERN_FIELDS = {
    "a": r"[^/]+?",
    "b": r"[^/]+?",
    "component": r"\w\w",
    "date": r"\d{4}[-._/]?\d[-._/:T\d]*\d",
    "year": r"\d{4}",
    "doy": r"\d{1,3}",
    "epoch": r"\d+",
    "windows": r"\d+",
}


class ImportSettings(Settings):
    """Which correlations to read, and what their files do not say."""

    format: ImportFormat | None = Field(
        None, description="The tool or format that wrote the files. Default: detected."
    )
    select: str | None = Field(
        None,
        description="Which set of correlations to read, by its name or a part of it, such as "
        '"01/001_DAYS" or "subdivision". Default: the daily stacks of MSNoise and yam, and the '
        "unstacked correlations of SeisMIC and NoisePy.",
    )
    stations: StationSource = Field(
        None, description="A station file or a DataFrame. Default: the positions in the files."
    )
    channels: str = Field(
        "*", description='Channel codes to read at both stations, such as "HH?". Default: all.'
    )
    step: Duration | None = Field(
        None,
        description="Average the traces that start in each step of this length (s), weighted by "
        "their windows. Default: keep the tool's own steps.",
    )
    zero_lag: Annotated[int, Field(ge=0, strict=True)] | Literal["centre"] | None = Field(
        None,
        description='The stored sample that is zero lag, counted from 0, or "centre" for sample '
        "n // 2. Default: as the tool or the header has it.",
    )
    reverse: bool = Field(
        False,
        description="Reverse the lags, for files whose positive lag is a wave from b to a. Each "
        "known tool's direction is corrected without it. Default: false.",
    )
    pattern: str | None = Field(
        None,
        description='How the paths of SAC files end, such as "{a}_{b}/{component}/{date}.sac". '
        "Other fields are {year}, {doy}, {epoch} and {windows}; * matches anything. "
        "Default: read the headers, and look for a date in the path.",
    )
    scratch: Address | None = Field(
        None,
        description="A local folder for the samples of a large import, which every Dask worker "
        "can read. Default: the system's temporary folder.",
    )

    @field_validator("pattern")
    @classmethod
    def _known_fields(cls, pattern: str | None, info: ValidationInfo) -> str | None:
        if pattern and info.data.get("format") not in (None, "sac"):
            raise ValueError("is only for SAC files")
        fields = re.findall(r"\{([^{}]*)\}", pattern or "")
        for name in fields:
            if name not in PATTERN_FIELDS:
                raise ValueError(f"{{{name}}} is no field. {suggest(name, PATTERN_FIELDS)[:-1]}")
        if ("year" in fields) != ("doy" in fields):
            raise ValueError("{year} and {doy} go together; for a month and a day, use {date}")
        return pattern


class ExportSettings(Settings):
    """How to write a result."""

    format: ExportFormat | None = Field(
        None,
        description="Default: from the path's suffix (.csv, .nc, .tif); with none, SAC for "
        "correlations.",
    )
    variables: Names | None = Field(
        None,
        description="The variables to write to CSV, GeoTIFF or NetCDF. Default: the main result "
        "with its errors and flags; for NetCDF, all.",
    )
    crs: str | None = Field(
        None,
        description="For a map of stations given in x and y: their system, such as "
        '"EPSG:32740". Default: the projection of the grid.',
    )
    overwrite: bool = Field(
        False, description="Replace the file, or the folder of an earlier export. Default: false."
    )
