"""Find the files that a wrong clock has dated far from all others.

One such file would stretch every time axis over decades. A second campaign lies as far from the
first, and must stay.
"""

import bisect
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from noisecloud.archive.catalog import Entry
from noisecloud.core.errors import listed
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.times import DAY, iso
from noisecloud.waveforms.channels import label_of

_MONTH, _YEAR = 31 * DAY, 365 * DAY
# GPS sends its week in ten bits, so an old receiver falls back by 1024 weeks.
_GPS_ERA = 1024 * 7 * DAY
_ROLLED_OVER = "as by a GPS clock whose count of weeks has rolled over"


@dataclass
class _Campaign:
    """Data from `start` up to `end` (ns), with no others within a year.

    recorded: the sum of its spans, in ns. files, ends: the paths and the end of each station.
    """

    start: int
    end: int
    recorded: int = 0
    files: dict[str, dict[str, None]] = field(default_factory=dict)
    ends: dict[str, int] = field(default_factory=dict)

    @property
    def impossible(self) -> str:
        """Why no recorder was at work then, or ""."""
        if self.end > 0 and self.start < _MONTH and self.end < _YEAR:
            return "as by a clock that was never set"
        return "and in the future" if self.start > time.time_ns() + _YEAR else ""

    @property
    def reset(self) -> bool:
        """Whether it starts where a clock does after a reset: at New Year, or at GPS's zero."""
        return iso(self.start // DAY * DAY).endswith(("-01-01", "1980-01-06"))

    def rolled_back_from(self, other: "_Campaign") -> bool:
        """Whether, one or two eras of GPS later, it would go on where its stations end in `other`.

        Data of a month at most may also fill a hole anywhere in it.
        """
        ends = [other.ends.get(label, other.end) for label in self.files]
        earliest = other.start if self.end - self.start <= _MONTH else min(ends)
        return any(
            earliest - _MONTH < self.start + eras * _GPS_ERA < max(ends) + _MONTH for eras in (1, 2)
        )


def misdated(
    entries: Collection[Entry], period: tuple[int, int], *, earlier: bool, later: bool
) -> tuple[list[tuple[int, int]], list[Omission]]:
    """Return the periods (ns) whose data are to be left out, and what is to be said.

    period: that of `start` and `end`. earlier, later: whether data before and after the main
    campaign may be left out; not where the user has set that end of the period.
    """
    campaigns = _campaigns(entries, period)
    if not campaigns:
        return [], []
    main = max(campaigns, key=lambda one: (not one.impossible, len(one.files), one.recorded))
    periods: list[tuple[int, int]] = []
    said: list[Omission] = []
    for one in campaigns:
        before = one.start < main.start
        if one is main or not (earlier if before else later):
            continue
        cause = _ROLLED_OVER if one.rolled_back_from(main) else one.impossible
        if not cause and main.rolled_back_from(one):
            # The larger part is the doubtful one, and that is too much to leave out unasked.
            said += _findings(main, _ROLLED_OVER, before=True, dropped=False)
            continue
        brief = one.end - one.start <= _MONTH and 2 * one.recorded <= main.recorded
        # Stations that agree on a date vouch for each other, unless they were all reset.
        few = 2 * len(one.files) <= len(main.files) and (len(one.files) == 1 or one.reset)
        # A project's only station may have had an earlier campaign, or come back after a year.
        stray = before and len(one.files) == 1 and (one.reset or one.end - one.start <= 2 * DAY)
        if cause or brief or few:
            dropped = bool(cause) or (brief and (few or stray))
            periods += [(one.start, one.end)] * dropped
            said += _findings(one, cause or "perhaps by a wrong clock", before, dropped)
    return periods, said


def _campaigns(entries: Collection[Entry], period: tuple[int, int]) -> list[_Campaign]:
    """Part the data in `period` at pauses of about a year or more; return none if there is none."""
    # Months first, since an archive has few of them and may have a million files.
    months = {
        (span.start // _MONTH, span.end // _MONTH)
        for entry in entries
        for span in entry.spans
        if span.end > period[0] and span.start < period[1]
    }
    firsts, reached = [], -(2**62)
    for first, last in sorted(months):
        if first - reached > 12:
            firsts.append(first * _MONTH)
        reached = max(reached, last)
    if len(firsts) < 2:
        return []
    campaigns = [_Campaign(2**62, -(2**62)) for _ in firsts]
    for entry in entries:
        for span in entry.spans:
            if span.end > period[0] and span.start < period[1]:
                one = campaigns[bisect.bisect(firsts, span.start) - 1]
                one.start, one.end = min(one.start, span.start), max(one.end, span.end)
                one.recorded += span.end - span.start
                label = label_of(span.seed_id)
                one.ends[label] = max(one.ends.get(label, span.end), span.end)
                paths = one.files.setdefault(label, {})
                if not entry.gone:
                    paths[entry.path] = None
    return campaigns


def _findings(one: _Campaign, cause: str, before: bool, dropped: bool) -> Iterable[Omission]:
    days = (iso(ns // DAY * DAY) for ns in (one.start, one.end - 1))
    dated = f"dated {' to '.join(dict.fromkeys(days))}, over a year from the other data"
    key = "`start`" if before else "`end`"
    remedy = f"to read such data, set {key}" if dropped else f"to leave them out, set {key}"
    for label, paths in sorted(one.files.items()):
        if paths:
            yield advice(
                label,
                seen=f"the data in {listed(paths, most=2)} are {dated}, {cause}",
                done="they are left out" if dropped else "they are used, and stretch the time axis",
                remedy=f"correct their dates if they are wrong; {remedy}",
            )
        if dropped:
            yield from (Omission("file", path, f"it is {dated}") for path in paths)
