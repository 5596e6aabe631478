"""Make Z (up), N and E from a sensor's channels, whichever way they point."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from noisecloud.waveforms.channels import NOMINAL, OUTPUTS, code_of, sensor_of

#: Azimuth (clockwise from north) and dip (down from horizontal) in degrees; None if unknown.
Angles = tuple[float | None, float | None]
#: The letters of the channels that make an output, and their weights.
Weights = tuple[tuple[str, float], ...]

#: Without the channels to undo it, a sensor may point this many degrees off.
TOLERANCE = 5.0
_EXACT = 0.05
_ANGLES: dict[str, Angles] = {"Z": (0.0, -90.0), "N": (0.0, 0.0), "E": (90.0, 0.0)}


def _direction(azimuth: float, dip: float) -> list[float]:
    a, d = math.radians(azimuth), math.radians(dip)
    return [-math.sin(d), math.cos(d) * math.cos(a), math.cos(d) * math.sin(a)]


def _by_code(letters: list[str], scalar: bool) -> dict[str, Angles]:
    if scalar and len(letters) == 1 and letters[0] not in (*NOMINAL, *"RTXY"):
        return {letters[0]: _ANGLES["Z"]}
    inclined = "V" in letters or "W" in letters
    found: dict[str, str] = {}
    for letter, role in NOMINAL.items():
        if letter in letters and not (letter == "U" and inclined):
            found.setdefault(role, letter)
    return {letter: _ANGLES[role] for role, letter in found.items()}


def _independent(angles: Mapping[str, Angles]) -> bool:
    """Whether no two channels point the same way, and no Z lies flat, as unset zeros would say.

    A flat Z is believed where another of three channels stands upright in its place.
    """
    vectors = [_direction(azimuth or 0, dip or 0) for azimuth, dip in angles.values()]
    if (
        "Z" in angles
        and abs(angles["Z"][1] or 0) < 10
        and not any(abs(v[0]) > 0.9 for v in vectors if len(vectors) == 3)
    ):
        return False
    return len(vectors) > 3 or bool(np.linalg.svd(vectors, compute_uv=False).min() > 0.1)


def off_level(dips: Iterable[tuple[str, float | None]]) -> set[str]:
    """Return the sensors, such as "XX.A..HH", whose Z needs a channel that is named a horizontal.

    dips: channels as NET.STA.LOC.CHA, each with a dip that it has had.
    """
    found = set()
    for seed_id, dip in dips:
        role = NOMINAL.get(code_of(seed_id)[-1:])
        if role and dip and (abs(dip) < 90 - _EXACT if role == "Z" else abs(dip) > 45):
            found.add(sensor_of(seed_id))
    return found


@functools.lru_cache(maxsize=4096)
def orient(stated: tuple[tuple[str, Angles], ...], scalar: bool) -> tuple[dict[str, Weights], str]:
    """Return the weights of each output that can be made, and what had to be assumed.

    stated: the last letter of each of the sensor's channels, with its angles from metadata.
    scalar: whether a lone channel of unknown direction may pass as Z.
    """
    letters = [letter for letter, _ in stated]
    nominal = _by_code(letters, scalar)
    angles: dict[str, Angles] = {}
    assumed = []
    for letter, (azimuth, dip) in stated:
        guess = nominal.get(letter, (None, None))
        if dip is None and azimuth is not None:
            dip = guess[1]
        if dip is not None and abs(dip) > 90 - 1e-6:
            azimuth = 0.0
        if azimuth is not None and dip is not None:
            angles[letter] = (azimuth, dip)
        elif letter in nominal:
            angles[letter] = (guess[0], guess[1] if dip is None else dip)
            assumed.append(letter)
    note = ""
    if angles and not _independent(angles):
        angles, assumed = dict(nominal), list(nominal)
        note = "the stated azimuths and dips cannot be right, so the codes were followed"
    roles = {angle: role for role, angle in _ANGLES.items()}
    if guessed := [letter for letter in assumed if letter not in OUTPUTS]:
        taken = ", ".join(f"{letter!r} as {roles[nominal[letter]]}" for letter in guessed)
        note = f"no usable azimuth and dip are given, so the codes were taken: {taken}"
    weights, notes = {}, [note] if note else []
    for axis, out in enumerate(OUTPUTS):
        found, off = _solve(angles, axis)
        if off <= TOLERANCE:
            weights[out] = found
        if _EXACT < off <= TOLERANCE:
            notes.append(f"{out} is {off:.1f} degrees off, for want of the channels to turn it")
    return weights, "; ".join(notes)


def _solve(angles: Mapping[str, Angles], axis: int) -> tuple[Weights, float]:
    """Find the fewest channels that sum to a unit vector, or nearest it; and the angle left."""
    target = np.eye(3)[axis]
    best: tuple[Weights, float] = (), 90.0
    for count in (1, 2, 3):
        for letters in itertools.combinations(angles, count):
            vectors = np.array([_direction(*(a or 0 for a in angles[n])) for n in letters]).T
            weights = np.linalg.lstsq(vectors, target, rcond=0.05)[0]
            off = math.degrees(math.asin(min(math.dist(vectors @ weights, target), 1)))
            if off < best[1] - _EXACT:
                weights = np.sign(weights) if count == 1 else weights.round(7)
                best = tuple(zip(letters, weights.tolist(), strict=True)), off
    return best
