"""Damped linear least squares with a prior covariance, for many sets of data at once.

For data d = G m + e, with independent errors e and a prior m ~ N(0, model_std² C), the solution
is that of Tarantola and Valette (1982, doi:10.1029/RG020i002p00219):

    m = (Gᵀ C_d⁻¹ G + C⁻¹ / model_std²)⁻¹ Gᵀ C_d⁻¹ d

The damping is 1 / model_std. Typical use:

    problem = LeastSquares(kernel, covariance, kernel_error=0.05)
    chosen = problem.choose_damping(data, error)
    solution = problem.solve(data, error, chosen.model_std, chosen.error_scale)
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

Array = NDArray[np.float64]

#: A relative change below this is the rounding of correlations in single precision.
ROUNDING = 1e-7
# No datum is trusted beyond this share of the signal, which keeps the equations well conditioned.
_SMALLEST_ERROR = 1e-4
_TRIAL_SETS = 12
_TRIALS_PER_DECADE = 20
# Two standard deviations in -2 ln(likelihood): about what the largest of a dozen has by chance.
_RULED_OUT = 4
# A parameter is unresolved if the data leave this share of its own prior variance.
_UNRESOLVED = 0.8
# What a sum of a few squared standard normal values stays below.
_CHANCE = 16


class FitFlag(enum.IntEnum):
    """One bit of an inversion's flag for each reason not to believe a value."""

    NO_DATA = 1
    #: The value and its error come from the prior.
    UNRESOLVED = 2
    #: The residuals exceed three stated errors, or two of the scaled ones, in the rms.
    POOR_FIT = 4
    #: The model is twice as large as `model_std` allows, so it is too weak and its error too small.
    OVERDAMPED = 8
    #: Other data contradict the medium that the kernel was computed for. The caller raises it.
    WRONG_MEDIUM = 16


class Covariance(NamedTuple):
    """A prior covariance too large to hold: `times` maps (k, model) to (k, model) @ C."""

    times: Callable[[Array], Array]
    diagonal: Array


class LinearSolution(NamedTuple):
    """One row for each set of data; NaN for a set with no datum.

    model, error, resolution: (set, model). `error` is the posterior standard deviation, and
        `resolution` the diagonal of the resolution matrix.
    predicted: (set, datum), G m, also where the datum is missing.
    misfit_reduction: (set,), 1 - |d - G m|² / |d|², both weighted; 0 where all data are zero.
    flag: (set, model), the bits of `FitFlag`.
    """

    model: Array
    error: Array
    resolution: Array
    predicted: Array
    misfit_reduction: Array
    flag: NDArray[np.int16]


class LCurve(NamedTuple):
    """For each trial `model_std`: the rms residual in standard errors, and √(mᵀ C⁻¹ m)."""

    model_std: Array
    misfit: Array
    norm: Array


class Damping(NamedTuple):
    """The prior's standard deviation, the factor (1 or more) on the errors, and the L-curve."""

    model_std: float
    error_scale: float
    curve: LCurve


