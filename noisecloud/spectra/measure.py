"""`measure_spectra`: each station's noise spectra over time."""

import xarray as xr

from noisecloud.core.settings import takes
from noisecloud.spectra import stage
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.waveforms.blocks import lazy_from


@takes(SpectraSettings)
def measure_spectra(waveforms: xr.Dataset, settings: SpectraSettings) -> xr.Dataset:
    """Estimate noise spectra by Welch's method, with Hann segments, averaged in octave bands.

    Returns a lazy `psd(station, channel, time, frequency)`: the one-sided power spectral density
    in the waveforms' units squared per Hz, NaN for a step with no segment free of gaps.
    """
    return lazy_from(waveforms, stage.plan, settings, "measure_spectra")
