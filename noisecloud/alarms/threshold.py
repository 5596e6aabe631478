"""The threshold for a rate of false alarms, from simulations of a baseline's noise.

The noise is white noise, plus red noise, plus the baseline's own outliers. A baseline does not fix
their spectrum, so each simulated record draws its own, by the likelihood of the baseline. Each is
then measured against the level and scatter of its own first part, as the real record is. A short
baseline thus gets a high threshold.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.alarms.cusum import JUMP, ONSET, Array, jumps, peaks, step_scatter, without_outliers

#: The rate varies from one baseline to the next. Aimed at this share, few exceed the promise.
_AIM = 0.4
#: Jumps may cause this share more.
_JUMPS = 0.1
#: A baseline that is worth only so many independent values is short, and the aim is halved again.
SHORT = 10
#: The simulation is as long as so many false alarms take, within so many values.
_ALARMS, _MOST_VALUES = 300, 2**20
#: Where it holds fewer false alarms than this, the threshold is extrapolated from so many.
_FEWEST = 30
_LEAST = 0.5
_RED_TO_WHITE = np.r_[np.geomspace(0.03, 100, 17), 1e3, 1e4, 1e6]


def independent(count: int, correlation: float) -> float:
    """Return how many independent values `count` values of red noise are worth."""
    return count * (1 - correlation) / (1 + correlation)


def threshold_for(
    rate: float, z: Array, outliers: Array, correlation: float, wait: int
) -> tuple[float, float, float]:
    """Return the sums' threshold, the jumps' limit, and the factor to widen the scatter by.

    They give at most `rate` false alarms a value.

    A short baseline may have missed the true level. No threshold holds back a sum that then grows
    for ever, but a wider scatter does, and still lets a large change through.

    z: the baseline without its outliers, with mean 0 and variance 1.
    outliers: what was taken out of each of its values.
    """
    rng = np.random.default_rng(0)
    length = fft.next_fast_len(z.size + max(z.size, 512), real=True)
    count = max(int(min(_ALARMS / (_AIM * rate), _MOST_VALUES) / (length - z.size)), 8)
    aim = _AIM * rate / (1 + (SHORT / independent(z.size, correlation)) ** 2)
    ratio, memory, order = _likely_noise(z, count, rng)
    # The baseline's own innovations carry its jumps, as where an outlier enters a moving stack.
    innovations = z[1:] - correlation * z[:-1]
    kicks = rng.choice(np.r_[innovations, -innovations] / innovations.std(), (count, length))
    # A later jump may be larger than any that the baseline holds.
    large = np.abs(kicks) > JUMP
    kicks[large] *= rng.lognormal(0, 0.5, large.sum())
    response = _red_response(memory, order, 2 * fft.rfftfreq(length))
    noise = np.sqrt(ratio)[:, None] * fft.irfft(fft.rfft(kicks) * response, length)
    noise += rng.standard_normal(noise.shape)
    # The outliers are sized by the changes from step to step, which a baseline fixes well.
    noise *= np.diff(z).std() / np.diff(noise).std(axis=1, keepdims=True)
    noise += rng.choice(np.r_[outliers, -outliers], noise.shape)
    noise = without_outliers(noise.ravel(), step_scatter(z + outliers), wait).reshape(noise.shape)
    baseline, later = noise[:, : z.size], noise[:, z.size :]
    later = (later - baseline.mean(axis=1, keepdims=True)) / baseline.std(axis=1, keepdims=True)
    # At most, a change of twice the allowance takes a quarter as long to show as the baseline.
    widening, most = 1.0, ONSET * (2 + (1 - correlation) * z.size / 4)
    while (threshold := _exceeded(peaks(later / widening, correlation), aim * later.size)) > most:
        widening *= 1.25
    # Simulated jumps are drawn from the baseline's, and lack the rarest: its tail is extended too.
    sizes = jumps(later, correlation).ravel(), innovations / (1 - correlation)
    limit = max(_LEAST, *(_exceeded(np.abs(one), _JUMPS * rate * one.size) for one in sizes))
    return max(threshold, _LEAST), limit / widening, widening


def _exceeded(heights: Array, times: float) -> float:
    """Return the height that is exceeded so many times. A sum's peaks have an exponential tail."""
    highest = np.sort(np.r_[heights, np.zeros(_FEWEST)])[::-1]
    if times >= _FEWEST:
        return float(highest[min(int(times), highest.size - 1)])
    scale = np.mean(highest[:_FEWEST] - highest[_FEWEST])
    return float(highest[_FEWEST] + scale * np.log(_FEWEST / times))


def _red_response(memory: Array, order: Array, frequency: Array) -> NDArray[np.complex128]:
    """Return filters (noise, frequency) that smooth `order` times over `memory` steps.

    They keep the variance of white noise. Nyquist's frequency is 1.
    """
    r = np.exp(-1 / memory)[:, None]
    once = np.sqrt(1 - r**2) / (1 - r * np.exp(-1j * np.pi * frequency))
    return np.where(order[:, None] == 2, once**2 * np.sqrt((1 - r**2) / (1 + r**2)), once)


def _likely_noise(z: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Draw the red noise's variance over the white's, its memory and its order.

    Their likelihood is Whittle's, of the cosine transform of z in bands.
    """
    edges = np.unique(np.geomspace(1, z.size, 48).round().astype(int))
    terms, middle = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
    energy = np.add.reduceat(fft.dct(z, norm="ortho") ** 2, edges[:-1])
    grid = np.meshgrid(_RED_TO_WHITE, np.geomspace(0.3, z.size, 48), [1.0, 2.0])
    ratio, memory, order = (one.ravel() for one in grid)
    power = 1 + ratio[:, None] * np.abs(_red_response(memory, order, middle / z.size)) ** 2
    cost = (z.size - 1) * np.log((energy / power).sum(axis=1)) + np.log(power) @ terms
    likelihood = np.exp((cost.min() - cost) / 2)
    drawn = rng.choice(cost.size, count, p=likelihood / likelihood.sum())
    return ratio[drawn], memory[drawn], order[drawn]
