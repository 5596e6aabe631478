"""What each stack is compared with: one reference, a sliding one, several, or every other stack."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.core.errors import InputError
from noisecloud.core.times import SECOND
from noisecloud.cube.flags import Flag, raised
from noisecloud.cube.weights import (
    Times,
    between,
    by_entry,
    combine,
    in_period,
    robust_weights,
    row_sums,
    stack_traces,
    with_entries,
)
from noisecloud.dsp.differences import Index
from noisecloud.dvv.coda import Array, Complex
from noisecloud.dvv.comparison import Comparison, DvvEstimate
from noisecloud.dvv.joining import join
from noisecloud.dvv.settings import DvvSettings

#: Variables that are changes, each with an error of the same name and "_error".
CHANGES = ("dvv", "frequency_dvv", "shift")
#: Limits for each pair and component where times, or references, are all compared.
MOST_MEMBERS, MOST_COMPARISONS = 4000, 1_000_000


def nanoseconds(seconds: float | None) -> int:
    """Return a duration that can be added to any time; None is for ever."""
    return min(round((seconds or 1e18) * SECOND), 2**60)


def reference_steps(time: Times, settings: DvvSettings, key: str) -> NDArray[np.bool_]:
    """Return (reference, time): the steps of each fixed reference. Refuse what cannot be done."""
    reference, length = settings.reference, nanoseconds(settings.reference_length)
    if reference == "none":
        _limit(time.size, partners(time, settings).nnz if time.size <= MOST_MEMBERS else 0, key)
    if reference in ("mean", "sliding", "none"):
        return np.ones((1, time.size), bool)
    if reference == "latest":
        return (time > time[-1] - length)[None]
    if reference == "segments":
        segment = (time - time[0]) // length
        labels = np.unique(segment)
        _limit(labels.size, labels.size * (labels.size - 1) // 2, key)
        return segment == labels[:, None]
    periods = reference if isinstance(reference[0], tuple) else [reference]
    return np.array([in_period(time, period, key) for period in periods])


def _limit(members: int, comparisons: int, key: str) -> None:
    if members > MOST_MEMBERS or comparisons > MOST_COMPARISONS:
        raise InputError(
            f"{key}: comparing {members} times or references with each other is past the limit of "
            f"{MOST_MEMBERS}, or of {MOST_COMPARISONS} comparisons, for each pair. With "
            '"none", set or shorten reference_length; or use "segments" with a longer one.'
        )


def partners(time: Times, settings: DvvSettings) -> sparse.csr_array:
    """Return (time, time): the earlier stacks that each is compared with, sharing no step."""
    gap = nanoseconds(settings.stack) if settings.stack else 1
    gap += settings.stack_align == "centred" and bool(settings.stack)
    return between(time, time - nanoseconds(settings.reference_length), time - gap)


def preceding(time: Times, settings: DvvSettings) -> sparse.csr_array:
    """Return (time, time): the steps of the sliding reference, which ends where a stack begins."""
    span = nanoseconds(settings.stack) if settings.stack else 0
    last = time - (span // 2 + 1 if settings.stack_align == "centred" else max(span, 1))
    return between(time, last - nanoseconds(settings.reference_length) + 1, last)


def moved(found: DvvEstimate, offset: Array, window_lag: Array) -> None:
    """Add the change `offset` (row,) to every variable of `found` that follows dvv."""
    found["dvv"] = found["dvv"] + offset
    if "frequency_dvv" in found:
        found["frequency_dvv"] = found["frequency_dvv"] + offset[:, None]
    if "delay" in found:
        found["delay"] = found["delay"] - np.outer(offset, window_lag)


@dataclass(frozen=True)
class Stacks:
    """One pair's `codas` (time, ...) with their `counts` of windows, ready to be compared.

    Each method takes `stacks` (row, time), the weights of the stacks to measure.
    """

    comparison: Comparison
    codas: Complex
    counts: Array

    def stacked(self, stacks: sparse.csr_array) -> Complex:
        """Return the codas of `stacks`."""
        if stacks.nnz == stacks.shape[0]:
            every = np.array_equal(stacks.indices, np.arange(len(self.codas)))
            return self.codas if every else self.codas[stacks.indices]
        return stack_traces(stacks, self.codas, self.comparison.settings.stack_method)

    def weight_of(self, steps: NDArray[np.bool_]) -> Array:
        """Return the weight (time,) of each step in the reference made of `steps`."""
        weight = self.counts * steps / (self.counts @ steps)
        if self.comparison.settings.stack_method == "robust":
            used = weight > 0
            weight[used] = robust_weights(self.codas[used], weight[used])
        return weight

    def against_each(self, stacks: sparse.csr_array, references: sparse.csr_array) -> DvvEstimate:
        """Measure each stack against its own row of `references`."""
        current, reference = self.stacked(stacks), combine(references, self.codas)
        found = self.comparison.in_blocks(
            lambda rows: self.comparison.measure(current[rows], reference[rows]), len(current)
        )
        return found | self._similarity(current, reference, np.ones(len(current)), 0 * found["dvv"])

    def against_one(
        self, stacks: sparse.csr_array, weight: Array, level: float | Array = 0.0
    ) -> DvvEstimate:
        """Measure against the reference with the steps' `weight`, whose own dvv is `level`.

        Noise that a stack shares with the reference would pull dvv towards zero and raise the
        coherence. So the stack meets the rest of the reference, and that rest meets the whole.
        """
        comparison, codas = self.comparison, self.codas
        whole = _weighted_sum(weight, codas)
        own = weight[stacks.indices]
        share, inside = row_sums(stacks, own), row_sums(stacks, stacks.data * (own > 0))
        # A stack that holds all of the reference gives up those steps instead.
        covers = share > 0.999
        same = covers & (inside > 0.999)
        trimmed = covers & ~same
        scale = np.where(trimmed, 1 - inside, 1.0)
        share[covers] = 0
        reference = np.broadcast_to(whole, (len(share), *whole.shape))
        if share.any():
            rest = combine(with_entries(stacks, own * by_entry(stacks, ~covers)), codas)
            reference = np.subtract(whole, rest, out=rest)
        if trimmed.any():
            kept = ~(by_entry(stacks, trimmed) & (own > 0))
            stacks = with_entries(stacks, stacks.data * kept / by_entry(stacks, scale))
        current = self.stacked(stacks)
        spectrum = comparison.stretcher.transform(whole[None])
        single = stacks.nnz == len(current)

        def measure(rows: slice) -> DvvEstimate:
            if not share[rows].any():
                return comparison.measure(current[rows], whole[None], spectrum, share[rows])
            part = share[rows] if single else None
            return comparison.measure(current[rows], reference[rows], spectrum, part)

        found = comparison.in_blocks(measure, len(current))

        # Variances of the stack, the rest and the whole, where one window has the variance 1.
        total = self.counts @ (weight > 0)
        of_stack = row_sums(stacks, stacks.data**2 / np.maximum(self.counts, 1)[stacks.indices])
        of_rest, of_whole = 1 / (total * (1 - share)), 1 / total
        apart = np.maximum(of_stack + of_whole * (1 - 2 * inside * ~trimmed), 0)
        narrowing = scale * np.sqrt(apart / (of_stack + of_rest)) * ~same
        offset, part = np.zeros(len(current)), share > 0
        if part.any():
            # The noise that the rest shares with the whole shrinks their offset in turn.
            ratio = _noise_to_signal(found["sharpness"][part], of_stack[part], of_rest[part])
            offset[part] = found["offset"][part] * min(1 + ratio * of_whole, 3)
        for name in {*CHANGES, "delay"}.intersection(found):
            found[name] = (found[name].T * scale * ~same).T
            found[f"{name}_error"] = (found[f"{name}_error"].T * narrowing).T
        if "shift" in found:
            found["shift"] *= 1 - share
        found["flag"][same] = 0
        found["dvv"][same] = found["dvv_error"][same] = 0
        moved(found, offset + level, comparison.axes.window_lag)
        return found | self._similarity(current, reference, scale, offset + level)

    def against_several(
        self, stacks: sparse.csr_array, steps: NDArray[np.bool_], time: Times, rows: Index
    ) -> DvvEstimate:
        """Measure the stacks at `time[rows]`, each against the nearest reference in `steps`.

        The references are aligned with each other first; the first one that is tied in is zero.
        """
        weights = np.array([self.weight_of(each) for each in steps])
        middle = weights @ (time - time[0]).astype(float)
        references = np.tensordot(weights.astype(np.float32), self.codas, 1)
        later, earlier = np.tril_indices(len(steps), -1)
        levels = self.against_others(references, later, earlier, middle)
        tied = np.flatnonzero(np.isfinite(levels["dvv"]))
        zero = tied[0] if tied.size else 0
        usable = np.flatnonzero(~np.isnan(levels["dvv"]) | (np.arange(len(steps)) == zero))
        for name in set(CHANGES).intersection(levels):
            error = np.hypot(levels[f"{name}_error"], levels[f"{name}_error"][zero])
            levels[name], levels[f"{name}_error"] = levels[name] - levels[name][zero], error
            levels[name][zero] = error[zero] = 0
        distance = np.abs((time[rows] - time[0])[:, None] - middle[usable])
        # A step inside a reference goes to that one.
        nearest = usable[(distance - steps[usable][:, rows].T * 1e19).argmin(axis=1)]
        parts = []
        for index in np.unique(nearest):
            level = levels["dvv"][index]
            part = self.against_one(stacks[np.flatnonzero(nearest == index)], weights[index], level)
            for name in set(CHANGES).intersection(part):
                part[name] = part[name] + levels[name][index] - level * (name != "shift")
                part[f"{name}_error"] = np.hypot(
                    part[f"{name}_error"], levels[f"{name}_error"][index]
                )
            parts.append(part)
        order = np.argsort(np.argsort(nearest, kind="stable"))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    def against_others(
        self, codas: Complex, later: Index, earlier: Index, position: Array
    ) -> DvvEstimate:
        """Measure `codas[later]` against `codas[earlier]`, and solve for a series of zero mean."""
        size = len(codas)
        pairs = self.comparison.in_blocks(
            lambda rows: self.comparison.measure(codas[later[rows]], codas[earlier[rows]]),
            later.size,
        )
        good = pairs["flag"] == 0
        found = {}
        for name in set(CHANGES).intersection(pairs):
            values, errors = (
                pairs[key].reshape(later.size, -1)[good].T for key in (name, f"{name}_error")
            )
            solved = [
                join(later[good], earlier[good], *column, position)
                for column in zip(values, errors, strict=True)
            ]
            both = np.transpose(solved, (1, 2, 0)).reshape(2, size, *pairs[name].shape[1:])
            found[name], found[f"{name}_error"] = both
        ends = np.concatenate([later, earlier])
        # The coherence is the mean over the comparisons that count, or over all where none does.
        weight = np.tile(good + 1e-9, 2)
        with np.errstate(invalid="ignore"):
            coherence = np.bincount(ends, weight * np.tile(pairs["coherence"], 2), size)
            found["coherence"] = coherence / np.bincount(ends, weight, size)
        found["flag"] = raised(Flag.NO_REFERENCE, np.isnan(found["dvv"]))
        return found

    def _similarity(
        self, current: Complex, reference: Complex, scale: Array, offset: Array
    ) -> DvvEstimate:
        trials = (self.comparison.axes.trials - offset[:, None]) / scale[:, None]
        if not trials.size:
            return {}
        return self.comparison.in_blocks(
            lambda rows: {
                "similarity": self.comparison.similarity(
                    current[rows], reference[rows], trials[rows]
                )
            },
            len(current),
        )


def _weighted_sum(weight: Array, codas: Complex) -> Complex:
    """Return the sum of `codas` by `weight`, reading only the span of steps that count."""
    first, last = np.flatnonzero(weight)[[0, -1]]
    return np.tensordot(weight[first : last + 1].astype(np.float32), codas[first : last + 1], 1)


def _noise_to_signal(sharpness: Array, first: Array, second: Array) -> float:
    """Return the typical x for which (1 + x first)(1 + x second) = 1 / sharpness²."""
    excess, both = 1 / np.clip(sharpness, 0.05, 1) ** 2 - 1, first + second
    return float(np.median(2 * excess / (both + np.sqrt(both**2 + 4 * first * second * excess))))
