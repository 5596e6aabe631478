"""A network's correlations with a known history, and what the field does to them.

Plain numpy: nothing here comes from noisecloud. A condition changes a `Network` before it is
recorded, with strengths that it draws itself.
"""

import itertools
import zlib
from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft

STATIONS, DAYS, RATE, WINDOWS = 6, 60, 8, 48
LAG = np.arange(-50 * RATE, 50 * RATE + 1) / RATE
DAY = np.arange(DAYS)
TIME = np.datetime64("2020-01-01", "ns") + DAY * np.timedelta64(1, "D")
#: The stations at the two ends of each pair.
A, B = np.array(list(itertools.combinations(range(STATIONS), 2))).T
#: The speed of the direct wave in m/s.
SPEED = 2000
#: Traces are made longer than LAG, so that filters do not wrap around into it.
_LONG = np.arange(-512, 512) / RATE
_FREQUENCY = fft.rfftfreq(_LONG.size, 1 / RATE)
_FINE_RATE, _FINE_SIZE = 128, 18432

Random = np.random.Generator


def passband(low: float, high: float, frequency: np.ndarray = _FREQUENCY) -> np.ndarray:
    """Return the gain of a band-pass from `low` to `high` Hz."""
    frequency = np.maximum(frequency, 1e-9)
    return ((1 + (frequency / high) ** 16) * (1 + (low / frequency) ** 16)) ** -0.5


def _unit(gain: np.ndarray) -> np.ndarray:
    """Scale a filter so that it keeps the variance of white noise."""
    return gain / np.sqrt(np.mean(gain**2))


