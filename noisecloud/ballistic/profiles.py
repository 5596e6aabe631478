"""The plans from the changes of phase velocity to profiles with depth, and to a load's fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.change import Monitoring
from noisecloud.ballistic.depth import DepthGrid
from noisecloud.ballistic.flags import LoadFlag
from noisecloud.ballistic.pressure import Diffusion, Load, effective_stress, fit_diffusion
from noisecloud.ballistic.variables import MEASURED, labelled, to_fill
from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Call, Job, Layout, Plan, Prepared, Times, runs
from noisecloud.cube.flags import raised
from noisecloud.cube.weights import in_period, moving_kernel, shares
from noisecloud.dsp.least_squares import FitFlag, LeastSquares

Array = NDArray[np.float64]

KERNELS = ("averaged_kernel", "error_factor", "wrong_model")
_CHANGES = ("phase_change", "phase_change_error", "flag")
_SOLVED = (
    "vs_change",
    "vs_change_error",
    "resolution",
    "predicted_change",
    "misfit_reduction",
    "vs_flag",
)
# The damping is chosen from no more than this many steps.
_SAMPLED_STEPS = 64
# The prior where nothing has changed, which then sets only the errors and the resolution.
_IDLE_STD = 0.01
# CPU seconds for each step, to solve it or to fit the load.
_SECONDS = 2e-3
_LOAD_DOUBTS = {
    LoadFlag.NOT_SIGNIFICANT: "stress_sensitivity is not significant: the load may be unrelated",
    LoadFlag.UNRESOLVED: "The data do not fix the diffusivity. Give `diffusivity`, or more steps",
}


class _Inversion(NamedTuple):
    """factor: (mode, frequency), on the errors. seen: likewise; 1, or NaN without a kernel."""

    problem: LeastSquares
    factor: Array
    seen: Array
    wrong_model: bool
    model_std: float
    error_scale: float


def averaged_kernels(steps: Times, monitoring: Monitoring, kernel: Array) -> dict[str, Array]:
    """Average `kernel` (mode, frequency, depth) over frequency as the measurement averages."""
    averaged, factor = np.zeros(kernel.shape), np.ones(kernel.shape[:2])
    for index, monitor in enumerate(monitoring.monitors):
        average, factor[index, monitor.rows] = monitor.sharpening.remaining()
        averaged[index, monitor.rows] = average @ kernel[index, monitor.rows]
    wrong = np.full(len(kernel), float(monitoring.wrong_model))
    return dict(zip(KERNELS, (averaged, factor, wrong), strict=True))


def plan_profiles(changes: Plan, grid: DepthGrid) -> Plan:
    """Plan the inversion of `changes` by runs of steps. The damping is the set-up."""
    known = changes.layout
    time, inputs = known.steps({}), [known.input(name) for name in _CHANGES]
    sampled = np.unique(np.linspace(0, time.size - 1, _SAMPLED_STEPS).round().astype(int))
    sample = [] if grid.settings.model_std else [one.read(time=sampled) for one in inputs]
    setup = Call(_choose_damping, grid, *(known.input(name).read() for name in KERNELS), *sample)
    length = known.variables["phase_change"].unit["time"]

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            call = Call(_solve, setup, time[run], *(one.around(time[run]) for one in inputs))
            yield Job({"time": run}, call, _SECONDS * time[run].size)

    layout = Layout(known.coords) | to_fill(_SOLVED, {"time": length})
    layout |= labelled(
        vs=grid.layers.vs[grid.layers.at(grid.depth)],
        model_phase_velocity=grid.velocity,
        kernel=grid.kernel,
    )
    needs = {"raise `depth_step`": 40 * grid.depth.size**2}
    held = MEASURED if sample and sampled.size == time.size else ()
    return Plan(layout, jobs, needs, setup, 0.1, previous=changes, held=held)


def _choose_damping(
    grid: DepthGrid, kernel: Array, factor: Array, wrong: Array, *sample: Array
) -> Prepared:
    """Choose the damping from a `sample` of the changes, errors and flags, unless it is given."""
    problem = grid.problem(kernel.reshape(factor.size, -1))
    changes = sample or np.empty((3, 0, *factor.shape))
    chosen, error_scale, curve = problem.choose_damping(*_data(factor, *changes))
    model_std = derive(grid.settings, model_std=_IDLE_STD if np.isnan(chosen) else chosen).model_std
    assert model_std
    layout = Layout(attrs={"model_std": model_std, "error_scale": error_scale})
    if curve.model_std.size:
        layout |= labelled(
            trial_std=curve.model_std, l_curve_misfit=curve.misfit, l_curve_norm=curve.norm
        )
    seen = np.where(kernel.any(axis=-1), 1, np.nan)
    inversion = _Inversion(problem, factor, seen, bool(wrong.any()), model_std, error_scale)
    return Prepared(inversion, layout, learnt=(kernel, factor, wrong, model_std, error_scale))


def _solve(steps: Times, inversion: _Inversion, time: Times, *changes: Array) -> dict[str, NDArray]:
    problem, factor, seen, wrong_model, *damping = inversion
    rows = np.searchsorted(time, steps)
    solved = problem.solve(*_data(factor, *(one[rows] for one in changes)), *damping)
    solved = solved._replace(
        predicted=solved.predicted.reshape(-1, *seen.shape) * seen,
        flag=solved.flag | raised(FitFlag.WRONG_MEDIUM, wrong_model),
    )
    return dict(zip(_SOLVED, solved, strict=True))


def plan_load(profiles: Plan, grid: DepthGrid, load: Load) -> Plan:
    """Plan the fit of `load`. It ties all steps together, and so is a set-up with no jobs."""
    known = profiles.whole_layout
    time = known.steps({})
    reads = [known.input(name).read() for name in (*KERNELS, *_CHANGES, "step_windows")]
    setup = Call(_fit_load, grid, load, time, *reads)
    needs = {"leave `load` out": 8 * reads[len(KERNELS)].nbytes + 32 * time.size * grid.depth.size}
    seconds = _SECONDS * time.size
    return Plan(Layout(), tuple, needs, setup, seconds, profiles, held=MEASURED, advice=load.advice)


def _fit_load(grid: DepthGrid, load: Load, time: Times, *arrays: Array) -> Prepared:
    """Fit the diffusion of `load` to the changes.

    The pressure passes through the same stack, reference and kernels as the data, so the fit
    does not depend on the damping.
    """
    settings, depth = grid.settings, grid.depth
    kernel, factor, wrong, *changes, windows = arrays
    kernel = kernel.reshape(factor.size, -1)
    data, error = _data(factor, *changes)
    if not np.nan_to_num(data).any():
        raise InputError(
            "monitor_ballistic: no change of phase velocity was measured, so there is nothing "
            "to fit the load to. Leave `load` out, or use more steps and longer pairs."
        )
    # A step without data still has a pressure.
    windows = windows + 1e-9
    stacks = shares(moving_kernel(time, settings.stack), windows)
    in_reference = windows * in_period(time, settings.reference, "reference")
    diffusion = Diffusion(load, time)

    def pressure(diffusivity: float) -> Array:
        each = diffusion.pressure(depth, diffusivity)
        return stacks @ each - np.average(each, axis=0, weights=in_reference)

    # Steps that a stack shares with its neighbours are not counted again.
    error *= np.sqrt(np.diff(stacks.indptr).mean())
    trials = diffusion.trials(depth)
    fit = fit_diffusion(lambda c: pressure(c) @ kernel.T, data, error, trials, settings.diffusivity)
    attrs = {"diffusivity": derive(settings, diffusivity=fit.diffusivity).diffusivity}
    layout = labelled(
        load_flag=np.int16(fit.flag | raised(LoadFlag.WRONG_MEDIUM, wrong.any())),
        effective_pressure=pressure(fit.diffusivity),
        diffusivity=fit.diffusivity,
        diffusivity_error=fit.diffusivity_error,
        stress_sensitivity=fit.sensitivity,
        stress_sensitivity_error=fit.sensitivity_error,
        stress_exponent=fit.sensitivity * effective_stress(grid.layers, depth),
        trial_diffusivity=fit.trials,
        load_misfit=fit.misfit,
        load_misfit_reduction=fit.misfit_reduction,
    )
    doubts = [words for bit, words in _LOAD_DOUBTS.items() if fit.flag & bit]
    return Prepared(None, layout | Layout(attrs=attrs), warnings=doubts[:1])


def _data(factor: Array, change: Array, error: Array, flag: Array) -> tuple[Array, Array]:
    """Return the changes, NaN where they are flagged, and their errors as (time, datum)."""
    change = np.where(flag == 0, change, np.nan)
    return change.reshape(-1, factor.size), (error * factor).reshape(-1, factor.size)
