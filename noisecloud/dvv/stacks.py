"""One pair's stacks, measured against a reference."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.cube.flags import Flag, Remedy, raised
from noisecloud.cube.weights import (
    Times,
    by_entry,
    combine,
    robust_weights,
    row_sums,
    stack_traces,
    with_entries,
)
from noisecloud.dvv.coda import Array, Complex
from noisecloud.dvv.comparison import Comparison, DvvEstimate
from noisecloud.dvv.joining import Index, join
from noisecloud.dvv.registration import Moves

#: Variables that are changes, each with an error of the same name and "_error".
CHANGES = ("dvv", "frequency_dvv", "shift")


def moved(found: DvvEstimate, offset: Array, window_lag: Array) -> None:
    """Add the change `offset` (row,) to every variable of `found` that follows dvv."""
    found["dvv"] = found["dvv"] + offset
    if "frequency_dvv" in found:
        found["frequency_dvv"] = found["frequency_dvv"] + offset[:, None]
    if "delay" in found:
        found["delay"] = found["delay"] - np.outer(offset, window_lag)


@dataclass(frozen=True)
class Reference:
    """A weighted sum of steps that stacks are compared with.

    coda: the sum. time, weight: its steps and their shares. windows: their number in all.
    noise: the power of one window's noise over that of the signal. None: found while measuring.
    moves: what was undone in each of its steps before they were summed, if anything.
    level: where there are several references, its own `CHANGES` with their errors.
    """

    coda: Complex
    time: Times
    weight: Array
    windows: float
    moves: Moves | None = None
    noise: float | None = None
    level: DvvEstimate = field(default_factory=dict)

    def weight_at(self, time: Times) -> Array:
        """Return the share of each of `time` in the reference."""
        at = np.minimum(np.searchsorted(self.time, time), self.time.size - 1)
        return np.where(self.time[at] == time, self.weight[at], 0.0)


class _Overlap(NamedTuple):
    """What each stack has in common with a reference.

    share: of the reference's weight, which is left out of it. inside: of the stack's weight.
    same: the stack is the reference. trimmed: it holds all of the reference and more, and so gives
    up those steps instead. scale: the share of the stack that is then left.
    """

    share: Array
    inside: Array
    same: NDArray[np.bool_]
    trimmed: NDArray[np.bool_]
    scale: Array

    @classmethod
    def of(cls, stacks: sparse.csr_array, own: Array) -> "_Overlap":
        """`own` is the reference's weight at each entry of `stacks`."""
        share, inside = row_sums(stacks, own), row_sums(stacks, stacks.data * (own > 0))
        covers = share > 0.999
        same = covers & (inside > 0.999)
        trimmed = covers & ~same
        return cls(share * ~covers, inside, same, trimmed, np.where(trimmed, 1 - inside, 1.0))


