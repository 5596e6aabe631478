"""Moving stacks and stacks over a period: a cube in, a cube out."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.compute.lazy import evaluate
from noisecloud.core.attributes import provenance
from noisecloud.core.plan import Plan
from noisecloud.core.settings import takes
from noisecloud.cube.settings import StackSettings
from noisecloud.cube.shape import WINDOWS_ATTRS
from noisecloud.cube.traces import (
    Output,
    TraceJobs,
    coords_along,
    in_order,
    shorter_than_a_step,
    times_of,
)
from noisecloud.cube.weights import Times, between, in_period, moving_kernel, shares, stack_traces


@takes(StackSettings)
def stack(cube: xr.Dataset, settings: StackSettings) -> xr.Dataset:
    """Stack correlations over time, each step weighted by its number of windows.

    With `length`, every step becomes the moving stack that ends with it or is centred on it.
    Without, the result has one step, the stack of them all, at the time of the last.
    `windows` counts the windows in each stack; a stack with none is NaN.
    """
    return evaluate(_plan, cube, settings)


def _plan(cube: xr.Dataset, settings: StackSettings, memory: int) -> Plan:
    cube = in_order(cube, "stack")
    cube = cube.isel(time=in_period(times_of(cube), settings.period, "stack: period"))
    ccf = cube["ccf"]
    outputs = {
        "ccf": Output(
            ("time", "lag"),
            ccf.attrs.get("units", "1"),
            ccf.attrs.get("long_name", "correlation"),
            np.result_type(ccf.dtype, np.float32),
        ),
        "windows": Output(("time",), "1", WINDOWS_ATTRS["long_name"], np.int32),
    }
    stamp = "middle" if settings.align == "centred" and settings.length else "last"
    about = {"long_name": f"start of the {stamp} step of the stack (UTC)"}
    named = {f"stack_{key}": value for key, value in settings}
    said = shorter_than_a_step(cube, length=settings.length)
    traces = TraceJobs.of(cube, memory)
    function = functools.partial(_stack, times_of(cube), settings)
    if not settings.length:
        cube = cube.isel(time=[-1])
    coords = coords_along(cube, "time") | {"time": ("time", cube["time"].values, about)}
    layout = traces.layout(outputs, coords, cube.attrs | provenance(named))
    return replace(traces.whole_series(function, layout, 1e-8), advice=said)


def _stack(
    time: Times, settings: StackSettings, ccf: NDArray[np.floating], windows: NDArray[np.integer]
) -> dict[str, Any]:
    valid = np.isfinite(ccf).all(axis=1) & ccf.any(axis=1) & (windows > 0)
    counts = np.where(valid, windows, 0)
    kernel: sparse.csr_array = (
        moving_kernel(
            time,
            settings.length,
            centred=settings.align == "centred",
            hann=settings.shape == "hann",
        )
        if settings.length
        else between(time, time[:1], time[-1:])
    )
    traces = ccf.astype(np.result_type(ccf.dtype, np.float32), copy=False)
    stacked = stack_traces(shares(kernel, counts), traces, settings.method, settings.power)
    total = kernel.sign() @ counts
    stacked[total == 0] = np.nan
    return {"ccf": stacked, "windows": total}
