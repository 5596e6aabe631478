"""Diffusion of a surface load into effective pressure at depth, and its fit to the changes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.flags import LoadFlag
from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.times import SECOND, iso
from noisecloud.dsp.diffusion import step_response
from noisecloud.dsp.smooth_residuals import whitening
from noisecloud.layers.waves import Layers
from noisecloud.tables.reading import TableColumns, read_table

Array = NDArray[np.float64]
Times = NDArray[np.int64]

GRAVITY = 9.81
WATER_DENSITY = 1000.0
#: Rows of the load times steps of the correlations.
MOST_TERMS = 10**8
_COLUMNS = {"rain": ("precipitation", "rainfall"), "air_pressure": ("pressure",), "load": ()}
_UNITS = {"rain": "m", "air_pressure": "Pa", "load": "Pa"}
_AGES_PER_DECADE = 40
_TRIALS_PER_DECADE = 10
# Errors by which a load must stand out. More than three, since the diffusivity was searched for.
_SIGNIFICANT = 3.5
# The noise is learnt from the residuals, and these change with the fit.
_ROUNDS = 2


class Load(NamedTuple):
    """Steps of effective pressure at the surface: when (ns since 1970) and how large (Pa)."""

    time: Times
    rise: Array
    advice: tuple[Omission, ...] = ()


class PressureFit(NamedTuple):
    """δVs/Vs = sensitivity × effective pressure, and the whitened misfit of each trial."""

    diffusivity: float
    diffusivity_error: float
    sensitivity: float
    sensitivity_error: float
    misfit_reduction: float
    trials: Array
    misfit: Array
    flag: int


def read_load(source: Any, time: Times) -> Load:
    """Read a series that covers the steps at `time`.

    Air pressure and `load` press on the grains. Rain raises the pore pressure by the weight of
    its water, and so lowers the effective pressure.
    """
    dates = {"time": ("date", "datetime", "day")}
    table = read_table(
        source,
        what="load",
        numbers=_COLUMNS,
        dates=dates,
        required=["time"],
        units=_UNITS,
        measured=_COLUMNS,
    )
    names = [name for name in _COLUMNS if name in table]
    if not names:
        raise InputError(f"{table.name} needs a column rain (m), air_pressure (Pa) or load (Pa).")
    said = tuple(_fill_codes(table))
    absent = np.zeros(table["time"].size)
    rain, air, other = (table.get(name, absent) for name in _COLUMNS)
    when = table["time"].astype(np.int64)
    order = np.argsort(when, kind="stable")
    usual = np.median(air)
    faults = [
        (np.isnat(table["time"]) | ~np.isfinite(rain + air + other), "a value is missing"),
        (np.isin(when, when[order][1:][np.diff(when[order]) == 0]), "its time comes twice"),
        ((rain < 0) | (rain > 1.5), 'rain must be 0 to 1.5 m. Name millimetres: "rain (mm)"'),
        ((air > 500).all() & (air < 1100), 'air_pressure must be in Pa. Name "air_pressure (hPa)"'),
        ((usual > 3e4) & (abs(air - usual) > usual / 4), "no weather gives this air_pressure"),
    ]
    for wrong, cause in faults:
        if wrong.any():
            raise InputError(f"{table.where(int(wrong.argmax()))}: {cause}.")
    when = when[order]
    slack = np.diff(when).max(initial=0)
    if when[0] - slack > time[0] or when[-1] + slack < time[-1]:
        raise InputError(
            f"{table.name} runs from {iso(when[0])} to {iso(when[-1])}, and the correlations from "
            f"{iso(time[0])} to {iso(time[-1])}. Give a load that covers them."
        )
    if when.size * time.size > MOST_TERMS:
        raise InputError(
            f"{table.name} has {when.size} rows for {time.size} steps, and their product is "
            f"limited to {MOST_TERMS:.0e}. Give the load at longer intervals."
        )
    level = (air + other)[order]
    rise = np.diff(level, prepend=level[0]) - WATER_DENSITY * GRAVITY * rain[order]
    if not rise[when < time[-1]].any():
        raise InputError(f"{table.name} does not vary before {iso(time[-1])}. Give another load.")
    return Load(when, rise, said)


def _fill_codes(table: TableColumns) -> Iterator[Omission]:
    """Fill the cells that say "not measured": with no rain, or from the values around them."""
    when = table["time"].astype(np.int64)
    for name, codes in table.codes.items():
        rows, values = list(codes), table[name]
        seen = (
            f"{listed(dict.fromkeys(codes.values()), most=3)} in {name} stands for a missing value"
        )
        if 4 * len(rows) > values.size:
            raise InputError(
                f"{table.where(rows[0])}: {seen}, in {len(rows)} of {values.size} rows. Fill them "
                "in from a nearby station, or leave the column out."
            )
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(when[known])]
        rainless = name == "rain" or not known.size
        values[rows] = 0 if rainless else np.interp(when[rows], when[known], values[known])
        done = "it counts as no rain" if rainless else "it is interpolated"
        remedy = "if it matters, fill it in from a nearby station"
        for row in (row for row in rows if not np.isnat(table["time"][row])):
            yield advice("load", seen=seen, done=done, remedy=remedy, time=iso(when[row]))


class Diffusion:
    """Effective pressure at the steps `time` (ns), by equation 12 of Mordret and others (2020).

    P(t, z) = Σ δp_i erfc(z / √(4 c (t - t_i))) over the rises before t. Rises are shared among
    ages that are evenly spaced in their logarithm, so that each diffusivity costs one product.
    """

    def __init__(self, load: Load, time: Times) -> None:
        earlier = np.searchsorted(load.time, time)
        youngest = (time - load.time[earlier - 1])[earlier > 0].min() / SECOND
        oldest = (time[-1] - load.time[0]) / SECOND
        count = int(np.log10(oldest / youngest) * _AGES_PER_DECADE) + 2
        self.age = youngest * 10 ** (np.arange(count) / _AGES_PER_DECADE)
        self.rises = np.zeros((time.size, count))
        for row, now, number in zip(self.rises, time, earlier, strict=True):
            place = np.log10((now - load.time[:number]) / SECOND / youngest) * _AGES_PER_DECADE
            lower, rise = place.astype(np.intp), load.rise[:number]
            row += np.bincount(lower, rise * (lower + 1 - place), count)
            row += np.bincount(lower + 1, rise * (place - lower), count)

    def pressure(self, depth: Array, diffusivity: float) -> Array:
        """Return (time, depth) in Pa, for depths in m and a diffusivity in m²/s."""
        return self.rises @ step_response(self.age[:, None], depth**2 / (4 * diffusivity))

    def trials(self, depth: Array) -> Array:
        """Return diffusivities from one that barely enters the cells to one that fills them."""
        low, high = depth[0] ** 2 / self.age[-1], 10 * depth[-1] ** 2 / np.median(self.age)
        return np.geomspace(low, high, int(np.log10(high / low) * _TRIALS_PER_DECADE) + 2)


def fit_diffusion(
    predict: Callable[[float], Array], data: Array, error: Array, trials: Array, known: float | None
) -> PressureFit:
    """Fit data = sensitivity × predict(diffusivity), all (time, datum); NaN data are left out.

    The diffusivity is searched among and between `trials`, unless it is `known`. The fit allows
    for residuals that are smooth in time and that the data of a step share. Its errors are those
    of the linearised fit, and NaN if the record is too short to tell how smooth the residuals are.
    """
    present = np.isfinite(data) & np.isfinite(error)
    # Steps that are their own reference have no error, and must not take all the weight.
    floor = max(np.median(error[present]), 0.02 * np.sqrt(np.mean(data[present] ** 2)))
    weight = np.where(present, 1 / np.fmax(error, floor), 0)
    target, logs = np.where(present, data, 0) * weight, np.log(trials)

    def shape(log_diffusivity: float) -> Array:
        return predict(np.exp(log_diffusivity)) * weight

    def design(at: float) -> Array:
        level = shape(at)
        return level[None] if known else np.array([level, (shape(at + 1e-3) - level) / 1e-3])

    best, factor, misfit = _search(shape, target, np.ravel, logs, known)
    spread = np.full(2, np.nan)
    for _ in range(_ROUNDS):
        whiten = whitening(design(best), target - factor * shape(best))
        if whiten is None:
            break
        best, factor, misfit = _search(shape, target, whiten, logs, known)
        columns = np.array([whiten(column) for column in design(best)])
        spread = np.linalg.norm(np.linalg.pinv(columns), axis=0)
    diffusivity = float(np.exp(best))
    uncertainty = 0.0 if known else diffusivity * spread[1] / abs(factor)
    stands_out = abs(factor) > _SIGNIFICANT * spread[0]
    is_fixed = known or (logs[1] < best < logs[-2] and uncertainty < np.log(2) / 2 * diffusivity)
    flag = LoadFlag.NOT_SIGNIFICANT * (not stands_out) | LoadFlag.UNRESOLVED * (not is_fixed)
    explained = 1 - np.sum((target - factor * shape(best)) ** 2) / np.sum(target**2)
    return PressureFit(diffusivity, uncertainty, factor, spread[0], explained, trials, misfit, flag)


def _search(
    shape: Callable[[float], Array],
    data: Array,
    whiten: Callable[[Array], Array],
    logs: Array,
    known: float | None,
) -> tuple[float, float, Array]:
    """Return the best ln(diffusivity), its factor, and the share that each of `logs` leaves."""
    from scipy.optimize import minimize_scalar

    target = whiten(data)

    def fitted(log_diffusivity: float) -> tuple[float, float]:
        column = whiten(shape(log_diffusivity))
        factor = float(column @ target / (column @ column or 1))
        return float(np.sum((target - factor * column) ** 2) / (target @ target)), factor

    misfit = np.array([fitted(value)[0] for value in logs])
    around = logs.take(misfit.argmin() + np.array([-1, 1]), mode="clip")
    best = np.log(known) if known else minimize_scalar(lambda c: fitted(c)[0], bounds=around).x
    return best, fitted(best)[1], misfit


def effective_stress(layers: Layers, depth: Array) -> Array:
    """Return the weight (Pa) of water-saturated layers above each depth, less the pore pressure."""
    above = np.clip(depth[:, None] - layers.tops, 0, np.append(layers.thickness[:-1], np.inf))
    return GRAVITY * above @ (layers.density - WATER_DENSITY)
