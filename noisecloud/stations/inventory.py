"""What every station format is reduced to: sites, and epochs of channels with their responses."""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from noisecloud.core.omissions import Omission
from noisecloud.core.times import FIRST_YEAR, LAST_YEAR

#: The ends of an open epoch in ns. They fit in int64, and lie beyond all allowed dates.
ALWAYS, FOREVER = -(9 * 10**18), 9 * 10**18
#: A first instant and an end, in ns.
Period = tuple[int, int]
#: Stands in an epoch's code for a part that its file does not give.
ANY = "*"
#: The units of ground motion, and how many times each differentiates displacement.
MOTION = {"M": 0, "M/S": 1, "M/S**2": 2}

_METRES = {"M": 1.0, "CM": 1e-2, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9}
_PER_TIME = {"": "M", "/S": "M/S"} | dict.fromkeys(("/S**2", "/S^2", "/S2", "/S/S"), "M/S**2")
_STAGE_TEXT = (
    "Stage(kind=%r, gain=%r, gain_frequency=%r, top=%r, bottom=%r, factor=%r, "
    "factor_frequency=%r, rate=%r, correction=%r)"
)


class ResponseStage(NamedTuple):
    """One stage of a response, as the SEED manual (version 2.4, appendix C) defines it.

    kind: "laplace" (poles and zeros in rad/s), "hertz", "z", "analog" and "analog-hertz"
        (coefficients of s), "fir" (every coefficient), "symmetric" (the same, stated to have no
        phase), "iir", "list", "polynomial" or "gain".
    top, bottom: zeros and poles, or numerator and denominator, as the bytes of complex128.
        A list has its frequencies in `top`, and amplitude + i × degrees in `bottom`.
    factor, factor_frequency: the normalisation A0 of poles and zeros, and where it holds (Hz).
    rate: the input's sampling rate (Hz). correction: the delay that was taken out (s).
    """

    kind: str
    gain: float | None
    gain_frequency: float | None
    top: bytes = b""
    bottom: bytes = b""
    factor: float = 1.0
    factor_frequency: float | None = None
    rate: float | None = None
    correction: float = 0.0


class Response(NamedTuple):
    """The stages, the unit that the first takes in, and the frequency of the sensitivity (Hz)."""

    stages: tuple[ResponseStage, ...]
    units: str | None
    frequency: float | None


@dataclass(frozen=True)
class Epoch:
    """One channel from `start` up to, but not including, `end` (ns). None means unknown.

    azimuth: degrees clockwise from north. dip: degrees down from horizontal; -90 is up.
    sensitivity: counts per `input_units`.
    input_units: in capitals. Ground motion is always "M", "M/S" or "M/S**2": a sensitivity
        that was given per nm/s has been converted.
    """

    seed_id: str
    start: int = ALWAYS
    end: int = FOREVER
    azimuth: float | None = None
    dip: float | None = None
    sensitivity: float | None = None
    input_units: str | None = None
    response: Response | None = field(default=None, repr=False)

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the response and the sensitivity, but not of dates or orientation."""
        # The wording is part of the store's format: a change has stored blocks made again.
        response = "None"
        if self.response:
            stages, units, frequency = self.response
            listed = ", ".join(_STAGE_TEXT % stage for stage in stages) + "," * (len(stages) == 1)
            response = f"Response(stages=({listed}), units={units!r}, frequency={frequency!r})"
        content = f"({self.sensitivity!r}, {self.input_units!r}, {response})"
        return hashlib.sha256(content.encode()).hexdigest()[:24]


class StationSite(NamedTuple):
    """Where a station, or one of its locations, stood from `start` to `end` (ns).

    east, north: longitude and latitude if `geographic`, else x and y (m); NaN if unknown.
    seed_id: the channel whose position it is; "" for that of a whole station or location.
    """

    label: str
    east: float
    north: float
    elevation: float
    origin: str
    geographic: bool = True
    start: int = ALWAYS
    end: int = FOREVER
    seed_id: str = ""


@dataclass
class RawMetadata:
    """All that the files of one source say, before it is checked and merged.

    others: the labels of the stations that were passed over, as no data are of them.
    """

    sites: list[StationSite] = field(default_factory=list)
    epochs: list[Epoch] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    others: list[str] = field(default_factory=list)

    def add(self, other: "RawMetadata") -> None:
        """Take in the records of another file."""
        self.sites += other.sites
        self.epochs += other.epochs
        self.omissions += other.omissions
        self.others += other.others


def label_of(network: str, station: str, location: str = "") -> str:
    """Return NET.STA, or NET.STA.LOC where there is a location code."""
    return f"{network}.{station}.{location}" if location else f"{network}.{station}"


def location_code(text: str) -> str:
    """Return a location code, with each spelling of the blank one as ""."""
    return "" if text.strip() in ("--", "??", "__") else text.strip()


def instant(time: np.datetime64, default: int) -> int:
    """Return ns since 1970. No time gives `default`, and a year such as 2599 an open end."""
    if np.isnat(time):
        return default
    year = int(time.astype("datetime64[Y]").astype(int)) + 1970
    if not FIRST_YEAR <= year <= LAST_YEAR:
        return FOREVER if year > LAST_YEAR else ALWAYS
    return int(time.astype("datetime64[ns]").astype(np.int64))


def si_units(units: str | None) -> tuple[str | None, float]:
    """Return a unit's usual spelling, and the factor that turns counts per it into SI."""
    if not units:
        return None, 1.0
    spelled = re.sub(r"[ ()]", "", units).replace("µ", "u").replace("²", "2").upper()
    length, slash, time = re.sub("SEC(OND)?", "S", spelled).partition("/")
    if length in _METRES and slash + time in _PER_TIME:
        return _PER_TIME[slash + time], 1 / _METRES[length]
    return units.upper(), 1.0


def si_sensitivity(value: float | None, units: str | None) -> tuple[float | None, str | None]:
    """Return a sensitivity and its input unit as `Epoch` holds them; 0 and NaN are unknown."""
    spelled, factor = si_units(units)
    return (float(value) * factor if value and np.isfinite(value) else None), spelled
