"""The plans of the source inversion: the fit of each step, and then what follows from it."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.errors import InputError, listed
from noisecloud.core.plan import Call, Input, Job, Layout, Plan, Prepared, Times, runs
from noisecloud.cube.traces import fitting, in_order, times_of
from noisecloud.dispersion.medium import MEASURED
from noisecloud.sources import results, survey
from noisecloud.sources.bias import plan_bias
from noisecloud.sources.flags import ADVICE, SourceFlag
from noisecloud.sources.gains import incidence
from noisecloud.sources.green import Array, Green, Index
from noisecloud.sources.media import Acoustic
from noisecloud.sources.plan import SourceSetup, paired_stations, set_up
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import FEWEST_TRACES, Problem, solve, spread_rows
from noisecloud.sources.start import TRACES
from noisecloud.sources.synthesis import basis_spectra
from noisecloud.sources.velocity import velocity_factor

log = logging.getLogger(__name__)

# A step takes about a second, so a job needs few.
MOST_STEPS = 8
# CPU seconds of a step, for each trace and the square of the number of Gaussians.
_SECONDS = 1e-9


def plan(cube: xr.Dataset, settings: SourceSettings, memory: int) -> Plan:
    """Plan the inversion. The steps share the set-up's tensor, and are otherwise independent."""
    cube = survey.select_traces(in_order(cube, "invert_sources"), settings)
    sample, sampled = survey.sample(cube, settings)
    setup = set_up(cube, sample, sampled, settings, memory)
    caution = survey.warn_of_lost_amplitudes(cube.attrs, settings)
    medium = (setup, setup.green, *_velocity_sample(cube, setup, sampled))
    problem = Call(_prepare, "problem", *medium)
    last = results.plan_maps(_plan_fit(cube, setup, problem, caution, memory), setup)
    if settings.predicted:
        last = results.plan_correlations(last, setup, "predicted")
    if settings.kernels:
        last = results.plan_kernels(last, setup, Call(_prepare, "green", *medium))
    return plan_bias(last, setup, sample, memory) if settings.bias else last


