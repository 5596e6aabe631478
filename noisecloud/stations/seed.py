"""Dataless SEED, RESP and ObsPy's own inventories, by way of StationXML."""

import dataclasses
import io
import logging
import math
import warnings
from typing import Any

from noisecloud.core.errors import InputError
from noisecloud.stations.inventory import RawMetadata
from noisecloud.stations.stationxml import read_xml

log = logging.getLogger(__name__)

# ObsPy gives this elevation, at 0° N 0° E, to the stations of a format without positions.
_NO_ELEVATION = 123456.0


def read_seed(content: bytes, name: str, form: str) -> RawMetadata:
    """Read the content of a file whose `form` is "SEED" or "RESP"."""
    import obspy

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            inventory = obspy.read_inventory(io.BytesIO(content), format=form)
    # ObsPy's parsers raise every kind of exception on a damaged file.
    except Exception as error:
        raise InputError(
            f"{name} starts like a {form} file but cannot be read ({str(error)[:200]}). "
            "Fetch it again, or use StationXML."
        ) from None
    for message in {str(w.message) for w in caught if issubclass(w.category, UserWarning)}:
        log.info("%s: %s", name, message)
    records = read_inventory(inventory, name)
    if form == "RESP":
        records.epochs = [dataclasses.replace(e, azimuth=None, dip=None) for e in records.epochs]
    return records


def read_inventory(inventory: Any, name: str) -> RawMetadata:
    """Read an `obspy.Inventory`."""
    buffer = io.BytesIO()
    inventory.write(buffer, format="STATIONXML")
    records = read_xml(buffer.getvalue().decode(), name)
    records.sites = [
        site._replace(east=math.nan, north=math.nan, elevation=math.nan)
        if site.elevation == _NO_ELEVATION
        else site
        for site in records.sites
    ]
    return records