@dataclass(frozen=True)
class Stacks:
    """One pair's `codas` (time, ...) with their `counts` of windows, ready to be compared.

    Each method takes `stacks` (row, time), the weights of the stacks to measure.
    """

    comparison: Comparison
    time: Times
    codas: Complex
    counts: Array

    @property
    def _unused(self) -> set[str]:
        comparison = self.comparison
        return set() if comparison.settings.fits_shift(len(comparison.axes.signs)) else {"shift"}

    def stacked(self, stacks: sparse.csr_array) -> Complex:
        """Return the codas of `stacks`."""
        if stacks.nnz == stacks.shape[0]:
            every = np.array_equal(stacks.indices, np.arange(len(self.codas)))
            return self.codas if every else self.codas[stacks.indices]
        return stack_traces(stacks, self.codas, self.comparison.settings.stack_method)

    def references(self, periods: NDArray[np.bool_], moves: list[Moves | None]) -> list[Reference]:
        """Return the reference of each row of `periods` (reference, time) that can be used.

        moves: of each one's steps with data.
        Several are aligned with each other; the first one that is tied in is zero.
        """
        references = [self._reference(*each) for each in zip(periods, moves, strict=True)]
        if len(references) == 1:
            return references
        middle = np.array(
            [one.weight @ (one.time - self.time[0]).astype(float) for one in references]
        )
        codas = np.array([one.coda for one in references])
        levels = self.against_others(codas, *np.tril_indices(len(codas), -1), middle)
        tied = np.flatnonzero(np.isfinite(levels["dvv"])).tolist() or [0]
        zero, known = tied[0], {}
        for name in set(CHANGES).intersection(levels):
            error = np.hypot(levels[f"{name}_error"], levels[f"{name}_error"][zero])
            known[name], known[f"{name}_error"] = levels[name] - levels[name][zero], error
            known[name][zero] = error[zero] = 0
        return [replace(references[at], level={n: known[n][at] for n in known}) for at in tied]

    def _reference(self, period: NDArray[np.bool_], moves: Moves | None) -> Reference:
        steps = np.flatnonzero(period & (self.counts > 0))
        whole = steps[-1] - steps[0] < steps.size
        codas = self.codas[steps[0] : steps[-1] + 1] if whole else self.codas[steps]
        if moves:
            codas = moves.undone(self.comparison, codas)
        weight = self.counts[steps] / self.counts[steps].sum()
        if self.comparison.settings.stack_method == "robust":
            weight = robust_weights(codas, weight)
        coda, used = np.tensordot(weight.astype(np.float32), codas, 1), np.flatnonzero(weight)
        windows = float(self.counts[steps[used]].sum())
        moves = moves and moves.at(used)
        return Reference(coda, self.time[steps[used]], weight[used], windows, moves)

    def against_each(self, stacks: sparse.csr_array, references: sparse.csr_array) -> DvvEstimate:
        """Measure each stack against its own row of `references`."""
        current, reference = self.stacked(stacks), combine(references, self.codas)
        found = self.comparison.in_blocks(
            lambda rows: self.comparison.measure(current[rows], reference[rows]), len(current)
        )
        return found | self._similarity(current, reference, np.ones(len(current)), 0 * found["dvv"])

    def against_nearest(
        self, stacks: sparse.csr_array, time: Times, references: list[Reference]
    ) -> DvvEstimate:
        """Measure the stacks at `time`, each against the reference that it is in or nearest to."""
        if len(references) == 1:
            return self.against(stacks, references[0])[0]
        distance = [
            np.abs(time - one.time[0] - one.weight @ (one.time - one.time[0]).astype(float))
            - 1e19 * (one.weight_at(time) > 0)
            for one in references
        ]
        nearest = np.argmin(distance, axis=0)
        parts = [
            self.against(stacks[np.flatnonzero(nearest == index)], references[index])[0]
            for index in np.unique(nearest)
        ]
        order = np.argsort(np.argsort(nearest, kind="stable"))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    def against(self, stacks: sparse.csr_array, reference: Reference) -> tuple[DvvEstimate, float]:
        """Measure against one reference. Also return the `Reference.noise` that was used.

        A stack that has steps of the reference is compared with the rest of it (leave-one-out),
        since their common noise would pull dvv towards zero and raise the coherence. The offset
        of that rest from the whole reference is then added.
        """
        own = reference.weight_at(self.time)[stacks.indices]
        overlap = _Overlap.of(stacks, own)
        rest = self._rest(stacks, own * by_entry(stacks, overlap.share > 0), reference)
        if overlap.trimmed.any():
            kept = ~(by_entry(stacks, overlap.trimmed) & (own > 0))
            stacks = with_entries(stacks, stacks.data * kept / by_entry(stacks, overlap.scale))
        current = self.stacked(stacks)
        single = stacks.nnz == len(current) and not reference.moves
        found = self._compare(current, rest, reference.coda, overlap.share, single)
        found["remedy"] |= raised(Remedy.REFERENCE_ALIGNED, bool(reference.moves))
        # A stack's variance is Σ weight² / windows, where that of one window is 1.
        variance = row_sums(stacks, stacks.data**2 / np.maximum(self.counts, 1)[stacks.indices])
        offset, noise = _refer_to_whole(found, overlap, variance, reference)
        offset += reference.level.get("dvv", 0)
        moved(found, offset, self.comparison.axes.window_lag)
        _add_level(found, reference.level)
        return found | self._similarity(current, rest, overlap.scale, offset), noise

    def _rest(self, stacks: sparse.csr_array, left_out: Array, whole: Reference) -> Complex:
        """Return, for each stack, `whole` less its entries' codas at the weights `left_out`."""
        if not left_out.any():
            return np.broadcast_to(whole.coda, (stacks.shape[0], *whole.coda.shape))
        weights, codas = with_entries(stacks, left_out), self.codas
        if whole.moves:
            steps = np.unique(weights.indices)
            moves = whole.moves.at(np.searchsorted(whole.time, self.time[steps]))
            weights, codas = weights[:, steps], moves.undone(self.comparison, codas[steps])
        common = combine(weights, codas)
        return np.subtract(whole.coda, common, out=common)

    def _compare(
        self, current: Complex, rest: Complex, whole: Complex, share: Array, single: bool
    ) -> DvvEstimate:
        """Measure `current` against `rest`; stacks of a `single` step save a transform."""
        comparison = self.comparison
        spectrum = comparison.stretcher.transform(whole[None])

        def measure(rows: slice) -> DvvEstimate:
            if not share[rows].any():
                return comparison.measure(current[rows], whole[None], spectrum, share[rows])
            part = share[rows] if single else None
            common = whole[None] if share.max() < 0.1 else None
            return comparison.measure(current[rows], rest[rows], spectrum, part, common)

        return comparison.in_blocks(measure, len(current))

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
        for name in set(CHANGES).intersection(pairs) - self._unused:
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
        found["remedy"] = np.zeros(size, np.int16)
        np.bitwise_or.at(found["remedy"], ends, np.tile(pairs["remedy"] * good, 2))
        found["leak"] = np.bincount(ends, weight * np.tile(pairs["leak"], 2), size)
        found["leak"] /= np.bincount(ends, weight, size) + 1e-30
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


