"""What was left out and why, and the advice of the checks that never stop a run."""

import logging
from collections.abc import Iterable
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
        subjects = listed(dict.fromkeys(one.subject for one in same), most=3)
        times = sorted({one.time for one in same} - {""})
        when = f" ({' to '.join(dict.fromkeys([times[0], times[-1]]))})" if times else ""
        what = {"window": f"{sum(one.number for one in same)} windows of ", ADVICE: ""}
        lines.append(f"{what.get(kind, kind + ' ')}{subjects}{when}: {reason}")
    if len(groups) > most:
        lines.append(f"and {len(groups) - most} more reasons")
    return lines


def warn(omissions: Iterable[Omission], prefix: str = "") -> None:
    """Log what was left out."""
    for line in summarize(omissions):
        log.warning("%s%s", prefix, line)
