"""The dimensions, unit and meaning of each variable that `monitor_ballistic` gives."""

from collections.abc import Mapping, Sequence
from typing import Any

from noisecloud.ballistic.flags import ChangeFlag, LoadFlag, VelocityFlag
from noisecloud.core.attributes import described
from noisecloud.core.plan import Layout, Variable
from noisecloud.cube.flags import flag_attrs
from noisecloud.dsp.least_squares import FitFlag

MEASURED = ("phase_change", "phase_change_error", "flag", "delay", "step_windows")
PER_PAIR = ("pair_change", "pair_change_error", "pair_flag")
_VARIABLES = {
    "mode": ("mode", "1", "mode number, 0 for the fundamental"),
    "frequency": ("frequency", "Hz", "frequency"),
    "offset": ("offset", "m", "middle of the distance bin"),
    "lag": ("lag", "s", "lag of the symmetrised correlations"),
    "wavenumber": ("wavenumber", "rad/m", "wavenumber"),
    "depth": ("depth", "m", "depth of the cell's middle"),
    "trial_std": ("trial_std", "1", "trial model_std"),
    "trial_diffusivity": ("trial_diffusivity", "m2/s", "trial diffusivity"),
    "section": ("offset lag", "1", "reference section, over its largest value"),
    "section_windows": ("offset", "1", "number of windows in the reference section"),
    "fk_power": ("frequency wavenumber", "1", "power of the reference, over its frequency's peak"),
    "phase_velocity": ("mode frequency", "m/s", "phase velocity of the reference"),
    "phase_velocity_error": ("mode frequency", "m/s", "standard deviation of phase_velocity"),
    "phase_change": ("time mode frequency", "1", "ln(C / C_ref) of the phase velocity"),
    "phase_change_error": ("time mode frequency", "1", "standard deviation of phase_change"),
    "delay": ("time mode frequency offset", "s", "delay behind the reference"),
    "pair_change": ("time pair mode frequency", "1", "ln(C / C_ref) of one pair"),
    "pair_change_error": ("time pair mode frequency", "1", "standard deviation of pair_change"),
    "vs": ("depth", "m/s", "shear velocity of the model"),
    "model_phase_velocity": ("mode frequency", "m/s", "phase velocity of the model"),
    "kernel": ("mode frequency depth", "1", "phase_change for a unit vs_change in the cell"),
    "vs_change": ("time depth", "1", "ln(Vs / Vs_ref)"),
    "vs_change_error": ("time depth", "1", "posterior standard deviation of vs_change"),
    "resolution": ("time depth", "1", "diagonal of the resolution matrix"),
    "predicted_change": ("time mode frequency", "1", "phase_change that vs_change predicts"),
    "misfit_reduction": ("time", "1", "share of the weighted squared phase_change explained"),
    "l_curve_misfit": ("trial_std", "1", "rms residual in standard errors"),
    "l_curve_norm": ("trial_std", "1", "norm of the profile under the prior"),
    "effective_pressure": ("time depth", "Pa", "effective pressure, less that of the reference"),
    "diffusivity": ("", "m2/s", "hydraulic diffusivity"),
    "diffusivity_error": ("", "m2/s", "standard deviation of diffusivity"),
    "stress_sensitivity": ("", "1/Pa", "vs_change for a unit effective pressure"),
    "stress_sensitivity_error": ("", "1/Pa", "standard deviation of stress_sensitivity"),
    "stress_exponent": ("depth", "1", "exponent of Vs as a power of the effective stress"),
    "load_misfit": ("trial_diffusivity", "1", "share of the whitened squared phase_change left"),
    "load_misfit_reduction": ("", "1", "share of the weighted squared phase_change due to load"),
    "phase_velocity_flag": ("mode frequency", "1", "reasons not to believe phase_velocity"),
    "flag": ("time mode frequency", "1", "reasons not to believe phase_change"),
    "pair_flag": ("time pair mode frequency", "1", "reasons not to believe pair_change"),
    "vs_flag": ("time depth", "1", "reasons not to believe vs_change"),
    "load_flag": ("", "1", "reasons not to believe the fit of the load"),
}
# Each flag's bits, and the variables that it judges.
_FLAGS: dict[str, tuple[Any, str]] = {
    "phase_velocity_flag": (VelocityFlag, "phase_velocity"),
    "flag": (ChangeFlag, "phase_change delay"),
    "pair_flag": (ChangeFlag, "pair_change"),
    "vs_flag": (FitFlag, "vs_change"),
    "load_flag": (LoadFlag, "diffusivity stress_sensitivity stress_exponent effective_pressure"),
}
_CF_ATTRS = {flag: flag_attrs(bits) for flag, (bits, _) in _FLAGS.items()} | {
    name: {"ancillary_variables": flag}
    for flag, (_, judged) in _FLAGS.items()
    for name in judged.split()
}
# These serve only the later plans.
_HIDDEN = {
    "step_windows": ("time", "1", "number of windows in the step's own section"),
    "averaged_kernel": ("mode frequency depth", "1", "kernel, averaged as the wavelets average"),
    "error_factor": ("mode frequency", "1", "factor on errors for the noise that they share"),
    "wrong_model": ("mode", "1", "whether the reference's phase velocity contradicts the model"),
}


def labelled(**arrays: Any) -> Layout:
    """Return the coordinates and small variables that have these values."""
    coords, constants = dict[str, Any](), dict[str, Any]()
    for name, values in arrays.items():
        dims, *about = _VARIABLES[name]
        attrs = described(*about) | _CF_ATTRS.get(name, {})
        (coords if dims == name else constants)[name] = dims.split(), values, attrs
    return Layout(coords, constants=constants)


def to_fill(names: Sequence[str], unit: Mapping[str, int]) -> Layout:
    """Return the variables that jobs fill, in chunks of the lengths `unit`."""
    variables = {}
    for name in names:
        dims, *about = (_VARIABLES | _HIDDEN)[name]
        dtype = "int16" if name in _FLAGS else "float32" if name == "delay" else "float64"
        attrs = described(*about) | _CF_ATTRS.get(name, {})
        variables[name] = Variable(tuple(dims.split()), dtype, attrs, unit, hidden=name in _HIDDEN)
    return Layout(variables=variables)
