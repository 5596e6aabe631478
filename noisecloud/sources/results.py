"""The variables of the inversion: those of the fit, and the large ones that are made from them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.compute.memory import JOB_COPIES
from noisecloud.core.attributes import described, provenance
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, regions
from noisecloud.core.projection import grid_coords
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.shape import DIMS, WINDOWS_ATTRS
from noisecloud.cube.traces import coords_along, fitting
from noisecloud.sources.basis import Basis, RingBasis
from noisecloud.sources.flags import SourceFlag
from noisecloud.sources.green import Array, Green
from noisecloud.sources.modelling import CHUNK, EAGER
from noisecloud.sources.plan import SourceSetup
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import SourceSolution
from noisecloud.sources.synthesis import ModelledTraces, kernels, to_lags

MAP = ("time", "y", "x")
BRANCHES = (*DIMS[:3], "branch")
#: CPU seconds for conj(G_a) G_b at one frequency and node.
PRODUCT_SECONDS = 3e-9
# Bytes in a stored chunk. The last one is written again with each new step.
_STORED = 2**18


def fit_layout(cube: xr.Dataset, setup: SourceSetup, steps: int) -> Layout:
    """Return the layout of what `step_values` gives, in chunks of so many `steps`."""
    settings = setup.settings

    def shown(dims: tuple[str, ...], units: str, meaning: str, dtype: Any = float) -> Variable:
        return Variable(dims, dtype, described(units, meaning), {"time": steps})

    def hidden(*dims: str, units: str = "arbitrary") -> Variable:
        return replace(shown(dims, units, "part of the fit"), hidden=True)

    flag = described("1", "reasons not to believe the map") | flag_attrs(SourceFlag)
    variables = {
        "spectrum": shown(
            ("time", "frequency"), "arbitrary", "power of the sources, times the band's gain"
        ),
        "misfit": shown(
            ("time", "iteration"),
            "1",
            "misfit after each update; the last value repeats after convergence",
        ),
        "misfit_reduction": shown(("time",), "1", "1 - last misfit / first misfit"),
        "waveform_fit": shown(("time",), "1", "correlation of modelled and observed direct waves"),
        "velocity_mismatch": shown(
            ("time",), "1", "how much faster a medium the waveforms ask for"
        ),
        "flag": Variable(("time",), np.int16, flag, {"time": steps}),
        "gain": shown(("time", "station"), "1", "amplitude of a station over the typical one"),
        "iterations": shown(("time",), "1", "number of updates", np.int32),
        "residual": shown(BRANCHES, "1", "ln(observed / predicted amplitude)"),
        "data_error": shown(BRANCHES, "1", "error of the ln amplitude"),
        "snr": shown(BRANCHES, "1", "RMS of the signal over that of noise"),
        "windows": Variable(DIMS[:3], np.int32, WINDOWS_ATTRS, {"time": steps}),
        "weights": hidden("time", "function"),
        "responses": hidden("time", "function"),
    }
    if settings.predicted or settings.bias:
        units = str(cube["ccf"].attrs.get("units", "1"))
        variables["spectra"] = hidden(*DIMS[:3], "harmonic", units=units)
    if settings.kernels:
        variables["slopes"] = hidden(*BRANCHES, "harmonic")
    coords = {name: one for name, one in coords_along(cube, *DIMS).items() if one[0]}
    coords |= grid_coords(setup.layout.x, setup.layout.y, setup.positions, setup.projection)
    reach = setup.windows.quiet[:: cube.sizes["component"]]
    updates = np.arange(settings.max_iterations + 1)
    branches = np.array(["positive", "negative"], object)
    coords |= {
        "direct_reach": ("pair", reach, described("s", "lag beyond which no direct wave arrives")),
        "frequency": ("frequency", setup.frequency, described("Hz", "frequency")),
        "iteration": ("iteration", updates, described("1", "updates of the uniform map")),
        "branch": ("branch", branches, {"long_name": "sign of the lags"}),
    }
    if isinstance(setup.basis, RingBasis):
        about = described("degree", "direction from the array's centre, clockwise from north")
        azimuth = np.linspace(0, 360, setup.basis.size, endpoint=False)
        coords["ring_azimuth"] = ("ring_azimuth", azimuth, about)
        meaning = "strength of the noise sources on the ring"
        variables["ring_source"] = shown(("time", "ring_azimuth"), "arbitrary", meaning)
    medium = setup.medium.variables()
    coords |= {name: medium.pop(name) for name in list(medium) if medium[name][0] == name}
    inherited = {f"cube_{key}": np.array(cube.attrs.get(key)).tolist() for key in ("band", "step")}
    attrs = provenance(settings, crs=setup.projection.crs, period=setup.period, **inherited)
    sizes = {dim: cube.sizes[dim] for dim in DIMS}
    sizes |= {"function": setup.basis.size, "harmonic": 2 * setup.frequency.size}
    return Layout(coords, variables, attrs, medium, sizes)


def step_values(found: SourceSolution, counts: Any, settings: SourceSettings) -> dict[str, Any]:
    """Return one step of each variable of the fit. counts: the cube's `windows`, by trace."""
    misfit = found.misfit
    return found._asdict() | {
        "misfit": np.pad(misfit, (0, settings.max_iterations + 1 - misfit.size), "edge"),
        "misfit_reduction": 1 - misfit[-1] / max(misfit[0], np.finfo(float).tiny),
        "iterations": misfit.size - 1,
        "data_error": found.error,
        "windows": counts * np.isfinite(found.residual).all(axis=-1),
        "responses": found.sensitivity,
        "ring_source": found.weights,
    }


