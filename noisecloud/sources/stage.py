"""The plans of the source inversion: the fit of each step, and then what follows from it."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.errors import InputError, listed
from noisecloud.core.plan import Call, Input, Job, Layout, Plan, Prepared, Times, runs
from noisecloud.cube.traces import fitting, in_order, times_of
from noisecloud.sources import results, survey
from noisecloud.sources.bias import plan_bias
from noisecloud.sources.green import Array, Green
from noisecloud.sources.plan import SourceSetup, set_up
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import FEWEST_TRACES, Problem, solve
from noisecloud.sources.synthesis import basis_spectra

log = logging.getLogger(__name__)

# A step takes about a second, so a job needs few.
MOST_STEPS = 8
# CPU seconds of a step, for each trace and the square of the number of Gaussians.
_SECONDS = 1e-9


def plan(cube: xr.Dataset, settings: SourceSettings, memory: int) -> Plan:
    """Plan the inversion. The steps share the set-up's tensor, and are otherwise independent."""
    cube = survey.select_traces(in_order(cube, "invert_sources"), settings)
    sample = survey.sample(cube, settings)
    setup = set_up(cube, sample, settings, memory)
    caution = survey.warn_of_lost_amplitudes(cube.attrs, settings)
    last = results.plan_maps(_plan_fit(cube, setup, caution, memory), setup)
    if settings.predicted:
        last = results.plan_correlations(last, setup, "predicted")
    if settings.kernels:
        last = results.plan_kernels(last, setup)
    return plan_bias(last, setup, sample, memory) if settings.bias else last


def _plan_fit(cube: xr.Dataset, setup: SourceSetup, attrs: Mapping[str, str], memory: int) -> Plan:
    time, traces = times_of(cube), len(setup.traces.a)
    step_bytes = 8 * traces * (cube.sizes["lag"] + 6 * setup.frequency.size)
    length = min(MOST_STEPS, fitting(job_bytes(memory), step_bytes))
    layout = results.fit_layout(cube, setup, length) | Layout(attrs=attrs)
    shapes = {
        name: (layout.shape(name, {"time": slice(1)}), np.dtype(one.dtype), one.dims.index("time"))
        for name, one in layout.variables.items()
    }
    problem = Call(_problem, setup, setup.green)
    ccf, windows = Input.of(cube["ccf"].isel(lag=setup.kept)), Input.of(cube["windows"])
    seconds = _SECONDS * (traces + setup.basis.size / 10) * setup.basis.size**2

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            steps = time[run]
            call = Call(_fit, problem, shapes, steps, ccf.around(steps), windows.around(steps))
            yield Job({"time": run}, call, seconds * steps.size)

    held = sum(setup.needs.values()) + JOB_COPIES * step_bytes * length
    needs = {max(setup.needs, key=setup.needs.__getitem__): held}
    products = traces * setup.frequency.size * setup.basis.nodes.size
    return Plan(layout, jobs, needs, problem, results.PRODUCT_SECONDS * products, review=_review)


def _problem(setup: SourceSetup, green: Green) -> Prepared:
    tensor = basis_spectra(green, setup.traces, setup.basis)
    gain = green.gain * setup.layout.cell_area
    shared = (setup.frequency, setup.period, gain, setup.spectrum, setup.windows)
    return Prepared(Problem(tensor, *shared, setup.basis.roughness(), setup.settings))


def _fit(
    steps: Times, problem: Problem, shapes: Mapping[str, Any], time: Times, ccf: Array, windows: Any
) -> dict[str, Array]:
    """Invert `steps` of ccf(pair, component, time, lag).

    shapes: of each variable at one step, with its type and the axis of time.
    """
    found: dict[str, list[Array]] = {name: [] for name in shapes}
    for step in np.searchsorted(time, steps):
        counts = windows[:, :, step].ravel()
        traces = np.where(counts[:, None] > 0, ccf[:, :, step].reshape(counts.size, -1), np.nan)
        solution = solve(problem, traces)
        values = results.step_values(solution, counts, problem.settings) if solution else {}
        for name, (shape, dtype, _) in shapes.items():
            blank = np.full(shape, np.nan if dtype.kind == "f" else 0)
            found[name].append(np.reshape(values.get(name, blank), shape).astype(dtype))
    return {name: np.concatenate(found[name], axis) for name, (_, _, axis) in shapes.items()}


def _review(result: xr.Dataset) -> None:
    empty = result["time"].values[np.isnan(result["misfit_reduction"].values)]
    few = f"fewer than {FEWEST_TRACES} traces have data"
    if empty.size == result.sizes["time"]:
        raise InputError(f"invert_sources: {few} in every step. Select more pairs.")
    if empty.size:
        log.warning("No source map for %s: %s", listed(empty.astype("datetime64[s]")), few)
