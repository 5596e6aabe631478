"""One pair's shift at every step, against a reference that no clock has smeared."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.clocks.matching import Array, Match, Matcher
from noisecloud.core.plan import Times
from noisecloud.cube.flags import Flag, raised
from noisecloud.cube.traces import Output, each_trace, usable

# Steps in a reference. More would lower a shift's error by about 1 %.
MEMBERS = 42
SEEDS, PROBES, FOLDS = 4, 8, 6
MOST_ROUNDS = 4
# Log-likelihoods: a match must beat chance by the first, and the next cycle by the second.
LEAST_EVIDENCE, LEAST_MARGIN = 13.0, 5.0
# Samples that are held at once on the finer axis.
HELD = 2**21
OUTPUTS = {
    "own_shift": Output(("time",), "s", "shift against the pair's own reference", hidden=True),
    "own_flag": Output(("time",), "1", "what the step alone shows", np.int16, hidden=True),
    "shift_std": Output(("time",), "s", "standard deviation of shift", np.float32),
    "stretch": Output(("time",), "1", "ln(v / v_ref), fitted with the shift", np.float32),
    "coherence": Output(("time",), "1", "correlation with the reference", np.float32),
}


class AlignedStack(NamedTuple):
    """A reference `trace`, the steps that it was made from, and their own match with it."""

    trace: Array
    members: Times
    match: Match


def learn_references(matcher: Matcher, time: Times, ccf: Array, windows: NDArray) -> NDArray:
    """Return the `AlignedStack` of each (pair, component), or None where it has no data."""
    references = np.full(ccf.shape[:2], None)
    for index in np.ndindex(references.shape):
        rows = _spread(np.flatnonzero(usable(ccf[index])[0] & (windows[index] > 0)), MEMBERS)
        if rows.size:
            trace, match = _reference(matcher, matcher.prepare(ccf[index][rows]))
            references[index] = AlignedStack(trace, time[rows], match)
    return references


def measure_shifts(
    matcher: Matcher,
    min_coherence: float,
    steps: Times,
    references: NDArray,
    time: Times,
    *arrays: NDArray,
) -> dict[str, NDArray]:
    """Return the `OUTPUTS` at `steps`. arrays: `ccf` and `windows` (pair, component, `time`)."""
    shapes = {name: (steps.shape, one.dtype) for name, one in OUTPUTS.items()}
    chosen = slice(None) if steps.size == time.size else np.searchsorted(time, steps)
    measure = partial(_measure, matcher, min_coherence, steps)
    return each_trace(measure, shapes, references, *(one[:, :, chosen] for one in arrays))


def _measure(
    matcher: Matcher,
    min_coherence: float,
    time: Times,
    reference: AlignedStack | None,
    ccf: Array,
    windows: NDArray,
) -> dict[str, NDArray]:
    valid = usable(ccf)[0] & (windows > 0)
    values = np.full((len(Match._fields), len(ccf)), np.nan)
    flag = raised(Flag.NO_DATA, ~valid) | raised(Flag.NO_REFERENCE, reference is None)
    if reference:
        member = np.isin(time, reference.members)
        values[:, member] = np.array(reference.match)[:, np.isin(reference.members, time)]
        rest, step = np.flatnonzero(valid & ~member), max(HELD // matcher.lag.size, 1)
        for rows in (rest[first : first + step] for first in range(0, rest.size, step)):
            values[:, rows] = matcher.match(matcher.prepare(ccf[rows]), reference.trace)
        flag = np.where(valid, _flags(matcher, Match(*values), min_coherence), flag)
    shift, error, dvv, coherence, *_ = values
    return dict(own_shift=shift, own_flag=flag, shift_std=error, stretch=dvv, coherence=coherence)


def _flags(matcher: Matcher, match: Match, min_coherence: float) -> NDArray[np.int16]:
    alike = (match.coherence >= min_coherence) & (match.evidence >= LEAST_EVIDENCE)
    certain = (match.margin >= LEAST_MARGIN) & np.isfinite(match.error)
    beyond = np.abs(match.shift) > matcher.max_shift + matcher.period / 2
    beyond |= np.abs(match.dvv) > matcher.max_stretch
    return (
        raised(Flag.LOW_COHERENCE, ~alike)
        | raised(Flag.CYCLE_SKIP, alike & ~certain)
        | raised(Flag.SEARCH_EDGE, beyond)
    )


def _reference(matcher: Matcher, traces: Array) -> tuple[Array, Match]:
    """Return the aligned stack of `traces`, and each one's match with the stack of the others.

    A plain stack would hold one copy of the waveform for each state of the clocks, and each step
    would match its own copy. So the stack grows from a single step, the most typical of a few.
    """
    if len(traces) == 1:
        return traces[0], Match(*np.array([[0, matcher.precision, 0, 1, np.inf, np.inf]]).T)
    seed = _most_typical(matcher, traces)
    shift, dvv, coherence, *_ = matcher.search(traces, traces[seed])
    coherence[seed] = np.delete(coherence, seed).max()
    stacked = coherence >= min(0.7 * coherence.max(), np.median(coherence))
    for turn in range(MOST_ROUNDS):
        # The reference lies in the middle of its steps, which centres the search on them.
        dvv = dvv - np.median(dvv[stacked])
        shift = shift - np.median(shift[stacked]) * np.exp(-dvv)
        # A step counts in proportion to its signal over its noise, within limits.
        coherence = np.clip(np.nan_to_num(coherence), 0.01, 0.9)
        weight = (stacked * coherence / (1 - coherence**2)).astype(np.float32)
        terms = matcher.align(traces, shift, dvv) * weight[:, None]
        match = _cross_validate(matcher, traces, terms, weight, np.array([shift, dvv]))

        good = (match.evidence >= LEAST_EVIDENCE / 2) & (match.margin >= 0)
        good &= np.isfinite(match.error)
        changed = (good != stacked) | (good & (np.abs(match.shift - shift) > matcher.period / 8))
        if good.sum() < 2 or (turn and changed.mean() < 0.1):
            break
        shift, dvv, coherence, stacked = (
            match.shift,
            match.dvv,
            np.nan_to_num(match.coherence),
            good,
        )
    return terms.sum(axis=0), match


def _cross_validate(
    matcher: Matcher, traces: Array, terms: Array, weight: Array, alignment: Array
) -> Match:
    """Match each trace with the stack of the other folds, which holds none of its own noise.

    terms: the traces, times `weight`, after `alignment` (2, trace) by shift and dvv.
    The result counts from the whole stack, the sum of `terms`.
    """
    share = weight / weight.sum()
    fold = np.argsort(np.argsort(weight == 0, kind="stable")) % FOLDS
    values = np.empty((len(Match._fields), len(traces)))
    for rows in (fold == number for number in np.unique(fold)):
        match = matcher.match(traces[rows], terms[~rows].sum(axis=0))
        # The whole stack holds this fold too, and its share of it has not moved.
        move = np.array([match.shift, match.dvv]) - alignment[:, rows]
        pull = move @ (share[rows] * (np.abs(move[0]) < matcher.period / 2))
        error = match.error * (1 - share[rows])
        values[:, rows] = Match(match.shift - pull[0], error, match.dvv - pull[1], *match[3:])
    return Match(*values)


def _most_typical(matcher: Matcher, traces: Array) -> int:
    """Return the trace, of a few, that is most like the others."""
    rows = np.arange(len(traces))
    seeds, probes = _spread(rows, SEEDS), _spread(rows, PROBES)
    matches = (matcher.search(traces[probes[probes != seed]], traces[seed]) for seed in seeds)
    return int(seeds[np.argmax([match.coherence.mean() for match in matches])])


def _spread(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """Return at most `most` of `rows`, evenly spread."""
    count = min(rows.size, most)
    return rows[(2 * np.arange(count) + 1) * rows.size // max(2 * count, 1)]
