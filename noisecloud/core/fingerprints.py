"""Short hashes of inputs, by which work that is already done is recognised."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel


def fingerprint(*parts: Any) -> str:
    """Return a hash of arrays, and of values that JSON can hold."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"), default=_as_json)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OUT":
        return [value.dtype.str, value.shape, hashlib.blake2b(value.tobytes()).hexdigest()]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def file_fingerprints(settings: Any) -> Iterator[str]:
    """Yield a hash of each file that `settings` name, at any depth."""
    if isinstance(settings, Path):
        inside = sorted(filter(Path.is_file, settings.rglob("*")))
        for path in inside if settings.is_dir() else filter(Path.is_file, [settings]):
            with path.open("rb") as file:
                yield hashlib.file_digest(file, "blake2b").hexdigest()
    elif isinstance(settings, BaseModel | dict):
        yield from file_fingerprints(list(dict(settings).values()))
    elif isinstance(settings, list | tuple):
        for item in settings:
            yield from file_fingerprints(item)
