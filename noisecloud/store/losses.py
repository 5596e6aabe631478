"""Damaged blocks in a run: what cannot be made again is named, and nothing readable is given up."""

from noisecloud.core.omissions import Omission
from noisecloud.store.check import Finding
from noisecloud.store.inventory import Place
from noisecloud.store.ledger import Ledger
from noisecloud.store.objects import DIFFERENT, Objects, receipt_of
from noisecloud.store.rounds import Round

_LOST = (
    "it was damaged in the store, and cannot be made again in full since what it was made from is "
    "gone; bring those files back, or restore the store from a backup"
)


def _marked(ledger: Ledger, part: str) -> set[Place]:
    return {(page, name) for page, one in ledger.pages.items() for name in one.get(part, ())}


def beyond_repair(round: Round) -> set[Place]:
    """Return the blocks, damaged now or earlier, that have no job or lack some of their inputs."""
    return {
        (page, name)
        for page, name in _marked(round.ledger, "damaged") | _marked(round.ledger, "lost")
        if isinstance(round.fingerprints.get(page, {}).get(name, []), list)
    }


def check_labels(ledger: Ledger) -> None:
    """Refuse to write by a head whose arrays have other labels, which a listing may not show."""
    head = ledger.head
    if ledger.draft or head.get("state") == "growing":
        return
    lost = tuple(
        f"{ledger.group}/{n}/" for n, one in head.get("arrays", {}).items() if one == "lost"
    )
    skipped = (f"{ledger.group}/zarr.json", *(one for one in lost if not one.endswith("//")))
    keys = [key for key in head.get("objects", ()) if not key.startswith(skipped)]
    for key, content in zip(keys, ledger.store.read_many(keys, label=True), strict=True):
        if receipt_of(content or b"") != head["objects"][key]:
            raise Objects(ledger.store).error(ledger.group, key, DIFFERENT)


def set_aside(round: Round) -> None:
    """Note the damaged blocks that cannot be made again, and move their unreadable objects away.

    What is left of such a block is then read and kept, as where a file has left the archive.
    """
    ledger, objects = round.ledger, Objects(round.ledger.store)
    places = beyond_repair(round) & _marked(ledger, "damaged")
    unreadable: dict[str, bytes] = {}
    for page, name in places:
        before = ledger.receipts(page, name)
        contents = {key: ledger.store.read(key) for key in ledger.mark("damaged", page, name)}
        bad = {
            k: one for k, one in contents.items() if one is not None and not objects.decodes(k, one)
        }
        if before or bad:
            ledger.pages[page].setdefault("lost", {}).setdefault(
                name, before or dict.fromkeys(bad, (0, 0))
            )
        unreadable |= bad
    ledger.flush({page for page, _ in places})
    for key in unreadable:
        ledger.set_aside(key)


def settle(round: Round) -> None:
    """After the jobs: accept what is left of damaged blocks that had none, and name each loss."""
    ledger, objects = round.ledger, Objects(round.ledger.view)
    damaged, lost, hopeless = (
        _marked(ledger, "damaged"),
        _marked(ledger, "lost"),
        beyond_repair(round),
    )
    for page, name in damaged:
        keys = list({**(ledger.receipts(page, name) or {}), **ledger.mark("damaged", page, name)})
        contents = zip(keys, ledger.view.read_many(keys), strict=True)
        ledger.enter_receipts(
            page, name, {k: receipt_of(one) if one else None for k, one in contents}
        )
    for page, name in lost:
        content, notes = ledger.pages[page], []
        before = content["lost"][name]
        if (page, name) in hopeless and not _same(before, ledger.receipts(page, name) or {}):
            period = objects.period(ledger.group, next(iter(before)))
            subject = name if ledger.group == "waveforms" else f"part {name}"
            notes = [Omission("block", subject, _LOST, period[:10])]
        else:
            del content["lost"][name]
        made_from, amount = content["done"][name]
        ledger.enter(page, name, made_from, amount, {f"lost {name}": notes})
    orphaned = [page for page, content in ledger.pages.items() if content.get("orphans")]
    for page in orphaned:
        made = round.fingerprints.get(page, {})
        ledger.pages[page]["orphans"] = [n for n in ledger.pages[page]["orphans"] if n not in made]
    ledger.flush({page for page, _ in damaged | lost} | set(orphaned))
    if lost:
        ledger.head["lost"] = len(_marked(ledger, "lost"))


def earlier(ledger: Ledger) -> list[Finding]:
    """Return the objects that earlier runs could not make again."""
    objects, found = Objects(ledger.store), []
    for page, name in sorted(_marked(ledger, "lost")) if ledger.head.get("lost") else ():
        now = ledger.receipts(page, name) or {}
        for key, receipt in ledger.mark("lost", page, name).items():
            if not _same({key: receipt}, now):
                period = objects.period(ledger.group, key)
                found.append(Finding(ledger.group, key, "was lost earlier", period, (page, name)))
    return found


def _same(before: dict, now: dict) -> bool:
    """Whether the objects are as they were before the damage, as when a backup was restored."""
    return all(
        now.get(key) and all(old in (None, new) for old, new in zip(one, now[key], strict=True))
        for key, one in before.items()
        if one
    )
