"""Correlations of a diffuse field, from the analytic J0 and J0 - J2, in media of known curves."""

import numpy as np
import pandas as pd
from scipy import special

import noisecloud as nc


def basin(frequency):
    """Phase velocity (m/s) of soft sediments, for 0.5 to 2 Hz; c / U reaches 1.5."""
    return 400 + 500 / (1 + (frequency / 0.9) ** 2)


def crust(frequency):
    """Phase velocity (m/s) of a continent: 3.5 km/s at 20 s and 3.1 km/s at 8 s."""
    return 3000 + 1000 / (1 + (frequency / 0.05) ** 2.2)


def group_of(phase):
    """U = dω / dk."""
    return lambda f: (
        2e-5 * f / (f * 1.00001 / phase(f * 1.00001) - f * 0.99999 / phase(f * 0.99999))
    )


def correlations(distance, phase, band, lag, component="ZZ", slope=0.0, sides=(1, 1), shift=0.0):
    """Return (pair, lag), each with a peak of 1. `sides` scales the positive and negative one."""
    interval = lag[1] - lag[0]
    size = 4 * lag.size
    frequency = np.fft.rfftfreq(size, interval)[1:]
    x = 2 * np.pi * frequency / phase(frequency) * np.reshape(distance, (-1, 1))
    shape = special.j0(x) if component == "ZZ" else special.j0(x) - special.jv(2, x)
    source = frequency**slope / (1 + (band[0] / 1.6 / frequency) ** 12)
    source /= 1 + (frequency / 1.6 / band[1]) ** 12
    traces = np.fft.irfft(np.pad(shape * source, [(0, 0), (1, 0)]), size)
    traces *= np.where(np.arange(size) < size / 2, *sides)
    turn = np.exp(2j * np.pi * np.append(0, frequency) * (lag[0] - np.reshape(shift, (-1, 1))))
    traces = np.fft.irfft(np.fft.rfft(traces) * turn, size)[:, : lag.size]
    return traces / np.abs(traces).max()


def noise(shape, band, lag, seed, slope=0.0):
    """Return noise of unit rms with the spectrum of `correlations`."""
    frequency = np.maximum(np.fft.rfftfreq(lag.size, lag[1] - lag[0]), 1e-9)
    gain = frequency ** (slope - 0.5) / (1 + (band[0] / 1.6 / frequency) ** 12)
    gain /= 1 + (frequency / 1.6 / band[1]) ** 12
    white = np.random.default_rng(seed).standard_normal((*shape, lag.size))
    traces = np.fft.irfft(np.fft.rfft(white) * gain, lag.size)
    return traces / traces.std()


def cube_of(ccf, places, pairs, lag, component="ZZ"):
    """Make a cube of ccf (pair, component, time, lag) between stations at complex `places`."""
    names = [f"XX.S{index:03d}" for index in range(len(places))]
    return nc.make_cube(
        ccf.astype(np.float32),
        pair=[(names[a], names[b]) for a, b in pairs],
        component=component,
        time=pd.date_range("2020-01-01", periods=ccf.shape[2]),
        lag=lag,
        stations=pd.DataFrame({"x": np.real(places), "y": np.imag(places)}, names),
    )


BAND, LAG = (0.5, 2.0), np.arange(-320, 321) / 8
LONG_BAND, LONG_LAG = (0.05, 0.125), np.arange(-400.0, 401)


def array(seed=0, stations=10, level=0.005, steps=1, components=("ZZ",), lag=LAG, **more):
    """A random array of 5 km on `basin`. `overtone` is the amplitude of a faster second mode."""
    places = np.random.default_rng(seed).uniform(0, 5000, (stations, 2)) @ [1, 1j]
    pairs = np.transpose(np.triu_indices(stations, 1))
    distance = np.abs(np.diff(places[pairs]))
    overtone, clocks = more.pop("overtone", 0), more.pop("clocks", np.zeros(stations))
    more |= {"shift": np.diff(clocks[pairs])}
    waves = [
        correlations(distance, basin, BAND, lag, one, **more)
        + overtone * correlations(distance, lambda f: 1.9 * basin(f / 2), BAND, lag, one, **more)
        for one in components
    ]
    ccf = np.stack(waves, axis=1)[:, :, None]
    ccf = ccf + level * noise((len(pairs), len(components), steps), BAND, lag, [seed, 1])
    return cube_of(ccf, places, pairs, lag, components)


def single_pair(distance=300e3, seed=0, level=0.02, lag=LONG_LAG, slope=0.0, **more):
    """One pair on `crust`, with one step."""
    ccf = correlations(distance, crust, LONG_BAND, lag, slope=slope, **more)
    ccf = ccf + level * noise((1,), LONG_BAND, lag, seed, slope)
    return cube_of(ccf[:, None, None], [0, distance], [(0, 1)], lag, more.get("component", "ZZ"))


def misfits(result, phase):
    """Return the relative errors of the unflagged phase and group velocities; NaN elsewhere."""
    good, frequency = result.flag == 0, result.frequency
    return (
        (result.phase_velocity / phase(frequency) - 1).where(good).values,
        (result.group_velocity / group_of(phase)(frequency) - 1).where(good).values,
    )
