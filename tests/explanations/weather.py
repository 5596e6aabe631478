"""Made-up weather, and the responses to it as slow sums that share no code with the package."""

import numpy as np
import pandas as pd
from scipy import integrate, signal, special

DAY = 86400.0


def red(rng, size, days):
    """Return noise of unit variance that forgets over so many steps."""
    memory = np.exp(-1 / days)
    start = memory * rng.normal(size=1)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=size), zi=start)[
        0
    ]


def weather(rng, days, start="2015-01-01"):
    season = 2 * np.pi * np.arange(days) / 365.25
    wet = rng.random(days) < 0.25 + 0.15 * np.cos(season)
    return pd.DataFrame(
        {
            "time": pd.date_range(start, periods=days),
            "temperature": 10 - 12 * np.cos(season) + 3 * red(rng, days, 4),
            "rain": wet * rng.exponential(0.008, days),
        }
    )


def reservoir(rain, days):
    age = np.arange(len(rain))
    return np.convolve(rain, np.exp(-age / days))[: age.size]


def diffused(steps, days):
    age = np.arange(1, len(steps))
    return np.convolve(steps, np.r_[0, special.erfc(np.sqrt(days / age))])[: len(steps)]


def healing(age, days):
    """Return the mean of decays whose times are spread evenly in the logarithm, from one day."""
    logs = np.linspace(0, np.log(days), 200)
    decays = np.exp(-np.maximum(age, 0)[:, None] / np.exp(logs))
    return (age >= 0) * integrate.trapezoid(decays, logs) / logs[-1]


def ground(table, delay=40, decay=60):
    """Return dv/v of 2e-5 for each °C and -0.01 for each metre of water."""
    warmth = table["temperature"].shift(delay).bfill().to_numpy()
    return 2e-5 * warmth - 0.01 * reservoir(table["rain"], decay)
