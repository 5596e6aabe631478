"""Maps of the noise sources, one for each time step, from the energies of the correlations."""

import xarray as xr
from threadpoolctl import threadpool_limits

from noisecloud.compute.lazy import evaluate
from noisecloud.core.settings import takes
from noisecloud.sources import stage
from noisecloud.sources.settings import SourceSettings


@takes(SourceSettings)
def invert_sources(cube: xr.Dataset, settings: SourceSettings) -> xr.Dataset:
    """Map the noise sources at each step of a cube that keeps its amplitudes.

    The map σ = Σ m_j² B_j lowers the misfit ½ Σ (w ln(E_obs / E_syn))² over both branches of all
    pairs, with E the root of a branch's energy and w ≤ 1 its weight (Datta, Shekar and Kumar
    2023, doi:10.1093/gji/ggad158). Each station has a gain of its own. The medium is scaled
    once to fit the waveforms, and then held fixed.

    Returns `source(time, y, x)`, in the units that `model_correlations` takes with
    `spectrum(time, frequency)`; `sensitivity(time, y, x)`; `misfit(time, iteration)`, which keeps
    its last value once a step has converged; `misfit_reduction(time)`, a fraction;
    `gain(time, station)`; and `flag(time)`, which is 0 for a map that is to be believed. A step
    with too little data is NaN. The inversion runs at once, on the active Dask scheduler. Only
    `kernel` stays lazy, and the maps and `predicted` where they are large.
    """
    with threadpool_limits(1):
        return evaluate(stage.plan, cube, settings, at_once=True)
