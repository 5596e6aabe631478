"""Depth kernels of the measured modes, and the prior of their joint inversion."""

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.sampling import in_band
from noisecloud.ballistic.settings import BallisticSettings
from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError
from noisecloud.dsp.least_squares import ROUNDING, LeastSquares
from noisecloud.layers.waves import Layers, Wave, depth_kernel, require_mode, solve_mode

Array = NDArray[np.float64]

MOST_CELLS = 2000
# The share of the signal by which the wavelets' averaging and the linear kernels may be off.
_KERNEL_ERROR = 0.02
# The cells reach as deep as this share of each mode's sensitivity at its lowest frequency.
_REACH = 0.99


class DepthGrid:
    """Cells of equal thickness and the modes' sensitivity to them, which need no data.

    velocity: (mode, frequency), the model's phase velocity in m/s, NaN outside a mode's band.
    kernel: (mode, frequency, depth), δC/C for a unit δVs/Vs in each cell (equation 10 of
        Mordret and others 2020).
    settings: with `depth_step` and `correlation_length` filled in.
    """

    def __init__(self, layers: Layers, settings: BallisticSettings, frequency: Array) -> None:
        self.layers = layers
        wave: Wave = "love" if settings.component == "TT" else "rayleigh"
        self.velocity = np.full((len(settings.modes), frequency.size), np.nan)
        bottom = 0.0
        for row, mode in zip(self.velocity, settings.modes, strict=True):
            inside = in_band(mode, frequency)
            row[inside] = require_mode(layers, frequency[inside], mode.number, wave)
            lowest = solve_mode(layers, mode.band[0], mode.number, wave)
            above = np.cumsum(np.abs(lowest.by_vs))
            reach = lowest.depth[np.searchsorted(above, _REACH * above[-1])]
            bottom = max(bottom, min(reach, 2 * lowest.phase_velocity / mode.band[0]))
        wavelength = np.nanmin(self.velocity / frequency)
        step = _rounded(np.clip(wavelength / 20, bottom / 400, bottom / 40))
        self.settings = derive(
            settings, depth_step=step, correlation_length=_rounded(0.75 * wavelength)
        )
        step = self.settings.depth_step or step
        if not 2 <= bottom / step <= MOST_CELLS:
            raise InputError(
                f"depth_step = {step:g} m makes a grid of {np.ceil(bottom / step):.0f} cells down "
                f"to the {bottom:.0f} m that the modes reach, and it must have 2 to {MOST_CELLS} "
                f"to fit in memory. Choose {1.1 * bottom / MOST_CELLS:.2g} to {bottom / 3:.3g} m."
            )
        edges = np.arange(np.ceil(bottom / step) + 1) * step
        self.depth = edges[1:] - step / 2
        if (settings.max_depth or np.inf) <= self.depth[0]:
            raise InputError(
                f"max_depth = {settings.max_depth:g} m leaves no cell of {step:g} m free to "
                "change. Give it in metres, or lower depth_step."
            )
        self.kernel = np.full((*self.velocity.shape, self.depth.size), np.nan)
        for index, column in np.argwhere(np.isfinite(self.velocity)):
            shape = solve_mode(layers, frequency[column], settings.modes[index].number, wave, edges)
            self.kernel[index, column] = depth_kernel(shape, edges, settings.fixed)

    def problem(self, kernel: Array) -> LeastSquares:
        """Set up the inversion with the exponential covariance of equation 11."""
        apart = np.abs(self.depth[:, None] - self.depth)
        share = self.depth / (self.settings.max_depth or np.inf)
        size = np.exp(-3 * share) * (share < 1)
        covariance = np.exp(-apart / self.settings.correlation_length) * np.outer(size, size)
        # Thin layers, at the depths that divide the modes' sensitivity evenly.
        above = np.cumsum(np.nansum(np.abs(self.kernel), axis=(0, 1)) * size)
        cells = np.searchsorted(above, np.linspace(0.1, 0.9, 9) * above[-1])
        probes = np.exp(-0.5 * (4 * apart[cells] / self.settings.correlation_length) ** 2)
        return LeastSquares(
            kernel, covariance, kernel_error=_KERNEL_ERROR, probes=probes, rounding=ROUNDING
        )


def _rounded(length: float) -> float:
    """Round down to 1, 2, 2.5 or 5 times a power of ten."""
    unit = 10 ** np.floor(np.log10(length) + 1e-9)
    return float(max(factor for factor in (1, 2, 2.5, 5) if factor <= length / unit + 1e-6) * unit)
