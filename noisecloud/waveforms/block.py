"""Follow a recipe: from files to the samples of one block."""

import collections
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from noisecloud.archive.scan import Opener
from noisecloud.core.omissions import Omission
from noisecloud.core.times import iso
from noisecloud.stations.inventory import ALWAYS
from noisecloud.waveforms.deconvolve import to_velocity
from noisecloud.waveforms.recipe import Part, Recipe, Term
from noisecloud.waveforms.regrid import Regridded

Single = NDArray[np.float32]


def read_block(
    recipe: Recipe, channels: Sequence[str], since: int = ALWAYS
) -> tuple[dict[str, Single], list[Omission]]:
    """Return `grid.samples` values for each of `channels`, NaN in gaps, and what was left out.

    Only the files that those channels need are read. Safe to call from several threads.
    since: records before this instant (ns) are not read, so only later samples are of use.
    """
    reader, grid = _ChannelReader(recipe, channels, since), recipe.rules.grid
    made = {}
    for channel in dict.fromkeys(channels):
        parts, out = recipe.parts.get(channel, ()), None
        for part in parts:
            first, end = (
                min(max(grid.sample_at(recipe.block, ns), recipe.clip[0]), recipe.clip[1])
                for ns in (part.start, part.end)
            )
            if first >= end or part.end <= since:
                continue
            total = reader.weighted(part.terms[0], part)
            for term in part.terms[1:]:
                total += reader.weighted(term, part)
            if out is None:
                out = total
                out[:first] = out[end:] = np.nan
            else:
                out[first:end] = total[first:end]
        made[channel] = np.full(grid.samples, np.nan, np.float32) if out is None else out
    return made, list(dict.fromkeys(reader.omissions))


class _ChannelReader:
    """Reads recorded channels, holding one only while another output still needs it."""

    def __init__(self, recipe: Recipe, channels: Sequence[str], since: int) -> None:
        self._since = since
        self.omissions: list[Omission] = []
        self._recipe, self._opener = recipe, Opener(recipe.source)
        self._held: dict[tuple[str, int, int], Single] = {}
        self._uses = collections.Counter(
            (term.seed_id, part.start, part.end)
            for channel in set(channels)
            for part in recipe.parts.get(channel, ())
            for term in part.terms
        )

    def weighted(self, term: Term, part: Part) -> Single:
        """Return a term's samples for the whole block, in an array that the caller may change."""
        key = term.seed_id, part.start, part.end
        samples = self._held.pop(key) if key in self._held else self._read(term, part)
        self._uses[key] -= 1
        if self._uses[key]:
            self._held[key] = samples
            return samples * np.float32(term.weight)
        if term.weight != 1:
            samples *= np.float32(term.weight)
        return samples

    def _read(self, term: Term, part: Part) -> Single:
        recipe, rules = self._recipe, self._recipe.rules
        origin = recipe.block * rules.grid.block_ns
        period = max(recipe.period[0], part.start, self._since), min(recipe.period[1], part.end)
        # In an order that paths have no say in, and a copy of a file only once.
        distinct = {
            (span.start, span.end, entry.digest or 0): (entry, span)
            for entry, span in recipe.files[term.seed_id]
            if not entry.gone and span.start < period[1] and span.end > period[0]
        }
        files = []
        for _, (entry, span) in sorted(distinct.items()):
            records, rows = self._opener.records(entry, span, period)
            files.append((records, rows))
            if news := [problem for problem in records.problems if problem not in entry.problems]:
                self.omissions.append(Omission("file", entry.path, "; ".join(news), iso(origin)))
        regridded = Regridded(files, rules, origin, period)
        for kind, reason in regridded.reports():
            self.omissions.append(Omission(kind, term.seed_id, reason, iso(origin)))

        samples, extra = regridded.samples, rules.pad
        if term.epoch and rules.response == "velocity":
            samples, extra = to_velocity(samples, term.epoch, rules), extra - rules.reach
        elif term.epoch and term.epoch.sensitivity:
            samples *= np.float32(1 / term.epoch.sensitivity)
        return samples[extra:-extra]
