"""Checking waveforms, spectra or a cube, whose blocks are each valid alone."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from noisecloud.store import axes
from noisecloud.store.check import BEHIND, GroupCheck, faults_of, is_done
from noisecloud.store.inventory import (
    BLOCK_ARRAYS,
    Place,
    implied_keys,
    owners,
    place_of,
)
from noisecloud.store.ledger import UNKEPT
from noisecloud.store.location import LEDGER
from noisecloud.store.objects import (
    ASIDE,
    DIFFERENT,
    MISSING,
    UNRECORDED,
    DamageError,
    Receipts,
    chunk_of,
    seal_of,
)


class BlockCheck(GroupCheck):
    """A bad block strikes out its job. The axes come from the arrays, or else from the head."""

    def _check(self) -> None:
        ledger, head = self.ledger, self.ledger.head
        if self.group != UNKEPT:
            if head.get("state") == "growing" and not any(map(self._is_block, self.data)):
                return
            if head and "objects" not in head:
                self._adopt_blocks()
            self._check_axes()
            self._follow_pages()
            self._check_jobs()
        elif not head:
            self.faults.setdefault(ledger.head_key, MISSING)
        sealed = head.get("files_seal")
        if sealed and sealed != seal_of(self.files):
            self.faults[f"{LEDGER}/{self.group}/files"] = DIFFERENT
        if any(key.startswith(f"{LEDGER}/") for key in self.faults) and (
            self.group in ("waveforms", UNKEPT)
        ):
            # Files that have left the archive may be forgotten, and their blocks must stay.
            for page in ledger.pages.values():
                page["orphans"] = sorted(page["done"])
        if self.files or sealed:
            head["files_seal"] = seal_of(self.files)
        head.setdefault("state", "partial")
        self._save()

    def _has_checksums(self) -> bool:
        nodes = (self.objects.node(f"{self.group}/{name}") for name in BLOCK_ARRAYS)
        lasts = (node["codecs"][-1] for node in nodes if node)
        # The last codec of a shard holds those of its chunks.
        inner = (one.get("configuration", {}).get("codecs", [one])[-1] for one in lasts)
        return any(one["name"] == "crc32c" for one in inner)

    def _is_block(self, key: str) -> bool:
        path, _ = chunk_of(key) or ("", ())
        return path.removeprefix(f"{self.group}/") in BLOCK_ARRAYS

    def _adopt_blocks(self) -> None:
        """Enter the objects of a store from before receipts were kept."""
        ledger, head = self.ledger, self.ledger.head
        small = self._adopt([key for key in self.data if not self._is_block(key)])
        lacking = self._lacking(head.setdefault("arrays", {}))
        head.update(objects=small | lacking, unchecked=not self._has_checksums())
        written: dict[Place, Receipts] = defaultdict(dict)
        for page, content in ledger.pages.items():
            for name in content["done"]:
                written[page, name] = dict.fromkeys(implied_keys(ledger, page, name), (1, None))
        for key in filter(self._is_block, self.data):
            if (place := place_of(key, head["axes"])) in written:
                written[place][key] = [self.data[key], None]
        for (page, name), receipts in written.items():
            ledger.pages[page].setdefault("objects", {}).setdefault(name, receipts)

    def _check_axes(self) -> None:
        """Let the arrays correct the head's axes, or else have the next run write them again."""
        ledger, head = self.ledger, self.ledger.head
        faults = faults_of(self.store, head.get("objects", {}))
        if head and not faults and head.get("seal"):
            return
        found = axes.head_from_arrays(self.store, self.group)
        if found and head and not axes.extends(head["axes"], found["axes"]):
            # Where the orders differ, one is from before an overwrite. The blocks say which.
            receipts, places = owners(ledger)
            blocks = [key for key in places if key in self.data and receipts[key]]
            if not axes.extends(found["axes"], head["axes"]):
                if blocks and not faults_of(self.store, {k: receipts[k] for k in blocks[:8]}):
                    pages_fit = all(place_of(key, head["axes"]) == places[key] for key in blocks)
                    found = None if pages_fit else found
                if found:
                    head.clear()
        elif head:
            found = None
        if found:
            self._take_axes(found)
        elif not head:
            raise DamageError(
                f"{self.group} in {self.store.name} has lost the head of its ledger, and its "
                "coordinates cannot be read, so nothing tells which values are which day's. "
                f"Restore it from a backup, or use `noisecloud run --overwrite {self.group}`."
            )
        else:
            self.faults |= faults
            self._lose_arrays(faults)

    def _take_axes(self, found: dict[str, Any]) -> None:
        ledger, head = self.ledger, self.ledger.head
        self.faults.setdefault(
            ledger.head_key, BEHIND if ledger.head_key in self.listing else MISSING
        )
        head.update(
            found,
            arrays=dict.fromkeys(self._names(), "changing"),
            objects=self._adopt([key for key in self.data if not self._is_block(key)]),
            unchecked=not self._has_checksums(),
            settings=head.get("settings", {}),
            state="partial",
        )

    def _lose_arrays(self, keys: Collection[str]) -> None:
        """Have the next update write the descriptions and labels of these objects' arrays anew."""
        for key in keys:
            name = key.removeprefix(f"{self.group}/").removesuffix("zarr.json").split("/")[0]
            self.ledger.head["arrays"][name] = "lost"

    def _follow_pages(self) -> None:
        """Mend pages that are ahead of the axes, as when a backup is copied over a store.

        Their receipts tell the station and the day of later waveforms, which join the axes. Other
        jobs beyond the axes are forgotten.
        """
        ledger, head = self.ledger, self.ledger.head
        rows, blocks = head["axes"]["station"], head["axes"]["block"]
        of_waveforms = self.group == "waveforms"

        def beyond() -> list[Place]:
            known_rows, known_blocks = set(rows), set(blocks)
            return [
                (page, name)
                for page, content in ledger.pages.items()
                for name in content["done"]
                if page not in known_blocks or (of_waveforms and name not in known_rows)
            ]

        if not (ahead := beyond()):
            return
        self.faults.setdefault(ledger.head_key, BEHIND)
        named: tuple[dict[int, Any], dict[int, Any]] = {}, {}
        for page, name in ahead if of_waveforms else ():
            for _, at in filter(None, map(chunk_of, ledger.receipts(page, name) or ())):
                named[0][at[0]], named[1][at[2]] = name, page
        for axis, labels in zip((rows, blocks), named, strict=True):
            while len(axis) in labels and labels[len(axis)] not in axis:
                axis.append(labels[len(axis)])
        for page, name in beyond():
            for part in ("done", "notes", "objects", "damaged", "mended", "lost"):
                ledger.pages[page].get(part, {}).pop(name, None)
        for page in {page for page, _ in ahead}.intersection(blocks) if of_waveforms else ():
            first, end = page * head["block_ns"], (page + 1) * head["block_ns"]
            head["extent"] = [min(head["extent"][0], first), max(head["extent"][1], end)]
        head.update(state="partial", seal=None)

    def _check_jobs(self) -> None:
        ledger, head = self.ledger, self.ledger.head
        receipts, places = owners(ledger)
        done = {key: at for key, at in places.items() if is_done(ledger, at)}
        # The objects of the other jobs may be old or new, but a run may have to read them.
        either: Receipts = {key: [self.data[key], None] for key in places.keys() & self.data.keys()}
        faults = self._compare(either | {key: receipts[key] for key in done}, self.data, self.store)
        interrupted = head["state"] == "partial" and ledger.head_key not in self.faults
        for key in filter(self._is_block, self.data):
            place = place_of(key, head["axes"])
            if key in places and places[key] != place:
                faults[key] = DIFFERENT
                page, name = ledger.pages[places[key][0]], places[key][1]
                del page["objects"][name][key]
                # The receipts that are left may all fit, and must not make the job count as done.
                page["done"][name][0] = None
                faults |= {one: DIFFERENT for one, at in done.items() if at == places[key]}
                self._strike(places[key], {key: DIFFERENT})
            elif key in places or (interrupted and place):
                continue
            if place:
                places[key] = place
                faults.setdefault(key, UNRECORDED)
            elif self.faults.keys() & head["objects"].keys():
                raise DamageError(
                    f"{self.group} in {self.store.name} has values beyond the axes in its ledger, "
                    "and its coordinates are damaged, so nothing tells their days. Restore it from "
                    f"a backup, or use `noisecloud run --overwrite {self.group}`."
                )
            else:
                faults.pop(key, None)
                self.faults[key] = ASIDE
                ledger.set_aside(key)
        self._strike_all(faults, places)
        if UNRECORDED in faults.values() and not self.faults.keys() - faults.keys():
            self.faults[f"{LEDGER}/{self.group}/blocks"] = BEHIND
