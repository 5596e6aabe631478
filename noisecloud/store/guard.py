"""Reading a group so that damage, or a run that has replaced it, never gives other numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.fingerprints import fingerprint
from noisecloud.store.inventory import must_exist
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.objects import (
    DIFFERENT,
    MISSING,
    UNREADABLE,
    Objects,
    chunk_of,
    is_cut_short,
    receipt_of,
)
from noisecloud.store.scattered import read_by_slices
from noisecloud.store.zarr_view import BadObjectError, ZarrView, named


class Guard:
    """Watches over the reading of a group that was opened with `head`. It can be sent to workers.

    watch: look at the head again after each read, since this process does not hold the lock.
    """

    def __init__(self, view: Store, store: Store, group: str, head: Mapping[str, Any], watch: bool):
        self.view, self.store, self.group, self.watch = view, store, group, watch
        self.head = {key: value for key, value in head.items() if key in _NEEDED}
        if "timeline" in head:
            self.head["timeline"] = ()
        # A million pairs must not travel with each task.
        stored = head.get("axes", {})
        self._axes = {dim: (len(axis), fingerprint(axis)) for dim, axis in stored.items() if watch}
        if stored:
            self.head["axes"] = {dim: axis for dim, axis in stored.items() if dim != "pair"}
        self._blosc: dict[str, Any] = {}
        self._last_seen: bytes | None = None
        self._settled = False

    def fault(self, key: str, content: Any, whole: bool) -> str | None:
        """Say what is wrong with an object that Zarr has fetched."""
        if content is None:
            ledger = Ledger(self.store, self.group)
            ledger.head = self.head
            return MISSING if must_exist(ledger, Objects(self.view), key) else None
        if self.head.get("damaged", {}).get(key) == DIFFERENT:
            return DIFFERENT
        receipt = self.head.get("objects", {}).get(key)
        # Users may add attributes to a group, and nothing rests on those.
        if whole and receipt and receipt[1] is not None and key != f"{self.group}/zarr.json":
            return DIFFERENT if receipt_of(content) != receipt else None
        path, _ = chunk_of(key) or ("", ())
        node = self._blosc.get(path)
        cut = is_cut_short(content, node) if whole and node else not len(content)
        return UNREADABLE if cut else None

    def open(self, dropped: set[str]) -> xr.Dataset:
        """Open the arrays without Dask, with only the coordinates read."""
        try:
            dataset = self._open(self.view, dropped)
            coords = {name: _loaded(one) for name, one in dataset.coords.variables.items()}
        except (NoisecloudError, OSError, MemoryError) as error:
            if not isinstance(error, FileNotFoundError):
                raise
            raise self._unopened(error) from None
        except Exception as error:
            raise self._unopened(error) from None
        described = (key for key in self.head.get("objects", ()) if key.endswith("/zarr.json"))
        paths = {key.removesuffix("/zarr.json") for key in described}
        paths |= {
            f"{self.group}/{name}" for name in self.head.get("arrays", ()) if "axes" in self.head
        }
        for path in sorted(paths):
            folder, _, name = path.rpartition("/")
            if folder == self.group and name and name not in dataset.variables:
                raise Objects(self.view).error(self.group, f"{path}/zarr.json", MISSING)
        variables = {}
        for name, array in dataset.items():
            one, path = array.variable, f"{self.group}/{name}"
            if not one.encoding.get("shards") and (codecs := one.encoding.get("compressors")):
                self._blosc[path] = {"codecs": [codecs[-1].to_dict()]}
            data = indexing.LazilyIndexedArray(_GuardedArray(self, str(name), one))
            variables[name] = xr.Variable(one.dims, data, one.attrs, one.encoding)
        return dataset.assign_coords(coords).assign(variables)

    def _open(self, view: Store, dropped: set[str]) -> xr.Dataset:
        return xr.open_dataset(
            ZarrView(view, self.fault),  # type: ignore[arg-type]
            engine="zarr",
            group=self.group,
            consolidated=False,
            zarr_format=3,
            cache=False,
            drop_variables=dropped,
            decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
        )

    def _unopened(self, error: Exception) -> Exception:
        """Return the error that names the description or coordinate which cannot be read."""
        objects = Objects(self.view)
        for cause in (error, error.__cause__, error.__context__):
            if isinstance(cause, BadObjectError):
                return objects.error(self.group, *cause.args)
        names = (name for name in self.view.names(self.group) if "." not in name)
        for path in (self.group, *(f"{self.group}/{name}" for name in names)):
            if not (node := objects.node(path)):
                return objects.error(self.group, f"{path}/zarr.json", UNREADABLE)
            small = len(node.get("shape", (0, 0))) == 1
            if small and (found := named(error, self.view, self.group, path, ())) is not error:
                return found
        return objects.error(self.group, self.group, f"cannot be opened ({error})")

    def read(self, name: str, variable: xr.Variable, index: tuple[Any, ...]) -> np.ndarray:
        """Return a part of a variable."""
        failure = None
        try:
            with self.store.waiting():
                values = read_by_slices(variable, index)
        except Exception as error:
            failure = error
        if self.watch:
            self._check_head(failed=failure is not None)
        if self._settled:
            # The draft that it was opened through has been moved, and its folder may hold the next.
            plain = Guard(self.store, self.store, self.group, self.head, watch=True)
            return plain.open(set())[name].variable[index].values
        if failure:
            raise named(failure, self.view, self.group, f"{self.group}/{name}", index)
        return values

    def _check_head(self, *, failed: bool) -> None:
        ledger = Ledger(self.store, self.group)
        content = self.store.read(ledger.head_key)
        if content == self._last_seen and not failed:
            return
        now, then = ledger.head_from(content), self.head
        if "axes" in then:
            # Blocks stay where they are while the axes grow, and each is valid alone.
            same = _alike(now, then, _FROZEN) and all(
                fingerprint(now.get("axes", {}).get(dim, [])[:size]) == labels
                for dim, (size, labels) in self._axes.items()
            )
            same = same and not (
                failed and not _alike(now, then, ("version", "state", "generation"))
            )
        else:
            same = _alike(now, then, ("version", "identity", "generation"))
        if not same:
            raise NoisecloudError(
                f"{self.group} in {self.store.name} has been changed by a run since it was "
                "opened. Open it again with open_dataset; load() keeps a copy that no run changes."
            )
        self._settled = self.view is not self.store and not now.get("moving")
        self._last_seen = content


#: What must hold for the blocks of a group to mean the same.
_FROZEN = ("settings", "source", "asked", "unchecked")
_NEEDED = (
    "axes",
    "arrays",
    "objects",
    "damaged",
    "version",
    "state",
    "identity",
    "generation",
    *_FROZEN,
)


def _alike(now: Mapping[str, Any], then: Mapping[str, Any], keys: tuple[str, ...]) -> bool:
    # A key that only a later release writes is no change.
    return all(now.get(key) == then.get(key) for key in keys if key in then or key == "generation")


def _loaded(variable: xr.Variable) -> xr.Variable:
    """Load a coordinate, with strings as the objects that the functions' results have."""
    variable = variable.compute()
    return variable.astype(object) if variable.dtype.kind in "TO" else variable


class _GuardedArray(BackendArray):
    def __init__(self, guard: Guard, name: str, variable: xr.Variable) -> None:
        self.guard, self.name, self.variable = guard, name, variable
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        return self.guard.read(self.name, self.variable, index)
