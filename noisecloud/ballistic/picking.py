"""Dispersion curves: which of a section's waves belong to each mode, and their smooth curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.sampling import LagSampling, group_window, in_band, margin
from noisecloud.ballistic.settings import BallisticSettings, ModeSettings
from noisecloud.core.errors import InputError
from noisecloud.dsp.fk import RESOLVED, Bins, Waves, find_waves, strengths

Array = NDArray[np.float64]
Track = tuple[NDArray[np.intp], NDArray[np.intp]]

#: With fewer distances, no dispersion curve is picked.
FEWEST_BINS = 5
# The half width of the smoothing, as a share of the frequency.
_SMOOTHING = 0.04
# How far a pick may lie from where its neighbour and the group velocities put it, in cycles.
_SLACK = 0.25


@dataclass(frozen=True)
class Curve:
    """One mode's picks: wavenumber and its error (rad/m) at each frequency (Hz).

    step: the spacing (Hz) of the frequencies searched. independent: that of independent picks.
    waves: at each frequency of `Sampling.columns`, the mode first and then every other wave.
    """

    frequency: Array
    wavenumber: Array
    error: Array
    step: float
    independent: float
    waves: Waves | None = None

    def at(self, frequency: Array) -> tuple[Array, Array, Array]:
        """Return phase velocity, its error and group velocity (m/s); NaN away from the picks.

        A parabola is fitted to the logarithm of the wavenumber around each frequency.
        """
        width = np.maximum(_SMOOTHING, 1.5 * self.step / frequency)[:, None]
        offset = np.log(self.frequency / frequency[:, None]) / width
        relative = self.error / self.wavenumber
        # No pick is trusted far beyond the others, and the long tail bridges gaps.
        trust = 1 / (relative**2 + np.median(relative) ** 2 + 1e-12)
        weight = trust * (np.exp(-0.5 * offset**2) + 1e-3 / (1 + offset**8))
        powers = offset[:, None] ** np.arange(3)[:, None]
        weighted = powers * weight[:, None]
        gains = np.linalg.pinv(weighted @ powers.mT) @ weighted
        level, slope, _ = (gains @ np.log(self.wavenumber)).T
        variance = gains[:, 0] ** 2 @ relative**2 * max(self.independent / self.step, 1)
        variance = np.minimum(variance, (np.abs(gains[:, 0]) @ relative) ** 2)
        near = (offset[:, 0] < 1) & (offset[:, -1] > -1) & (np.abs(offset).min(axis=1) < 3)
        velocity = np.where(near, 2 * np.pi * frequency / np.exp(np.where(near, level, 0)), np.nan)
        return velocity, velocity * np.sqrt(variance), velocity * width[:, 0] / slope


def trial_wavenumbers(bins: Bins, settings: BallisticSettings) -> Array:
    """Return the wavenumbers (rad/m) to search, down to half the slowest group velocity."""
    highest = max(4 * np.pi * mode.band[1] / mode.group_velocity[0] for mode in settings.modes)
    highest = min(highest, 1.5 * np.pi / (settings.bin_width or np.inf))
    return np.linspace(0, highest, int(np.clip(8 * highest / bins.cycle, 200, 4000)) + 1)[1:]


def highest_wavenumbers(sampling: LagSampling, settings: BallisticSettings) -> Array:
    """Return the limit (rad/m) of the search at each frequency of `sampling`."""
    return 5 * np.pi * sampling.frequency / min(mode.group_velocity[0] for mode in settings.modes)


def pick_modes(
    spectrum: Array,
    bins: Bins,
    sampling: LagSampling,
    settings: BallisticSettings,
    expected: Sequence[Array],
) -> list[Curve]:
    """Pick each mode from the reference's `spectrum` (frequency, bin).

    A wave counts for a mode if it arrives in the mode's window, continues its neighbours in
    frequency and keeps the modes in their order, the lowest number being the slowest.
    expected: each mode's phase velocity (m/s) in the model at the frequencies of `sampling`;
        empty without a model.
    """
    modes, omega = settings.modes, 2 * np.pi * sampling.frequency
    trials = trial_wavenumbers(bins, settings)
    waves = find_waves(spectrum, bins, trials, highest_wavenumbers(sampling, settings))
    scores = [_scores(spectrum, bins, sampling, mode, waves) for mode in modes]
    for score, velocity in zip(scores, expected, strict=False):
        apart = np.log((omega / velocity)[:, None] / waves.wavenumber) / 0.2
        score *= np.nan_to_num(0.1 + np.exp(-0.5 * apart**2))
    rising = sorted(range(len(modes)), key=lambda index: modes[index].number)
    choices = [
        _tracks(waves.wavenumber, omega, scores, modes, order, bins.cycle)
        for order in (rising, rising[::-1])
    ]
    _, tracks = max(choices, key=lambda choice: choice[0])
    return [_curve(waves, *each, bins, sampling) for each in zip(tracks, modes, strict=True)]


def _scores(
    spectrum: Array, bins: Bins, sampling: LagSampling, mode: ModeSettings, waves: Waves
) -> Array:
    """Say how well each wave suits a mode, from 0 to 1."""
    frequency = sampling.frequency
    lag = sampling.lags(4 * frequency[-1])
    window = group_window(mode, bins.distance, lag, margin(mode) / 2)
    windowed = (sampling.traces(spectrum.T, lag) * window) @ sampling.symmetrise(lag)
    inside = np.minimum(strengths(windowed.T, bins, waves) / waves.strength, 1)
    share = waves.strength / np.fmax.reduce(waves.strength, axis=1, keepdims=True)
    slower = waves.wavenumber[:, None] > waves.wavenumber[..., None]
    rank = np.sum(slower & (share[:, None] > 0.1), axis=2)
    score = np.where(inside > 0.35, inside**2, 0) * np.minimum(3 * share, 1) ** 0.5
    score *= np.where(rank == mode.number, 1, 0.4)
    wanted = np.zeros(frequency.size, bool)
    wanted[sampling.columns(mode)] = True
    possible = waves.wavenumber < 2 * np.pi * frequency[:, None] / (0.7 * mode.group_velocity[0])
    return np.where(wanted[:, None] & possible, score, 0)


def _tracks(
    wavenumber: Array,
    omega: Array,
    scores: Sequence[Array],
    modes: Sequence[ModeSettings],
    order: Sequence[int],
    cycle: float,
) -> tuple[float, list[Track]]:
    """Give the modes their best tracks one after another; return the total score as well."""
    total, tracks = 0.0, dict[int, Track]()
    for index in order:
        score = scores[index].copy()
        for other, (rows, columns) in tracks.items():
            side = np.sign(modes[index].number - modes[other].number)
            score[rows] *= side * (wavenumber[rows, columns, None] - wavenumber[rows]) > 0
        tracks[index] = _best_track(wavenumber, omega, score, modes[index], cycle)
        total += score[tracks[index]].sum()
    return total, [tracks[index] for index in range(len(modes))]


def _best_track(
    wavenumber: Array, omega: Array, score: Array, mode: ModeSettings, cycle: float
) -> Track:
    """Find the chain of waves with the highest score whose slope dk/dω suits the mode."""
    rows, columns = np.nonzero(score > 0)
    k, best, before = wavenumber[rows, columns], score[rows, columns], np.full(rows.size, -1)
    slowest, fastest = mode.group_velocity
    for this in range(rows.size):
        gap, rise = omega[rows[this]] - omega[rows[:this]], k[this] - k[:this]
        beyond = np.maximum(gap / (1.3 * fastest) - rise, rise - 1.3 * gap / slowest)
        skipped = rows[this] - rows[:this] - 1
        reached = np.where((gap > 0) & (beyond < _SLACK * cycle), best[:this] - 0.05 * skipped, 0)
        if reached.max(initial=0) > 0:
            before[this] = reached.argmax()
            best[this] += reached.max()
    chain = [int(best.argmax())] if rows.size else []
    while chain and before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return rows[chain[::-1]], columns[chain[::-1]]


def _curve(
    waves: Waves, track: Track, mode: ModeSettings, bins: Bins, sampling: LagSampling
) -> Curve:
    frequency, band = sampling.frequency, in_band(mode, sampling.frequency)
    if band[track[0]].sum() < 0.3 * band.sum():
        raise InputError(
            f"Mode {mode.number} does not exist in the reference correlations from "
            f"{mode.band[0]:g} to {mode.band[1]:g} Hz, or is too weak: a wave with a group "
            f"velocity of {mode.group_velocity[0]:g} to {mode.group_velocity[1]:g} m/s stands out "
            f"at {band[track[0]].sum()} of {band.sum()} frequencies. Check its band and "
            "group_velocity and the stations' positions, or leave the mode out."
        )
    picked = Waves(*(field[track] for field in waves))
    spacing = (sampling.step, 0.5 / sampling.length)
    curve = Curve(frequency[track[0]], picked.wavenumber, picked.error, *spacing)
    # Picks that leave the curve by many errors lose their weight.
    astray = picked.wavenumber - 2 * np.pi * curve.frequency / curve.at(curve.frequency)[0]
    curve = replace(curve, error=np.maximum(picked.error, np.abs(astray) / 2))

    columns = sampling.columns(mode)
    own = [np.interp(frequency[columns], curve.frequency, field) for field in picked]
    own[0] = 2 * np.pi * frequency[columns] / curve.at(frequency[columns])[0]
    other = np.abs(waves.wavenumber[columns] - own[0][:, None]) > 0.8 * RESOLVED * bins.cycle
    both = (
        np.column_stack([first, np.where(other, field[columns], np.nan)[:, other.any(axis=0)]])
        for first, field in zip(own, waves, strict=True)
    )
    return replace(curve, waves=Waves(*both))
