"""A layered model from the mean dispersion curve of an array."""

import xarray as xr

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.layering import stage
from noisecloud.layering.settings import LayerSettings


@takes(LayerSettings)
def invert_layers(dispersion: xr.Dataset, settings: LayerSettings) -> xr.Dataset:
    """Invert an array's mean phase velocities for the shear velocity with depth.

    dispersion: a result of `measure_dispersion`, whose curves are those of the fundamental mode.

    Returns `top` and `thickness` (m), `vs`, `vs_error` and `vp` (m/s), `density` (kg/m³),
    `resolution` and `flag` (layer), the last layer being the half-space; `observed` and
    `predicted` (component, frequency); `misfit_reduction`; and `resolved_depth` (m). Believe a
    layer where `flag` is 0. The result, or its export as CSV, serves as `model` of other stages.

    Example:
        model = nc.invert_layers(nc.measure_dispersion(cube), max_depth=500)
        nc.export(model, "layers.csv")
    """
    return evaluate(stage.plan, dispersion, settings, at_once=True)
