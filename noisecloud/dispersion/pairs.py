"""Each pair's velocities from its arrivals: the whole cycles of the phase, and the flags."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from noisecloud.cube.flags import raised
from noisecloud.dispersion.array import ArrayCurve
from noisecloud.dispersion.flags import DispersionFlag
from noisecloud.dispersion.ftan import Arrivals, FilterBank, Mask, default_alpha, measure_arrivals
from noisecloud.dispersion.settings import DispersionSettings
from noisecloud.dispersion.stacks import Array, stack_parts

#: An envelope's peak must be this many times the rms of the noise, and so many to be followed.
LEAST_SNR, FOLLOWED_SNR = 4.0, 2.5
#: A branch must be this many times as likely as all the others together.
ODDS = 5.0
#: The standard deviation of a `guess`, as a share.
GUESS_ERROR = 0.07
#: No error is below this share of the group and of the phase velocity.
FLOORS = (2e-3, 3e-4)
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
        bank = FilterBank(lag, frequency, alpha, 1.2 * length / slowest)
        for rows in np.array_split(
            members, min(members.size * ccf[0].size // _BATCH + 1, members.size)
        ):
            parts, shares = stack_parts(ccf[rows], windows[rows])
            held = shares.any(axis=1)
            if not held.any():
                continue
            rows, apart = rows[held], distance[rows[held]]
            found = measure_arrivals(
                bank, parts[held], shares[held], apart / fastest, apart / slowest
            )
            values = _velocities(found, bank, apart[:, None], curve, settings) | {"alpha": alpha}
            for name, value in values.items():
                result[name][rows] = value
    return result


def _by_length(distance: Array) -> Iterator[tuple[float, NDArray[np.intp]]]:
    """Yield the pairs of each half octave in distance, which share filters, after its middle."""
    placed = np.flatnonzero(distance > 0)
    level = np.rint(2 * np.log2(distance[placed]))
    for one in np.unique(level):
        yield 2 ** (one / 2), placed[level == one]


def _velocities(
    found: Arrivals, bank: FilterBank, distance: Array, curve: ArrayCurve, given: DispersionSettings
) -> dict[str, NDArray[Any]]:
    peaks, omega = found.peaks, 2 * np.pi * bank.frequency
    followed = (peaks.snr >= FOLLOWED_SNR) & (np.abs(found.off_centre) < 1)
    # Within a period of zero lag, the two sides' waves overlap.
    followed &= found.time * bank.frequency > 0.8
    strong = followed & (peaks.snr >= LEAST_SNR)
    disagree = _sides_disagree(found, bank.duration)
    second = (peaks.later > np.maximum(0.4 * peaks.snr, 5)) | (
        peaks.earlier > np.maximum(0.8 * peaks.snr, 5)
    )
    run, lasting = _runs(found, bank, followed, strong)
    usable = strong & lasting & ~disagree & ~second

    phase, certain = _whole_cycles(found, run, usable, distance, curve, given.guess)
    # Near the source, the phase of J0 or J0 - J2 departs from k r - π/4 by a term in 1 / k r.
    phase = np.where(phase > 2, phase, np.nan)
    phase += (1 / 8 if curve.wavefield == "vertical" else -7 / 8) / phase
    cycles = np.where(certain, phase, 0.9 * omega * found.time) / (2 * np.pi)
    short = (cycles < given.wavelengths) | (omega * distance / curve.velocity_range[0] < 2 * np.pi)

    flag = raised(DispersionFlag.SHORT_PATH, short)
    flag |= raised(DispersionFlag.WEAK_SIGNAL, ~strong & ~short)
    flag |= raised(DispersionFlag.JUMP, strong & ~lasting)
    flag |= raised(DispersionFlag.UNCERTAIN_CYCLE, usable & ~(certain & np.isfinite(phase)))
    flag |= raised(DispersionFlag.SIDES_DISAGREE, disagree)
    flag |= raised(DispersionFlag.SECOND_ARRIVAL, second)
    group = np.where(followed, distance / found.time, np.nan)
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
        (snr.min(axis=0) > 5) & (snr.min(axis=0) > 0.1 * snr.max(axis=0)) & (apart > 1 + 2 * error)
    )


def _runs(
    found: Arrivals, bank: FilterBank, followed: Mask, strong: Mask
) -> tuple[NDArray[np.intp], Mask]:
    """Number the runs of frequencies over which an arrival is followed without a jump.

    Also mark those that are strong over more than a filter's width, which noise seldom is.
    """
    step = np.log(bank.frequency[1] / bank.frequency[0])
    joined = np.zeros(followed.shape, bool)
    joined[:, 1:] = np.abs(np.diff(np.log(found.peaks.time), axis=1)) < max(3 * step, 0.1)
    joined[:, 1:] &= followed[:, 1:] & followed[:, :-1]
    joined &= np.abs(found.slip) < 1
    run = np.cumsum(~joined).reshape(joined.shape)
    widths = np.bincount(run.ravel(), (strong * step * bank.frequency / bank.width).ravel())
    return run, widths[run] >= min(2, 0.7 * np.sum(step * bank.frequency / bank.width))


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
    if guess and np.isnan(curve.phase_velocity).all():
        # The guess is carried up to the first arrival, at the group velocity of that.
        carried = (omega - omega[0]) * found.time
        expected = omega[0] * distance / guess + carried
        spread = GUESS_ERROR + 0.1 * carried / expected
        usable = usable & (run == run[np.arange(len(run)), usable.argmax(axis=1), None])
    doubt = np.where(usable, np.hypot(spread * expected, 3 * found.phase_error), np.nan).ravel()
    order = np.lexsort((doubt, run.ravel()))
    anchor = order[np.unique(run.ravel()[order], return_index=True)[1]]

    count = np.maximum(np.bincount(run.ravel(), usable.ravel())[1:], 1)

    def mean(values: Array) -> Array:
        return (np.bincount(run.ravel(), np.where(usable, values, 0).ravel())[1:] / count)[:, None]

    own, wanted, sigma, travel = (
        np.ravel(one)[anchor, None] for one in (phase, expected, doubt, omega * found.time)
    )
    turns = np.rint((wanted - own) / (2 * np.pi)) + np.arange(-4, 5)
    branches = np.where(own + 2 * np.pi * turns > 1, own + 2 * np.pi * turns, np.nan)
    off = np.log(branches / wanted) * wanted / sigma
    likelihood = np.exp(-0.5 * off**2) + 0.02 / (1 + (off / 5) ** 2)
    # A surface wave's phase outruns its group, and by more where the group velocity varies more.
    varying = np.sqrt(np.maximum(mean(np.log(found.time) ** 2) - mean(np.log(found.time)) ** 2, 0))
    lead = np.log(travel / branches)
    lag_error = 0.02 + np.ravel(found.time_error / found.time)[anchor, None]
    likelihood *= special.ndtr(lead / lag_error + 1) * np.exp(-lead / (0.1 + 3 * varying))
    likelihood = np.nan_to_num(likelihood)

    best = np.arange(len(turns)), likelihood.argmax(axis=1)
    certain = likelihood[best] > ODDS * (likelihood.sum(axis=1) - likelihood[best])
    certain &= (np.abs(off[best]) < 2.5) & ((lead / lag_error)[best] > -4)
    return phase + 2 * np.pi * turns[best][run - 1], certain[run - 1]