def _between(rng: Random, low: float, high: float) -> float:
    """Draw a strength, evenly in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _some_day(rng: Random) -> int:
    return int(rng.integers(DAYS // 4, 3 * DAYS // 4))


def pairs_of(stations: Iterable[int] | int) -> np.ndarray:
    """Mark the pairs that have one of `stations`."""
    return np.isin(A, stations) | np.isin(B, stations)


class Network:
    """Six stations over sixty days, while the ground has a season, a drop and its healing.

    Amplitudes are fractions of the coda's at its start. Arrays are (station or pair, day, ...).
    """

    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.phase = 2 * np.pi * (DAY / DAYS + rng.random())
        self.quake = _some_day(rng)
        healing = np.exp(-np.maximum(DAY - self.quake, 0) / 20) * (self.quake <= DAY)
        self.history = rng.uniform(1e-3, 2e-3) * np.sin(self.phase)
        self.history -= rng.uniform(1e-3, 3e-3) * healing
        self.place = rng.uniform(0, 4000, (STATIONS, 2))
        self.band, self.coda_band = (0.5, 2.0), (0.2, 3.2)
        self.decay, self.negative_side = rng.uniform(15, 25), 1.0
        self.noise = np.full((A.size, DAYS), _between(rng, 0.07, 0.2))
        self.windows = np.full((A.size, DAYS), WINDOWS)
        #: dv/v under each station, beside the history; each clock's error in s.
        self.site, self.clock = np.zeros((2, STATIONS, DAYS))
        #: The angle by which the coda has turned towards an unrelated one.
        self.turn = np.zeros(DAYS)
        self.response = np.ones((STATIONS, DAYS, _FREQUENCY.size), np.complex64)
        #: What is in the correlations and does not stretch, and the noise's spectrum.
        self.foreign = np.zeros((A.size, DAYS, _LONG.size), np.float32)
        self.noise_colour = np.ones(_FREQUENCY.size)
        #: The error in s of a clock solution that is handed over; the first day after a reference.
        self.clock_std: float | None = None
        self.reference_end: int | None = None

    @property
    def truth(self) -> np.ndarray:
        """The dv/v of each pair."""
        return self.history + (self.site[A] + self.site[B]) / 2

    @property
    def arrival(self) -> np.ndarray:
        """The time of each pair's direct wave in s."""
        return np.linalg.norm(self.place[A] - self.place[B], axis=1) / SPEED

    def record(self) -> np.ndarray:
        """Return the correlations (pair, day, lag). The waves stretch; the filters do not."""
        waves = np.array([self._waves(pair) for pair in range(A.size)], np.float32)
        spectrum = fft.rfft(waves + self.foreign) * self.response[A].conj() * self.response[B]
        delay = (self.clock[B] - self.clock[A])[..., None]
        if delay.any():
            spectrum *= np.exp(-2j * np.pi * _FREQUENCY * delay)
        noise = fft.rfft(self.rng.standard_normal(waves.shape, np.float32))
        level = self.noise * np.sqrt(WINDOWS / np.maximum(self.windows, 1))
        spectrum += noise * level[..., None] * self.noise_colour * _unit(passband(0.5, 2)).max()
        ccf = fft.irfft(spectrum * passband(*self.band))[..., np.isin(_LONG, LAG)]
        return np.where(self.windows[..., None] > 0, ccf, np.nan).astype(np.float32)

    def _waves(self, pair: int) -> np.ndarray:
        fine = (np.arange(_FINE_SIZE) - _FINE_SIZE // 2) / _FINE_RATE
        frequency = fft.rfftfreq(_FINE_SIZE, 1 / _FINE_RATE)
        gain = passband(*self.coda_band, frequency) * _unit(passband(0.5, 2, frequency)).max()
        since = np.abs(fine) - self.arrival[pair]
        coda = np.exp(-np.abs(since) / np.where(since > 0, self.decay, 0.5))
        envelope = (coda + 2 * np.exp(-(since**2))) * np.where(fine < 0, self.negative_side, 1)
        media = fft.irfft(fft.rfft(self.rng.standard_normal((2, _FINE_SIZE))) * gain) * envelope
        lapse = _LONG * np.exp(self.truth[pair])[:, None]
        waves = np.interp(lapse, fine, media[0]) * np.cos(self.turn)[:, None]
        if self.turn.any():
            waves += np.interp(lapse, fine, media[1]) * np.sin(self.turn)[:, None]
        return waves


def _bursts(rng: Random, count: int, band: tuple[float, float], length: float) -> np.ndarray:
    """Return (count, lag): random wave trains of unit size, about `length` s around zero lag."""
    white = fft.rfft(rng.standard_normal((count, _LONG.size)))
    return fft.irfft(white * _unit(passband(*band))) * np.exp(-np.abs(_LONG) / length)


def lines(net: Network, rng: Random) -> None:
    """One to three lines of 0.1 to 1 times the coda, steady or wandering by up to 0.5 %."""
    for _ in range(rng.integers(1, 4)):
        wander = rng.choice([0, rng.uniform(0, 0.005)]) * np.sin(DAY / rng.uniform(3, 15))
        frequency = rng.uniform(0.6, 1.9) * (1 + wander)
        size = _between(rng, 0.1, 1) * rng.uniform(0.7, 1.3, DAYS)
        heard, phase = rng.uniform(0.5, 1.3, STATIONS), rng.uniform(0, 2 * np.pi, STATIONS)
        angle = 2 * np.pi * frequency[:, None] * _LONG + (phase[B] - phase[A])[:, None, None]
        net.foreign += np.outer(heard[A] * heard[B], size)[..., None] * np.cos(angle)


def wide_band(net: Network, rng: Random) -> None:
    """Six octaves: a coda of 6 to 12 s in two of them, and loud microseism below."""
    net.band, net.coda_band, net.decay = (0.05, 3.2), (0.6, 2.4), rng.uniform(6, 12)
    net.noise_colour = 1 + _between(rng, 3, 30) * passband(0.1, 0.3)


def far_pairs(net: Network, rng: Random) -> None:
    """Direct waves at up to 15 to 30 s, and steady arrivals before them that do not stretch."""
    net.place *= rng.uniform(15, 30) / net.arrival.max()
    early = np.abs(_LONG) < 0.7 * net.arrival[:, None]
    net.foreign += (_between(rng, 0.3, 1.5) * _bursts(rng, A.size, (0.3, 3), 20) * early)[:, None]


def join_and_leave(net: Network, rng: Random) -> None:
    """One to three stations join late, and one leaves early."""
    leaving, *joining = rng.permutation(STATIONS)[: rng.integers(2, 5)]
    net.windows[pairs_of(leaving), _some_day(rng) :] = 0
    for station in joining:
        net.windows[pairs_of(station), : _some_day(rng)] = 0


def polarity(net: Network, rng: Random) -> None:
    """One or two stations reverse their polarity."""
    for station in rng.permutation(STATIONS)[: rng.integers(1, 3)]:
        net.response[station, _some_day(rng) :] *= -1


def large_step(net: Network, rng: Random) -> None:
    """A lasting drop of 0.8 to 2 %."""
    net.history[net.quake :] -= rng.uniform(0.008, 0.02)


def decorrelation(net: Network, rng: Random) -> None:
    """The last coda correlates with the first at 0.1 to 0.7, during a trend of up to 0.5 %."""
    net.turn = np.arccos(rng.uniform(0.1, 0.7)) * DAY / DAYS
    net.history -= rng.uniform(0, 0.005) * DAY / DAYS


def clock_drift(net: Network, rng: Random) -> None:
    """One or two clocks drift by 0.03 to 0.3 s, and one side has 0.3 to 0.7 of the other's size."""
    net.negative_side = rng.uniform(0.3, 0.7)
    for station in rng.permutation(STATIONS)[: rng.integers(1, 3)]:
        start = _some_day(rng)
        drift = np.maximum(DAY - start, 0) / (DAYS - start)
        net.clock[station] += rng.choice([-1, 1]) * _between(rng, 0.03, 0.3) * drift


def seasonal_spectrum(net: Network, rng: Random) -> None:
    """The peak of the sources' spectrum moves by 10 to 25 % with the season."""
    peak = 1 + rng.uniform(0.1, 0.25) * np.sin(net.phase + rng.uniform(0, 2 * np.pi))
    net.response *= np.sqrt(0.05 + 1.4 * np.exp(-0.5 * ((_FREQUENCY - peak[:, None]) / 0.35) ** 2))


def new_sensor(net: Network, rng: Random) -> None:
    """A broadband sensor gives way to one of 1 to 5 s, with another gain and unequal sides."""
    s, corner = 2j * np.pi * _FREQUENCY, 2 * np.pi / _between(rng, 1, 5)
    response = _between(rng, 0.3, 3) * s**2 / (s**2 + 1.414 * corner * s + corner**2)
    station, day = rng.integers(STATIONS), _some_day(rng)
    net.response[station, day:] *= response
    net.noise[pairs_of(station), day:] *= np.abs(response[np.searchsorted(_FREQUENCY, 1)])
    net.negative_side = rng.uniform(0.3, 0.7)


def shared_stations(net: Network, rng: Random) -> None:
    """The ground under each station changes by 0.02 to 0.1 % from day to day."""
    net.site += _between(rng, 2e-4, 1e-3) * rng.standard_normal(net.site.shape)


def short_coda(net: Network, rng: Random) -> None:
    """The coda decays in 4 to 8 s, and so sinks into the noise."""
    net.decay = rng.uniform(4, 8)
    net.noise *= 0.6


def uncertain_clocks(net: Network, rng: Random) -> None:
    """All clocks wander, and are corrected by a solution that errs by 0.01 to 0.05 s."""
    net.clock += 0.03 * rng.standard_normal(net.clock.shape).cumsum(axis=1)
    net.clock_std, net.negative_side = _between(rng, 0.01, 0.05), rng.uniform(0.3, 0.7)


def narrow_band(net: Network, rng: Random) -> None:
    """The correlations hold a third to two thirds of an octave."""
    half = 2 ** (rng.uniform(1 / 3, 2 / 3) / 2)
    net.band = (round(1.2 / half, 2), round(1.2 * half, 2))


def reference_to_an_instant(net: Network, rng: Random) -> None:
    """A fixed reference ends at the instant of the drop, and sets the zero."""
    net.reference_end = net.quake


def tremor(net: Network, rng: Random) -> None:
    """For 5 to 15 days a fixed source adds its own correlation, 0.5 to 3 times the coda."""
    start, low = _some_day(rng), rng.uniform(0.6, 1.2)
    days = slice(start, start + rng.integers(5, 16))
    own = _bursts(rng, A.size, (low, 1.6 * low), rng.uniform(4, 12))
    net.foreign[:, days] += _between(rng, 0.5, 3) * own[:, None]


def dying_sensor(net: Network, rng: Random) -> None:
    """One station fades into its own noise within 5 to 20 days."""
    alive = np.clip(1 - (DAY - _some_day(rng)) / rng.uniform(5, 20), 0, 1)
    station = rng.integers(STATIONS)
    net.response[station] *= alive[:, None] ** 2
    net.noise[pairs_of(station)] *= 3 - 2 * alive


def earthquakes(net: Network, rng: Random) -> None:
    """On two to five days an earthquake adds waves of 2 to 30 times the coda."""
    for day in rng.permutation(DAYS)[: rng.integers(2, 6)]:
        net.foreign[:, day] += _between(rng, 2, 30) * _bursts(rng, A.size, (0.3, 3), 10)


def uneven_windows(net: Network, rng: Random) -> None:
    """On 20 to 50 % of its days a station has only a part of its windows, or none."""
    short = rng.random(net.site.shape) < rng.uniform(0.2, 0.5)
    held = np.where(short, WINDOWS * rng.random(net.site.shape) ** 2, WINDOWS).astype(int)
    net.windows = np.minimum(net.windows, np.minimum(held[A], held[B]))


CONDITIONS: dict[str, Callable[[Network, Random], None]] = {
    condition.__name__: condition
    for condition in (
        *(lines, wide_band, far_pairs, join_and_leave, polarity, large_step, decorrelation),
        *(clock_drift, seasonal_spectrum, new_sensor, shared_stations, short_coda),
        *(uncertain_clocks, narrow_band, reference_to_an_instant),
        *(tremor, dying_sensor, earthquakes, uneven_windows),
    )
}


def network_under(conditions: Iterable[str], seed: int) -> Network:
    """Return the network of `seed`. A condition has the same strength alone and among others."""
    net = Network(np.random.default_rng(seed))
    for name in conditions:
        CONDITIONS[name](net, np.random.default_rng([seed, zlib.crc32(name.encode())]))
    return net
