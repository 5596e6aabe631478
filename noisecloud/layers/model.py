"""The user's table of layers, read and checked."""

import logging
from typing import Any

import numpy as np

from noisecloud.core.errors import InputError
from noisecloud.dsp.least_squares import FitFlag
from noisecloud.layers.waves import Layers
from noisecloud.tables.reading import read_table

log = logging.getLogger(__name__)

MOST_LAYERS = 2000
_COLUMNS = {
    "thickness": ("thick", "h", "dz"),
    "vp": ("velocity_p", "alpha"),
    "vs": ("velocity_s", "beta"),
    "density": ("rho",),
}
_UNITS = {"thickness": "m", "vp": "m/s", "vs": "m/s", "density": "kg/m3"}


def read_model(source: Any) -> Layers:
    """Read `thickness`, `vp`, `vs` and `density` from a file, DataFrame or Dataset, top first.

    Values are SI unless a header states another unit. The last row is the half-space, whatever
    its thickness. `waves.require_mode` checks what depends on the frequency.
    """
    if hasattr(source, "data_vars"):
        source = _columns_of(source)
    table = read_table(source, what="model", numbers=_COLUMNS, required=_COLUMNS, units=_UNITS)
    thickness = np.append(table["thickness"][:-1], 0.0)
    vp, vs, density = table["vp"], table["vs"], table["density"]
    if vs.size > MOST_LAYERS:
        raise InputError(
            f"{table.name} has {vs.size} layers, and the limit is {MOST_LAYERS}. Merge thin layers."
        )
    faults = [
        (~np.isfinite(thickness + vp + vs + density), "a value is missing. Fill in all four"),
        (thickness[:-1] <= 0, "thickness must be above 0. Only the last row is the half-space"),
        (vs <= 0, "Vs must be above 0. Leave out water, and start at the solid surface"),
        (
            np.minimum(vp, vs) <= 10,
            "the velocities seem to be in kilometres per second. Give thickness in metres, vp and "
            "vs in m/s and density in kg/m³",
        ),
        (vs >= vp, "Vs is not below Vp. Check that the columns vp and vs are not swapped"),
        (3 * vp**2 <= 4 * vs**2, "no solid has a Vp below 1.155 times its Vs. Correct vp or vs"),
        (density < 30, "density must be in kg/m³, such as 2000, and not in g/cm³"),
    ]
    for wrong, cause in faults:
        if wrong.any():
            row = int(wrong.argmax())
            values = ", ".join(f"{name} = {table[name][row]:g}" for name in _COLUMNS)
            raise InputError(f"{table.where(row)} ({values}): {cause}.")
    return Layers(thickness, vp, vs, density)


def _columns_of(result: Any) -> dict[str, Any]:
    """Return the table in a result of `invert_layers`."""
    if {"resolved_depth", "flag"} <= set(result) and (
        result["flag"] & FitFlag.POOR_FIT.value
    ).any():
        log.warning("model is flagged poor_fit: it does not explain the curves that it came from")
    along = result["vs"].dims if "vs" in result else None
    columns = {name: one.values for name, one in result.items() if one.dims == along}
    if not columns:
        raise InputError("model must be a table, or a result of invert_layers: this has no `vs`.")
    return columns
