"""First settings for an array of a given size and a record of a given length.

These are rules of thumb from monitoring practice: a start that runs, not a tuned result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.times import ROUND_LENGTHS
from noisecloud.init.energy import EVERYWHERE, Band

# Up to this median distance (m): the band (Hz), and the speed of the slowest direct wave (m/s).
_SCALES = (
    (200, (2, 20), 150),
    (700, (1, 10), 250),
    (2e3, (0.5, 5), 400),
    (20e3, (0.1, 1), 500),
    (100e3, (0.1, 1), 1500),
    (500e3, (0.05, 0.5), 2000),
    (math.inf, (0.02, 0.2), 2500),
)
_SINGLE_STATION_BAND, _USUAL_BAND = (1, 4), (0.1, 1)
_CORNERS = [round(digit * 10.0**power, 9) for power in range(-7, 5) for digit in (1, 2, 4, 5)]
_RATES = (0.2, 0.5, 1, 2, 2.5, 4, 5, 10, 20, 25, 40, 50, 100, 125, 200, 250, 500, 1000)
MOST_PAIRS = 5000
_SAMPLED_STATIONS = 400


@dataclass(frozen=True)
class Advice:
    """Values for the keys of the same names; None leaves a key out. `said` is advice on them."""

    sampling_rate: float
    channels: tuple[str, ...]
    components: tuple[str, ...]
    pairs: tuple[str, ...]
    band: tuple[float, float]
    window: float
    step: float
    max_lag: float
    max_distance: float | None
    lags: tuple[float, float]
    velocity: float | None
    stack: float | None
    said: tuple[Omission, ...]


def distances(positions: Positions) -> np.ndarray:
    """Return the distances (m) between placed stations; from a sample of a large network."""
    rows = np.flatnonzero(positions.placed)
    if rows.size > _SAMPLED_STATIONS:
        rows = np.random.default_rng(0).choice(rows, _SAMPLED_STATIONS, replace=False)
    a, b = np.triu_indices(rows.size, 1)
    return positions.between(rows[a], rows[b])[0]


def _below(ladder: Sequence[float], value: float) -> float:
    return max((rung for rung in ladder if rung <= value * (1 + 1e-9)), default=value)


def _above(ladder: Sequence[float], value: float) -> float:
    return min((rung for rung in ladder if rung >= value * (1 - 1e-9)), default=value)


def _rounded_up(value: float) -> float:
    """Round up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.3g}")


def _band(wanted: tuple[float, float], rate: float, lowest: float) -> tuple[float, float]:
    """Move a band up to `lowest` Hz, and then down to what `rate` resolves."""
    low = max(wanted[0], _above(_CORNERS, lowest))
    high = _below(_CORNERS, min(low * wanted[1] / wanted[0], 0.4 * rate))
    return min(low, _below(_CORNERS, high / 4)), high


def _within(band: Band, energy: Band, lowest: float, rate: float) -> tuple[Band, list[Omission]]:
    """Move a band to where the records have energy, but not far below `lowest` Hz."""
    low, high = max(band[0], energy[0]), min(band[1], energy[1])
    if high - low >= 0.7 * (band[1] - band[0]) and high / low >= (band[1] / band[0]) ** 0.7:
        return band, []
    # Keep what is left of it, and widen that to two octaves where there is room.
    if band[1] > energy[1]:
        low = max(energy[0], min(low, high / 4))
    else:
        high = min(energy[1], 0.4 * rate, max(high, 4 * low))
    moved = float(f"{low:.2g}"), float(f"{high:.2g}")
    fits = lowest / 4 <= moved[0] < moved[1]
    limits = zip(("above", "below"), energy, strict=True)
    where = " and ".join(f"{word} {limit:.2g} Hz" for word, limit in limits if 0 < limit < math.inf)
    usual = f"{band[0]:g} to {band[1]:g} Hz"
    found = advice(
        "band",
        seen=f"the records have energy only {where}, as if they had been filtered",
        done=f"the band is moved there from {usual}"
        if fits
        else f"it stays at {usual}, since they are too short for another",
        remedy="for other frequencies, give unfiltered records",
    )
    return moved if fits else band, [found]


def advise(
    positions: Positions,
    channels: Sequence[str],
    rate: float,
    duration: float,
    stretch: float,
    energy: Band = EVERYWHERE,
) -> Advice:
    """Choose settings.

    rate: of the data, in Hz. duration: how long a typical station has recorded, in s.
    stretch: how long it typically records without a gap, in s.
    energy: the frequencies that the records hold, in Hz.
    """
    count = len(positions.labels)
    apart = distances(positions)
    placed = positions.placed.all()
    share = MOST_PAIRS / max(1, count * (count - 1) / 2)
    max_distance = None
    if placed and share < 1 and apart.any():
        max_distance = _rounded_up(float(np.quantile(apart[apart > 0], share)))
        apart = apart[apart <= max_distance]
    apart = apart[apart > 0]

    # Steps shorter than a day repeat only the early coda, so it starts sooner and is shorter.
    brief = duration < 5 * 86400
    if apart.size:
        _, band, slowest = next(scale for scale in _SCALES if np.median(apart) <= scale[0])
        speed = slowest * 1.6 if brief else slowest
        periods, direct = 200, (max_distance or float(apart.max())) / speed
    else:
        # With no scale to go by, a record of hours is taken to be from a small site survey.
        band, speed = _SINGLE_STATION_BAND if count == 1 else _USUAL_BAND, 0
        periods, direct = 4000, 0.0
    usual = _band(band, rate, max(periods / duration, 60 / stretch))
    (low, high), said = _within(
        usual, energy, min(usual[0], 200 / min(duration, 3 * stretch)), rate
    )
    enough = max(4 * high, 20 if high >= 1 else 10 * high)

    longest = _below(ROUND_LENGTHS, min(duration / 8, stretch / 3))
    # Where the direct waves of all pairs pass early, one coda window serves every pair.
    velocity = float(speed) if placed and direct > 2 / low else None
    first = _rounded_up(max(min(direct, 2 / low) * (not velocity), (0.5 if count > 1 else 2) / low))
    last = _rounded_up(first + (8 if count == 1 else 2 if brief else 4.5) / low)
    # The lags leave room for a longer coda once more days have come.
    max_lag = _rounded_up(1.1 * max(last, first + 4.5 / low) + (direct if direct > 2 / low else 0))
    window = min(longest, max(_below(ROUND_LENGTHS, 180 / low), _above(ROUND_LENGTHS, 4 * max_lag)))
    if max_lag > window / 2:
        max_lag = window / 2
        first, last = min(first, max_lag / 8), min(last, max_lag)
        velocity = velocity if direct + last <= max_lag else None

    used = tuple(channels) if count == 1 else tuple(channels[:1])
    components = [a + b for n, a in enumerate(used) for b in used[n:]]
    return Advice(
        sampling_rate=min(rate, _above(_RATES, enough)),
        channels=used,
        components=tuple(sorted(components, key=lambda code: code[0] != code[1])),
        pairs=("cross",) if count > 1 else ("auto", "single-station")[: len(used)],
        band=(low, high),
        window=window,
        step=max(window, _below(ROUND_LENGTHS, duration / 5)),
        max_lag=max_lag,
        max_distance=max_distance,
        lags=(first, last),
        velocity=velocity,
        stack=5 * 86400.0 if duration >= 60 * 86400 else None,
        said=tuple(said),
    )
