"""Station labels: NET.STA.LOC, which NET.STA and STA also name."""

from collections.abc import Sequence
from fnmatch import fnmatchcase


def aliases(label: str) -> tuple[str, ...]:
    """Return the names of a station, the most specific first: its label, NET.STA, then STA."""
    codes = label.split(".")
    return (label, ".".join(codes[:2]), *codes[1:2])


def matching(pattern: str, labels: Sequence[str]) -> list[str]:
    """Return the labels of which an alias matches `pattern`, which may have wildcards."""
    return [label for label in labels if any(fnmatchcase(name, pattern) for name in aliases(label))]
