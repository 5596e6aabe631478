"""The shape of the cube, which every analysis reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS, Positions

DIMS = ("pair", "component", "time", "lag")
LAG_ATTRS = described("s", "lag, positive for a wave that goes from a to b")
TIME_ATTRS = {"long_name": "start of the step (UTC)"}
COMPONENT_ATTRS = {"long_name": "channel at a, then channel at b"}
WINDOWS_ATTRS = described("1", "number of windows in the step")


def ccf_attrs(units: str) -> dict[str, str]:
    """Return the attributes of `ccf`."""
    return described(units, "mean over t of a(t) b(t + lag)")


def pair_coords(pairs: Sequence[tuple[str, str]], positions: Positions) -> dict[str, Any]:
    """Return the coordinates along `pair` and `station`; `positions` holds every station."""
    row = {label: index for index, label in enumerate(positions.labels)}
    a, b = (np.array([row[pair[side]] for pair in pairs], np.intp) for side in (0, 1))
    distance, azimuth, _ = positions.between(a, b)
    labels = np.array(positions.labels, object)
    return positions.coords() | {
        "pair": ("pair", labels[a] + "-" + labels[b], {"long_name": "stations a and b"}),
        "station_a": ("pair", labels[a], {"long_name": "first station"}),
        "station_b": ("pair", labels[b], {"long_name": "second station"}),
        "distance": ("pair", distance, described("m", "distance from a to b")),
        "azimuth": ("pair", azimuth, described("degree", "direction of b at a, from north")),
    }


def checked(cube: Any, purpose: str) -> Any:
    """Return `cube` with its dimensions in order, or say why it is no cube.

    A dimension that `sel` or `isel` has reduced to a scalar comes back with length 1.
    """
    if "ccf" not in getattr(cube, "data_vars", ()):
        raise InputError(
            f"{purpose} needs a cube: a Dataset with ccf{DIMS}, as correlate, make_cube and "
            'open_dataset(store, "correlations/NAME") give.'
        )
    for dim in DIMS[:3]:
        if dim not in cube.dims and dim in cube.coords:
            cube = cube.expand_dims(dim)
    along_pair = ("station_a", "station_b", "distance", "azimuth")
    cube = cube.set_coords(
        [name for name in (*along_pair, *POSITION_ATTRS) if name in cube.data_vars]
    )
    scalars = [name for name in along_pair if name in cube.coords and not cube[name].ndim]
    cube = cube.assign_coords({name: cube[name].variable.set_dims("pair") for name in scalars})
    if set(cube["ccf"].dims) != set(DIMS) or not cube["ccf"].size:
        raise InputError(
            f"{purpose}: ccf has the shape {dict(cube['ccf'].sizes)}, and needs at least one "
            f"value along each of {DIMS}. Check the selection, or build the cube with make_cube."
        )
    if "windows" not in cube:
        cube = cube.assign(windows=cube["ccf"].notnull().any("lag").astype(np.int32))
    if not set(cube["windows"].dims) <= set(DIMS[:3]):
        raise InputError(f"{purpose}: windows must lie along {DIMS[:3]}, or along some of them.")
    if cube["windows"].ndim < 3:
        sizes = {dim: cube.sizes[dim] for dim in DIMS[:3]}
        cube = cube.assign(windows=cube["windows"].variable.set_dims(sizes))
    return cube.transpose(*DIMS, ...)
