"""The demo's ground: diffuse noise among point scatterers, solved as waves.

Nothing here uses the kernels or the estimators that the demo goes on to test. Places are
x + iy in metres, and records have one sample a second.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, special

from noisecloud.dsp.filters import band_gain

Array = NDArray[np.float64]
Places = NDArray[np.complex128]

VELOCITY = 3000.0
DROP_CENTRE, DROP_WIDTH, DROP_PEAK = -20e3 + 12e3j, 16e3, -0.015

_SCATTERERS, _RADIUS = 260, 170e3
_BAND = (0.1, 0.42)
# Scatterers absorb a little, which keeps the medium from ringing.
_LOSS = 0.15
#: A scatterer at resonance has the cross-section 4 / k; this is for the middle of the band.
MEAN_FREE_PATH = round(
    np.pi * _RADIUS**2 / _SCATTERERS * 2 * np.pi * 0.28 / VELOCITY / 4 * (1 + _LOSS), -3
)
_LONGEST_LAG, _SEGMENT, _DAY = 256, 1800, 86400


def spiral(count: int, radius: float) -> Places:
    """Spread places over a disc as a sunflower does its seeds, with no clumps or voids."""
    turn = np.arange(count) + 0.5
    return np.asarray(np.exp(1j * np.pi * (3 - 5**0.5) * turn) * radius * np.sqrt(turn / count))


def drop(places: Places) -> Array:
    """Return the sudden change, ln(v / v_before), at each place."""
    return DROP_PEAK * np.exp(-(np.abs(places - DROP_CENTRE) ** 2) / (2 * DROP_WIDTH**2))


def exact_correlations(stations: Places, rng: np.random.Generator) -> Array:
    """Return the correlations of endless noise before and after the drop, (2, lag, a, b).

    Multiple scattering follows Foldy (1945, doi:10.1103/PhysRev.67.107). The cross-spectrum of
    a diffuse field is the imaginary part of the Green's function, here the real part of
    H0(k r) and its echoes. The correlations are even, and their lags are 0, 1, ... s.
    """
    scatterers = spiral(_SCATTERERS, _RADIUS)
    scatterers += rng.normal(0, 0.5 * _RADIUS / _SCATTERERS**0.5, (_SCATTERERS, 2)) @ [1, 1j]
    places, n = np.r_[stations, scatterers], len(stations)
    a, b = np.triu_indices(places.size, 1)
    along = np.linspace(places[a], places[b], 32)
    distance = np.abs(places[a] - places[b])
    travel = (
        distance
        / VELOCITY
        * [np.ones(a.size), np.trapezoid(np.exp(-drop(along)), dx=1 / 31, axis=0)]
    )

    frequency = fft.rfftfreq(2 * _LONGEST_LAG)
    power = band_gain(frequency, _BAND, 0.5) ** 2
    spectra = np.zeros((2, frequency.size, n, n))
    waves = np.diag(np.r_[np.ones(n), np.full(_SCATTERERS, 1 + _LOSS)]).astype(np.complex64)
    for state, times in enumerate(travel):
        for index in np.flatnonzero(power):
            phase = 2 * np.pi * frequency[index] * times
            waves[a, b] = waves[b, a] = special.j0(phase) + 1j * special.y0(phase)
            echoes = waves[:n, n:] @ linalg.solve(waves[n:, n:], waves[n:, :n], assume_a="gen")
            spectra[state, index] = power[index] * (waves[:n, :n] - echoes).real
    fading = np.exp(-((np.arange(_LONGEST_LAG) / (0.55 * _LONGEST_LAG)) ** 2))
    return fft.irfft(spectra, axis=1)[:, :_LONGEST_LAG] * fading[:, None, None]


def day_of_noise(correlations: Array, dvv: float, rng: np.random.Generator) -> NDArray[np.int32]:
    """Return a day of Gaussian noise in counts, (station, second).

    Its expected correlations are `correlations` (lag, a, b) in a medium that is faster by `dvv`
    everywhere. Each station adds white noise of its own.
    """
    lags, n = np.arange(len(correlations)), correlations.shape[1]
    cosines = np.cos(2 * np.pi * np.outer(fft.rfftfreq(_SEGMENT), lags * np.exp(-dvv)))
    spectra = np.tensordot(cosines * np.where(lags, 2, 1), correlations, 1)
    mixing = np.linalg.cholesky(spectra + 0.05 * np.eye(n)).astype(np.float32)
    # Independent segments overlap by half, under tapers whose squares sum to 1.
    hop = _SEGMENT // 2
    white = rng.standard_normal((len(mixing), n, 2 * (_DAY // hop + 1)), np.float32)
    segments = fft.irfft((mixing @ white).view(np.complex64).transpose(1, 2, 0), norm="ortho")
    segments *= 25 * np.sin(np.pi * (np.arange(_SEGMENT, dtype=np.float32) + 0.5) / _SEGMENT)
    return np.rint(segments[:, :-1, hop:] + segments[:, 1:, :hop]).astype(np.int32).reshape(n, _DAY)
