"""Least-squares fits to time series whose residuals are smooth.

What a model of dv/v leaves out, such as seasons or healing, lasts for many steps. Ordinary errors
are then many times too small, and any smooth term seems to matter. The remedy is generalised least
squares: fit once, learn the noise from the residuals, and fit again to whitened data.

    whiten = whitening(design, data - predicted)
    columns = np.array([whiten(column) for column in design])
    covariance = np.linalg.inv(columns @ columns.T)
    coefficients = covariance @ columns @ whiten(data)

Each series' noise is taken to be an offset, white noise and a Matérn process. The terms k > 0 of
its cosine transform are then nearly independent, with the power

    S(k) ∝ 1 + height / (1 + (k / corner)²)^order.

The fit has absorbed the smoothest part of the noise, so the residuals alone understate it. The
restricted likelihood (Patterson and Thompson 1971) allows for that. A short record cannot fix the
spectrum, and so the power is averaged over all spectra, weighted by that likelihood.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[np.float64]

_HEIGHTS = 10.0 ** np.arange(-1, 8.1, 0.5)
_ORDERS = np.array([1.0, 2.0])
_CORNERS = 12
_BANDS = 60
_SLOW = 80
# A mixture of series that holds less than this share of every parameter's weight is left out.
_NEGLIGIBLE = 1e-4


def whitening(design: Array, residual: Array) -> Callable[[Array], Array] | None:
    """Return the linear map that gives a fit's noise independent terms of unit variance.

    design: (parameter, time) or (parameter, time, series), the derivatives of the prediction.
    residual: (time,) or (time, series). Both are divided by the data's errors, and are 0 where a
        datum is missing. The series may share their noise, which is never less than those errors.

    The map takes an array like `residual` to a vector, and removes any offset. Steps are taken as
    evenly spaced, and those without a datum are skipped. Returns None unless there are four more
    steps than parameters, and if no parameter varies the prediction over time.
    """
    residual = residual.reshape(len(residual), -1)
    design = design.reshape(len(design), *residual.shape)
    held = residual.any(axis=1) | design.any(axis=(0, 2))
    if held.sum() < len(design) + 4:
        return None

    def transform(series: Array) -> Array:
        return fft.dct(series[..., held, :], axis=-2, norm="ortho")[..., 1:, :]

    design, noise = transform(design), transform(residual)
    size = np.linalg.norm(design, axis=(1, 2), keepdims=True)
    if not size.any():
        return None
    design /= np.where(size > 0, size, 1)
    mixtures = _independent_mixtures(design, noise)
    power = np.column_stack([_noise_power(design @ one, noise @ one) for one in mixtures])
    scale = np.sqrt(np.maximum(power, 1))
    return lambda series: np.ravel(transform(series.reshape(residual.shape)) @ mixtures.T / scale)


def _independent_mixtures(design: Array, residual: Array) -> Array:
    """Return orthonormal (mixture, series) that span the design, with uncorrelated residuals."""
    _, values, patterns = np.linalg.svd(design.reshape(-1, design.shape[-1]), full_matrices=False)
    patterns = patterns[values**2 > _NEGLIGIBLE]
    seen = residual @ patterns.T
    return np.linalg.eigh(seen.T @ seen)[1].T @ patterns


class SmoothNoise:
    """The noise of one series, for a fit that is not whitened, or only in part.

    design: (parameter, time). residual: (time,). No datum is missing, and an offset was fitted.
    power: of the noise in each term of `transform`.
    """

    def __init__(self, design: Array, residual: Array) -> None:
        # A few steps come twice, so that the transform has a fast length.
        places = np.linspace(0, residual.size - 1, fft.next_fast_len(residual.size))
        self._steps = places.round().astype(int)
        design, noise = self.transform(design), self.transform(residual)
        design /= np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        self.power = _noise_power(design, noise)
        # The many fast terms would dictate the power of the few slow ones, which matter most.
        slow = max(_SLOW + len(design), noise.size // 32)
        if noise.size > 1.5 * slow:
            self.power[:slow] = _noise_power(design[:, :slow], noise[:slow])

    def transform(self, series: Array) -> Array:
        """Return the cosine terms k > 0 of (..., time)."""
        return fft.dct(series.take(self._steps, axis=-1), norm="ortho")[..., 1:]

    def spread(self, weights: Array) -> Array:
        """Return the standard deviation of the noise's sum with `weights` (..., time)."""
        return np.sqrt(self.transform(weights / np.bincount(self._steps)) ** 2 @ self.power)


def _noise_power(design: Array, residual: Array) -> Array:
    """Return the expected power of the noise in each term of one series' cosine transform."""
    count = residual.size
    _, values, basis = np.linalg.svd(design, full_matrices=False)
    basis = basis[values > 1e-8 * values[0]]
    spare = count - len(basis)
    # The spectra are smooth, so neighbouring terms are summed in bands before any is tried.
    edges = np.unique(np.geomspace(1, count + 1, _BANDS).round().astype(int)) - 1
    both = np.vstack([basis, residual - basis @ residual @ basis])
    products = np.array([part @ part.T for part in np.split(both, edges[1:-1], axis=1)])
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1] + 1) / 2
    corners = np.geomspace(0.3, count / 2, _CORNERS)[:, None, None]
    shapes = (1 + (middles / corners) ** 2) ** -_ORDERS[:, None]
    power = 1 + np.multiply.outer(_HEIGHTS, shapes).reshape(-1, middles.size)
    weighted = np.tensordot(1 / power, products, 1)
    weighted[:, -1, -1] += 1e-9 * weighted[:, -1, -1] + 1e-300
    # The last pivot is the misfit, and the others give the determinant of the normal equations.
    pivots = np.diagonal(np.linalg.cholesky(weighted), axis1=1, axis2=2) ** 2
    left = pivots[:, -1]
    cost = spare * np.log(left) + np.log(power) @ widths + np.log(pivots[:, :-1]).sum(axis=1)
    # The level of the noise is uncertain too, as in Student's distribution.
    power *= left[:, None] / (spare - 2)
    return np.repeat(np.average(power, axis=0, weights=np.exp((cost.min() - cost) / 2)), widths)
