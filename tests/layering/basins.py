"""Layered ground, and its dispersion by finite elements, which owe nothing to disba."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.linalg import eig_banded
from scipy.special import j0

import noisecloud as nc

#: Thickness, Vp, Vs and density; the last row is the half-space.
BASIN = np.array(
    [
        (40, 1600, 220, 1850),
        (80, 1700, 330, 1900),
        (130, 1800, 450, 2000),
        (250, 2000, 600, 2050),
        (0, 2600, 1000, 2200),
    ],
    float,
)


def random_ground(seed):
    """Three to six layers that mostly get faster, wet on even seeds and dry on odd ones."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 7)
    thickness = np.diff(np.r_[0, np.sort(rng.uniform(20, 500, count - 1)), 0]).clip(0)
    vs = rng.uniform(180, 350) * np.cumprod(np.r_[1, rng.uniform(1.0, 1 + 2.4 / count, count - 1)])
    vp = rng.uniform(1.8, 2.5) * vs if seed % 2 else 1300 + 1.2 * vs
    return np.column_stack([thickness, vp, vs, rng.uniform(1700, 1900) + 0.3 * vs])


def mean_vs(thickness, vs, first=0, last=250):
    """The mean that keeps the vertical travel time, between two depths."""
    depth = first + (last - first) * (np.arange(500) + 0.5) / 500
    return 1 / np.mean(1 / np.asarray(vs)[np.searchsorted(np.cumsum(thickness[:-1]), depth)])


def lowest_frequency(ground, k, love):
    """The fundamental mode at the wavenumber k, from linear elements with lumped masses."""
    tops = np.cumsum(ground[:-1, 0])
    z = 25 / k * np.linspace(0, 1, 150) ** 2
    z = np.union1d(
        z[abs(z[:, None] - tops).min(axis=1, initial=np.inf) > 1e-3 / k], tops[tops < z[-1]]
    )
    h, (_, vp, vs, rho) = np.diff(z), ground[np.searchsorted(tops, z[1:] - 1e-9)].T
    mu, lame = rho * vs**2, rho * (vp**2 - 2 * vs**2)
    slope = sparse.diags(1 / h) @ sparse.diags([-1.0, 1.0], [0, 1], (h.size, z.size))
    mean = sparse.diags([0.5, 0.5], [0, 1], (h.size, z.size))
    terms = [(mu, k * mean), (mu, slope)]
    if not love:
        ur, uz, dur, duz = (sparse.kron(one, [part]) for one in (mean, slope) for part in np.eye(2))
        terms = [(lame, k * ur + duz), (2 * mu, k * ur), (2 * mu, duz), (mu, dur - k * uz)]
    stiffness = sum(strain.T @ sparse.diags(modulus * h) @ strain for modulus, strain in terms)
    scale = sparse.diags(np.repeat(mean.T @ (rho * h), 2 - love) ** -0.5)
    matrix = (scale @ stiffness @ scale).tocsr()[:-2, :-2]
    bands = [np.pad(matrix.diagonal(n), (0, n)) for n in range(4)]
    power = eig_banded(bands, True, True, select="i", select_range=(0, 0))[0]
    return np.sqrt(power) / (2 * np.pi)


def curves(ground, wavelengths=(60, 1500), components=("ZZ",), noise=0.0, seed=0, count=16):
    """The network's curves, at the frequencies of the first component's wavelengths."""
    wavenumber = 2 * np.pi / np.geomspace(*wavelengths[::-1], count)
    found = [[lowest_frequency(ground, k, name == "TT") for k in wavenumber] for name in components]
    frequency = np.array(found[0])
    velocity = [
        np.interp(frequency, f, 2 * np.pi * np.array(f) / wavenumber, np.nan, np.nan) for f in found
    ]
    velocity *= np.random.default_rng(seed).normal(1, noise, np.shape(velocity))
    dims = ("component", "frequency")
    return xr.Dataset(
        {
            "network_phase_velocity": (dims, velocity),
            "network_phase_velocity_error": (dims, noise * velocity),
        },
        {"component": list(components), "frequency": frequency},
    )


def in_errors(model, ground):
    """By how many errors each layer without a flag misses the ground's mean over its depths."""
    spans = zip(model["top"].values, model["thickness"].values, strict=True)
    true = [mean_vs(ground[:, 0], ground[:, 2], top, top + (h or top)) for top, h in spans]
    return ((model["vs"] - true) / model["vs_error"]).values[model["flag"].values == 0]


def top_misfit(model, ground):
    """The relative error of the mean Vs of the top 250 m."""
    found = mean_vs(model["thickness"].values, model["vs"].values)
    return found / mean_vs(ground[:, 0], ground[:, 2]) - 1


def diffuse_cube(ground, stations, seed=0, days=1):
    """Correlations of a diffuse field, J0(2π f r / c), from 0.4 to 4 Hz and with some noise."""
    curve = curves(ground, (40, 4000), count=30)["network_phase_velocity"][0]
    frequency, lag = np.fft.rfftfreq(1200, 0.1), np.arange(-300, 301) / 10
    velocity = PchipInterpolator(curve["frequency"], curve)(
        frequency.clip(*curve["frequency"].values[[0, -1]])
    )
    stations = stations.set_axis([f"XX.S{n:02}" for n in range(len(stations))])
    a, b = np.triu_indices(len(stations), 1)
    distance = np.hypot(*(stations.values[a] - stations.values[b]).T)[:, None, None]
    gain = (frequency / 0.4) ** 8 / (1 + (frequency / 0.4) ** 8) / (1 + (frequency / 4) ** 16)
    noise = np.random.default_rng(seed).normal(0, 0.03, (a.size, days, frequency.size, 2)) @ [1, 1j]
    ccf = np.fft.irfft(gain * (j0(2 * np.pi * frequency * distance / velocity) + noise))
    return nc.make_cube(
        np.roll(ccf, 300, axis=-1)[:, None, :, : lag.size],
        pair=list(zip(stations.index[a], stations.index[b], strict=True)),
        component="ZZ",
        time=np.datetime64("2020-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D"),
        lag=lag,
        stations=stations,
    )
