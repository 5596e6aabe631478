"""The Dataset that `invert_sources` returns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from noisecloud.core.attributes import described, provenance
from noisecloud.core.projection import grid_coords
from noisecloud.cube.shape import DIMS, WINDOWS_ATTRS
from noisecloud.sources.basis import Basis, RingBasis
from noisecloud.sources.green import Array, Green
from noisecloud.sources.modelling import CHUNK, EAGER, as_dask, expand
from noisecloud.sources.plan import SourceSetup
from noisecloud.sources.solver import SourceSolution
from noisecloud.sources.synthesis import ModelledTraces, kernels, to_lags

MAP = ("time", "y", "x")
BRANCHES = (*DIMS[:3], "branch")


def assemble(
    cube: xr.Dataset, plan: SourceSetup, solutions: Sequence[SourceSolution | None], green: Any
) -> xr.Dataset:
    """Gather the steps' solutions; `green` is the task that gives the Green's functions."""
    settings, shape = plan.settings, (cube.sizes["pair"], cube.sizes["component"])
    example = next(solution for solution in solutions if solution)

    def gather(name: str) -> Array:
        blank = np.full_like(getattr(example, name), np.nan)
        return np.array([getattr(one, name) if one else blank for one in solutions])

    def by_trace(name: str) -> Array:
        values = np.moveaxis(gather(name), 0, 1)
        return values.reshape(*shape, *values.shape[1:])

    histories = [one.misfit if one else np.full(1, np.nan) for one in solutions]
    most = max(map(len, histories))
    misfit = np.array([np.pad(values, (0, most - len(values)), "edge") for values in histories])
    reduction = 1 - misfit[:, -1] / np.maximum(misfit[:, 0], np.finfo(float).tiny)
    sensitivity, residual = gather("sensitivity"), by_trace("residual")
    windows = cube["windows"].values * np.isfinite(residual).all(axis=-1)
    units = str(cube["ccf"].attrs.get("units", "1"))
    source_attrs = described("arbitrary", "strength of the noise sources per unit area")
    if plan.projection.crs:
        source_attrs["crs"] = plan.projection.crs
    variables = {
        "source": (MAP, _maps(plan.basis, gather("weights"), relative=False), source_attrs),
        "sensitivity": (
            MAP,
            _maps(plan.basis, sensitivity, relative=True),
            described("1", "response of the data to sources here, relative to the largest"),
        ),
        "spectrum": (
            ("time", "frequency"),
            gather("spectrum"),
            described("arbitrary", "power of the sources, times the band's gain"),
        ),
        "misfit": (
            ("time", "iteration"),
            misfit,
            described("1", "misfit after each update; the last value repeats after convergence"),
        ),
        "misfit_reduction": ("time", reduction, described("1", "1 - last misfit / first misfit")),
        "iterations": (
            "time",
            np.array([len(values) - 1 for values in histories], np.int32),
            described("1", "number of updates"),
        ),
        "residual": (BRANCHES, residual, described("1", "ln(observed / predicted amplitude)")),
        "data_error": (BRANCHES, by_trace("error"), described("1", "error of the ln amplitude")),
        "snr": (BRANCHES, by_trace("snr"), described("1", "RMS of the signal over that of noise")),
        "windows": (DIMS[:3], windows.astype(np.int32), WINDOWS_ATTRS),
        **plan.medium.variables(),
    }
    coords = grid_coords(plan.layout.x, plan.layout.y, plan.positions, plan.projection)
    coords |= {
        str(name): (value.dims, value.values, value.attrs)
        for name, value in cube.coords.items()
        if name not in coords and value.dims and set(value.dims) <= set(DIMS)
    }
    coords |= {
        "direct_reach": (
            "pair",
            plan.windows.quiet[:: shape[1]],
            described("s", "lag beyond which no direct wave arrives"),
        ),
        "frequency": ("frequency", plan.frequency, described("Hz", "frequency")),
        "iteration": ("iteration", np.arange(most), described("1", "updates of the uniform map")),
        "branch": (
            "branch",
            np.array(["positive", "negative"], object),
            {"long_name": "sign of the lags"},
        ),
    }
    if isinstance(plan.basis, RingBasis):
        about = described("degree", "direction from the array's centre, clockwise from north")
        azimuth = np.linspace(0, 360, plan.basis.size, endpoint=False)
        coords["ring_azimuth"] = ("ring_azimuth", azimuth, about)
        about = described("arbitrary", "strength of the noise sources on the ring")
        variables["ring_source"] = (("time", "ring_azimuth"), gather("weights"), about)
    if settings.predicted:
        matrix = to_lags(plan.frequency, plan.period, cube["lag"].values, plan.period / 2)
        ccf = expand(np.moveaxis(gather("spectra"), 0, 1), matrix, shape[1])
        variables["predicted"] = (DIMS, ccf, described(units, "correlations of the source map"))
    if settings.kernels:
        about = described("arbitrary", "derivative of the ln amplitude by source, per unit area")
        kernel = _kernels(plan, green, by_trace("slopes") / plan.layout.cell_area)
        variables["kernel"] = ((*BRANCHES, "y", "x"), kernel, about)
    inherited = {f"cube_{key}": np.array(cube.attrs.get(key)).tolist() for key in ("band", "step")}
    attrs = provenance(settings, crs=plan.projection.crs, period=plan.period, **inherited)
    return xr.Dataset(variables, coords, attrs)


def _map_block(basis: Basis, relative: bool, weights: Array) -> Array:
    maps = basis.expand(weights)
    maps[np.isnan(weights[:, 0])] = np.nan
    return maps / maps.max(axis=(1, 2), keepdims=True) if relative else maps


def _maps(basis: Basis, weights: Array, *, relative: bool) -> Any:
    """Turn weights(time, function) into maps, lazily if they are large."""
    function, step_bytes = partial(_map_block, basis, relative), 8 * basis.x.size * basis.y.size
    if step_bytes * len(weights) <= EAGER:
        return function(weights)
    lazy = as_dask(weights, (max(CHUNK // step_bytes, 1), -1))
    chunks = (lazy.chunks[0], basis.y.size, basis.x.size)
    return lazy.map_blocks(function, new_axis=2, chunks=chunks, meta=np.empty((0, 0, 0)))


def _kernel_block(
    traces: ModelledTraces, shape: tuple[int, ...], slopes: Array, green: Green
) -> Array:
    flat = slopes.reshape(len(traces.a), -1, slopes.shape[-1])
    return kernels(green, traces, flat, shape[-2] * shape[-1]).reshape(shape)


def _kernels(plan: SourceSetup, green: Any, slopes: Array) -> da.Array:
    """Return the lazy kernels, from slopes(pair, component, time, branch, frequency × part)."""
    pairs, components, steps = slopes.shape[:3]
    grid = (plan.layout.y.size, plan.layout.x.size)
    size = max(2 * CHUNK // (16 * components * grid[0] * grid[1]), 1)

    def block(first: int, step: int) -> da.Array:
        part = slopes[first : first + size, :, step : step + 1]
        traces = plan.traces.select(slice(first * components, (first + size) * components))
        shape = (*part.shape[:4], *grid)
        task = dask.delayed(partial(_kernel_block, traces, shape, part))(green)
        return da.from_delayed(task, shape, float)

    rows = [[block(first, step) for step in range(steps)] for first in range(0, pairs, size)]
    return da.concatenate([da.concatenate(row, axis=2) for row in rows])
