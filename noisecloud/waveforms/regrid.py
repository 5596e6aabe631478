"""Bring one recorded channel onto the grid, in pieces that stay in the processor's cache."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.omissions import ADVICE, advice
from noisecloud.core.times import SECOND
from noisecloud.dsp.resample import REACH, resample
from noisecloud.waveforms import repair
from noisecloud.waveforms.fills import Probes
from noisecloud.waveforms.recipe import CONTEXT, Rules
from noisecloud.waveforms.segments import SAME_RATE, Chain, Fragment, Segment, chains, merge

#: Recorded samples in a piece.
PIECE = 1 << 20
# Up to this many missing samples are bridged before resampling, which keeps the segment whole.
_SMALL_HOLE = 4
# A start this close (s) to the grid is on it: microseconds are the rounding of headers.
_ON_GRID = 2e-6

_FILLED_BEFORE = advice(
    "",
    seen="{:.0f} s hold a straight line or filtered zeros, as if a program had filled a gap",
    done="they count as gaps",
    remedy="if they are ground motion, set flat_run = 0",
)
_REPORTS = {
    "damaged": ("channel", "{:.0f} damaged records were left out"),
    "missing": ("channel", "{:.6g} s of samples are not numbers, and count as gaps"),
    "flat": ("channel", "{:.6g} s of one repeated value count as gaps; see `flat_run`"),
    "conflict": ("channel", "{:.6g} s of overlapping records disagree, and count as gaps"),
    "made up": (ADVICE, _FILLED_BEFORE.reason),
    "spikes": (ADVICE, "{:.0f} samples were spikes, and were replaced; see `spike_threshold`"),
    "filled": (ADVICE, "{:.0f} short gaps were filled; see `max_gap`"),
    "offset": (ADVICE, "an offset of {:.10g} was removed: float32 cannot hold the signal on it"),
}


def _context(rules: Rules, rates: Sequence[float]) -> float:
    """Return the seconds beyond a piece that its samples depend on."""
    return rules.flat_run + max(CONTEXT / rules.grid.rate, (REACH + 2) / min(rates))


def piece_edges(rules: Rules, rates: Sequence[float]) -> list[int]:
    """Return the samples of a block at which its pieces begin and end, for records at `rates`."""
    rate, size = rules.grid.rate, rules.grid.samples
    step = min(PIECE * rate / max(rates), PIECE)
    pieces = math.ceil(size / max(step, 8 * _context(rules, rates) * rate))
    return [-rules.pad, *(size * k // pieces for k in range(1, pieces)), size + rules.pad]


class Regridded:
    """`samples` holds a block and `rules.pad` samples on either side, with NaN in gaps.

    files: the records to use. origin: the block's start (ns). period: samples outside it (ns)
    are not looked at.
    """

    def __init__(
        self, files: Sequence[Fragment], rules: Rules, origin: int, period: tuple[int, int]
    ) -> None:
        self._rules, self._rate = rules, rules.grid.rate
        self._limits = [(ns - origin) / SECOND for ns in period]
        self._tally: dict[str, float] = collections.defaultdict(float)
        self._offset: float | None = None
        self._counted = (0.0, 0.0)
        pad, size = rules.pad, rules.grid.samples
        self.samples = np.full(size + 2 * pad, np.nan, np.float32)
        self._chains = [Chain(fragments, origin) for fragments in chains(files)]
        if not self._chains:
            return
        self._probes = Probes()
        rates = [chain.rate for chain in self._chains]
        self._context = _context(rules, rates)
        for first, end in itertools.pairwise(piece_edges(rules, rates)):
            self._counted = max(first, 0) / self._rate, min(end, size) / self._rate
            self._piece(first, end)
        for fill in self._probes.fills(rules.flat_run, self.samples):
            a, b = (max(math.ceil(t * self._rate) + pad, 0) for t in fill)
            inside = self.samples[max(a, pad) : min(b, pad + size)]
            self._tally["made up"] += np.count_nonzero(~np.isnan(inside)) / self._rate
            self.samples[a:b] = np.nan
        missing = np.isnan(self.samples)
        if rules.longest_fill and missing.any():
            holes = repair.fill_short(self.samples, missing, rules.longest_fill)[:, 0] - pad
            self._tally["filled"] += np.count_nonzero((holes >= 0) & (holes < size))

    def reports(self) -> Iterator[tuple[str, str]]:
        """Yield the kind and the reason of each omission inside the block."""
        for name, (kind, text) in _REPORTS.items():
            if self._tally[name]:
                yield kind, text.format(self._tally[name])

    def _count(self, name: str, times: NDArray[np.float64]) -> None:
        if times.size:
            first, end = self._counted
            self._tally[name] += np.count_nonzero((times >= first) & (times < end))

    def _measure(self, name: str, periods: Any) -> None:
        if len(periods):
            self._tally[name] += float(np.diff(np.clip(periods, *self._counted)).sum())

    def _piece(self, first: int, end: int) -> None:
        """Make the samples from `first` up to `end`, counted from the block's start."""
        early = max(first / self._rate - self._context, self._limits[0])
        late = min(end / self._rate + self._context, self._limits[1])
        segments: list[Segment] = []
        for chain in self._chains:
            if chain.first < late and chain.end > early and (found := chain.decode(early, late)):
                segment, damaged = found
                self._count("damaged", damaged)
                a, b = (max(math.ceil(segment.place(t) - 1e-3), 0) for t in (early, late))
                segments += self._sound(segment.cut(a, b), bool(damaged.size))
        segments, conflicts = merge(segments)
        for segment in segments:
            if self._rules.spike_threshold:
                samples, spikes = repair.despike(segment.samples, self._rules.spike_threshold)
                self._count("spikes", segment.time(spikes))
                segment = replace(segment, samples=samples)
            if self._rules.flat_run:
                self._probes.add(segment, first / self._rate, end / self._rate)
            self._resample(segment, first, end)
        for period in conflicts:
            self._measure("conflict", period)
            a, b = (min(max(math.ceil(t * self._rate), first), end) for t in period)
            self.samples[a + self._rules.pad : b + self._rules.pad] = np.nan

    def _sound(self, segment: Segment, damaged: bool) -> list[Segment]:
        """Split a segment where its samples are not numbers, or stand still."""
        x, parts = segment.samples, [segment]
        # Values near the limit of float32 are markers of missing data, and would overflow.
        if x.dtype.kind == "f" and x.size and not max(x.max(), -x.min()) < 1e30:
            bad = ~(abs(x) < 1e30)
            if not damaged:
                self._measure("missing", segment.time(repair.stretches(bad)))
            x = np.where(bad, np.nan, x)
            repair.fill_short(x, bad, min(_SMALL_HOLE, int(self._rules.max_gap * segment.rate)))
            segment = replace(segment, samples=x)
            parts = [segment.cut(a, b) for a, b in repair.stretches(~np.isnan(x))]
        if not self._rules.flat_run:
            return parts
        sound = []
        for part in parts:
            runs = repair.flat_runs(part.samples, math.ceil(self._rules.flat_run * part.rate))
            self._measure("flat", part.time(runs))
            limits = [0, *runs.ravel().tolist(), part.samples.size]
            sound += [part.cut(a, b) for a, b in zip(limits[::2], limits[1::2], strict=True)]
        return sound

    def _resample(self, segment: Segment, first: int, end: int) -> None:
        x, rate = segment.samples, self._rate
        # The segment serves points of the grid up to half a sample, at the higher rate, outside it.
        opens, closes = segment.time([0, x.size]) * rate - min(rate / segment.rate, 1) / 2
        first, end = max(first, math.ceil(opens - 1e-6)), min(end, math.ceil(closes - 1e-6))
        if first >= end:
            return
        step = _simple(x.size / (closes - opens), segment.rate / rate)
        place = float(segment.place(first / rate))
        off = place - round(place)
        snap = off if step == 1 and abs(off) <= _ON_GRID * rate else 0.0

        # Beside a large offset float32 has few digits left, so the filter works without it.
        some = np.sort(x[:: max(x.size // 256, 1)]).astype(np.float64)
        middle, spread = some[some.size // 2], some[-1 - some.size // 10] - some[some.size // 10]
        if self._offset is None:
            exact = {"i4": 2**24, "f4": np.inf}.get(x.dtype.str[1:], 0)
            lost = spread and abs(middle) > max(exact, 1e5 * spread)
            self._offset = self._tally["offset"] = middle if lost else 0.0
        level = middle if self._offset or abs(middle) > 30 * spread else 0.0
        out = self.samples[first + self._rules.pad : end + self._rules.pad]
        resample(x, step, lambda k: segment.place((first + k) / rate) - snap, out, level)
        if level != self._offset:
            out += np.float32(level - self._offset)


def _simple(measured: float, nominal: float) -> float:
    """Round a ratio of rates, so that few filters have to be designed."""
    step = nominal if abs(measured / nominal - 1) < SAME_RATE else measured
    fraction = float(Fraction(step).limit_denominator(63))
    return fraction if abs(fraction / step - 1) < SAME_RATE else float(f"{step:.5g}")