class LeastSquares:
    """A kernel and a prior, factored once so that each solution costs only rank-sized algebra.

    kernel: G, (datum, model).
    covariance: C, (model, model), whose diagonal is about 1. Left out: the identity.
    kernel_error: the error of the forward problem itself, as a share of each set's rms signal.
        It is added to the errors in quadrature, so that precise data are not overfitted.
    exact_mean: the forward problem has no error for a signal that all data share, so that
        `kernel_error` applies to the rms about their mean.
    wanted: indices of the model parameters to report. Left out: all.
    shared: the share of the prior's variance that all parameters have in common. To learn only
        that resolves none of them.
    probes: (probe, model), local changes with a peak of 1, of the smallest size that the errors
        are to hold for. `choose_damping` then allows for those that the data would miss.
    rounding: a set whose data and errors all lie below this is its own reference, and says
        nothing about the damping or the fit.
    """

    def __init__(
        self,
        kernel: Array,
        covariance: Array | Covariance | None = None,
        *,
        kernel_error: float = 0.0,
        exact_mean: bool = False,
        wanted: NDArray[np.intp] | None = None,
        shared: float = 0.0,
        probes: Array | None = None,
        rounding: float = 0.0,
    ) -> None:
        kernel = np.asarray(kernel, float)
        self._probed = None if probes is None else probes @ kernel.T
        if not isinstance(covariance, Covariance):
            matrix = np.eye(kernel.shape[1]) if covariance is None else np.asarray(covariance)
            covariance = Covariance(lambda rows: rows @ matrix, np.diag(matrix))
        basis = None
        if kernel.shape[0] > kernel.shape[1]:
            basis, kernel = linalg.qr(kernel, mode="economic")
        spread = covariance.times(kernel)
        power, vectors = linalg.eigh(spread @ kernel.T, driver="evd")
        seen = power > 1e-14 * power[-1]
        size, vectors = np.sqrt(power[seen]), vectors[:, seen]
        columns = slice(None) if wanted is None else wanted
        # The data see the model through z = to_z m, whose prior is white. Then d = forward z,
        # and the best model for a given z is from_zᵀ z.
        self._forward = vectors * size if basis is None else basis @ (vectors * size)
        self._to_z = (vectors / size).T @ kernel[:, columns]
        self._from_z = (vectors / size).T @ spread[:, columns]
        self._variance = covariance.diagonal[columns]
        self._kernel_error = kernel_error
        self._exact_mean = exact_mean
        self._rounding = rounding
        self._unresolved = _UNRESOLVED * max(1 - shared, 0.05) * self._variance

    def solve(
        self, data: ArrayLike, error: ArrayLike, model_std: float, error_scale: float = 1.0
    ) -> LinearSolution:
        """Invert each row of `data` (set, datum); `error`, one standard deviation, broadcasts.

        A datum is left out where it or its error is not finite. An error of zero, as a
        reference has against itself, counts as the median of the set's other errors.
        """
        values, weights = self._weighted(data, error)
        judged = self._informative(values, weights)
        # Only a set of exact zeros has no error at all: any small one gives the same model.
        unit = np.sqrt(np.sum(self._forward**2) / len(self._forward)) or 1.0
        weights[np.isinf(weights)] = 1 / (_SMALLEST_ERROR * model_std * unit)
        weights /= error_scale
        model, spread, resolution = np.full((3, len(values), self._variance.size), np.nan)
        predicted = np.full(values.shape, np.nan)
        flag = np.full(model.shape, FitFlag.NO_DATA, np.int16)
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(weights.any(axis=1)):
            alike.setdefault(weights[row].tobytes(), []).append(int(row))
        for rows in alike.values():
            weight = weights[rows[0]] * model_std
            scaled = self._forward * weight[:, None]
            identity = np.eye(scaled.shape[1])
            remaining = _inverse(scaled.T @ scaled + identity)
            z = (values[rows] * weight) @ scaled @ remaining
            model[rows], predicted[rows] = z @ self._from_z, z @ self._forward.T
            learned = (identity - remaining) @ self._from_z
            variance = self._variance - np.einsum("zm,zm->m", learned, self._from_z)
            spread[rows] = model_std * np.sqrt(np.maximum(variance, 0))
            resolution[rows] = np.einsum("zm,zm->m", learned, self._to_z)
            size = np.sum((z / model_std) ** 2, axis=1)
            large = size > 4 * np.trace(identity - remaining) + _CHANCE
            flag[rows] = FitFlag.UNRESOLVED * (variance >= self._unresolved)
            flag[rows] |= (FitFlag.OVERDAMPED * large[:, None]).astype(np.int16)
        before = np.sum((values * weights) ** 2, axis=1)
        after = np.sum(((values - predicted) * weights) ** 2, axis=1)
        reduction = (before - after) / np.where(before > 0, before, 1)
        count = np.count_nonzero(weights, axis=1)
        allowed = np.minimum(4 * count + _CHANCE, (9 * count + _CHANCE) / error_scale**2)
        flag[judged & (after > allowed)] |= FitFlag.POOR_FIT.value
        return LinearSolution(model, spread, resolution, predicted, reduction, flag)

    def left_out_residuals(
        self, data: ArrayLike, error: ArrayLike, model_std: float, error_scale: float = 1.0
    ) -> Array:
        """Return by how many standard deviations each datum of one set misses what the others say.

        That is r / (σ √(1 - h)), for the residual r and the diagonal h of the hat matrix. Unlike
        r / σ, it is large also for a wrong datum that the model has bent to. A missing one has 0.
        """
        (values,), (weights,) = self._weighted(data, error)
        scaled = self._forward * (weights * model_std / error_scale)[:, None]
        factor = linalg.cholesky(scaled.T @ scaled + np.eye(scaled.shape[1]), lower=True)
        root = linalg.solve_triangular(factor, scaled.T, lower=True)
        target = values * weights / error_scale
        free = np.maximum(1 - np.einsum("zd,zd->d", root, root), 1e-12)
        return (target - root @ target @ root) / np.sqrt(free)

    def choose_damping(self, data: ArrayLike, error: ArrayLike) -> Damping:
        """Choose one `model_std` and one `error_scale` for all rows of `data`, as for `solve`.

        They maximise the marginal likelihood of the data (MacKay 1992,
        doi:10.1162/neco.1992.4.3.415), which has a clear optimum also where the L-curve has no
        corner. Of the dampings within one standard deviation of it the weakest is taken. It is
        then weakened until no single row rules it out as too strong, or quiet rows would flatten a
        rare event. Last, `model_std` is at least the peak at which a typical probe moves the data
        by two standard errors, or data without a signal would claim a model without an error. The
        rows used are those of `representative_sets`. Where no datum differs from zero,
        `model_std` is NaN.
        """
        values, weights = self._weighted(data, error)
        weights[~self._informative(values, weights)] = 0
        rows = representative_sets(np.sum((weights * values) ** 2, axis=1))
        seen = {row: self._spectrum(values[row], weights[row]) for row in rows}
        spectra = {row: spectrum for row, spectrum in seen.items() if spectrum[0].size}
        if not spectra:
            return Damping(np.nan, 1.0, LCurve(*np.empty((3, 0))))
        powers, signals, rests = zip(*spectra.values(), strict=True)
        power, signal, rest = np.concatenate(powers), np.concatenate(signals), sum(rests)
        counts = np.count_nonzero(weights[list(spectra)], axis=1)
        count = counts.sum()
        tops = np.log10([each.max() for each in powers]) / 2
        # The trials are the same numbers for all data, so that rounding cannot move the choice.
        first, last = np.rint(_TRIALS_PER_DECADE * np.array([-tops.max() - 2, -tops.min() + 6]))
        ratio = 10 ** (np.arange(first, last) / _TRIALS_PER_DECADE)
        kept = 1 / (1 + ratio[:, None] ** 2 * power)
        starts = np.cumsum([0, *map(len, powers[:-1])])
        chi2 = np.add.reduceat(kept * signal, starts, axis=1) + rests
        volume = -np.add.reduceat(np.log(kept), starts, axis=1)
        costs = _cost(chi2, volume, counts).T
        own = np.array([_weakest(cost) for cost in costs])
        allowed = costs <= costs.min(axis=1, keepdims=True) + _RULED_OUT
        joint = _weakest(_cost(chi2.sum(axis=1), volume.sum(axis=1), count))
        missed = np.searchsorted(ratio[:-1], self._undetected(weights[list(spectra)]))
        best = max(joint, allowed.argmax(axis=1).max(), int(missed))
        scale = float(np.sqrt(_variance(chi2[own, np.arange(own.size)].sum(), count)))
        curve = LCurve(
            ratio * scale,
            np.sqrt((kept**2 @ signal + rest) / count) / scale,
            np.sqrt((1 - kept) ** 2 @ (signal / power) / len(spectra)),
        )
        near = slice(max(best - 3 * _TRIALS_PER_DECADE, 0), best + 3 * _TRIALS_PER_DECADE + 1)
        return Damping(float(ratio[best] * scale), scale, LCurve(*(axis[near] for axis in curve)))

    def _informative(self, values: Array, weights: Array) -> NDArray[np.bool_]:
        """Mark the sets that are more than zeros or their rounding."""
        measured = (weights > 0) & (np.where(np.isinf(weights), 0, weights) * self._rounding < 1)
        return (np.abs(values) > self._rounding).any(axis=1) | (measured & (values != 0)).any(1)

    def _undetected(self, weights: Array) -> float:
        """Return the peak at which the median probe moves the median set by two errors."""
        if self._probed is None:
            return 0.0
        moved = np.median(np.sqrt(weights**2 @ self._probed.T**2))
        return float(2 / moved) if moved else 0.0

    def _spectrum(self, values: Array, weight: Array) -> tuple[Array, Array, float]:
        """Return the squared singular values, the data's power along each, and what is left."""
        scaled, target = self._forward * weight[:, None], values * weight
        power, vectors = linalg.eigh(scaled.T @ scaled, driver="evd")
        seen = power > 1e-13 * power.max(initial=0)
        signal = (target @ scaled @ vectors[:, seen]) ** 2 / power[seen]
        return power[seen], signal, max(float(target @ target - signal.sum()), 0.0)

    def _weighted(self, data: ArrayLike, error: ArrayLike) -> tuple[Array, Array]:
        """Return the data and 1 / error, both 0 where a datum is missing."""
        values = np.atleast_2d(np.asarray(data, float))
        errors = np.abs(np.broadcast_to(np.asarray(error, float), values.shape))
        present = np.isfinite(values) & np.isfinite(errors)
        values, weights = np.where(present, values, 0.0), np.zeros(values.shape)
        for row in np.flatnonzero(present.any(axis=1)):
            value, sigma = values[row, present[row]], errors[row, present[row]]
            typical = np.median(sigma[sigma > 0]) if sigma.any() else 0.0
            sigma = np.where(sigma > 0, sigma, typical)
            # A wild value with a large error of its own must not raise everyone else's.
            trust = 1 / (1 + (sigma / typical) ** 2) if typical else None
            mean = np.average(value, weights=trust) if self._exact_mean else 0.0
            floor = (self._kernel_error * (value - mean)) ** 2 + (_SMALLEST_ERROR * value) ** 2
            with np.errstate(divide="ignore"):
                weights[row, present[row]] = (sigma**2 + np.average(floor, weights=trust)) ** -0.5
        return values, weights


