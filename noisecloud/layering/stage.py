"""The plan of the layered model, which is one job."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Call, Input, Job, Layout, Plan, Times, Variable
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.traces import coords_along
from noisecloud.dispersion.reading import checked_dispersion, surface_components
from noisecloud.dsp.least_squares import FitFlag
from noisecloud.layering.fit import LAYERS, Curves, fit_layers
from noisecloud.layering.settings import LayerSettings
from noisecloud.layers.waves import Array, Wave, phase_velocity

log = logging.getLogger(__name__)

NAME = "invert_layers"
FEWEST_VALUES, MOST_VALUES = 3, 2000
READ = ("network_phase_velocity", "network_phase_velocity_error")
_LAYER, _CURVE = ("layer",), ("component", "frequency")
_VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "top": (_LAYER, "m", "depth of the layer's top"),
    "thickness": (_LAYER, "m", "thickness of the layer; 0 for the half-space"),
    "vs": (_LAYER, "m/s", "shear velocity"),
    "vs_error": (_LAYER, "m/s", "posterior standard deviation of vs"),
    "vp": (_LAYER, "m/s", "compressional velocity, assumed from vs"),
    "density": (_LAYER, "kg/m3", "density, assumed from vs"),
    "resolution": (_LAYER, "1", "diagonal of the resolution matrix"),
    "observed": (_CURVE, "m/s", "the phase velocity that was fitted"),
    "observed_error": (_CURVE, "m/s", "standard deviation of observed"),
    "predicted": (_CURVE, "m/s", "phase velocity of the model"),
    "misfit_reduction": ((), "1", "share of the curves' variance that is explained"),
    "resolved_depth": ((), "m", "base of the deepest layer that the curves resolve"),
}


def plan(dispersion: xr.Dataset, settings: LayerSettings, memory: int) -> Plan:
    """Plan the inversion. The number of layers is fixed; their thickness follows from the data."""
    dispersion = checked_dispersion(dispersion, READ, _CURVE, NAME)
    components = surface_components(dispersion, settings.components, NAME)
    settings = derive(settings, components=components)
    curves = dispersion[list(READ)].sel(component=list(components))
    if (size := curves[READ[0]].size) > MOST_VALUES:
        raise InputError(
            f"{NAME}: the curves have {size:,} values, and the limit is {MOST_VALUES:,}. Select "
            "fewer frequencies."
        )
    variables = {
        name: Variable(dims, float, described(*about))
        for name, (dims, *about) in _VARIABLES.items()
    }
    variables["vs"] = Variable(
        _LAYER, float, {**variables["vs"].attrs, "ancillary_variables": "flag"}
    )
    about = described("1", "reasons not to believe vs") | flag_attrs(FitFlag)
    variables["flag"] = Variable(_LAYER, np.int16, about)
    coords = {name: one for name, one in coords_along(curves, *_CURVE).items() if one[0]}
    coords["layer"] = "layer", np.arange(LAYERS), described("1", "layer, counted from the top")
    waves = ["love" if name == "TT" else "rayleigh" for name in components]
    reads = (Input.of(curves[name]).read() for name in READ)
    call = Call(_invert, settings, curves["frequency"].values, waves, *reads)
    layout = Layout(coords, variables, provenance(settings))
    return Plan(layout, lambda: [Job({}, call, 1 + 0.05 * size)], review=_review)


def _invert(
    steps: Times,
    settings: LayerSettings,
    frequency: Array,
    waves: list[Wave],
    velocity: Array,
    error: Array,
) -> dict[str, Any]:
    used = np.isfinite(velocity) & (velocity > 0)
    row, column = np.nonzero(used)
    if np.unique(column).size < FEWEST_VALUES:
        raise InputError(
            f"{NAME} needs the array's mean phase velocity at {FEWEST_VALUES} or more frequencies, "
            f"and it is known at {np.unique(column).size}. Measure the dispersion in a band that "
            "holds surface waves, with more pairs or a `guess`."
        )
    known = np.nan_to_num(error[used], nan=np.nanmax(error[used], initial=0), posinf=1e9)
    curves = Curves(frequency[column], [waves[n] for n in row], 1.0 * velocity[used], known)
    shortest, longest = curves.wavelength.min(), curves.wavelength.max()
    digit = 10 ** np.floor(np.log10(longest / 20))
    depth = settings.max_depth or float(np.floor(longest / 2 / digit - 1e-9) * digit)
    if not shortest / 4 <= depth <= 100 * longest:
        raise InputError(
            f"{NAME}: max_depth = {depth:g} m does not suit wavelengths of {shortest:.3g} to "
            f"{longest:.3g} m, which see down to about {longest / 2:.3g} m. Give it in metres, or "
            "leave it out."
        )
    fit = fit_layers(curves, depth, settings.vp_vs)
    if fit is None:
        raise InputError(
            f"{NAME}: no layers over a faster half-space give these curves. Look at them with "
            "nc.plot, and keep to `components` and a band in which they fall with frequency."
        )
    layers = fit.layers
    return {name: getattr(layers, name) for name in ("thickness", "vs", "vp", "density")} | {
        "top": layers.tops,
        "vs_error": fit.error,
        "resolution": fit.resolution,
        "flag": np.asarray(fit.flag, np.int16),
        "observed": np.where(used, velocity, np.nan),
        "observed_error": np.where(used, error, np.nan),
        "predicted": np.array([phase_velocity(layers, frequency, 0, wave) for wave in waves]),
        "misfit_reduction": np.array(fit.misfit_reduction),
        "resolved_depth": np.array(fit.resolved_depth),
    }


def _review(model: xr.Dataset) -> None:
    log.info("%s: Vs is resolved down to %.0f m", NAME, float(model["resolved_depth"]))
    if (model["flag"] & FitFlag.POOR_FIT.value).any():
        log.warning("%s: the model is flagged poor_fit, since it does not explain the curves", NAME)
