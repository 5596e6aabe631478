"""Maps of the noise sources, one for each time step, from the energies of the correlations."""

import logging
from functools import partial

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from noisecloud.core.errors import InputError, listed
from noisecloud.core.settings import takes
from noisecloud.cube.traces import in_order
from noisecloud.sources import survey
from noisecloud.sources.bias import check_bias, with_bias
from noisecloud.sources.green import Array, Green
from noisecloud.sources.modelling import CHUNK, EAGER, as_dask
from noisecloud.sources.plan import SourceSetup, make_plan
from noisecloud.sources.results import assemble
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.solver import FEWEST_TRACES, Problem, SourceSolution, solve
from noisecloud.sources.synthesis import basis_spectra

log = logging.getLogger(__name__)


@takes(SourceSettings)
def invert_sources(cube: xr.Dataset, settings: SourceSettings) -> xr.Dataset:
    """Map the noise sources at each step of a cube that keeps its amplitudes.

    The map σ = Σ m_j² B_j lowers the misfit ½ Σ (w ln(E_obs / E_syn))² over both branches of all
    pairs, with E the root of a branch's energy and w ≤ 1 its weight (Datta, Shekar and Kumar
    2023, doi:10.1093/gji/ggad158). The medium is held fixed.

    Returns `source(time, y, x)`, in the units that `model_correlations` takes with
    `spectrum(time, frequency)`; `sensitivity(time, y, x)`; `misfit(time, iteration)`, which keeps
    its last value once a step has converged; and `misfit_reduction(time)`, a fraction. A step
    with too little data is NaN. The inversion runs at once, on the active Dask scheduler.
    """
    cube = survey.select_traces(in_order(cube, "invert_sources"), settings)
    plan = make_plan(cube, settings)
    if settings.bias:
        reach = plan.windows.quiet[:: cube.sizes["component"]]
        check_bias(cube, reach, plan.settings.band, settings.bias)
    caution = survey.warn_of_lost_amplitudes(cube.attrs, settings)
    with threadpool_limits(1):
        green = plan.medium.green(plan.layout, plan.frequency)
        if settings.kernels:
            green = green.persist()
        solutions = _solve_steps(cube, plan, dask.delayed(partial(_problem, plan))(green).persist())
    empty = cube["time"].values[[solution is None for solution in solutions]]
    few = f"fewer than {FEWEST_TRACES} traces have data"
    if empty.size == len(solutions):
        raise InputError(f"invert_sources: {few} in every step. Select more pairs.")
    if empty.size:
        log.warning("No source map for %s: %s", listed(empty.astype("datetime64[s]")), few)
    result = assemble(cube, plan, solutions, green).assign_attrs(caution)
    return with_bias(result, settings.bias) if settings.bias else result


def _problem(plan: SourceSetup, green: Green) -> Problem:
    tensor = basis_spectra(green, plan.traces, plan.basis)
    gain = green.gain * plan.layout.cell_area
    shared = (plan.frequency, plan.period, gain, plan.spectrum, plan.windows)
    return Problem(tensor, *shared, plan.basis.roughness(), plan.settings)


def _solve_block(problem: Problem, ccf: Array) -> list[SourceSolution | None]:
    return [solve(problem, step.reshape(-1, ccf.shape[-1])) for step in np.moveaxis(ccf, 2, 0)]


def _solve_steps(
    cube: xr.Dataset, plan: SourceSetup, problem: object
) -> list[SourceSolution | None]:
    """Solve every step, in batches, so that the scheduler cannot read far ahead of the work."""
    step_bytes = cube["ccf"].isel(time=0, lag=plan.kept).nbytes
    size = int(np.clip(CHUNK // step_bytes, 1, 4))
    batch = size * max(2 * EAGER // (size * step_bytes), 1)
    solutions: list[SourceSolution | None] = []
    for first in range(0, cube.sizes["time"], batch):
        part = cube[["ccf", "windows"]].isel(time=slice(first, first + batch), lag=plan.kept)
        steps = part["ccf"].where(part["windows"] > 0).data
        blocks = as_dask(steps, (-1, -1, size, -1)).to_delayed().ravel()
        for solved in dask.compute(*(dask.delayed(_solve_block)(problem, b) for b in blocks)):
            solutions += solved
        log.info("Inverted %d of %d steps for their sources", len(solutions), cube.sizes["time"])
    return solutions