def _following(
    previous: Plan,
    variables: Mapping[str, Variable],
    lengths: Mapping[str, int],
    inputs: Sequence[str],
    task: Callable[[Mapping[str, slice]], tuple[Any, ...]],
    seconds: float = 1e-9,
) -> Plan:
    """Plan `variables` in jobs of `lengths`, from the same region of earlier `inputs`.

    task: gives a region's function and first arguments. The region's times and the reads follow.
    seconds: of CPU for a byte of the result.
    """
    known = previous.whole_layout
    sized = Layout({"time": known.coords["time"]}, variables, bare_sizes=known.sizes)
    variables = {
        name: replace(one, deferred=one.deferred or 8 * math.prod(sized.shape(name)) > EAGER)
        for name, one in variables.items()
    }
    earlier = [known.input(name) for name in inputs]

    def jobs() -> Iterator[Job]:
        for region in regions(known.sizes, lengths):
            steps = known.steps(region)
            job = Job(
                region,
                Call(
                    *task(region), steps, *(one.around(steps, (0, 0), **region) for one in earlier)
                ),
            )
            yield replace(job, seconds=seconds * sized.nbytes(job))

    needs = {"raise spacing, or select fewer pairs": JOB_COPIES * sized.nbytes(next(jobs()))}
    return Plan(replace(sized, variables=variables), jobs, needs, previous=previous)


def plan_maps(previous: Plan, setup: SourceSetup) -> Plan:
    """Plan the maps, from the weights of the Gaussians."""
    most = previous.layout.variables["weights"].unit["time"]
    unit = {"time": min(most, fitting(_STORED, 8 * setup.layout.x.size * setup.layout.y.size))}
    strength = described("arbitrary", "strength of the noise sources per unit area")
    strength["ancillary_variables"] = "flag"
    if setup.projection.crs:
        strength["crs"] = setup.projection.crs
    response = described("1", "response of the data to sources here, relative to the largest")
    variables = {
        "source": Variable(MAP, float, strength, unit),
        "sensitivity": Variable(MAP, float, response, unit),
    }
    inputs = ("weights", "responses")
    return _following(previous, variables, unit, inputs, lambda _: (_maps, setup.basis))


def _maps(steps: Times, basis: Basis, time: Times, *weights: Array) -> dict[str, Array]:
    # Step by step, so that the rounding does not depend on which steps are computed together.
    rows = np.searchsorted(time, steps)
    maps = np.array([[basis.expand(one[[row]])[0] for row in rows] for one in weights])
    maps[:, np.isnan(weights[0][rows, 0])] = np.nan
    return {"source": maps[0], "sensitivity": maps[1] / maps[1].max(axis=(1, 2), keepdims=True)}


def plan_correlations(previous: Plan, setup: SourceSetup, name: str, covered: Any = None) -> Plan:
    """Plan the correlations of the maps.

    covered: marks pairs. With it the variable is hidden, and NaN for others and for unused traces.
    """
    known, hidden = previous.whole_layout, covered is not None
    spectra, lag = known.variables["spectra"], known.coords["lag"][1]
    pairs = fitting(_STORED, 8 * known.sizes["component"] * spectra.unit["time"] * lag.size)
    unit = {**spectra.unit, "pair": min(pairs, known.sizes["pair"])}
    about = described(spectra.attrs["units"], "correlations of the source map")
    variable = Variable(DIMS, float, about, unit, hidden=hidden, deferred=hidden)
    task = (
        _correlations,
        name,
        to_lags(setup.frequency, setup.period, lag, setup.period / 2),
        covered,
    )
    inputs = ("spectra", "windows")
    return _following(previous, {name: variable}, spectra.unit, inputs, lambda _: task)


def _correlations(
    steps: Times, name: str, matrix: Array, covered: Any, time: Times, spectra: Array, windows: Any
) -> dict[str, Array]:
    rows = np.searchsorted(time, steps)
    ccf = np.stack([spectra[:, :, row].copy() @ matrix for row in rows], axis=2)
    if covered is not None:
        ccf[windows[:, :, rows] * covered[:, None, None] == 0] = np.nan
    return {name: ccf}


def plan_kernels(previous: Plan, setup: SourceSetup, green: Call) -> Plan:
    """Plan the kernels: a job is a run of pairs at one step. green: prepares the `Green`."""
    sizes = previous.whole_layout.sizes
    components, grid = sizes["component"], (sizes["y"], sizes["x"])
    pairs = fitting(2 * CHUNK, 16 * components * math.prod(grid))
    unit = {"time": 1, "pair": min(pairs, sizes["pair"])}
    about = described("arbitrary", "derivative of the ln amplitude by source, per unit area")
    variables = {"kernel": Variable((*BRANCHES, "y", "x"), float, about, unit, deferred=True)}

    def task(region: Mapping[str, slice]) -> tuple[Any, ...]:
        rows = slice(region["pair"].start * components, region["pair"].stop * components)
        return _kernels, green, setup.traces.select(rows), grid, setup.layout.cell_area

    seconds = PRODUCT_SECONDS * setup.frequency.size / 4
    plan = _following(previous, variables, unit, ["slopes"], task, seconds)
    return replace(plan, setup=green, needs={**plan.needs, **setup.needs})


def _kernels(
    steps: Times,
    green: Green,
    traces: ModelledTraces,
    grid: tuple[int, int],
    area: float,
    time: Times,
    slopes: Array,
) -> dict[str, Array]:
    flat = slopes.reshape(len(traces.a), -1, slopes.shape[-1]) / area
    found = kernels(green, traces, flat, math.prod(grid))
    return {"kernel": found.reshape(*slopes.shape[:4], *grid)}
