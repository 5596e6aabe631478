"""What a network would measure and resolve, before it is deployed."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.settings import takes
from noisecloud.cube.shape import COMPONENT_ATTRS, TIME_ATTRS, pair_coords
from noisecloud.maps.mapping import map_dvv
from noisecloud.maps.network import MapNetwork
from noisecloud.maps.settings import (
    CheckerboardSettings,
    DampedSettings,
    KernelSettings,
    NoisySurveySettings,
    PredictionSettings,
    SurveySettings,
)
from noisecloud.stations.reading import read_positions


@takes(KernelSettings)
def coda_kernel(stations: Any, settings: KernelSettings) -> xr.Dataset:
    """Compute the time that each pair's coda waves spend per unit of area.

    stations: a station file, or a DataFrame indexed by label with `latitude` and `longitude`
        or with `x` and `y` (m).

    Returns `kernel(pair, y, x)` in s/m², averaged around each node and not rescaled, and
    `time_outside(pair)`, the seconds spent beyond the map. With t the middle of `lags`, a pair
    measures ∫ kernel · dv/v dA / t. NaN where the direct wave comes after the coda window.
    """
    network = _survey(read_positions(stations), settings, "coda_kernel")
    settings, grid = network.with_grid(settings)
    seconds = network.kernels(grid, rescale=False) * np.mean(settings.lags)
    seconds[~network.reached] = np.nan
    inside = seconds[:, grid.inside]
    outside = seconds.sum(axis=1) - inside.sum(axis=(1, 2))
    about = described("s m-2", "time that the coda spends per unit of area")
    along_pair = {key: value for key, value in _coords(network).items() if value[0] == "pair"}
    return xr.Dataset(
        {
            "kernel": (("pair", "y", "x"), inside / grid.spacing**2, about),
            "time_outside": ("pair", outside, described("s", "time spent beyond the map")),
        },
        network.coords(grid) | along_pair,
        provenance(settings, crs=network.projection.crs),
    )


@takes(PredictionSettings)
def predict_dvv(change: xr.DataArray, *, stations: Any, settings: PredictionSettings) -> xr.Dataset:
    """Predict what `measure_dvv` would find for a known map of velocity change.

    change: ln(v / v_ref) on (y, x) or (time, y, x), with x and y in m, equally spaced.
    stations: as for `coda_kernel`.

    Returns `dvv` and `dvv_error` (pair, component, time), which `map_dvv` takes. A map without
    time is dated 1970-01-01. NaN where the direct wave comes after the coda window.
    """
    network = _survey(read_positions(stations), settings, "predict_dvv")
    return _predict(change, network, settings, settings.outside)


@takes(CheckerboardSettings)
def checkerboard_test(stations: Any, settings: CheckerboardSettings) -> xr.Dataset:
    """Show what a network resolves, by mapping its predicted measurements of a checkerboard.

    stations: as for `coda_kernel`.

    Returns the result of `map_dvv` without time, with `true_dvv(y, x)`, a product of two sines
    that is zero beyond the map, and `correlation`, that of `dvv` with it.
    """
    positions = read_positions(stations)
    network = _survey(positions, settings, "checkerboard_test")
    settings, grid = network.with_grid(settings)
    x, y = (axis[grid.rim : -grid.rim] for axis in (grid.x, grid.y))
    settings = derive(settings, square=float(max(np.ptp(x), np.ptp(y)) / 4))
    if settings.square is None or settings.square < 2 * grid.spacing:
        raise InputError(
            f"checkerboard_test: square = {settings.square:g} m needs two nodes or more, and "
            f"they are {grid.spacing:g} m apart. Raise square or lower spacing."
        )
    waves = [np.sin(np.pi * (axis - axis[0]) / settings.square) for axis in (y, x)]
    truth = xr.DataArray(settings.amplitude * np.outer(*waves), {"y": y, "x": x})
    limits = np.linspace(*settings.lags, settings.coda_windows + 1)
    measured = []
    for index, lags in enumerate(itertools.pairwise(limits)):
        part = settings.model_copy(update={"lags": lags, "seed": settings.seed + index})
        measured.append(_predict(truth, _survey(positions, part, network.purpose), part, 0.0))
    given = {key: getattr(settings, key) for key in DampedSettings.model_fields}
    found = map_dvv(measured, **given).isel(time=0, drop=True).compute()
    agreement = np.corrcoef(found["dvv"].values.ravel(), truth.values.ravel())[0, 1]
    return found.assign(
        true_dvv=(("y", "x"), truth.values, described("1", "the checkerboard's dv/v")),
        correlation=((), agreement, described("1", "correlation of dvv with true_dvv")),
    ).assign_attrs(provenance(settings) | found.attrs)


def _survey(positions: Positions, settings: SurveySettings, purpose: str) -> MapNetwork:
    labels = sorted(positions.labels)
    kinds = {"cross": itertools.combinations(labels, 2), "auto": zip(labels, labels, strict=True)}
    each = (kinds[entry] if isinstance(entry, str) else [entry] for entry in settings.pairs)
    pairs = list(dict.fromkeys(itertools.chain.from_iterable(each)))
    if not pairs:
        raise InputError(f'{purpose}: the stations form no pair. Add stations, or "auto" to pairs.')
    return MapNetwork.of(
        positions, pairs, np.tile(settings.lags, (len(pairs), 1)), settings, purpose
    )


def _coords(network: MapNetwork) -> dict[str, Any]:
    labels = network.positions.labels
    pairs = [(labels[a], labels[b]) for a, b in zip(network.a, network.b, strict=True)]
    return pair_coords(pairs, network.positions) | {
        "lag_min": ("pair", network.lags[:, 0], described("s", "start of the coda window")),
        "lag_max": ("pair", network.lags[:, 1], described("s", "end of the coda window")),
    }


def _predict(
    change: Any, network: MapNetwork, settings: NoisySurveySettings, outside: float | None
) -> xr.Dataset:
    change = _checked(change)
    grid = network.grid(change["x"].values.astype(float), change["y"].values.astype(float))
    kernels = network.kernels(grid)
    kernels[~network.reached] = np.nan
    beyond: dict[str, Any] = {"mode": "edge"} if outside is None else {"constant_values": outside}
    dvv = np.column_stack(
        [kernels @ np.pad(step, grid.rim, **beyond).ravel() for step in change.values]
    )[:, None]
    dvv += np.random.default_rng(settings.seed).normal(0, settings.noise, dvv.shape)
    dims = ("pair", "component", "time")
    error = np.where(np.isnan(dvv), np.nan, settings.noise)
    return xr.Dataset(
        {
            "dvv": (dims, dvv, described("1", "predicted velocity change, ln(v / v_ref)")),
            "dvv_error": (dims, error, described("1", "standard deviation of the added noise")),
        },
        _coords(network)
        | {
            "component": ("component", np.array(["ZZ"], object), COMPONENT_ATTRS),
            "time": ("time", change["time"].values, TIME_ATTRS),
        },
        provenance(settings),
    )


def _checked(change: Any) -> xr.DataArray:
    """Return the map as (time, y, x), with x and y rising."""
    if isinstance(change, xr.DataArray) and {"x", "y"} == {*change.dims} - {"time"} <= {
        *change.coords
    }:
        change = change.sortby(["y", "x"])
        steps = np.r_[np.diff(change["x"]), np.diff(change["y"])]
        wide = min(change.sizes["x"], change.sizes["y"]) > 1
        if wide and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            if "time" not in change.dims:
                when = change.coords.get("time", np.datetime64(0, "ns"))
                change = change.assign_coords(time=when).expand_dims("time")
            return change.transpose("time", "y", "x")
    raise InputError(
        "predict_dvv: change must be a DataArray on (y, x) or (time, y, x), with coordinates x "
        "and y in metres that have one spacing. Interpolate it onto such a grid."
    )