def _refer_to_whole(
    found: DvvEstimate, overlap: _Overlap, of_stack: Array, reference: Reference
) -> tuple[Array, float]:
    """Scale `found` and its errors from the rest of a reference to the whole of it.

    The error was that of stack - rest, with the variance of_stack + of_rest. That of stack - whole
    is of_stack + of_whole (1 - 2 inside). Return the rest's offset, and the noise of a window.
    """
    share, inside, same, trimmed, scale = overlap
    of_rest, of_whole = 1 / (reference.windows * (1 - share)), 1 / reference.windows
    apart = np.maximum(of_stack + of_whole * (1 - 2 * inside * ~trimmed), 0)
    narrowing = scale * np.sqrt(apart / (of_stack + of_rest)) * ~same
    shared, noise = share > 0, reference.noise
    if noise is None:
        noise = _noise_to_signal(found["sharpness"][shared], of_stack[shared], of_rest[shared])
    for name in {*CHANGES, "delay"}.intersection(found):
        found[name] = (found[name].T * scale * ~same).T
        found[f"{name}_error"] = (found[f"{name}_error"].T * narrowing).T
    if not reference.moves:
        found["shift"] *= 1 - share
    found["flag"][same] = found["dvv"][same] = found["dvv_error"][same] = 0
    # The noise that the rest shares with the whole shrinks their offset in turn.
    return np.where(shared, found["offset"] * min(1 + noise * of_whole, 3), 0.0), noise


def _add_level(found: DvvEstimate, level: DvvEstimate) -> None:
    """Add what `moved` has not of a reference's own level, and the errors of all of it."""
    for name in set(CHANGES).intersection(level):
        found[name] = found[name] + level[name] - level["dvv"] * (name != "shift")
        found[f"{name}_error"] = np.hypot(found[f"{name}_error"], level[f"{name}_error"])


def _noise_to_signal(sharpness: Array, first: Array, second: Array) -> float:
    """Return the typical x for which (1 + x first)(1 + x second) = 1 / sharpness²."""
    if not sharpness.size:
        return 0.0
    excess, both = 1 / np.clip(sharpness, 0.05, 1) ** 2 - 1, first + second
    return float(np.median(2 * excess / (both + np.sqrt(both**2 + 4 * first * second * excess))))
