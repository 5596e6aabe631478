"""The velocity that another stage needs: from a dispersion result, or measured from the cube."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.cube.defaults import default_band, lags_of
from noisecloud.cube.traces import in_order
from noisecloud.dispersion.array import sample_of
from noisecloud.dispersion.network import mean_velocities
from noisecloud.dispersion.reading import checked_dispersion, surface_components
from noisecloud.dispersion.stacks import whole_stack
from noisecloud.dispersion.stage import COMPONENTS

log = logging.getLogger(__name__)
Array = NDArray[np.floating]

#: The attribute that holds the measured velocity, where it contradicts the given one.
MEASURED = "measured_velocity"
_CONTRADICTED = 0.1
# The least relative error of a mean velocity, and the highest degree of a smooth curve.
_LEAST_ERROR, _MOST_DEGREE = 0.005, 5
# What is read of a cube to measure its velocity.
_MOST_STEPS, _MOST_SAMPLES = 64, 30_000_000


class MeanCurve(NamedTuple):
    """An array's mean velocity and its error (m/s), at the rising frequencies that have one."""

    frequency: Array
    velocity: Array
    error: Array

    @property
    def typical(self) -> float:
        """The median velocity."""
        return float(np.median(self.velocity))

    def smoothed(self) -> tuple[Array, Array]:
        """Return close frequencies that reach far beyond the curve's, and a smooth velocity there.

        ln c is the polynomial in ln f that Schwarz's criterion prefers, so a curve without
        significant dispersion gives one value. Beyond its ends, the curve levels off.
        """
        x, y = np.log(self.frequency), np.log(self.velocity)
        weight = 1 / np.hypot(np.nan_to_num(self.error / self.velocity), _LEAST_ERROR)
        ends = (x[0] - 1e-3, x[-1] + 1e-3)
        degrees = range(min(_MOST_DEGREE, x.size // 2) + 1)
        fits = [Polynomial.fit(x, y, degree, ends, w=weight) for degree in degrees]
        misfit = np.array([np.sum((weight * (y - fit(x))) ** 2) for fit in fits])
        cost = misfit / max(misfit[-1] / x.size, 1) + np.log(x.size + 1) * np.array(degrees)
        fit = fits[int(cost.argmin())]
        wide = np.linspace(x[0] - 2, x[-1] + 2, 600)
        inside = wide.clip(x[0], x[-1])
        # A slope of 1 would be an infinite group velocity.
        slope = fit.deriv()(inside).clip(-2, 0.3)
        return np.exp(wide), np.exp(fit(inside) + slope * np.tanh(2 * (wide - inside)) / 2)


class Wanted(NamedTuple):
    """The velocity that a stage wants: its kind, its band in Hz, and the components to prefer."""

    kind: Literal["group", "phase"]
    band: tuple[float, float] | None
    components: Sequence[str]
    purpose: str

    def curve(self, source: xr.Dataset, times: Any = None) -> MeanCurve:
        """Return the curve of a dispersion result, or measure it on a cube, at `times` if given."""
        is_cube = "ccf" in source
        found = self._measured(source, times) if is_cube else self._within(source)
        if found is None:
            where = "from {:.3g} to {:.3g} Hz".format(*self.band) if self.band else "at all"
            raise InputError(
                f"{self.purpose}: velocity could not be measured, since the correlations show no "
                f"clear surface wave {where}. Give velocity in m/s."
                if is_cube
                else f"{self.purpose}: velocity is a dispersion result with no mean {self.kind} "
                f"velocity {where}. Measure the dispersion in that band, or give velocity in m/s."
            )
        return found

    def contradiction(
        self, result: xr.Dataset | None, given: Callable[[float], tuple[float, float]]
    ) -> dict[str, Any]:
        """Warn and return the attribute `MEASURED` if a result is over 10 % off a medium.

        given: the medium's lowest and highest velocity (m/s) at a frequency (Hz).
        """
        curve = None if result is None else self._within(result)
        if curve is None:
            return {}
        lowest, highest = np.median([given(hertz) for hertz in curve.frequency], axis=0)
        nearest = np.clip(curve.typical, lowest, highest)
        if abs(nearest / curve.typical - 1) <= _CONTRADICTED:
            return {}
        measured = float(f"{curve.typical:.3g}")
        log.warning(
            f"{self.purpose}: the given velocity is {nearest:.4g} m/s, but the measured "
            f"{self.kind} velocity is {measured:g} m/s, so the maps are flagged wrong_medium"
        )
        return {MEASURED: measured}

    def _within(self, result: xr.Dataset) -> MeanCurve | None:
        name = f"network_{self.kind}_velocity"
        names = (name, f"{name}_error")
        about = f"{self.purpose}: velocity or dispersion"
        curves = checked_dispersion(result, names, ("component", "frequency"), about).compute()
        frequency = curves["frequency"].values.astype(float)
        low, high = self.band or (0, np.inf)
        for component in self._preferred(surface_components(curves, None, self.purpose)):
            velocity, error = (curves[one].sel(component=component).values for one in names)
            known = np.isfinite(velocity) & (velocity > 0)
            used = known & (low <= frequency) & (frequency <= high)
            # The neighbours to each side count too, so that a narrow band has its values.
            used[:-1] |= known[:-1] & known[1:] & (frequency[:-1] < low) & (frequency[1:] > low)
            used[1:] |= known[:-1] & known[1:] & (frequency[:-1] < high) & (frequency[1:] > high)
            if used.any():
                return MeanCurve(
                    frequency[used], *(one[used].astype(float) for one in (velocity, error))
                )
        return None

    def _measured(self, cube: xr.Dataset, times: Any) -> MeanCurve | None:
        """Stack a bounded sample. Its steps are the first that hold most pairs, so they stay."""
        cube = in_order(cube, self.purpose)
        lag, rows = lags_of(cube, self.purpose), sample_of(cube["distance"].values)
        held = [name for name in self._preferred(COMPONENTS) if name in cube["component"]]
        if not (rows.size and held):
            return None
        cube = cube.isel(pair=rows).sel(component=held[:1])
        if times is not None and (asked := np.isin(cube["time"], times)).any():
            cube = cube.isel(time=np.flatnonzero(asked))
        windows = cube["windows"].values[:, 0]
        count = np.count_nonzero(windows > 0, axis=0)
        most = np.clip(_MOST_SAMPLES // (rows.size * lag.size), 1, _MOST_STEPS)
        steps = np.flatnonzero(2 * count >= count.max())[:most]
        stacks = whole_stack(cube["ccf"].isel(time=steps).values[:, 0], windows[:, steps])
        band = self.band or default_band(cube, lag, self.purpose)
        frequency, phase, group = mean_velocities(
            stacks, lag, cube["distance"].values, band, held[0]
        )
        velocity = phase if self.kind == "phase" else group
        known = np.isfinite(velocity)
        # A few values may be chance.
        if 4 * known.sum() < known.size:
            return None
        return MeanCurve(frequency[known], velocity[known], np.zeros(known.sum()))

    def _preferred(self, components: Sequence[str]) -> list[str]:
        return sorted(components, key=lambda name: name not in self.components)