def representative_sets(strength: Array) -> NDArray[np.intp]:
    """Pick a dozen sets evenly from the strongest signal to the weakest above zero.

    The strongest is always among them, so that one event in years of quiet is not damped away.
    """
    order = np.flatnonzero(strength > 0)
    order = order[np.argsort(-strength[order], kind="stable")]
    ranks = np.linspace(0, order.size - 1, min(order.size, _TRIAL_SETS))
    return np.sort(order[np.rint(ranks).astype(np.intp)])


def _variance(chi2: Array, count: Any) -> Array:
    """Return the likeliest factor, 1 or more, on the variances of `count` data."""
    # Two more degrees of freedom: with a handful of data, the stated errors are believed.
    return np.maximum(chi2 / (count + 2), 1)


def _cost(chi2: Array, volume: Array, count: Any) -> Array:
    """Return -2 ln(marginal likelihood); `volume` is ln det of the weighted data's covariance."""
    variance = _variance(chi2, count)
    return chi2 / variance + (count + 2) * np.log(variance) + volume


def _weakest(cost: Array) -> int:
    """Return the last trial within one standard deviation of the likeliest."""
    return int(np.flatnonzero(cost <= cost.min() + 1)[-1])


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    lower = linalg.lapack.dtrtri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    return lower.T @ lower