def _velocity_sample(cube: xr.Dataset, setup: SourceSetup, steps: Index) -> tuple[Any, ...]:
    """Return the traces that refine the velocity: their rows, and the reads of them at `steps`."""
    if not setup.settings.refine_velocity or isinstance(setup.medium, Acoustic):
        return ()
    components = cube.sizes["component"]
    present = cube["windows"].isel(time=steps).values.max(axis=(1, 2)) > 0
    pairs = spread_rows(present, TRACES // components)
    rows = (components * pairs[:, None] + np.arange(components)).ravel()
    arrays = cube["ccf"].isel(lag=setup.kept), cube["windows"]
    return rows, *(Input.of(one).read(pair=pairs, time=steps) for one in arrays)


def _plan_fit(
    cube: xr.Dataset, setup: SourceSetup, problem: Call, attrs: Mapping[str, str], memory: int
) -> Plan:
    time, traces = times_of(cube), len(setup.traces.a)
    step_bytes = 8 * traces * (cube.sizes["lag"] + 6 * setup.frequency.size)
    length = min(MOST_STEPS, fitting(job_bytes(memory), step_bytes))
    layout = results.fit_layout(cube, setup, length) | Layout(
        attrs={**attrs, **setup.about_velocity}
    )
    doubt = SourceFlag.WRONG_MEDIUM * (MEASURED in setup.about_velocity)
    shapes = {
        name: (layout.shape(name, {"time": slice(1)}), np.dtype(one.dtype), one.dims.index("time"))
        for name, one in layout.variables.items()
    }
    labels = paired_stations(cube)[0]
    stations = pd.Index(labels).get_indexer(layout.coords["station"][1])
    ccf, windows = Input.of(cube["ccf"].isel(lag=setup.kept)), Input.of(cube["windows"])
    seconds = _SECONDS * (traces + setup.basis.size / 10) * setup.basis.size**2

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            steps = time[run]
            call = Call(
                _fit,
                problem,
                doubt,
                shapes,
                stations,
                steps,
                ccf.around(steps),
                windows.around(steps),
            )
            yield Job({"time": run}, call, seconds * steps.size)

    held = sum(setup.needs.values()) + JOB_COPIES * step_bytes * length
    needs = {max(setup.needs, key=setup.needs.__getitem__): held}
    products = traces * setup.frequency.size * setup.basis.nodes.size
    return Plan(layout, jobs, needs, problem, results.PRODUCT_SECONDS * products, review=_review)


def _problem(setup: SourceSetup, green: Green, rows: Index | slice = slice(None)) -> Problem:
    """Return what the steps share, for some `rows` of the traces."""
    traces, all_windows = setup.traces.select(rows), setup.windows
    windows = replace(
        all_windows,
        **{name: getattr(all_windows, name)[rows] for name in ("first", "last", "quiet")},
    )
    tensor, gain = basis_spectra(green, traces, setup.basis), green.gain * setup.layout.cell_area
    stations = incidence(setup.traces.a, setup.traces.b)[rows]
    shared = (setup.frequency, setup.period, gain, setup.spectrum, windows)
    return Problem(tensor, *shared, setup.basis.roughness(), stations, setup.settings)


def _prepare(wanted: str, setup: SourceSetup, green: Green, *sample: Any) -> Prepared:
    """Refine the medium, and return its "problem" or its "green".

    sample: some rows of the traces, with their ccf and windows at some steps; or nothing.
    """
    factor, problem, layout, warnings = 1.0, None, Layout(), []
    if sample:
        rows, ccf, windows = sample
        problem = _problem(setup, green, rows)
        ccf = np.where(windows[..., None] > 0, ccf, np.nan)
        factor = velocity_factor(problem, ccf.reshape(rows.size, *ccf.shape[2:]))
    if factor != 1:
        assert not isinstance(setup.medium, Acoustic)
        medium = setup.medium.scaled(factor)
        call = medium.green(setup.layout, setup.frequency)
        green, layout = call.function(*call.args), Layout(constants=medium.variables())
        warnings = [
            f"invert_sources: the waveforms fit a medium {factor:g} times as fast as the one "
            "given, so that is used. To keep yours, set refine_velocity = false."
        ]
    if wanted == "green":
        return Prepared(green, learnt=factor)
    if factor != 1 or not problem or len(problem.tensor) < len(setup.traces.a):
        problem = None  # frees the tensor
        problem = _problem(setup, green)
    return Prepared(problem, layout | Layout(attrs={"velocity_factor": factor}), factor, warnings)


def _fit(
    steps: Times,
    problem: Problem,
    doubt: int,
    shapes: Mapping[str, Any],
    stations: Index,
    time: Times,
    ccf: Array,
    windows: Any,
) -> dict[str, Array]:
    """Invert `steps` of ccf(pair, component, time, lag).

    doubt: the flags that every map gets.
    shapes: of each variable at one step, with its type and the axis of time.
    stations: the row of each station of the result among the paired ones, or -1.
    """
    found: dict[str, list[Array]] = {name: [] for name in shapes}
    for step in np.searchsorted(time, steps):
        counts = windows[:, :, step].ravel()
        traces = np.where(counts[:, None] > 0, ccf[:, :, step].reshape(counts.size, -1), np.nan)
        solution = solve(problem, traces)
        values: dict[str, Any] = {"flag": SourceFlag.NO_DATA}
        if solution:
            values = results.step_values(solution, counts, problem.settings)
            values["flag"] = solution.flag | doubt
            values["gain"] = np.append(solution.gain, np.nan)[stations]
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
    flag = result["flag"].values
    for bit, advice in ADVICE.items():
        if (steps := result["time"].values[flag & bit != 0].astype("datetime64[s]")).size:
            reason = bit.name.lower()
            log.warning("The source map of %s is flagged %s: %s", listed(steps), reason, advice)
