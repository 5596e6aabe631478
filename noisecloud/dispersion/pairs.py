"""Each pair's velocities from its arrivals: the whole cycles of the phase, and the flags."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from noisecloud.cube.flags import raised
from noisecloud.dispersion.array import ArrayCurve
from noisecloud.dispersion.flags import DispersionFlag
from noisecloud.dispersion.ftan import (
    FOLLOWED_SNR,
    LEAST_SNR,
    Arrivals,
    FilterBank,
    Mask,
    default_alpha,
    measure_arrivals,
    runs_of,
)
from noisecloud.dispersion.settings import DispersionSettings
from noisecloud.dispersion.stacks import Array, stack_parts

#: A branch must be this many times as likely as all the others together.
ODDS = 5.0
#: The standard deviation of a `guess`, as a share.
GUESS_ERROR = 0.07
#: Below 100 s, no Rayleigh wave and no Love wave has a higher phase velocity, in m/s.
FASTEST = {"vertical": 4500.0, "horizontal": 5000.0}
#: No error is below this share of the group and of the phase velocity.
FLOORS = (2e-3, 3e-4)
#: A group velocity whose error is above this share is of no use.
LARGEST_ERROR = 0.13
VALUES = (
    *("group_velocity", "group_velocity_error", "phase_velocity", "phase_velocity_error"),
    *("snr", "alpha"),
)
# Samples of the cube that are worked on at once.
_BATCH = 2**20


def measure_pairs(
    ccf: Array,
    windows: Array,
    lag: Array,
    distance: Array,
    curve: ArrayCurve,
    settings: DispersionSettings,
) -> dict[str, NDArray[Any]]:
    """Return `VALUES` and `flag` (pair, frequency) for one component's ccf (pair, time, lag)."""
    frequency, (slowest, fastest) = curve.frequency, curve.velocity_range
    shape = (distance.size, frequency.size)
    result: dict[str, NDArray[Any]] = {name: np.full(shape, np.nan) for name in VALUES}
    result["flag"] = np.full(shape, DispersionFlag.NO_DATA, np.int16)
    for length, members in _by_length(distance):
        alpha = default_alpha(frequency * length / curve.typical)
        alpha = np.full_like(alpha, settings.alpha) if settings.alpha else alpha
        bank = FilterBank(lag, frequency, alpha, 1.42 * length / slowest)
        for rows in np.array_split(
            members, min(members.size * ccf[0].size // _BATCH + 1, members.size)
        ):
            parts, shares = stack_parts(ccf[rows], windows[rows])
            held = shares.any(axis=1)
            if not held.any():
                continue
            rows, apart = rows[held], distance[rows[held]]
            found = measure_arrivals(
                bank, parts[held], shares[held], apart / fastest, apart / slowest, curve.added
            )
            values = _velocities(found, bank, apart[:, None], curve, settings) | {"alpha": alpha}
            for name, value in values.items():
                result[name][rows] = value
    return {name: values[:, curve.added :] for name, values in result.items()}


def _by_length(distance: Array) -> Iterator[tuple[float, NDArray[np.intp]]]:
    """Yield the pairs of each octave in distance, which share filters, after its middle."""
    placed = np.flatnonzero(distance > 0)
    level = np.rint(np.log2(distance[placed]))
    for one in np.unique(level):
        yield 2**one, placed[level == one]


def _velocities(
    found: Arrivals, bank: FilterBank, distance: Array, curve: ArrayCurve, given: DispersionSettings
) -> dict[str, NDArray[Any]]:
    peaks, omega = found.peaks, 2 * np.pi * bank.frequency
    seen = (peaks.snr >= FOLLOWED_SNR) & ~(found.on_ridge & (np.abs(found.off_centre) > 1))
    strong, followed = seen & (peaks.snr >= LEAST_SNR), seen & found.on_ridge
    disagree = _sides_disagree(found, bank.duration)
    second = (peaks.later > np.maximum(0.4 * peaks.snr, 5)) | (
        peaks.earlier > np.maximum(0.8 * peaks.snr, 5)
    )
    joined = followed[:, 1:] & followed[:, :-1] & (np.abs(found.slip) < 1)
    run, lasting = runs_of(joined, strong & followed, bank)
    usable = strong & lasting & ~disagree & ~second

    phase, certain = _whole_cycles(found, run, usable, distance, curve, given.guess)
    # Near the source, the phase of J0 or J0 - J2 departs from k r - π/4 by a term in 1 / k r.
    phase = np.where(phase > 2, phase, np.nan)
    phase += (1 / 8 if curve.wavefield == "vertical" else -7 / 8) / phase
    expected = omega * distance / curve.phase_velocity
    expected = np.where(np.isnan(expected), 0.9 * omega * found.time, expected)
    cycles = np.where(certain & followed, phase, expected) / (2 * np.pi)
    short = (cycles < given.wavelengths) | (omega * distance / curve.velocity_range[0] < 2 * np.pi)

    flag = raised(DispersionFlag.SHORT_PATH, short)
    flag |= raised(DispersionFlag.WEAK_SIGNAL, ~strong & ~short)
    flag |= raised(DispersionFlag.JUMP, strong & ~lasting & ~short)
    flag |= raised(DispersionFlag.UNCERTAIN_CYCLE, usable & ~(certain & np.isfinite(phase)))
    flag |= raised(DispersionFlag.SIDES_DISAGREE, disagree & ~short)
    flag |= raised(DispersionFlag.SECOND_ARRIVAL, second)
    vague = found.time_error > LARGEST_ERROR * found.time
    flag |= raised(DispersionFlag.LARGE_ERROR, vague & usable & ~short)
    group = np.where(seen, distance / found.time, np.nan)
    velocity = np.where(followed & certain, omega * distance / phase, np.nan)
    return {
        "group_velocity": group,
        "group_velocity_error": group * np.hypot(found.time_error / found.time, FLOORS[0]),
        "phase_velocity": velocity,
        "phase_velocity_error": velocity * np.hypot(found.phase_error / phase, FLOORS[1]),
        "snr": peaks.snr,
        "flag": flag,
    }


def _sides_disagree(found: Arrivals, duration: Array) -> Mask:
    """Mark where both sides show a wave, and its phase or its time differs beyond the noise."""
    snr, time = found.peaks.side_snr, found.peaks.side_time
    error = np.sqrt((1 / np.maximum(snr, 0.1) ** 2).sum(axis=0))
    apart = np.maximum(np.abs(found.side_phase), np.abs(time[0] - time[1]) / duration)
    return (
        (snr.min(axis=0) > 5)
        & (snr.min(axis=0) > 0.25 * snr.max(axis=0))
        & (apart > 1.2 + 2 * error)
    )


def _whole_cycles(
    found: Arrivals,
    run: NDArray[np.intp],
    usable: Mask,
    distance: Array,
    curve: ArrayCurve,
    guess: float | None,
) -> tuple[Array, Mask]:
    """Return k r (rad) with the whole cycles of each run, and where those are certain.

    They are fixed at the frequency where the expected phase is surest, and hold for the whole run
    (Kästle et al. 2016, doi:10.1093/gji/ggw341).
    """
    omega, phase = 2 * np.pi * curve.frequency, found.phase + np.pi / 4
    expected = omega * distance / curve.phase_velocity
    spread = np.broadcast_to(curve.spread, expected.shape)
    least, most = np.full((2, run.max(), 1), [[[-np.inf]], [[np.inf]]])
    if guess and np.isnan(curve.phase_velocity).all():
        # A branch must lie between the group velocity and the fastest wave at every frequency.
        # That leaves fewest at the longest periods, so those below the band count here.
        slack = 3 * found.phase_error + 0.2
        far = usable & (omega * found.time > 3 * np.pi)
        early = omega * distance / FASTEST[curve.wavefield] - phase - slack
        late = omega * (1.02 * found.time + 3 * found.time_error) - phase + slack
        np.maximum.at(least[:, 0], run[far] - 1, early[far])
        np.minimum.at(most[:, 0], run[far] - 1, late[far])
        usable = usable & (np.arange(omega.size) >= curve.added)
        # The guess is carried up to the first arrival, at the group velocity of that.
        carried = np.maximum(omega - omega[curve.added], 0) * found.time
        expected = omega[curve.added] * distance / guess + carried
        spread = GUESS_ERROR + 0.1 * carried / expected
        usable = usable & (run == run[np.arange(len(run)), usable.argmax(axis=1), None])
    doubt = np.sqrt((spread * expected) ** 2 + (3 * found.phase_error) ** 2 + 0.2**2)
    order = np.lexsort((np.where(usable, doubt, np.nan).ravel(), run.ravel()))
    anchor = order[np.unique(run.ravel()[order], return_index=True)[1]]

    def mean(values: Array) -> Array:
        held = (usable & np.isfinite(values)).ravel()
        sums = np.bincount(run.ravel(), np.where(held, values.ravel(), 0))
        return (sums / np.maximum(np.bincount(run.ravel(), held), 1))[1:, None]

    def anchored(values: Array) -> Array:
        return np.where(usable, values, np.nan).ravel()[anchor, None]

    own, wanted = anchored(phase), anchored(expected)
    turns = np.rint((wanted - own) / (2 * np.pi)) + np.arange(-4, 5)
    branches = np.where(own + 2 * np.pi * turns > 1, own + 2 * np.pi * turns, np.nan)
    off = np.log(branches / wanted) * wanted / anchored(doubt)
    varying = np.sqrt(mean((np.log(found.time) - mean(np.log(found.time))[run - 1, 0]) ** 2))
    lead = np.log(anchored(omega * found.time) / branches)
    blur = 0.003 + anchored(found.time_error / found.time)
    likelihood = np.exp(-0.5 * off**2) + 0.02 / (1 + (off / 5) ** 2)
    likelihood = np.nan_to_num(likelihood * _plausible(lead, blur, varying))
    possible = (least < 2 * np.pi * turns) & (2 * np.pi * turns < most)
    likelihood *= np.where(possible, 1, 0.02)

    best = np.arange(len(turns)), likelihood.argmax(axis=1)
    certain = likelihood[best] > ODDS * (likelihood.sum(axis=1) - likelihood[best])
    certain &= possible[best] & (np.abs(off[best]) < 3)
    phase = phase + 2 * np.pi * turns[best][run - 1]
    # A wave that meets the array's curve at one frequency by chance leaves it at the others.
    certain &= mean(np.abs(phase - omega * distance / curve.phase_velocity) / doubt)[:, 0] < 4
    return phase, certain[run - 1]


def _plausible(lead: Array, blur: Array, varying: Array) -> Array:
    """Return the prior density of `lead` = ln(c / U), which is measured to `blur`.

    A surface wave's phase outruns its group: by about a tenth in the crust, and by more where
    ln U is more `varying` over the band. In a uniform medium, U is steady and equals c.
    """
    scale = 0.027 + varying + blur / 2
    ahead = np.maximum(lead + blur, 0) / scale
    layered = 0.5 * ahead**2 * np.exp(-ahead) / scale
    uniform = 0.06 * np.exp(-0.5 * (lead**2 + varying**2) / blur**2) / blur
    return layered + uniform + 0.1 * special.ndtr((lead + 0.03) / (blur + 0.01))
