"""A result of `measure_dispersion` as the input of another stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, listed
from noisecloud.dispersion.stage import COMPONENTS


def checked_dispersion(
    result: Any, names: Sequence[str], dims: Sequence[str], purpose: str
) -> xr.Dataset:
    """Return the variables `names` along `dims`, also where `sel` has made one a scalar."""
    missing = [n for n in (*names, *dims[-2:]) if n not in getattr(result, "variables", ())]
    if missing:
        raise InputError(
            f"{purpose} needs a Dataset as measure_dispersion gives, and this "
            f"{type(result).__name__} has no {listed(missing)}."
        )
    arrays = result[list(names)]
    for dim in dims:
        arrays = arrays if dim in arrays.dims else arrays.expand_dims(dim)
    if set(arrays.dims) != set(dims) or 0 in arrays.sizes.values():
        raise InputError(
            f"{purpose}: {names[0]} has the shape {dict(arrays.sizes)}, and needs at least one "
            f"value along each of {tuple(dims)} and no other dimension. Check the selection."
        )
    frequency = arrays["frequency"].values
    if frequency.dtype.kind not in "fiu" or not (np.isfinite(frequency) & (frequency > 0)).all():
        raise InputError(f"{purpose}: the coordinate frequency must hold values above 0, in Hz.")
    stations = {
        name: one.variable for name, one in result.coords.items() if one.dims == ("station",)
    }
    whole = {
        name: arrays[name].variable.set_dims({d: arrays.sizes[d] for d in dims}) for name in names
    }
    arrays = arrays.assign(whole).assign_coords(stations)
    return arrays if (np.diff(frequency) > 0).all() else arrays.sortby("frequency")


def surface_components(
    result: xr.Dataset, wanted: Sequence[str] | None, purpose: str
) -> tuple[str, ...]:
    """Return the `wanted` components, or else all of ZZ, RR and TT that a result has."""
    held = [str(name) for name in result["component"].values]
    usable = [name for name in COMPONENTS if name in held]
    if not usable or not set(wanted or ()) <= set(usable):
        raise InputError(
            f"{purpose} needs the dispersion of {listed(wanted) if wanted else 'ZZ, RR or TT'}, "
            f"and that of {listed(held)} was measured. It takes ZZ and RR for Rayleigh waves and "
            "TT for Love waves: choose from those that are there."
        )
    return tuple(dict.fromkeys(wanted or usable))
