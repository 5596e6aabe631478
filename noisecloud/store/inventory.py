"""Which objects a group must have, by its ledger, and which job writes each."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from noisecloud.store.ledger import Ledger
from noisecloud.store.objects import Objects, Receipts, chunk_of

#: A job's page in the ledger, and its name there.
Place = tuple[int, str]
#: The arrays that are written block by block. The third axis of each is that of the blocks.
BLOCK_ARRAYS = ("waveform", "psd", "ccf", "windows")
#: Coordinates that never consist of the fill value alone, so that they always have a chunk.
_LABELS = ("time", "block", "station", "station_a", "station_b", "channel", "component", "lag")
_STATIONS_OF_SPECTRA = 32


def place_of(key: str, axes: Mapping[str, list[Any]]) -> Place | None:
    """Return the job that writes an object of a group of blocks; None if it lies beyond `axes`."""
    path, at = chunk_of(key) or ("", ())
    name = path.rpartition("/")[2]
    if name not in BLOCK_ARRAYS or len(at) < 3 or at[2] >= len(axes["block"]):
        return None
    if name == "waveform":
        inside = at[0] < len(axes["station"]) and at[1] < len(axes["channel"])
        return (axes["block"][at[2]], axes["station"][at[0]]) if inside else None
    return axes["block"][at[2]], str(at[0] * (_STATIONS_OF_SPECTRA if name == "psd" else 1))


def implied_keys(ledger: Ledger, page: int, name: str) -> Iterator[str]:
    """Yield the keys that a block's entry implies, in a store from before receipts were kept."""
    group, axes, entry = ledger.group, ledger.head["axes"], ledger.entry(page, name)
    if not entry or entry[0] is None or not entry[1] or page not in axes["block"]:
        return
    column = axes["block"].index(page)
    if "waveform" in ledger.head["arrays"] and name in axes["station"]:
        channels = entry[0][0] if isinstance(entry[0], list) else entry[0]
        # A channel without a single sample has no object, and a note says why.
        dead = ledger.pages[page]["notes"].get(name) and entry[1] <= 1 - 1 / len(channels)
        row = axes["station"].index(name)
        for channel in () if dead else channels:
            yield f"{group}/waveform/c/{row}/{axes['channel'].index(channel)}/{column}/0"
    elif "psd" in ledger.head["arrays"]:
        yield f"{group}/psd/c/{int(name) // _STATIONS_OF_SPECTRA}/0/{column}/0"
    elif "ccf" in ledger.head["arrays"]:
        yield from (f"{group}/ccf/c/{name}/0/{column}/0", f"{group}/windows/c/{name}/0/{column}")


def must_exist(ledger: Ledger, objects: Objects, key: str) -> bool:
    """Return whether an absent object is damage, and not a gap in the data."""
    head, group = ledger.head, ledger.group
    if key in head.get("objects", ()):
        return True
    path, _ = chunk_of(key) or ("", ())
    name = path.rpartition("/")[2]
    if not path:
        return key.removeprefix(f"{group}/").removesuffix("/zarr.json") in head.get("arrays", ())
    if name in _LABELS:
        return True
    if "axes" not in head:
        return "timeline" in head or _has_twin(objects, group, name, key)
    if not (place := place_of(key, head["axes"])):
        return False
    # One page is enough, and a reader must not pay for years of them.
    ledger = Ledger(ledger.store, group)
    ledger.head, ledger.pages = head, {place[0]: ledger.read_page(place[0])}
    entry, receipts = ledger.entry(*place), ledger.receipts(*place)
    if not entry or entry[0] is None:
        return False
    return key in implied_keys(ledger, *place) if receipts is None else bool(receipts.get(key))


def _has_twin(objects: Objects, group: str, name: str, key: str) -> bool:
    """Older imports left out empty chunks, but a cube has correlations where it has windows."""
    import zarr

    twin = {"ccf": "windows", "windows": "ccf"}.get(name)
    if not (node := objects.node(f"{group}/{twin}") if twin else None):
        return False
    region = objects.region(key)
    array = zarr.open_array(objects.store.zarr(), path=f"{group}/{twin}")
    index = (region.get(dim, slice(0, 1)) for dim in node["dimension_names"])
    try:
        return bool(np.nan_to_num(array[tuple(index)]).any())
    except (ValueError, RuntimeError):  # the twin is damaged itself, and is named for that
        return False


def owners(ledger: Ledger) -> tuple[Receipts, dict[str, Place]]:
    """Return the receipt of each of a group's objects, and the job of those that a job wrote."""
    receipts: Receipts = dict(ledger.head.get("objects", {}))
    places: dict[str, Place] = {}
    for page, content in ledger.pages.items():
        for name, written in content.get("objects", {}).items():
            receipts |= written
            places |= dict.fromkeys(written, (page, name))
    return receipts, places
