"""The reasons for which a step's source map is not to be believed."""

import enum
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # `status` reads the advice, and must start without SciPy
    from noisecloud.sources.energy import Windows
    from noisecloud.sources.green import Array

#: The least share of the direct waves' energy that must be signal.
LEAST_SIGNAL = 0.25
#: The least correlation of the map's waveforms with the signal.
LEAST_FIT = 0.8
#: Noise of N independent samples is not fitted beyond r² = CHANCE / √N.
CHANCE = 7.0
#: A medium that is further off, as a fraction of its speeds, spoils the bias of dv/v.
MOST_MISMATCH = 0.02


class SourceFlag(enum.IntEnum):
    """One bit of `flag` for each reason."""

    NO_DATA = 1
    NO_SIGNAL = 2
    WAVEFORM_MISFIT = 4
    WRONG_VELOCITY = 8
    #: A dispersion result contradicts the medium that was given.
    WRONG_MEDIUM = 16


class BiasFlag(enum.IntEnum):
    """What the flags of the source bias have beyond those of dv/v."""

    DOUBTFUL_SOURCES = 2**14


ADVICE = {
    SourceFlag.NO_SIGNAL: "stack longer steps, or choose a `band` that holds direct waves",
    SourceFlag.WAVEFORM_MISFIT: "check `velocity` or `model`, widen `extent`, or lower `band`",
    SourceFlag.WRONG_VELOCITY: "scale the medium's speeds by 1 + `velocity_mismatch`",
    SourceFlag.WRONG_MEDIUM: "leave `velocity` or `model` out, or name the measured result there",
}


def judge(
    ccf: "Array",
    modelled: "Array",
    noise: "Array",
    windows: "Windows",
    mismatch: float,
    any_size: bool,
) -> tuple[int, float]:
    """Return a step's flag, and the correlation r of its modelled and observed direct waves.

    ccf, modelled: (trace, lag), 0 for a missing trace. noise: each trace's variance.
    mismatch: by how much the waveforms ask for a faster medium, as a fraction.
    any_size: the amplitude of each trace is unknown.
    """
    direct = windows.direct() & ccf.any(axis=1, keepdims=True)
    # Each observed trace counts alike, whatever its gain.
    energy = np.maximum((ccf**2 * direct).sum(axis=1), 1e-300)
    if any_size:
        size = np.maximum((modelled**2 * direct).sum(axis=1), 1e-300)
        modelled = modelled * (np.sqrt(energy) / np.sqrt(size))[:, None]
    count = direct.any(axis=1).sum()
    overlap, power = (
        ((modelled * one * direct).sum(axis=1) / energy).sum() for one in (ccf, modelled)
    )
    fit = float(overlap / np.sqrt(count * power))
    signal = 1 - (noise * direct.sum(axis=1) / energy).sum() / count
    samples = direct.sum() / windows.spacing
    if signal < LEAST_SIGNAL:
        return SourceFlag.NO_SIGNAL, fit
    # Noise lowers r by √signal even for the true map.
    needed = max(LEAST_FIT * np.sqrt(signal), min(np.sqrt(CHANCE / np.sqrt(samples)), 0.95))
    misfit, wrong = not fit >= needed, abs(mismatch) > MOST_MISMATCH
    return SourceFlag.WAVEFORM_MISFIT * misfit | SourceFlag.WRONG_VELOCITY * wrong, fit
