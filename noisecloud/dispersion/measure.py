"""`measure_dispersion`: group and phase velocities from the cube."""

import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.dispersion import stage
from noisecloud.dispersion.settings import DispersionSettings


@takes(DispersionSettings)
def measure_dispersion(cube: xr.Dataset, settings: DispersionSettings) -> xr.Dataset:
    """Measure the fundamental mode's dispersion: Rayleigh waves on ZZ and RR, Love waves on TT.

    Returns `group_velocity` and `phase_velocity` in m/s, each with an `_error`, and `snr`, `alpha`
    and `flag` (pair, component, frequency). Use the values whose `flag` is 0.
    `network_group_velocity` and `network_phase_velocity` (component, frequency) are the mean
    curves, with errors, and NaN where they are not to be trusted. A lazy cube gives a lazy result.

    Example:
        curves = nc.measure_dispersion(cube, band=[0.2, 1], velocity_range=[800, 4000])
        good = curves.phase_velocity.where(curves.flag == 0)
    """
    return evaluate(stage.plan, cube, settings)
