"""Attributes of results: the meaning of each variable and the settings that made it."""

import contextlib
import datetime as dt
import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from noisecloud._version import __version__
from noisecloud.core.settings import Settings

log = logging.getLogger(__name__)
Model = TypeVar("Model", bound=Settings)


def described(units: str, long_name: str) -> dict[str, str]:
    """Return the attributes that every variable has. A pure number has the units "1"."""
    return {"units": units, "long_name": long_name}


def derive(settings: Model, **defaults: Any) -> Model:
    """Fill the settings that are None from `defaults`, and say in the log what was chosen."""
    chosen = {key: value for key, value in defaults.items() if getattr(settings, key) is None}
    for key, value in chosen.items():
        log.info("%s = %s, derived from the data", key, json.dumps(plain(value)))
    return settings.model_copy(update=chosen)


@contextlib.contextmanager
def deriving_quietly() -> Iterator[None]:
    """Keep out of the log the defaults that no stored result will use."""
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


def plain(value: Any) -> Any:
    """Reduce a setting to what JSON holds. An array or a table is named, not copied."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, np.generic):
        return str(value) if isinstance(value, np.datetime64) else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, Path):
        return value.name
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"


def provenance(settings: Settings | Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Return a result's attributes: one for each setting, `more`, and the software version.

    Both Zarr and NetCDF can hold them: a switch is 0 or 1, a nested setting is JSON text, and
    a setting that is None or empty is left out.
    """
    attrs: dict[str, Any] = {}
    for key, value in plain({**dict(settings), **more}).items():
        if value is None or value in ([], {}):
            continue
        flat = isinstance(value, list) and (
            all(isinstance(item, str) for item in value)
            or all(isinstance(item, int | float) for item in value)
        )
        if isinstance(value, list | dict) and not flat:
            value = json.dumps(value)
        attrs[key] = int(value) if isinstance(value, bool) else value
    return attrs | {"noisecloud_version": __version__}
