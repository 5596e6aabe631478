"""The measurement: ln E of each branch, with E² the sum of squared samples in its window."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.dsp.filters import band_gain
from noisecloud.sources.green import Array

Mask = NDArray[np.bool_]

# Independent samples that a trace needs beyond its direct waves for its own noise level.
NOISE_SAMPLES = 4


def band_pass(ccf: Array, step: float, band: tuple[float, float]) -> Array:
    """Filter ccf(trace, lag), sampled every `step` s, without shifting or wrapping it."""
    size = 2 ** int(np.ceil(np.log2(1.5 * ccf.shape[1])))
    gain = band_gain(np.arange(size // 2 + 1) / (size * step), band, 0.5 / step)
    return np.fft.irfft(np.fft.rfft(ccf, size) * gain, size)[:, : ccf.shape[1]]


@dataclass(frozen=True)
class Windows:
    """Where each trace is measured, in s.

    first, last: (trace,), the window in |lag|. Zero lag is in neither branch.
    quiet: (trace,), the |lag| beyond which no direct wave arrives: what lies there is noise.
    coherence: the time between independent samples of a trace.
    """

    lag: Array
    first: Array
    last: Array
    quiet: Array
    coherence: float

    @property
    def step(self) -> float:
        return float(self.lag[1] - self.lag[0])

    @property
    def spacing(self) -> float:
        """The samples between independent ones."""
        return max(self.coherence / self.step, 1.0)

    def branches(self) -> Mask:
        """Return (trace, branch, lag); the positive branch comes first."""
        lag = np.stack([self.lag, -self.lag])
        first = np.maximum(self.first, self.step / 4)
        return (lag >= first[:, None, None]) & (lag <= self.last[:, None, None])

    def direct(self) -> Mask:
        """Return (trace, lag), true where direct waves can arrive."""
        return abs(self.lag) <= self.quiet[:, None]


class Observed(NamedTuple):
    """ln E with the noise's share removed, its variance and the amplitude SNR: (trace, branch).

    noise: (trace,), the variance of a sample; 0 where the lags do not show it.
    """

    log_energy: Array
    variance: Array
    snr: Array
    noise: Array


def observe(ccf: Array, windows: Windows, used: Mask) -> Observed:
    """Measure band-passed ccf(trace, lag). The SNR is NaN if the lags hold no stretch of noise.

    Noise of variance v, with τ samples between independent ones, adds n v to the energy of a
    window of n samples, and scatters E² with the variance (4 E² + 2 n v) v τ.
    """
    power, branches, quiet = ccf**2, windows.branches(), ~windows.direct()
    spacing, count = windows.spacing, quiet.sum(axis=1)
    noise = (power * quiet).sum(axis=1) / np.maximum(count, 1)
    known = used & (count >= NOISE_SAMPLES * spacing)
    noise[~known] = np.median(noise[known]) if known.any() else 0.0
    total, samples = np.einsum("tl,tbl->tb", power, branches), branches.sum(axis=2)
    # The noise in a window cannot exceed all that the window holds.
    level = np.minimum(noise[:, None], total / np.maximum(samples, 1))
    scatter = level * np.sqrt(2 * samples * spacing)
    energy = np.maximum(total - samples * level, np.minimum(scatter, total))
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (4 * energy * level * spacing + scatter**2) / (4 * energy**2)
        snr = np.sqrt(energy / (samples * level)) if known.any() else np.full_like(energy, np.nan)
        return Observed(0.5 * np.log(energy), variance, snr, noise)


def log_energy(spectra: Array, to_lags: Array, branches: Mask) -> tuple[Array, Array]:
    """Return ln E as (trace, branch), and its derivative by spectra(trace, frequency × part)."""
    windowed = (spectra @ to_lags)[:, None] * branches
    energy = np.maximum(np.einsum("tbl,tbl->tb", windowed, windowed), 1e-60)
    slopes = (windowed.reshape(-1, to_lags.shape[1]) @ to_lags.T).reshape(len(spectra), 2, -1)
    return 0.5 * np.log(energy), slopes / energy[..., None]
