"""Station labels: NET.STA.LOC, which NET.STA and STA also name."""

from collections.abc import Sequence
from fnmatch import fnmatchcase


def aliases(label: str) -> tuple[str, str, str]:
    """Return the names of a station, the most specific first: its label, NET.STA, then STA."""
    codes = label.split(".")[:2]
    return label, ".".join(codes), codes[-1]


def matching(pattern: str, labels: Sequence[str]) -> list[str]:
    """Return the labels of which an alias matches `pattern`, which may have wildcards."""
    return [label for label in labels if any(fnmatchcase(name, pattern) for name in aliases(label))]
