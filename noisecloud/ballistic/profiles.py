"""From the changes of phase velocity to profiles with depth, and to the fit of a load."""

import logging
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.change import ModeMonitor
from noisecloud.ballistic.depth import DepthGrid
from noisecloud.ballistic.pressure import Diffusion, Load, effective_stress, fit_diffusion
from noisecloud.ballistic.variables import labelled
from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError
from noisecloud.cube.weights import Times, in_period, moving_kernel, shares
from noisecloud.dsp.least_squares import LeastSquares

log = logging.getLogger(__name__)
Array = NDArray[np.float64]

#: The damping is chosen from no more than this many steps.
SAMPLED_STEPS = 64
# The prior where nothing has changed, which then sets only the errors and the resolution.
_IDLE_STD = 0.01


class Profiles:
    """The inversion of `measured` (time, mode, frequency, 2), each change beside its error.

    kernel: (datum, depth), averaged over frequency as the measurement averages.
    settings: the grid's, with `model_std` filled in.
    """

    def __init__(
        self, grid: DepthGrid, monitors: Sequence[ModeMonitor], measured: da.Array
    ) -> None:
        self.grid, self.measured = grid, measured
        kernel, factor = np.zeros(grid.kernel.shape), np.ones(grid.velocity.shape)
        for index, monitor in enumerate(monitors):
            average, factor[index, monitor.rows] = monitor.sharpening.remaining()
            kernel[index, monitor.rows] = average @ grid.kernel[index, monitor.rows]
        self.kernel, self.factor = kernel.reshape(factor.size, -1), factor.ravel()
        self.problem = grid.problem(self.kernel)
        steps = np.unique(np.linspace(0, len(measured) - 1, SAMPLED_STEPS).round().astype(int))
        sample = measured[:0] if grid.settings.model_std else measured[steps]
        self.damping = self.problem.choose_damping(*_data(sample.compute(), self.factor))
        chosen = self.damping.model_std
        self.settings = derive(grid.settings, model_std=_IDLE_STD if np.isnan(chosen) else chosen)

    def variables(self) -> dict[str, Any]:
        """Return the profiles, which are lazy, with the model, the kernels and the L-curve."""
        grid, cells = self.grid, self.grid.depth.size
        solved = self.measured.map_blocks(
            _solve,
            problem=self.problem,
            factor=self.factor,
            model_std=self.settings.model_std,
            error_scale=self.damping.error_scale,
            drop_axis=(2, 3),
            chunks=(self.measured.chunks[0], (3 * cells + self.factor.size + 1,)),
            meta=np.empty((0, 0)),
        )
        predicted = solved[:, 3 * cells : -1] * np.where(self.kernel.any(axis=1), 1, np.nan)
        variables = labelled(
            depth=grid.depth,
            vs=grid.layers.vs[grid.layers.at(grid.depth)],
            model_phase_velocity=grid.velocity,
            kernel=grid.kernel,
            vs_change=solved[:, :cells],
            vs_change_error=solved[:, cells : 2 * cells],
            resolution=solved[:, 2 * cells : 3 * cells],
            predicted_change=predicted.reshape(self.measured.shape[:3]),
            misfit_reduction=solved[:, -1],
        )
        curve = self.damping.curve
        if curve.model_std.size:
            variables |= labelled(
                trial_std=curve.model_std, l_curve_misfit=curve.misfit, l_curve_norm=curve.norm
            )
        return variables

    def load_variables(self, load: Load, time: Times, windows: Array) -> dict[str, Any]:
        """Fit the diffusion of `load` to the changes; `windows` (time,) weighs the steps.

        The pressure passes through the same stack, reference and kernels as the data, so the fit
        does not depend on the damping.
        """
        settings, depth = self.settings, self.grid.depth
        data, error = _data(self.measured.compute(), self.factor)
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
        fit = fit_diffusion(
            lambda c: pressure(c) @ self.kernel.T, data, error, trials, settings.diffusivity
        )
        self.settings = derive(settings, diffusivity=fit.diffusivity)
        if not settings.diffusivity and not trials[1] < fit.diffusivity < trials[-2]:
            log.warning("The diffusivity lies at the end of the search: the data do not fix it")
        return labelled(
            effective_pressure=pressure(fit.diffusivity),
            diffusivity=fit.diffusivity,
            diffusivity_error=fit.diffusivity_error,
            stress_sensitivity=fit.sensitivity,
            stress_sensitivity_error=fit.sensitivity_error,
            stress_exponent=fit.sensitivity * effective_stress(self.grid.layers, depth),
            trial_diffusivity=fit.trials,
            load_misfit=fit.misfit,
            load_misfit_reduction=fit.misfit_reduction,
        )


def _data(measured: Array, factor: Array) -> tuple[Array, Array]:
    """Return the changes and their errors as (time, datum)."""
    flat = measured.reshape(-1, factor.size, 2)
    return flat[..., 0], flat[..., 1] * factor


def _solve(
    measured: Array, problem: LeastSquares, factor: Array, model_std: float, error_scale: float
) -> Array:
    return np.column_stack(problem.solve(*_data(measured, factor), model_std, error_scale))
