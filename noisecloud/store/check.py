"""Checking one group against its ledger: what all kinds of group share."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from noisecloud.store.draft import REPLACES, folder_of
from noisecloud.store.inventory import (
    BLOCK_ARRAYS,
    Place,
    must_exist,
    owners,
)
from noisecloud.store.ledger import PARTS, UNKEPT, Ledger
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.objects import (
    MISSING,
    UNREADABLE,
    DamageError,
    Objects,
    Receipts,
    chunk_of,
    receipt_of,
    seal_of,
    size_fault,
)

#: Runs calls side by side, under a name for the progress.
MapCalls = Callable[[str, Sequence[Callable[[], Any]]], list[Any]]
_CALL_BYTES, _CALL_OBJECTS = 1 << 28, 256
#: The most bad objects that a head lists.
_MOST_LISTED = 1000
BEHIND = "does not fit the arrays"


class Finding(NamedTuple):
    """A bad object. period: its day or days, or "". place: the job that writes it, if one does."""

    group: str
    key: str
    fault: str
    period: str
    place: Place | None


def parts_of(ledger: Ledger, sizes: Mapping[str, int]) -> tuple[dict[str, int], dict[str, int]]:
    """Return the listing of a group's objects and pages, and that of its record of files.

    An array that someone has added to the group is none of the ledger's business.
    """
    record = f"{LEDGER}/{ledger.group}"
    arrays = [f"{name}/" if name else "zarr.json" for name in ledger.head.get("arrays", ())]
    own = (
        *(f"{ledger.group}/{start}" for start in arrays or [""]),
        *(f"{record}/{part}/" for part in PARTS if part != "files"),
    )
    return (
        {key: size for key, size in sizes.items() if key.startswith(own)},
        {key: size for key, size in sizes.items() if key.startswith(f"{record}/files/")},
    )


def is_done(ledger: Ledger, place: Place) -> bool:
    """A job that its own run has struck out is being written, or was when that was killed."""
    entry = ledger.entry(*place)
    return entry is not None and (entry[0] is not None or ledger.head["state"] == "complete")


def faults_of(store: Store, receipts: Receipts) -> dict[str, str]:
    objects = Objects(store)
    return {key: fault for key, one in receipts.items() if (fault := objects.fault(key, one))}


class GroupCheck:
    """known: whether the project makes or reads the group. map_calls: with it, all is read.

    sizes, files: the listing of its objects and pages, and of its record of files.
    data: the listing without the pages. faults, places: of the bad objects, by key.
    """

    def __init__(
        self, ledger: Ledger, listing: Mapping[str, int], known: bool, map_calls: MapCalls | None
    ) -> None:
        self.ledger, self.listing, self.known, self.map_calls = ledger, listing, known, map_calls
        self.store, self.group, self.objects = ledger.store, ledger.group, Objects(ledger.store)
        self.sizes, self.files = parts_of(ledger, listing)
        self.data = {key: n for key, n in self.sizes.items() if not key.endswith(".json.gz")}
        self.faults: dict[str, str] = {}
        self.places: dict[str, Place] = {}

    def run(self, *, thorough: bool) -> list[Finding]:
        """Check the group; a sealed one only if `thorough`."""
        ledger = self.ledger
        sealed = ledger.head.get("seal") == seal_of(self.sizes)
        sealed &= (ledger.head.get("files_seal") or seal_of({})) == seal_of(self.files)
        if thorough or not sealed or ledger.head.get("damaged"):
            self.faults |= dict.fromkeys(ledger.drop_unreadable(), UNREADABLE)
            # The record of files is written first, so a kill may leave nothing else.
            begun = bool(self.sizes or self.faults)
            if ledger.head or any(map(chunk_of, self.data)) or (self.group == UNKEPT and begun):
                self._check()
            elif (self.known and begun) or self.faults:
                self.faults.setdefault(ledger.head_key, MISSING)
                ledger.erase()
        self._check_draft()
        period = partial(self.objects.period, self.group)
        return [
            Finding(self.group, key, fault, period(key), self.places.get(key))
            for key, fault in sorted(self.faults.items())
        ]

    def _check(self) -> None:
        raise NotImplementedError

    def _compare(self, receipts: Receipts, sizes: Mapping[str, int], view: Store) -> dict[str, str]:
        """Return the faults. Labels and what was bad before are read, the rest only if deep."""
        head = self.ledger.head
        faults = {
            key: fault
            for key, receipt in receipts.items()
            if (fault := size_fault(sizes.get(key), receipt))
        }
        small = {key for key, one in head.get("objects", {}).items() if one[1] is not None}
        again = small | head.get("damaged", {}).keys() | self.ledger.struck().keys()
        unread = {key: one for key, one in receipts.items() if one and key not in faults}
        faults |= faults_of(view, {key: unread.pop(key) for key in again & unread.keys()})
        if self.map_calls:
            batches: list[Receipts] = [{}]
            held = 0
            for key, receipt in unread.items():
                if held > _CALL_BYTES or len(batches[-1]) == _CALL_OBJECTS:
                    batches, held = [*batches, {}], 0
                batches[-1][key], held = receipt, held + receipt[0]
            calls = [partial(faults_of, view, batch) for batch in batches]
            for found in self.map_calls(f"reading {self.group}", calls):
                faults |= found
        return faults

    def _adopt(self, keys: Collection[str]) -> Receipts:
        """Return receipts for objects that have none: the size, and the checksum of a small one."""
        receipts: Receipts = {key: [self.data[key], None] for key in keys}
        small = [key for key in keys if self._is_label(key)]
        for key, content in zip(small, self.store.read_many(small), strict=True):
            if content is not None and self.objects.decodes(key, content):
                receipts[key] = receipt_of(content)
            else:
                receipts[key] = [self.data[key], 0]
        return receipts

    def _is_label(self, key: str) -> bool:
        path, at = chunk_of(key) or ("", ())
        return len(at) < 2 and path.rpartition("/")[2] not in BLOCK_ARRAYS

    def _lacking(self, names: Collection[str]) -> Receipts:
        """Return stand-in receipts for what arrays that have no receipts must hold, and lack."""
        wanted = []
        for path in (f"{self.group}/{name}".rstrip("/") for name in names):
            wanted.append(f"{path}/zarr.json")
            skip = "axes" in self.ledger.head and path.rpartition("/")[2] in BLOCK_ARRAYS
            with contextlib.suppress(KeyError, TypeError):
                for key in () if skip else self.objects.keys(path):
                    always = "axes" in self.ledger.head
                    if key not in self.data and (
                        always or must_exist(self.ledger, self.objects, key)
                    ):
                        wanted.append(key)
        return {key: [1, None] for key in wanted if key not in self.data}

    def _names(self) -> set[str]:
        inside = (key.removeprefix(f"{self.group}/") for key in self.data)
        return {""} | {key.split("/")[0] for key in inside if "/" in key} - {LEDGER}

    def _strike_all(self, faults: Mapping[str, str], places: Mapping[str, Place]) -> None:
        """Strike out the jobs of `faults`, and no others: an object may have been restored."""
        self.faults |= faults
        self.places |= {key: places[key] for key in faults if key in places}
        by_job: dict[Place, dict[str, str]] = defaultdict(dict)
        for key in faults.keys() & places.keys():
            by_job[places[key]][key] = faults[key]
        for key, place in self.ledger.struck().items():
            if place not in by_job and places.get(key) == place and is_done(self.ledger, place):
                self.ledger.pages[place[0]]["damaged"].pop(place[1], None)
        for place, own in by_job.items():
            self._strike(place, own)

    def _strike(self, place: Place, faults: Mapping[str, str]) -> None:
        if not self.ledger.entry(*place):
            self.ledger.enter(*place, None, 1, {})
        self.ledger.strike(*place, faults)

    def _save(self) -> None:
        """Write the pages, then the head. After a kill in between, the seal is still broken."""
        ledger, head = self.ledger, self.ledger.head
        ledger.flush(ledger.pages)
        bad = {key: self.faults[key] for key in self.faults if not key.endswith(("gz", "/files"))}
        bad.pop(f"{LEDGER}/{self.group}/blocks", None)
        first = sorted(bad, key=lambda key: bad[key] == MISSING)[:_MOST_LISTED]
        head.pop("damaged", None)
        if bad:
            head["damaged"] = {key: bad[key] for key in first}
        if head["state"] == "complete":
            head["seal"] = None if bad else ledger.seal()
        ledger.note()

    def _is_bad(self, ledger: Ledger, sizes: Mapping[str, int]) -> bool:
        """Return whether any of the finished work in an interrupted result or draft is bad."""
        receipts, places = owners(ledger)
        changing = [
            name for name, one in ledger.head.get("arrays", {}).items() if one == "changing"
        ]
        finished = {
            key: receipt
            for key, receipt in receipts.items()
            if (key not in places and not changing)
            or (key in places and is_done(ledger, places[key]))
        }
        return bool(self._compare(finished, sizes, ledger.view))

    def _check_draft(self) -> None:
        """Discard an interrupted run's draft, if it or what it builds on is damaged."""
        start = folder_of(self.group) + "/"
        own = {k.removeprefix(start): n for k, n in self.listing.items() if k.startswith(start)}
        if not own:
            return
        with contextlib.suppress(DamageError):
            aim = (self.store.read(start + REPLACES) or b"").decode(errors="replace")
            left = Ledger(self.store, self.group, aim=aim).interrupted()
            if left and left.draft:
                below = {} if left.draft.replaces else self.data
                left.read_files()
                if not (below and self.faults) and not self._is_bad(left, {**below, **own}):
                    return
        self.ledger.discard_draft()
