"""Looking for station metadata in and beside an archive."""

import glob
import itertools
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from noisecloud.archive.access import without_credentials
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.labels import StationNames
from noisecloud.stations.files import format_of, read_files
from noisecloud.stations.inventory import ALWAYS, FOREVER, RawMetadata
from noisecloud.stations.reading import matched
from noisecloud.tables.text import unicode_encoding
from noisecloud.waveforms.channels import label_of

_MOST_FILES = 5000
_MOST_TABLE_BYTES = 4 * 2**20
_FOLDERS = re.compile(
    "(fdsn)?(stations?|meta(data)?|inv(entory|entories)?|resp(onses?)?|dataless|coordinates"
    "|(sac[-_]?)?pzs?|poles?[-_]?zeros?)?"
    "[-_ ]?(xml|files|info)?",
    re.IGNORECASE,
)
_HEADER = re.compile(r"\b(lat|latitude|easting)(\b|_)|\bx\W+y\b", re.IGNORECASE)
_NEVER = (".md", ".rst", ".py", ".toml", ".html", ".log", ".json", ".yml", ".yaml", ".ipynb", ".sh")


class Candidate(NamedTuple):
    """A possible `stations`, and how many of the archive's stations it serves in each way."""

    placed: int
    listed: int
    responses: int
    oriented: int
    address: str


def candidates(
    source: ArchiveFiles, foreign: Iterable[str], seed_ids: Sequence[str], folder: Path
) -> tuple[list[Candidate], list[str]]:
    """Return the sources that list any of the stations, the best first, and why others fail.

    foreign: the archive's files that hold no waveforms. folder: that of the project.
    """
    protocol = "" if source.local else source.address.partition("://")[0] + "://"
    inside = dict.fromkeys(f"{protocol}{source.base.split('://')[-1]}/{path}" for path in foreign)
    places = [*(_beside(source, folder) if source.local else ()), *inside]
    codes = {seed_id.split(".")[1] for seed_id in seed_ids}
    only = StationNames(map(label_of, seed_ids))
    found, problems = [], []
    groups: dict[tuple[str, str], dict[str, RawMetadata]] = defaultdict(dict)
    for address in list(dict.fromkeys(places))[:_MOST_FILES]:
        form, start = _sniff(address, source)
        ours = codes & set(re.split(r"[^A-Za-z0-9]+", start))
        if form in (None, "SAC") or (form == "table" and not (ours or _HEADER.search(start))):
            continue
        try:
            records = read_files(address, source.options_for(address), only)
            found.append(_scored(address, [records], seed_ids))
            # Files of a kind in one folder, or in each station's own folder of the archive.
            depth = str(address.count("/")) if address in inside else posixpath.dirname(address)
            groups[depth, form or ""][address] = records
        except InputError as error:
            if ours:
                problems.append(str(error))
    for members in groups.values():
        try:
            if len(members) > 1:
                found.append(_scored(_pattern(list(members)), members.values(), seed_ids))
        except InputError as error:
            problems.append(str(error))
    useful = [candidate for candidate in found if candidate.listed]
    return sorted(useful, key=lambda candidate: candidate[:4], reverse=True), problems


def _beside(source: ArchiveFiles, folder: Path) -> Iterator[str]:
    """Yield the files next to the archive and the project, and in folders named for metadata."""
    base = Path(source.base)
    for parent in dict.fromkeys([base, base.parent, folder]):
        for path in _children(parent):
            if path.is_file():
                yield path.as_posix()
            elif _FOLDERS.fullmatch(path.name):
                yield from (inner.as_posix() for inner in _children(path) if inner.is_file())


def _children(folder: Path) -> list[Path]:
    if not (os.path.isdir(folder) and os.access(folder, os.R_OK | os.X_OK)):
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def _sniff(address: str, source: ArchiveFiles) -> tuple[str | None, str]:
    if address.lower().endswith(_NEVER):
        return None, ""
    single = ArchiveFiles(address, source.access)
    try:
        name, size, _ = single.single() or ("", 0, 0)
        start = bytes(single.read(name, 0, 4096)) if size else b""
    except (OSError, NoisecloudError):
        return None, ""
    if not start:
        return None, ""
    form = "XML" if address.lower().endswith(".xml.gz") else format_of(start)
    if form in ("table", "workbook") and (size or 0) > _MOST_TABLE_BYTES:
        return None, ""
    return form, start.decode(unicode_encoding(start), "replace")


def _pattern(addresses: Sequence[str]) -> str:
    """Return the folder if it holds nothing else, or a glob that later stations will fit too."""
    *folders, names = zip(*(address.split("/") for address in addresses), strict=True)
    levels = [glob.escape(level[0]) if len(set(level)) == 1 else "*" for level in folders]
    folder = posixpath.dirname(addresses[0])
    if "*" not in levels and len(_children(Path(folder))) == len(addresses):
        return folder
    endings = {posixpath.splitext(name)[1] for name in names}
    kinds = ("RESP", "SAC_PZs", "SACPZ")
    opening = next((kind for kind in kinds if all(name.startswith(kind) for name in names)), "")
    ending = endings.pop() if len(endings) == 1 and not opening else ""
    return "/".join([*levels, f"{opening}*{glob.escape(ending)}"])


def _scored(address: str, parts: Iterable[RawMetadata], seed_ids: Sequence[str]) -> Candidate:
    records = RawMetadata()
    for part in parts:
        records.add(part)
    metadata = matched(records, dict.fromkeys(seed_ids, (ALWAYS, FOREVER)))
    listed = [n for n in seed_ids if label_of(n) not in metadata.unlisted]
    has_position = metadata.positions.select([label_of(n) for n in listed]).placed
    served = (
        itertools.compress(listed, has_position),
        listed,
        [n for n in listed if any(epoch.response for epoch in metadata.epochs(n))],
        [n for n in listed if any(epoch.dip is not None for epoch in metadata.epochs(n))],
    )
    placed, known, responses, oriented = (len(set(map(label_of, part))) for part in served)
    return Candidate(placed, known, responses, oriented, without_credentials(address))
