"""How many values of a result are flagged, and why: counted by jobs, and told in one line."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

#: For each of the variables that are `COUNTED`: its values with data, those that are usable, and
#: under "reasons" how many have each flag.
FlagCounts = Mapping[str, Mapping[str, Any]]
COUNTED = ("flag", "network_flag")


def names_bits(attrs: Mapping[str, Any]) -> bool:
    """Return whether a variable's attributes name its bits by the CF conventions."""
    masks, meanings = np.ravel(attrs.get("flag_masks", ())), attrs.get("flag_meanings")
    return (
        isinstance(meanings, str)
        and masks.dtype.kind in "iu"
        and masks.size == len(meanings.split())
    )


def reasons_of(flag: Any, attrs: Mapping[str, Any]) -> dict[str, int]:
    """Count the values of `flag` that have each bit, by its name. Bits that none has stay out."""
    bits = zip(attrs["flag_meanings"].split(), np.ravel(attrs["flag_masks"]), strict=True)
    counts = {name: int(np.count_nonzero(flag & bit)) for name, bit in bits}
    return {name: count for name, count in counts.items() if count}


def count_flags(flag: np.ndarray, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Count one variable. A value with no data is not one that failed."""
    masks = dict(zip(attrs["flag_meanings"].split(), np.ravel(attrs["flag_masks"]), strict=True))
    flag = flag[flag & masks.get("no_data", 0) == 0]
    return {
        "values": flag.size,
        "usable": int((flag == 0).sum()),
        "reasons": reasons_of(flag, attrs),
    }


def summed(parts: Iterable[FlagCounts]) -> FlagCounts:
    """Return the counts of all `parts` together."""
    total: dict[str, dict[str, Any]] = {}
    for part in parts:
        for name, counts in part.items():
            sums = total.setdefault(name, {"values": 0, "usable": 0, "reasons": Counter()})
            for key in sums:
                sums[key] += Counter(counts[key]) if key == "reasons" else counts[key]
    return total


def usable_line(counts: FlagCounts, remedies: Mapping[str, str]) -> str:
    """Give the usable share, the commonest reason for the rest, and the remedy for that reason."""
    if "flag" not in counts:
        return ""
    values, usable, reasons = (counts["flag"][key] for key in ("values", "usable", "reasons"))
    if not values:
        return "no value is usable, since none has data"
    line = f"{100 * usable // values} % of {values:,} values with data are usable"
    if reasons:
        reason = max(sorted(reasons), key=reasons.get)
        line += f"; the commonest flag is {reason} ({reasons[reason]:,})"
        line += f": {remedies[reason]}" if reason in remedies else ""
    if mean := counts.get("network_flag", {}).get("reasons"):
        doubted = counts["network_flag"]["values"] - counts["network_flag"]["usable"]
        line += f"; the network's mean is flagged at {doubted:,} of its values ({', '.join(mean)})"
    return line
