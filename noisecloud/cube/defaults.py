"""The band and the coda windows: derived where they are not given, and checked against the cube."""

import logging

import numpy as np
import xarray as xr
from scipy import fft

from noisecloud.core.axes import bands_overlap, is_even
from noisecloud.core.errors import InputError, listed
from noisecloud.cube.traces import usable
from noisecloud.cube.weights import Array
from noisecloud.dsp.filters import tukey

log = logging.getLogger(__name__)

#: A coda window holds at least this many periods of the band's centre.
FEWEST_PERIODS = 2
#: Steps of one pair from which a band is derived.
SAMPLE = 64


def lags_of(cube: xr.Dataset, purpose: str) -> Array:
    """Return the cube's lags in s, which must be evenly spaced."""
    lag = np.asarray(cube["lag"], float)
    if lag.size < 8 or not is_even(lag):
        raise InputError(
            f"{purpose} needs at least 8 evenly spaced lags. Select the coda with `lags` and "
            "`sides`, and leave the cube's lag axis whole."
        )
    return np.linspace(lag[0], lag[-1], lag.size)


def default_band(cube: xr.Dataset, lag: Array, purpose: str) -> tuple[float, float]:
    """Return the band of the correlations, or the one with 90 % of the energy in a sample."""
    band = np.ravel(cube.attrs.get("band", 0))
    if band.size == 2:
        return float(band[0]), float(min(band[1], 0.5 / (lag[1] - lag[0])))
    pairs, components, steps, _ = cube["ccf"].shape
    for pair, component, block in np.ndindex(pairs, components, -(-steps // SAMPLE)):
        traces = cube["ccf"][pair, component, block * SAMPLE :][:SAMPLE].values.astype(float)
        valid, scale = usable(traces)
        if valid.any():
            mean = traces[valid].mean(axis=0) / scale
            spectrum = fft.rfft((mean - mean.mean()) * tukey(lag.size, lag.size // 20))[1:]
            return band_of_energy(
                np.abs(spectrum) ** 2, fft.rfftfreq(lag.size, lag[1] - lag[0])[1:]
            )
    raise InputError(f"{purpose}: the correlations hold no data to derive `band` from. Give it.")


def band_of_energy(power: Array, frequency: Array) -> tuple[float, float]:
    """Return the band (Hz) that holds 90 % of a spectrum's `power`, and at least half an octave."""
    energy = np.cumsum(power)
    low, high = np.interp([0.05, 0.95], energy / energy[-1], frequency)
    return float(f"{min(low, high / 1.5):.3g}"), min(float(f"{high:.3g}"), float(frequency[-1]))


def side_limits(lag: Array, sides: str) -> dict[int, tuple[float, float]]:
    """Return the range of lapse time (s) that `lag` holds on each side (+1, -1) in `sides`."""
    held = {1: (max(lag[0], 0.0), lag[-1]), -1: (max(-lag[-1], 0.0), -lag[0])}
    wanted = {"positive": [1], "negative": [-1]}.get(sides, [1, -1])
    if sides == "symmetric":
        held = dict.fromkeys(held, (0.0, min(lag[-1], -lag[0])))
    return {sign: held[sign] for sign in wanted if held[sign][1] > held[sign][0]}


def reach(lag: Array, sides: str, purpose: str) -> tuple[float, float]:
    """Return the first and last lapse time (s) that `lag` holds on `sides`."""
    limits = side_limits(lag, sides).values()
    if not limits:
        raise InputError(
            f"{purpose}: sides = {sides!r}, but the lags run from {lag[0]:g} to {lag[-1]:g} s. "
            'Choose a side that they hold, or "both".'
        )
    return min(first for first, _ in limits), max(last for _, last in limits)


def check_band(band: tuple[float, float], cube: xr.Dataset, lag: Array, purpose: str) -> None:
    """Refuse a band in which the correlations can hold nothing."""
    nyquist = 0.5 / (lag[1] - lag[0])
    if band[1] > nyquist * (1 + 1e-6):
        raise InputError(
            f"{purpose}: band = {list(band)} Hz ends above {nyquist:g} Hz, the Nyquist "
            "frequency: half the sampling rate of the correlations. Lower it."
        )
    held = np.ravel(cube.attrs.get("band", 0))
    if held.size == 2 and not bands_overlap(band, held.tolist()):
        raise InputError(
            f"{purpose}: band = {list(band)} Hz lies outside {held.tolist()} Hz, the band of the "
            "correlations. Choose a band inside it."
        )


def default_lags(band: tuple[float, float], held: tuple[float, float]) -> tuple[float, float]:
    """Return 5 to 50 periods of the band's centre, fitted into the lapse times `held`."""
    period = 1 / np.sqrt(band[0] * band[1])
    first = max(min(5 * period, held[1] / 4), held[0])
    return float(f"{first:.3g}"), min(float(f"{first + 45 * period:.3g}"), float(held[1]))


def coda_windows(
    cube: xr.Dataset,
    band: tuple[float, float],
    lags: tuple[float, float],
    velocity: float | None,
    held: tuple[float, float],
    purpose: str,
) -> tuple[Array, Array]:
    """Return the first and last lapse time (s) for each pair; NaN where no window fits."""
    onset = np.zeros(cube.sizes["pair"])
    if velocity:
        onset = np.asarray(cube.coords.get("distance", onset * np.nan), float) / velocity
        if np.isnan(onset).any():
            raise InputError(
                f"{purpose}: `velocity` needs each pair's distance, and there is none for "
                f"{listed(cube['pair'].values[np.isnan(onset)])}. Give the stations' positions."
            )
    elif lags[1] > held[1] * 1.02:
        raise InputError(
            f"{purpose}: lags = {list(lags)} s end beyond the {held[1]:g} s that the "
            "correlations reach. Shorten them, or correlate with a longer max_lag."
        )
    # Nothing stretches at zero lag, where the logarithm of lapse time has no value.
    first = np.maximum(onset + lags[0], max(held[0], 0.25 / band[1]))
    last = np.minimum(onset + lags[1], held[1])
    shortest = FEWEST_PERIODS / np.sqrt(band[0] * band[1])
    fits = last - first >= shortest
    if not fits.any():
        raise InputError(
            f"{purpose}: lags = {list(lags)} s leave no pair a coda of {shortest:.3g} s, "
            f"{FEWEST_PERIODS} periods of band = {list(band)} Hz, within the {held[1]:g} s that "
            f"the correlations reach. Widen `lags`{' or raise `velocity`' if velocity else ''}."
        )
    if not fits.all():
        log.warning("No coda window fits for %s: flagged", listed(cube["pair"].values[~fits]))
    return np.where(fits, first, np.nan), np.where(fits, last, np.nan)
