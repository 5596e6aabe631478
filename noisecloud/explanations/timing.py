"""An even grid of steps on which the model is made, and the way from there to what was measured."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from noisecloud.core.errors import InputError
from noisecloud.core.plan import Times
from noisecloud.core.times import DAY, SECOND
from noisecloud.cube.weights import in_period, stack_reach, stack_weights
from noisecloud.dvv.measured import Array, reference_steps_of
from noisecloud.explanations.settings import ExplanationSettings

MOST_STEPS = 2_000_000
#: The grid starts so many lengths of the fit before the data, and at least a year.
_LOOK_BACK = 3


@dataclass(frozen=True)
class StepGrid:
    """`size` steps of `step` ns from `start`. Only its end depends on times after the fit.

    time: the steps that were measured. fitted: those of the fit. zero: of a fixed reference.
    stack: its weights, from the earliest step to the latest, which lies `ahead` steps ahead.
    stacked: whether a stack holds only steps of `time`, as one of `measure_dvv` does.
    sliding: the steps of a sliding reference, or 0.
    """

    time: Times
    fitted: slice
    zero: NDArray[np.bool_] | None
    start: int
    step: int
    size: int
    stack: Array
    ahead: int
    stacked: bool
    sliding: int

    @classmethod
    def of(cls, time: Times, attrs: Mapping[str, Any], settings: ExplanationSettings) -> Self:
        """Lay it out for the steps at `time`, of a measurement with `attrs`."""
        inside = in_period(time, settings.period, "explain_dvv: period", "measurements")
        rows = np.flatnonzero(inside)
        if rows.size < 2:
            raise InputError("explain_dvv: there is only one step to fit. Give more of them.")
        first, last = time[rows[[0, -1]]].tolist()
        # A table does not say how long its steps are, so none is taken to last beyond a day.
        usual = min(int(np.quantile(np.diff(time[rows]), 0.25, method="lower")), DAY)
        step = round(attrs.get("step", 0) * SECOND) or usual
        length = settings.stack or attrs.get("stack")
        centred = (settings.stack_align or attrs.get("stack_align")) == "centred"
        before, ahead = (reach // step for reach in stack_reach(length, centred=centred))
        early = min((first - int(time[0])) + max(_LOOK_BACK * (last - first), 366 * DAY), 2**61)
        early = min(early // step, (first - int(time[0])) // step + MOST_STEPS // 4) + before + 1
        size = early + (int(time[-1]) - first) // step + ahead + 2
        if size > MOST_STEPS:
            raise InputError(
                f"explain_dvv: the model needs {size:,} steps of {step / SECOND:g} s, and is "
                f"limited to {MOST_STEPS:,}. Measure with a longer `step`, or select fewer times."
            )
        hann, age = attrs.get("stack_shape") == "hann", step * np.arange(before, -ahead - 1, -1)
        stack = (
            stack_weights(age, length, step, centred=centred, hann=hann) if length else np.ones(1)
        )
        sliding = attrs["reference_length"] if attrs.get("reference") == "sliding" else 0
        zero = reference_steps_of(time, attrs)
        return cls(
            time=time,
            fitted=slice(rows[0], rows[-1] + 1),
            zero=zero,
            start=first - early * step,
            step=step,
            size=size,
            stack=stack,
            ahead=ahead,
            stacked="method" in attrs,
            sliding=min(int(sliding * SECOND // step), size),
        )

    @property
    def fit(self) -> tuple[int, int]:
        """The first and the last time of the fit."""
        return int(self.time[self.fitted][0]), int(self.time[self.fitted][-1])

    @property
    def in_fit(self) -> NDArray[np.bool_]:
        """Marks the grid's steps from the first time of the fit to the last."""
        first, last = self.cells[self.fitted][[0, -1]]
        return (np.arange(self.size) >= first) & (np.arange(self.size) <= last)

    @cached_property
    def cells(self) -> NDArray[np.intp]:
        """The grid's step that is nearest to each measured time."""
        return np.rint(self.place(self.time)).astype(np.intp)

    def place(self, time: Any) -> Array:
        """Return times (ns) as steps since the start."""
        whole, rest = np.divmod(time - self.start, self.step)
        return whole + rest / self.step

    def stacked_at_times(self, values: Array) -> Array:
        """Return values on the grid as the moving stack has them, at the measured times."""
        return self._mean(values, self.stack)

    def as_measured(self, values: Array) -> Array:
        """Return values on the grid after the moving stack, and against the reference.

        A reference without dates only adds a constant, which the model's offset takes.
        """
        found = self.stacked_at_times(values)
        if self.sliding:
            weights = np.append(np.ones(self.sliding), np.zeros(self.stack.size))
            return found - self._mean(values, weights)
        return found if self.zero is None else found - values[self.cells[self.zero]].mean()

    def _mean(self, values: Array, weights: Array) -> Array:
        if weights.size == 1:
            return np.interp(self.place(self.time), np.arange(self.size), values)
        held = np.isin(np.arange(self.size), self.cells) if self.stacked else np.ones(self.size)
        both = signal.oaconvolve([values * held, held], weights[None, ::-1], axes=1)
        total, weight = both[:, self.cells + self.ahead]
        return np.where(weight > 1e-9, total / np.maximum(weight, 1e-9), values[self.cells])
