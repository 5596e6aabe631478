"""`measure_coherence`: in which bands and at which lags the correlations repeat."""

import functools

import numpy as np
import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Plan
from noisecloud.core.settings import takes
from noisecloud.cube import defaults
from noisecloud.cube.traces import Output, TraceJobs, in_order
from noisecloud.dvv.repeatability import repeatability
from noisecloud.dvv.settings import CoherenceSettings

PLANE = ("band_centre", "lag_centre")
OUTPUTS = {
    "waveform_coherence": Output(
        PLANE, "1", "mean correlation coefficient of a step with the stack of the others"
    ),
    "snr": Output(PLANE, "1", "RMS of the stack's signal over RMS of its noise"),
    "peak_snr": Output(
        ("time", "band_centre"), "1", "peak over the RMS of the last fifth of the lags", np.float32
    ),
}


@takes(CoherenceSettings)
def measure_coherence(cube: xr.Dataset, settings: CoherenceSettings) -> xr.Dataset:
    """Show where the correlations repeat, for choosing `band` and `lags` of `measure_dvv`.

    `waveform_coherence` (pair, component, band_centre, lag_centre) is the mean correlation
    coefficient between a step and the stack of all other steps. `snr` is the signal-to-noise
    ratio of the whole stack there, its noise taken from the scatter between steps; both need two
    steps. `peak_snr` (pair, component, time, band_centre) rates each step alone.
    """
    return evaluate(plan_diagnosis, cube, settings)


def plan_diagnosis(
    cube: xr.Dataset, settings: CoherenceSettings, memory: int, purpose: str = "measure_coherence"
) -> Plan:
    """Plan what `measure_coherence` gives."""
    cube = in_order(cube, purpose)
    lag = defaults.lags_of(cube, purpose)
    bands = settings.bands or _octaves(defaults.default_band(cube, lag, purpose))
    for band in bands:
        defaults.check_band(band, cube, lag, purpose)
    low, high = np.transpose(bands)
    longest = np.abs(lag).max()
    window = settings.window or float(f"{np.clip(2 / low.min(), longest / 20, longest / 4):.3g}")
    shortest, span = 4 * (lag[1] - lag[0]), lag[-1] - lag[0]
    half = window / 2
    centres = np.arange(np.ceil(lag[0] / half - 1e-9) + 1, np.floor(lag[-1] / half + 1e-9)) * half
    if window < shortest or not centres.size:
        raise InputError(
            f"{purpose}: window = {window:g} s does not suit lags from {lag[0]:g} to {lag[-1]:g} "
            f"s. Choose {shortest:g} to {span / 2:g} s."
        )
    settings = derive(settings, bands=bands, window=window)
    coords = {
        "band_centre": ("band_centre", np.sqrt(low * high), described("Hz", "centre of the band")),
        "band_min": ("band_centre", low, described("Hz", "lowest frequency of the band")),
        "band_max": ("band_centre", high, described("Hz", "highest frequency of the band")),
        "lag_centre": ("lag_centre", centres, described("s", "centre of the lag window")),
    }
    traces = TraceJobs.of(cube, memory)
    layout = traces.layout(OUTPUTS, coords, provenance(settings))
    function = functools.partial(repeatability, lag, bands, centres, window)
    return traces.whole_series(function, layout, 5e-8 * len(bands))


def _octaves(band: tuple[float, float]) -> tuple[tuple[float, float], ...]:
    low, high = band
    if high <= 2 * low:
        return (band,)
    starts = np.geomspace(low, high / 2, max(round(2 * np.log2(high / low)) - 1, 2))
    return tuple((float(start), float(2 * start)) for start in starts)
