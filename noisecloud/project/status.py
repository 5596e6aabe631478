"""`status`: what a project's store holds, and what was left out."""

import os
from typing import Any

from noisecloud.core.times import iso
from noisecloud.project.remedies import usable
from noisecloud.project.settings import Project, load_project
from noisecloud.project.staleness import Staleness
from noisecloud.store.audit import by_group, looks_damaged
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.location import Store
from noisecloud.store.lock import holder
from noisecloud.store.objects import DamageError

_STATES = {"complete": "complete", "partial": "incomplete"}


def status(project: str | os.PathLike[str] | Project = ".") -> dict[str, Any]:
    """Return what `noisecloud status --json` prints. It reads the ledger, and lists the store.

    store: its address. running: who holds the lock, or None.
    groups: for each table and each stored group, its `state` ("complete", "incomplete",
        "damaged" or "missing"), `stale`: why the project would now make something else, or None,
        `sizes`, `start`, `end`, `blocks` done, and `left_out`: a list with the `kind`, `subject`,
        `reason`, `time` and `number` of all that was left out. Entries of the kind "choice" are
        the advice. `flags` counts an analysis's `values` with data, the `usable` ones and the
        `reasons`, and `usable` says that in a line.
    """
    project = project if isinstance(project, Project) else load_project(project)
    store = Store(project.store, project.storage_options)
    exists = store.exists()
    running = holder(store) if exists else None
    listing = by_group(store.sizes("")) if exists else {}
    stored = [name for name in sorted(listing) if Ledger(store, name).head_key in listing[name]]
    wanted = [name if project.keep or name != "waveforms" else UNKEPT for name in project.groups]
    found = {}
    for name in dict.fromkeys(wanted + stored):
        ledger = Ledger(store, name)
        try:
            found[name] = _describe(ledger)
            # A run changes the listing before the ledger.
            damaged = ledger.head.get("damaged") or (
                not running and looks_damaged(ledger, listing.get(name, {}))
            )
        except DamageError:
            found[name], damaged = _describe(Ledger(store, name, afresh=True)), True
        found[name] |= {"state": "damaged"} if damaged else {}
    staleness = Staleness(project, store, [n for n in found if found[n]["state"] == "damaged"])
    for name, about in found.items():
        about["stale"] = staleness.reason(name)
    return {"store": store.name, "running": running, "groups": found}


def _describe(ledger: Ledger) -> dict[str, Any]:
    head = ledger.head
    start, end = map(iso, head["extent"]) if head.get("extent") else (None, None)
    entries = [entry for page in ledger.pages.values() for entry in page["done"].values()]
    return {
        "state": _STATES.get(head["state"], "incomplete") if head else "missing",
        "sizes": head.get("sizes", {}),
        "start": start,
        "end": end,
        "blocks": sum(mark is not None for mark, _ in entries),
        "flags": head.get("flags", {}),
        "usable": usable(ledger.group, head),
        "left_out": [one._asdict() for one in ledger.omissions()],
    }
