"""What the inversion takes from the cube: its traces, their band, and doubts about amplitudes."""

import logging
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.plan import runs
from noisecloud.cube.traces import times_of, usable
from noisecloud.dsp.filters import tukey
from noisecloud.dvv.references import reference_steps
from noisecloud.sources.green import Array, Index
from noisecloud.sources.inputs import Spectrum
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import FEWEST_TRACES

log = logging.getLogger(__name__)

# The default band ends where the spectrum falls to this share of its peak.
BAND_LEVEL = 0.03
SAMPLED_STEPS, SAMPLED_VALUES = 8, 2_000_000


class Colour(NamedTuple):
    """The mean power spectrum of the traces, and that of the noise at their far ends."""

    frequency: Array
    total: Array
    noise: Array


def select_traces(cube: xr.Dataset, settings: SourceSettings) -> xr.Dataset:
    """Return the cross pairs and the components that are to be fitted."""
    held = [str(code) for code in cube["component"].values]
    only = len(held) == 1 and (settings.kind != "layered" or not set(held[0]) - set("ZNERT"))
    components = list(settings.components or (held if only else ["ZZ"]))
    for code in components:
        if code not in held:
            raise InputError(f"components: the cube has no {code!r}. {suggest(code, held)}")
    cross = np.flatnonzero(cube["station_a"].values != cube["station_b"].values)
    if cross.size * len(components) < FEWEST_TRACES:
        raise InputError(
            f"invert_sources needs at least {FEWEST_TRACES} pairs of different stations, and the "
            f'cube has {cross.size}. Correlate more stations, with pairs = ["cross"].'
        )
    if cross.size < cube.sizes["pair"]:
        log.info("%d single-station pairs are left out", cube.sizes["pair"] - cross.size)
        cube = cube.isel(pair=cross)
    return cube if components == held else cube.sel(component=components)


def warn_of_lost_amplitudes(attrs: dict[str, Any], settings: SourceSettings) -> dict[str, str]:
    """Warn if the making of the cube removed the amplitudes; return that as an attribute too."""
    # Clipping is harmless: its level follows each record's RMS, so all pairs shrink alike.
    harmless = {"normalize": ("none", "clip"), "whiten": (0,), "method": ("correlation",)}
    causes = [
        f"{key} = {'true' if attrs[key] == 1 else repr(attrs[key])}"
        for key, values in harmless.items()
        if attrs.get(key, values[0]) not in values
    ]
    if not causes or settings.measurement == "asymmetry":
        return {}
    message = (
        f"The cube was made with {listed(causes)}. Normalised or whitened correlations have "
        "lost the amplitudes that the source inversion fits, so the maps will be biased. "
        'Correlate with normalize = "none" and whiten = false, or set measurement = "asymmetry".'
    )
    warnings.warn(message, stacklevel=6)  # the line that called invert_sources
    return {"warning": message}


def sample(cube: xr.Dataset, settings: SourceSettings) -> tuple[Array, Index]:
    """Return the traces (trace, lag) from which defaults are derived, and their steps.

    They come from some pairs, in a few steps that are spread over the fixed reference of `bias`,
    or else in the first steps that have data. So no new step changes them.
    """
    steps, places = _steps_with_data(cube), np.arange(cube.sizes["time"])
    if settings.bias and settings.bias.is_fixed:
        periods = reference_steps(times_of(cube), settings.bias, "invert_sources: bias.reference")
        places = places[periods.any(axis=0)]
        cube = cube.isel(time=places)
        steps = iter(_spread(list(_steps_with_data(cube)), SAMPLED_STEPS))
    most = max(SAMPLED_VALUES // (SAMPLED_STEPS * cube.sizes["component"] * cube.sizes["lag"]), 10)
    while chosen := list(islice(steps, SAMPLED_STEPS)):
        present = cube["windows"].isel(time=chosen).values.max(axis=(1, 2)) > 0
        ccf = cube["ccf"].isel(pair=_spread(np.flatnonzero(present), most), time=chosen).values
        ccf = ccf.reshape(-1, cube.sizes["lag"]).astype(float)
        if (valid := usable(ccf)[0]).any():
            return ccf[valid], places[chosen]
    raise InputError(
        "invert_sources: the cube holds no data, or none in the reference of `bias`; its traces "
        "are NaN or flat. Select other steps or components."
    )


def _steps_with_data(cube: xr.Dataset) -> Iterator[int]:
    for run in runs(cube.sizes["time"], 8 * SAMPLED_STEPS):
        windows = cube["windows"].isel(time=run).values
        yield from run.start + np.flatnonzero((windows > 0).any(axis=(0, 1)))


def _spread(rows: Any, most: int) -> list[int]:
    return [rows[at] for at in np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]


def mean_colour(ccf: Array, lag: Array) -> Colour:
    """Average the spectra of ccf(trace, lag)."""
    ccf = ccf - ccf.mean(axis=1, keepdims=True)
    ccf /= abs(ccf).max(axis=1, keepdims=True)
    edge = max(lag.size // 6, 2)
    frequency = np.fft.rfftfreq(2 * lag.size, lag[1] - lag[0])
    index = np.arange(frequency.size)
    low, high = (0.95 * index).astype(int), np.minimum(1.05 * index + 2, index.size).astype(int)

    def power(part: Array, taper: Array) -> Array:
        mean = (abs(np.fft.rfft(part * taper, 2 * lag.size)) ** 2).mean(axis=0) / (taper @ taper)
        running = np.append(0, np.cumsum(mean))
        return (running[high] - running[low]) / (high - low)

    ends = np.concatenate([ccf[:, :edge], ccf[:, -edge:]])
    total = power(ccf, tukey(lag.size, lag.size // 20))
    return Colour(frequency, total, power(ends, tukey(edge, edge)))


def signal_spectrum(colour: Colour) -> Spectrum:
    """Return the amplitude spectrum that the traces share, without their noise."""
    frequency, total, noise = colour
    signal = np.where(total > 1.5 * noise, total - noise, 0)
    # With lags so short that waves fill the traces' ends, no noise can be told apart.
    if signal.max() < 0.3 * total.max():
        signal = total
    return Spectrum(frequency, np.sqrt(np.maximum(signal, 1e-12 * signal.max()))[None])


def default_band(spectrum: Spectrum, nyquist: float, filtered: Any) -> tuple[float, float]:
    """Return the band about the spectrum's peak, within the cube's own band if it has one."""
    lowest, highest = filtered if np.size(filtered) == 2 else (0.0, nyquist)
    # Finer than any table, so that a coarse one gives the right corners too.
    frequency = np.linspace(lowest, min(highest, 0.9 * nyquist, spectrum.frequency[-1]), 4001)
    power = spectrum.at(frequency)[0]
    if not power.any() or frequency[-1] <= frequency[0]:
        raise InputError(
            f"spectrum has no power from {lowest:g} to {highest:g} Hz, where the cube has. "
            "Check its frequencies, in Hz, or leave it out."
        )
    peak, weak = power.argmax(), np.flatnonzero(power < BAND_LEVEL * power.max())
    high = frequency[weak[weak > peak].min(initial=frequency.size - 1)]
    low = max(frequency[weak[weak < peak].max(initial=0)], high / 20)
    return float(f"{low:.3g}"), float(f"{high:.3g}")
