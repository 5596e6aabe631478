"""What was left out and why, and the advice of the checks that never stop a run."""

import datetime as dt
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from noisecloud.core.errors import listed

log = logging.getLogger(__name__)

#: The kind of an omission that is advice. Stores and `status --json` hold this word.
ADVICE = "choice"


class Omission(NamedTuple):
    """One thing that did not reach the result, or a piece of advice; see `advice`.

    kind: "file", "station", "channel", "window" or `ADVICE`.
    subject: the file's path in the archive, or the label of the station or channel.
    reason: the cause and, where there is one, the fix.
    time: the start of the day or block in ISO form, or "" where it holds for all times.
    number: how many were left out, for windows.
    """

    kind: str
    subject: str
    reason: str
    time: str = ""
    number: int = 1


def advice(subject: str, *, seen: str, done: str, remedy: str, time: str = "") -> Omission:
    """Return the finding of a check that only advises, for `init`, `status` and the report.

    subject, time: where and when, as in `Omission`. Findings with the same words share a line.
    seen, done, remedy: what was seen, what was done about it, and what the user can do. Each is
        a clause without a full stop, such as "it lies at 0, 0", "the position is not used" and
        "give it in `stations`".
    """
    sentences = [clause[:1].upper() + clause[1:] for clause in (done, remedy)]
    return Omission(ADVICE, subject, ". ".join([seen, *sentences]), time)


def advice_lines(omissions: Iterable[Omission]) -> list[str]:
    """Return the advice among `omissions` under its heading, or nothing if there is none."""
    lines = summarize(one for one in omissions if one.kind == ADVICE)
    return ["Advice:", *(f"  {line}" for line in lines)] if lines else []


def summarize(omissions: Iterable[Omission], most: int = 20) -> list[str]:
    """Return a line for each kind and reason, and for at most `most` of them."""
    groups: dict[tuple[str, str], list[Omission]] = {}
    for one in omissions:
        groups.setdefault((one.kind, one.reason), []).append(one)
    lines = []
    for (kind, reason), same in list(groups.items())[:most]:
        what = {"window": f"{sum(one.number for one in same)} windows of ", ADVICE: ""}
        lines.append(f"{what.get(kind, kind + ' ')}{where_and_when(same)}: {reason}")
    if len(groups) > most:
        lines.append(f"and {len(groups) - most} more reasons")
    return lines


def where_and_when(omissions: Iterable[Omission], most: int = 3) -> str:
    """Name about `most` subjects, each with its own times; those with the same share them."""
    times: dict[str, set[str]] = {}
    for one in omissions:
        times.setdefault(one.subject, set()).add(one.time)
    alike: dict[tuple[str, ...], list[str]] = {}
    for subject, own in times.items():
        alike.setdefault(tuple(sorted(own - {""})), []).append(subject)
    shown = list(alike.items())[:most]
    parts = [
        listed(subjects, max(most // len(shown), 3)) + (f" ({_dates(when)})" if when else "")
        for when, subjects in shown
    ]
    others = len(times) - sum(len(subjects) for _, subjects in shown)
    return "; ".join(parts + [f"and {others} more"] * bool(others))


def _dates(times: Sequence[str]) -> str:
    """List rising times. Only days that follow each other are joined, as "first to last"."""
    runs: list[list[str]] = []
    following = ""
    for time in times:
        if time == following:
            runs[-1][1:] = [time]
        else:
            runs.append([time])
        is_day = len(time) == len("2020-01-31")
        following = str(dt.date.fromisoformat(time) + dt.timedelta(1)) if is_day else ""
    return listed(map(" to ".join, runs), most=12)


def warn(omissions: Iterable[Omission], prefix: str = "") -> None:
    """Log what was left out."""
    for line in summarize(omissions):
        log.warning("%s%s", prefix, line)
