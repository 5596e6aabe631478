"""Station labels: NET.STA.LOC, which NET.STA and STA also name."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\W_]+(?=\d)")
_MARKS = re.compile(r"[^\w·]|_")
# NET.STA, or NET_STA as MSNoise writes it.
_NETWORK = re.compile(r"(?:([^.]*)\.|([A-Z0-9]{1,2})_)([^.]*)")


def aliases(label: str) -> tuple[str, str, str]:
    """Return the names of a station, the most specific first: its label, NET.STA, then STA."""
    codes = label.split(".")[:2]
    return label, ".".join(codes), codes[-1]


def matching(pattern: str, labels: Sequence[str]) -> list[str]:
    """Return the labels of which an alias matches `pattern`, which may have wildcards."""
    return [label for label in labels if any(fnmatchcase(name, pattern) for name in aliases(label))]


def station_of(label: str) -> str:
    """Return a label without its location code."""
    return label.rpartition(".")[0] if label.count(".") == 2 else label


def plain(code: str) -> str:
    """Reduce a code to what its spellings share: no case, dots, blanks or leading zeros.

    A mark between two digits stays, since the nodes 1.11 and 11.1 are not the same.
    """
    if not code.isalnum():
        code = "".join(_MARKS.split(_BETWEEN_DIGITS.sub("·", code)))
    return code.lstrip("0") if code.isdigit() else code.upper()


def _readings(name: str) -> list[tuple[str, str]]:
    """Return each network and station that a name may stand for; "" for no network."""
    parted = None if name.isalnum() else _NETWORK.fullmatch(name)
    whole = "", plain(name)
    return [whole, (plain(parted[1] or parted[2] or ""), plain(parted[3]))] if parted else [whole]


class StationNames:
    """The stations of some data, found by the names that metadata may give them."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._stations: dict[str, list[tuple[str, str]]] = {}
        for station in dict.fromkeys(map(station_of, labels)):
            for network, code in _readings(station):
                self._stations.setdefault(code, []).append((network, station))

    def may_fit(self, code: str) -> bool:
        """Rule most codes out quickly, for a list of a million."""
        return not code.isalnum() or plain(code) in self._stations

    def fitting(self, label: str, *, any_network: bool = False) -> list[str]:
        """Return the stations that `label` may mean. An empty network code fits every other."""
        found = [
            station
            for network, code in _readings(station_of(label))
            for own, station in self._stations.get(code, ())
            if any_network or own == network or not (own and network)
        ]
        return list(dict.fromkeys(found)) if found else found
