"""Finding station files, and telling their formats apart by content."""

import contextlib
import glob
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

from noisecloud.archive import sac
from noisecloud.archive.access import Access, without_credentials
from noisecloud.archive.failures import RefusedError, retrying
from noisecloud.core.errors import InputError, listed
from noisecloud.core.labels import StationNames
from noisecloud.core.omissions import Omission
from noisecloud.stations import pole_zero
from noisecloud.stations import sac as sac_headers
from noisecloud.stations.inventory import Epoch, RawMetadata
from noisecloud.stations.seed import read_seed
from noisecloud.stations.stationxml import read_xml
from noisecloud.stations.table import read_station_table
from noisecloud.tables.grid import Text
from noisecloud.tables.text import MOST_BYTES, decode, unicode_encoding
from noisecloud.tables.workbook import is_workbook, read_workbook

MOST_FILES = 200_000
MOST_RESPONSE_BYTES = 512 * 2**20
_START = 4096


def format_of(start: bytes) -> str | None:
    """Name the format of a file that begins with these 4 KiB; None if it holds no stations."""
    if re.match(rb"\d{6}V[ *]0(05|08|10|11)", start):
        return "SEED"
    if sac.read_header(start):
        return "SAC"
    if is_workbook(start):
        return "workbook"
    text = start.decode(unicode_encoding(start), "replace")
    if text.lstrip().startswith("<"):
        return "XML"
    if re.search(r"(?:^|[\r\n])B05[02]F\d\d\s", text):
        return "RESP"
    if pole_zero.KEYWORD.search(text.replace("\r", "\n")):
        return "SACPZ"
    return None if len(re.findall("[\x00-\x08]", text)) > 2 + len(text) / 50 else "table"


def read_files(
    source: str, options: Mapping[str, Any] | None = None, only: StationNames | None = None
) -> RawMetadata:
    """Read a file, a folder or a glob, local or an fsspec URL.

    Among several files, one that cannot be read is an omission; alone, it is an error.

    options: fsspec's, for a URL. only: the stations that are needed, if not all are.
    """
    shown = without_credentials(source)
    system, paths = _list(source, shown, options or {})
    records, foreign, access = RawMetadata(), [], Access(options or {}, source)
    from_sac: list[Epoch] = []
    for path in paths:
        name = shown if len(paths) == 1 and system else path
        try:
            form, found = _read(system, path, name, access, only, alone=len(paths) == 1)
        except InputError as error:
            if len(paths) == 1 or isinstance(error, RefusedError):
                raise
            records.omissions.append(Omission("file", name, str(error)))
            continue
        if form is None:
            foreign.append(name)
        elif form == "SAC":
            from_sac += found.epochs
            found.epochs = []
        records.add(found)
    records.epochs += sac_headers.joined(from_sac)
    if foreign:
        reason = f"no station metadata in {listed(map(os.path.basename, foreign), most=3)}"
        records.omissions.append(Omission("choice", shown, reason))
    if not (records.sites or records.others):
        causes = "".join(f"\n{omission.reason}" for omission in records.omissions[:5])
        raise InputError(
            f"{shown} holds no station. Give StationXML, dataless SEED, RESP, FDSN "
            f"text, SAC or SAC pole-zero files, or a table as CSV or .xlsx.{causes}"
        )
    return records


def _list(source: str, shown: str, options: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """Return the fsspec file system, or None for local files, and the paths."""
    if "://" in source:
        system, paths = _list_remote(source, options)
    else:
        system, source = None, os.path.expanduser(source)
        if os.path.isfile(source):
            return None, [source]
        pattern = os.path.join(glob.escape(source), "**") if os.path.isdir(source) else source
        found = filter(os.path.isfile, glob.iglob(pattern, recursive=True))
        paths = [path for path, _ in zip(found, range(MOST_FILES + 1), strict=False)]
    if not paths:
        raise InputError(f"There is no file at {shown}. Check the path of `stations`.")
    if len(paths) > MOST_FILES:
        raise InputError(
            f"{shown} has more than {MOST_FILES:,} files. Give `stations` a folder or "
            "a glob with the station files only."
        )
    return system, sorted(paths)


def _list_remote(url: str, options: Mapping[str, Any]) -> tuple[Any, list[str]]:
    import fsspec

    try:
        system, path = fsspec.url_to_fs(url, **{**options, "use_listings_cache": False})
        if url.startswith(("http://", "https://")) or system.isfile(path):
            return system, [path]
        if glob.has_magic(path):
            found = system.glob(path, detail=True)
            return system, [name for name, info in found.items() if info["type"] == "file"]
        return system, system.find(path)
    # Each protocol's library has exceptions of its own.
    except Exception as error:
        message = f"{url} cannot be listed ({error}). Check the URL."
        raise InputError(Access(options, url).scrub(message)) from None


@contextlib.contextmanager
def opened(system: Any, path: str, name: str) -> Iterator[IO[bytes]]:
    """Open a file of an fsspec file system, or a local one, and undo gzip."""
    try:
        # One request for all of it, as a web service's reply has no length and no ranges.
        web = path.startswith(("http://", "https://"))
        options = {"block_size": 0} if web else {}
        with system.open(path, **options) if system else open(path, "rb") as file:
            if path.lower().endswith(".gz"):
                with gzip.open(file) as unpacked:
                    yield unpacked  # type: ignore[misc]
            else:
                yield file
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise _unreadable(name, type(error).__name__) from None


def _unreadable(name: str, cause: object) -> InputError:
    return InputError(f"{name} cannot be read ({cause}). Check it, or fetch it again.")


def _take(file: IO[bytes], size: int) -> bytes:
    pieces = []
    while size and (piece := file.read(min(size, 2**24))):
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


def _content(system: Any, path: str, name: str) -> tuple[str | None, bytes, int]:
    """Return a file's format, as much of it as that needs, and the most bytes that it may have."""
    with opened(system, path, name) as file:
        content = _take(file, _START)
        form = format_of(content)
        limit = MOST_BYTES if form in ("table", "workbook") else MOST_RESPONSE_BYTES
        return form, content if form in (None, "SAC") else content + _take(file, limit), limit


def _read(
    system: Any, path: str, name: str, access: Access, only: StationNames | None, *, alone: bool
) -> tuple[str | None, RawMetadata]:
    try:
        form, content, limit = retrying(lambda: _content(system, path, name), name, access)
    except OSError as error:
        raise _unreadable(name, error.strerror) from None
    if form == "SAC" and (header := sac.read_header(content)):
        return form, sac_headers.read_sac(header, name)
    if form is None:
        if alone and content.startswith((b"PK", b"\xd0\xcf")):
            decode(content, name)  # Refuses a zip archive or an old workbook in so many words.
        return None, RawMetadata()
    if len(content) > limit:
        raise InputError(
            f"{name} is larger than the limit of {limit // 2**20} MiB. Keep only the stations "
            "that you need, or split it into a folder of files."
        )
    if form == "SEED":
        return form, read_seed(content, name, form)
    if form == "workbook":
        return form, read_station_table(read_workbook(content, name), only)
    text = decode(content, name)
    if form == "SACPZ":
        return form, pole_zero.read_pole_zero(text, name)
    if form == "RESP":
        return form, read_seed(text.encode("ascii", "replace"), name, form)
    if form == "XML":
        return form, read_xml(text, name, only)
    return form, read_station_table(Text(name, text), only)
