"""Checking an analysis or a saved Dataset."""

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.fingerprints import fingerprint
from noisecloud.store.check import BEHIND, GroupCheck, faults_of
from noisecloud.store.inventory import (
    owners,
)
from noisecloud.store.ledger import PARTS
from noisecloud.store.location import LEDGER
from noisecloud.store.objects import (
    DIFFERENT,
    MISSING,
    UNRECORDED,
)


class ResultCheck(GroupCheck):
    """A bad chunk strikes out its job. Any other fault leaves it `broken`, to be made whole."""

    def _check(self) -> None:
        if self.ledger.head.get("state") == "growing":
            self._check_unfinished()
        else:
            self._check_result()

    def _check_unfinished(self) -> None:
        """A result that no reader has seen is begun again, if anything is wrong with it."""
        if self.faults or self._is_bad(self.ledger, self.data):
            self.faults.setdefault(self.ledger.head_key, BEHIND)
            self.ledger.erase()

    def _check_result(self) -> None:
        ledger, head = self.ledger, self.ledger.head
        if not head and not self._adopt_result(MISSING):
            return
        if "objects" not in head:
            head["objects"] = self._adopt(self.data) | self._lacking(self._names())
        receipts, places = owners(ledger)
        faults = self._compare(receipts, self.data, self.store)
        faults |= dict.fromkeys(self.data.keys() - receipts.keys(), UNRECORDED)
        # Objects that fit their pages, under a head that was sealed with others.
        torn = head.get("seal") not in (None, ledger.seal())
        if torn and not faults:
            faults[ledger.head_key] = BEHIND
        whole = faults.keys() - places.keys()
        intact = all(fault in (DIFFERENT, UNRECORDED, BEHIND) for fault in faults.values())
        # Nothing makes a saved group again, so its arrays count unless they alone have changed.
        other = torn or whole != faults.keys() or whole == {f"{self.group}/zarr.json"}
        if whole and intact and other and "made_from" not in head and self._adopt_result(BEHIND):
            return self._check_result()
        if head.get("damaged") and not faults:
            ledger.renew()
        self._strike_all(faults, places)
        head.pop("broken", None)
        if whole:
            head["broken"] = True
        if faults.keys() == {ledger.head_key}:
            self.faults[f"{self.group}/zarr.json"] = DIFFERENT
        return self._save()

    def _adopt_result(self, fault: str) -> bool:
        """Give a result a new ledger that says what its arrays say, if they can be read."""
        from noisecloud.store.reading import open_without_ledger

        ledger = self.ledger
        attrs = (self.objects.node(self.group) or {}).get("attributes", {})
        has_record = any(key.startswith(f"{LEDGER}/") for key in self.listing)
        if not self.known and not has_record and "noisecloud_version" not in attrs:
            return False  # written by some other program
        own = {key: size for key, size in self.listing.items() if key.startswith(f"{self.group}/")}
        try:
            dataset = open_without_ledger(self.store, self.group)
            time = dataset["time"].values if "time" in dataset.dims else None
        except NoisecloudError:
            dataset, time = None, None
        if ledger.head and (
            dataset is None or faults_of(self.store, {k: [n, None] for k, n in own.items()})
        ):
            return False
        dated = time is not None and time.size and time.dtype.kind == "M"
        self.faults = {ledger.head_key: self.faults.get(ledger.head_key, fault)}
        for part in PARTS:
            self.store.delete_folder(f"{LEDGER}/{self.group}/{part}")
        self.data = own
        kept = {key: one for key, one in ledger.head.items() if key in ("saved", "omissions")}
        ledger.forget()
        receipts = self._adopt(own) | self._lacking(self._names())
        ledger.head.update(
            kept,
            state="complete",
            version=fingerprint(receipts, "adopted"),
            objects=receipts,
            sizes=dict(dataset.sizes) if dataset else {},
            extent=[int(one.astype("M8[ns]").astype(int)) for one in (time.min(), time.max())]  # type: ignore[union-attr]
            if dated
            else None,
        )
        return True
