"""One pair's shift at every step, against a reference that no clock has smeared."""

import numpy as np
from numpy.typing import NDArray

from noisecloud.clocks.matching import Array, Mask, Match, Matcher
from noisecloud.cube.flags import Flag, raised
from noisecloud.cube.traces import usable

# Steps in a reference. More would lower a shift's error by about 1 %.
MEMBERS = 42
SEEDS, PROBES, FOLDS = 4, 8, 6
MOST_ROUNDS = 4
# Log-likelihoods: a match must beat chance by the first, and the next cycle by the second.
LEAST_EVIDENCE, LEAST_MARGIN = 13.0, 5.0
# Samples that are held at once on the finer axis.
HELD = 2**21


def measure_shifts(
    matcher: Matcher,
    in_reference: Mask,
    min_coherence: float,
    ccf: Array,
    windows: NDArray[np.integer],
) -> dict[str, Array]:
    """Return `shift`, `shift_std`, `stretch`, `coherence` and `flag` of `ccf` (time, lag)."""
    valid = usable(ccf)[0] & (windows > 0)
    found = np.full((len(Match._fields), len(ccf)), np.nan)
    members = _spread(np.flatnonzero(valid & in_reference), MEMBERS)
    flag = raised(Flag.NO_DATA, ~valid) | raised(Flag.NO_REFERENCE, not members.size)
    if members.size:
        reference, found[:, members] = _reference(matcher, matcher.prepare(ccf[members]))
        rest = np.setdiff1d(np.flatnonzero(valid), members)
        step = max(HELD // matcher.lag.size, 1)
        for rows in (rest[first : first + step] for first in range(0, rest.size, step)):
            found[:, rows] = matcher.match(matcher.prepare(ccf[rows]), reference)
        flag = np.where(valid, _flags(matcher, Match(*found), min_coherence), flag)
    match = Match(*found)
    return {
        "shift": match.shift,
        "shift_std": match.error,
        "stretch": match.dvv,
        "coherence": match.coherence,
        "flag": flag,
    }


def _flags(matcher: Matcher, match: Match, min_coherence: float) -> NDArray[np.int16]:
    alike = (match.coherence >= min_coherence) & (match.evidence >= LEAST_EVIDENCE)
    certain = (match.margin >= LEAST_MARGIN) & np.isfinite(match.error)
    # Where the cycle is mostly in doubt, the few steps that look certain are so by chance.
    certain &= 4 * np.count_nonzero(alike & certain) >= np.count_nonzero(alike)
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
    seed = _seed(matcher, traces)
    shift, dvv, likeness, *_ = matcher.search(traces, traces[seed])
    likeness[seed] = np.delete(likeness, seed).max()
    chosen = likeness >= min(0.7 * likeness.max(), np.median(likeness))
    for turn in range(MOST_ROUNDS):
        # The reference lies in the middle of its steps, which centres the search on them.
        centre, usual = np.median(shift[chosen]), np.median(dvv[chosen])
        dvv = dvv - usual
        shift = shift - centre * np.exp(-dvv)
        # A step counts in proportion to its signal over its noise, within limits.
        likeness = np.clip(likeness, 0.01, 0.9)
        weight = (chosen * likeness / (1 - likeness**2)).astype(np.float32)
        parts = matcher.align(traces, shift, dvv) * weight[:, None]
        reference = parts.sum(axis=0)
        share = weight / weight.sum()
        found, moves = np.empty((len(Match._fields), len(traces))), np.empty((2, len(traces)))
        # No step meets a stack that holds its own noise.
        fold = np.argsort(np.argsort(~chosen, kind="stable")) % FOLDS
        for rows in (fold == number for number in np.unique(fold)):
            found[:, rows] = match = matcher.match(traces[rows], parts[~rows].sum(axis=0))
            move = np.array([match.shift - shift[rows], match.dvv - dvv[rows]])
            # The whole stack holds these steps too, and its share of them has not moved.
            near = np.abs(move[0]) < matcher.period / 2
            moves[:, rows] = move - (move @ (share[rows] * near))[:, None]
        match = Match(*found)
        shift, dvv = shift + moves[0], dvv + moves[1]
        before, likeness = chosen, np.nan_to_num(match.coherence)
        chosen = (match.evidence >= LEAST_EVIDENCE / 2) & np.isfinite(match.error)
        chosen &= match.margin >= 0
        settled = (
            np.mean((chosen != before) | (chosen & (np.abs(moves[0]) > matcher.period / 8))) < 0.1
        )
        if chosen.sum() < 2 or (turn and settled):
            break
    return reference, match._replace(shift=shift, dvv=dvv, error=match.error * (1 - share))


def _seed(matcher: Matcher, traces: Array) -> int:
    """Return the trace, of a few, that is most like the others."""
    rows = np.arange(len(traces))
    seeds, probes = _spread(rows, SEEDS), _spread(rows, PROBES)
    likeness = [
        matcher.search(traces[probes[probes != seed]], traces[seed])[2].mean() for seed in seeds
    ]
    return int(seeds[np.argmax(likeness)])


def _spread(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """Return at most `most` of `rows`, evenly spread."""
    count = min(rows.size, most)
    return rows[(2 * np.arange(count) + 1) * rows.size // max(2 * count, 1)]
