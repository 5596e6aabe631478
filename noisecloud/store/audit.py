"""A store against its ledger: what is bad is struck out, so that the next run makes it again."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from noisecloud.store.check import Finding, GroupCheck, MapCalls, parts_of
from noisecloud.store.check_blocks import BlockCheck
from noisecloud.store.check_results import ResultCheck
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.objects import (
    MISSING,
    UNREADABLE,
    DamageError,
    chunk_of,
    is_object,
    seal_of,
)

log = logging.getLogger(__name__)


def by_group(sizes: Mapping[str, int]) -> dict[str, dict[str, int]]:
    """Sort a store's listing by group, with each group's record and draft."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    # A group without a name is known by its arrays, which lie one level higher than others do.
    plain = {key.split("/")[1] for key in sizes if _is_plain_record(key)}
    plain |= {"waveforms", "spectra"} - {key.split("/")[1] for key in sizes if _is_record(key)}
    for key, size in sizes.items():
        parts = key.removeprefix(f"{LEDGER}/").split("/", 2)
        depth = 1 if parts[0] in plain else 2
        if len(parts) > depth and is_object(key):
            found["/".join(parts[:depth])][key] = size
    return found


def _is_record(key: str) -> bool:
    return key.startswith(f"{LEDGER}/") and key.endswith("/head.json.gz") and ".draft/" not in key


def _is_plain_record(key: str) -> bool:
    return key.startswith(f"{LEDGER}/{UNKEPT}/") or (_is_record(key) and key.count("/") == 2)


def looks_damaged(ledger: Ledger, sizes: Mapping[str, int]) -> bool:
    """Return whether a listing shows damage to a group that no run is changing."""
    if not ledger.head:
        return any(map(chunk_of, sizes))
    complete = ledger.head.get("seal") and not ledger.head.get("moving")
    return bool(complete) and ledger.head["seal"] != seal_of(parts_of(ledger, sizes)[0])


def audit(
    store: Store,
    tables: Mapping[str, bool],
    *,
    only: Collection[str] | None = None,
    labels: bool = False,
    map_calls: MapCalls | None = None,
) -> tuple[list[Finding], int]:
    """Check the groups of a locked store; return what is bad, and how many objects there are.

    tables: the groups that the project makes or reads, and whether it makes each block by block.
    labels: also read each ledger, and the coordinates, though the listing is as it should be.
    map_calls: with it, every object is read.
    """
    sizes = store.sizes("") if only is None or only else {}
    listing = by_group(sizes)
    findings: list[Finding] = []
    for group in [*(name for name in tables if name in listing), *sorted(listing.keys() - tables)]:
        if only is None or group in only:
            one = _check_of(Ledger(store, group), listing[group], tables, map_calls)
            findings += one.run(thorough=labels or bool(map_calls))
            parent = f"{group.partition('/')[0]}/zarr.json"
            has_arrays = f"{group}/zarr.json" in listing[group]
            if has_arrays and (labels or not sizes.get(parent)) and store.mend_parent(group):
                findings.append(
                    Finding(group, parent, UNREADABLE if parent in sizes else MISSING, "", None)
                )
    return findings, sum(map(len, listing.values()))


def _check_of(
    ledger: Ledger, sizes: Mapping[str, int], tables: Mapping[str, bool], map_calls: MapCalls | None
) -> GroupCheck:
    faults, group = {}, ledger.group
    try:
        head = ledger.head
    except DamageError:
        faults[ledger.head_key] = UNREADABLE
        head = ledger.head = {}
    blocks = "axes" in head or group in (UNKEPT, "waveforms") or (not head and tables.get(group))
    check = (BlockCheck if blocks else ResultCheck)(ledger, sizes, group in tables, map_calls)
    check.faults |= faults
    return check


def mend(store: Store, tables: Mapping[str, bool], only: Collection[str]) -> None:
    """Strike out and log the damage that a listing shows, at the start of a run."""
    for line in lines(audit(store, tables, only=only)[0]):
        log.warning("damaged: %s", line)


def lines(findings: Sequence[Finding], most: int = 5) -> list[str]:
    """Return a line for each of the first findings of each group."""
    found = []
    for group, some in itertools.groupby(findings, lambda one: one.group):
        own = list(some)
        for one in own[:most]:
            found.append(
                f"{group}{f' at {one.period}' if one.period else ''}: {one.key} {one.fault}"
            )
        found += [f"{group}: and {len(own) - most:,} more objects"] * (len(own) > most)
    return found
