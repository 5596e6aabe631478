"""The type of every `stations` setting."""

import glob
import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo


def _locate(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | os.PathLike) or "://" in str(value):
        return value
    folder = Path((info.context or {}).get("folder") or "")
    given = Path(value).expanduser()
    if str(value) and (folder / given).exists():
        return folder / given
    # The project's own folder may have brackets in its name.
    pattern = Path(glob.escape(str(folder))) / given
    if not glob.has_magic(str(given)) or not next(glob.iglob(str(pattern), recursive=True), None):
        raise ValueError(
            f"{folder / given} does not exist; give a station file, a folder or a glob of them"
        )
    return pattern


#: The `Path` of a file, folder or glob; an fsspec URL; a DataFrame; or an ObsPy Inventory.
StationSource = Annotated[Any, PlainValidator(_locate)]
