"""The shape of each term over time, for every time constant that is tried."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from noisecloud.core.times import DAY, SECOND, iso, start_ns
from noisecloud.dsp.diffusion import step_response
from noisecloud.dvv.measured import Array
from noisecloud.explanations.environment import Driver
from noisecloud.explanations.timing import StepGrid

#: Half a year later, a season comes back with the other sign.
_LONGEST_DELAY = 182 * DAY
_PER_DECADE = 24
#: About the most trials of one term.
MOST_TRIALS = 256


@dataclass(frozen=True)
class ModelTerm:
    """What one unit of a coefficient adds to dv/v.

    trials: the time constants in s; a single NaN where it has none.
    shapes: (trial, time). logarithmic: the trials are evenly spaced in their logarithm.
    doubt: (trial, time), the standard deviation of `shapes` for values that were guessed.
    absent: (time,), where its column has no value.
    since: (time,), the s since its first row, for a delay or a reservoir. sudden: it is a step.
    """

    trials: Array
    shapes: Array
    logarithmic: bool = True
    doubt: Array | None = None
    absent: NDArray[np.bool_] | None = None
    since: Array | None = None
    sudden: bool = False

    def past(self, time_constant: float) -> Array:
        """Return the share of the term that comes from before its column's first row."""
        assert self.since is not None
        ratio = np.maximum(self.since, 0) / max(time_constant, 1e-9)
        return np.asarray(np.exp(-ratio) if self.logarithmic else ratio < 0.999, float)


def earthquake_names(times: Sequence[dt.date]) -> dict[str, int]:
    """Name each earthquake by its date, or by its time where a day has several. Values are ns."""
    instants = sorted(set(map(start_ns, times)))
    days = [iso(one // DAY * DAY) for one in instants]
    return {
        day if days.count(day) == 1 else iso(one): one
        for day, one in zip(days, instants, strict=True)
    }


def make_terms(
    grid: StepGrid, drivers: Sequence[Driver], earthquakes: Sequence[int], trend: bool
) -> list[ModelTerm]:
    """Return the terms of the columns, of the earthquakes (ns) and of the trend, in that order."""
    terms = [_response(grid, one) for one in drivers] + [_healing(grid, t) for t in earthquakes]
    seconds = (np.arange(grid.size) - grid.place(grid.fit[0])) * (grid.step / SECOND)
    return terms + [ModelTerm(np.array([np.nan]), grid.as_measured(seconds)[None])] * trend


def _spaced(low: float, high: float) -> Array:
    high = max(high, 10 * low)
    return np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 1)


def _trials(grid: StepGrid, response: str) -> Array:
    """Return the time constants to try, in steps. They follow from the length of the fit."""
    span = (grid.fit[1] - grid.fit[0]) / grid.step
    if response == "delayed":
        # Every step for the first few days, where the daily cycle matters.
        longest = max(int(min(_LONGEST_DELAY / grid.step, span / 3)), 2)
        return np.union1d(range(min(longest, 72)), np.linspace(0, longest, 183).round())
    limits = {"reservoir": (0.5, span / 2), "diffused": (0.05, span), "healing": (2, 10 * span)}
    return _spaced(*limits[response]) if response in limits else np.array([np.nan])


def _response(grid: StepGrid, driver: Driver) -> ModelTerm:
    """Pass a column x through its response, with the time constant τ.

    linear: x(t). delayed: x(t - τ) (Berger 1975).
    reservoir: Σ x(tᵢ) exp(-(t - tᵢ) / τ) (Sens-Schönfelder and Wegler 2006).
    diffused: Σ Δᵢ erfc √(τ / (t - tᵢ)) (Roeloffs 1988), where Δ are the steps of a level, or
        the amounts of rain less their mean.
    """
    trials, age = _trials(grid, driver.response), np.arange(grid.size)
    size = fft.next_fast_len(2 * grid.size, real=True)
    values = driver.values
    if driver.response == "diffused" and not driver.amount:
        values = np.diff(values, prepend=values[0])
    elif driver.response == "delayed":
        values = _with_a_past(grid, driver)
    spectrum, measured = fft.rfft([values, 1 - driver.guessed], size)

    def convolved(spectrum: NDArray, kernel: Array) -> Array:
        return fft.irfft(spectrum * fft.rfft(kernel, size), size)[: grid.size]

    shapes, doubt = np.empty((2, trials.size, grid.time.size))
    for row, tau in enumerate(trials):
        if driver.response in ("linear", "delayed"):
            earlier = np.maximum(age - int(np.nan_to_num(tau)), 0)
            response, guessed = values[earlier], driver.guessed[earlier]
        else:
            diffuses = driver.response == "diffused"
            kernel = step_response(age, tau) if diffuses else np.exp(-age / tau)
            memory = (np.diff(kernel, prepend=0) if diffuses else kernel) ** 2
            response = convolved(spectrum, kernel)
            guessed = 1 - convolved(measured, memory / memory[: grid.cells[grid.fitted][-1]].sum())
        shapes[row] = grid.as_measured(response)
        spread = response[grid.in_fit].std()
        doubt[row] = spread * np.sqrt(np.maximum(grid.stacked_at_times(guessed) - 1e-9, 0))
    seconds, logarithmic = grid.step / SECOND, driver.response != "delayed"
    remembers = driver.response in ("delayed", "reservoir")
    since = (grid.cells - driver.absent.argmin()) * seconds if remembers else None
    return ModelTerm(trials * seconds, shapes, logarithmic, doubt, driver.absent[grid.cells], since)


def _with_a_past(grid: StepGrid, driver: Driver) -> Array:
    """Guess a column before its first row: as a year later, at the level of its first month."""
    values, first = driver.values.copy(), int(driver.absent.argmin())
    year, month = round(365.25 * DAY / grid.step), max(30 * DAY // grid.step, 1)
    end = grid.cells[grid.fitted][-1] + 1
    values[:first] = values[first : min(first + month, end)].mean()
    if first + year + month <= end:
        near, later = np.arange(max(first - year, 0), first), values[first + year :][:month].mean()
        values[near] += values[near + year] - later
    return values


def _healing(grid: StepGrid, time: int) -> ModelTerm:
    """Return E₁(t / τ) - E₁(t / τmin), scaled to start at 1 (Snieder and others 2017).

    τmin is one step. The step of the earthquake counts for the share of it that comes after.
    """
    trials, age = _trials(grid, "healing"), np.arange(grid.size) - grid.place(time)
    after = np.flatnonzero(age > -1)
    since, share = np.maximum(age[after], 1e-9), np.minimum(age[after] + 1, 1)
    shapes, response = np.zeros((trials.size, grid.time.size)), np.zeros(grid.size)
    fastest = special.exp1(since)
    for row, tau in enumerate(trials):
        response[after] = share * (special.exp1(since / tau) - fastest) / np.log(tau)
        shapes[row] = grid.as_measured(response)
    # An earthquake long before the fit, or after it, leaves nothing there but rounding.
    shapes[np.ptp(shapes[:, grid.fitted], axis=1) < 1e-3] = 0
    return ModelTerm(trials * grid.step / SECOND, shapes, sudden=True)
