"""What a channel's code means, and whether the user asked for it."""

import functools
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

OUTPUTS = ("Z", "N", "E")
#: What the last letter of a code stands for until metadata says otherwise. Japan writes U for up.
NOMINAL = {"Z": "Z", "U": "Z", "3": "Z", "N": "N", "1": "N", "E": "E", "2": "E"}
UNSELECTED = "`channels` does not select it"
_SPELLED = {"UD": "Z", "U-D": "Z", "NS": "N", "N-S": "N", "EW": "E", "E-W": "E"}
# Second letters: seismometers of high and low gain, accelerometers, gravimeters, geophones, and
# derived or synthetic traces. The others are for weather, mass positions, clocks and logs. Old
# archives leave it blank, as in "S Z".
_GROUND_MOTION = "HLNGPX _"
_PRESSURE = {"PA", "PASCAL", "PASCALS", "HPA", "KPA", "MPA", "UPA", "BAR", "MBAR", "UBAR"}
# Typical rates in Hz of the first letters (SEED manual 2.4, appendix A).
_RATES = dict(zip("FGDCSBMLVU", (1000, 1000, 250, 250, 50, 40, 5, 1, 0.1, 0.01), strict=True))


def label_of(seed_id: str) -> str:
    """Return NET.STA, or NET.STA.LOC where there is a location code."""
    return seed_id.rpartition(".")[0].removesuffix(".")


def code_of(seed_id: str) -> str:
    """Return the channel code, in capitals, with UD, NS and EW as Z, N and E."""
    code = seed_id.rpartition(".")[2].upper()
    return _SPELLED.get(code, code)


def sensor_of(seed_id: str) -> str:
    """Return NET.STA.LOC.CHA without the letter of its direction."""
    return f"{seed_id.rpartition('.')[0]}.{code_of(seed_id)[:-1]}"


def is_seismic(code: str) -> bool:
    """Whether a channel may record ground motion, for all that its code says."""
    return len(code) != 3 or code[1] in _GROUND_MOTION


def is_pressure(code: str, units: Collection[str | None] = ()) -> bool:
    """Whether a channel records pressure, by its code or by the input units of all its epochs."""
    return (len(code) == 3 and code[1] == "D") or (bool(units) and set(units) <= _PRESSURE)


@functools.lru_cache(maxsize=256)
def typical_rate(code: str) -> float:
    """Guess a rate in Hz from the band letter, for a file that has not been opened."""
    return float(_RATES.get(code[:1], 100))


def rank(sensor: str, priority: Sequence[str]) -> int:
    """Return the place in `priority` of a sensor such as "HH"; the last if it is not there."""
    fits = (
        any(fnmatchcase(sensor + last, code) for last in ("", *OUTPUTS)) or sensor[:1] == code
        for code in priority
    )
    return next((place for place, fit in enumerate(fits) if fit), len(priority))


@functools.lru_cache(maxsize=1 << 16)
def asked_of(seed_id: str, channels: tuple[str, ...]) -> tuple[str, ...]:
    """Return the outputs that `channels` asks of this channel's sensor.

    A code selects what is made, not what is read: "HHN" is made from HH1 and HH2, or from both
    HHN and HHE where they are turned.
    """
    site, code = seed_id.upper().split(".")[:3], code_of(seed_id)
    sensor, last = code[:-1], code[-1:]
    asked = set()
    for pattern in channels:
        *places, own = pattern.split(".")
        # "STA.HHZ" is not offered: it could not be told from "LOC.HHZ".
        pairs = zip(site[::-1], places[::-1], strict=False)
        if not all(fnmatchcase(have, "" if want == "--" else want) for have, want in pairs):
            continue
        own = "*" + own if own in NOMINAL else own + "?" if len(own) == 2 and own == sensor else own
        if not is_seismic(code) and not (len(own) > 2 and own[1] == code[1]):
            continue
        if (own == code and last not in NOMINAL) or (is_pressure(code) and fnmatchcase(code, own)):
            asked.add("Z")
        elif not is_pressure(code):
            asked |= {out for letter, out in NOMINAL.items() if fnmatchcase(sensor + letter, own)}
    return tuple(out for out in OUTPUTS if out in asked)


def wanted(seed_id: str, channels: tuple[str, ...], *, level: bool = True) -> tuple[str, ...]:
    """Return the outputs that a channel may serve.

    level: whether its sensor's vertical is the one that the codes name, and stands upright. Then
    the horizontals are spared where only Z is asked for, which is the common case.
    """
    asked = asked_of(seed_id, channels)
    spared = level and asked == ("Z",) and NOMINAL.get(code_of(seed_id)[-1:]) in ("N", "E")
    return () if spared and not is_pressure(code_of(seed_id)) else asked


def named_outright(seed_id: str, channels: Sequence[str]) -> bool:
    """Whether `channels` spells out this channel's band and instrument."""
    sensor, codes = code_of(seed_id)[:-1], (code.rpartition(".")[2] for code in channels)
    return bool(sensor) and any(sensor in (own, own[:-1]) for own in codes)
