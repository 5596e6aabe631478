"""`ingest`: an archive saved as the waveforms of a store."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from noisecloud.core.omissions import warn
from noisecloud.core.settings import takes
from noisecloud.project.blocks import waveform_update
from noisecloud.store.audit import mend
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.reading import open_group
from noisecloud.store.writer import writing
from noisecloud.waveforms.settings import WaveformSettings


@takes(WaveformSettings)
def ingest(
    archive: Any,
    store: str | os.PathLike[str] = "store.zarr",
    *,
    overwrite: bool = False,
    store_options: Mapping[str, Any] | None = None,
    settings: WaveformSettings,
) -> xr.Dataset:
    """Save an archive as the group `waveforms` of `store`, and open that.

    Only what is new or changed is read. What is left out is logged and kept in the store.

    overwrite: make the stored waveforms again from nothing, which a change of settings needs.
    store_options: fsspec's options for the store; `storage_options` are the archive's.
    """
    with writing(Store(store, store_options), audited=True) as writer:
        mend(writer.store, {"waveforms": True}, [] if overwrite else ["waveforms"])
        ledger = Ledger(writer.store, "waveforms", afresh=overwrite)
        writer.update([waveform_update(settings, ledger, writer.runner)[0]])
        warn(ledger.omissions())
        ledger.require_data()
    return open_group(writer.store, "waveforms")
