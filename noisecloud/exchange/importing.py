"""Other tools' correlations as a cube."""

import json
import logging
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from noisecloud.core.attributes import provenance
from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.omissions import Omission, warn
from noisecloud.core.settings import takes
from noisecloud.cube.shape import pair_coords
from noisecloud.cube.traces import shorter_than_a_step
from noisecloud.exchange import msnoise, netcdf, noisepy, sac, seismic, trace_folder, yam
from noisecloud.exchange.collect import MAX_TRACES, Collector
from noisecloud.exchange.settings import ImportSettings
from noisecloud.exchange.spool import Spool
from noisecloud.exchange.traces import Claim, Reader, damaged, guarded
from noisecloud.stations.reading import positions_of

log = logging.getLogger(__name__)

# The first reader that claims a file has it, so the most general ones come last.
_READERS = (*msnoise.READERS, *noisepy.READERS, *seismic.READERS, *yam.READERS, *sac.READERS)
# The attribute lists this many omissions, and the log names each of the rest.
_MOST_KEPT = 1000


@takes(ImportSettings)
def import_correlations(source: str | os.PathLike[str], settings: ImportSettings) -> xr.Dataset:
    """Read the correlations of MSNoise, SeisMIC, NoisePy or yam, SAC files, or an export.

    source: a local file, or a folder that is searched at every depth.

    Returns a cube in noisecloud's conventions: a positive lag is a wave that goes from a to b,
    and a <= b. What was left out is logged, and listed as JSON in the attribute `left_out`.
    A cube above 128 MiB is lazy: its samples wait in `scratch` for as long as it exists.
    """
    root = Path(source).expanduser().absolute()
    if not root.exists():
        raise InputError(f"{source} does not exist. Give a local file or folder of correlations.")
    root = Path(os.path.normpath(root))
    if settings.stations is not None:
        positions_of(settings.stations, [])  # A file that cannot be read stops the import early.
    omissions: list[Omission] = []
    own = _own_format(root, settings)
    if own == "netcdf":
        result = netcdf.read_cube(root)
    elif own:
        result = trace_folder.read(root, settings.scratch, omissions)
    else:
        result = _from_tool(root, settings, omissions)
    if settings.stations is not None:
        result = _moved(result, settings.stations, omissions)
    warn(omissions)
    for omission in omissions[_MOST_KEPT:]:
        log.warning("%s: %s", omission.subject, omission.reason)
    if omissions:
        kept = json.dumps([omission._asdict() for omission in omissions[:_MOST_KEPT]])
        result.attrs |= {"left_out": kept, "left_out_count": len(omissions)}
    return result


def _own_format(root: Path, settings: ImportSettings) -> str | None:
    """Recognise what `export` wrote, which needs no corrections."""
    found = None
    if (root / trace_folder.MANIFEST).is_file() and settings.format in (None, "sac", "mseed"):
        found = "folder"
    elif settings.format == "mseed":
        raise InputError(
            f"{root} has no {trace_folder.MANIFEST}. miniSEED holds neither a pair nor lags, so "
            "only whole folders from `export`, and MSNoise's stacks, can be read."
        )
    elif settings.format == "netcdf" or (
        root.suffix == ".nc" and root.is_file() and "_output" not in root.parts
    ):
        found = "netcdf"
    given = list(
        settings.model_dump(exclude={"format", "stations", "scratch"}, exclude_defaults=True)
    )
    if found and given:
        raise InputError(f"{root} is an export and is read as it is. Leave out {listed(given)}.")
    return found


def _moved(result: xr.Dataset, source: Any, omissions: list[Omission]) -> xr.Dataset:
    """Put the user's positions in place of the files'."""
    labels = list(result["station"].values)
    found = positions_of(source, labels)
    stations, unknown = found.positions, list(found.unlisted)
    if unknown == labels:
        raise InputError(
            f"`stations` has {listed(found.without_data)}, and the correlations are of "
            f"{listed(labels)}. Give a station file with the same labels."
        )
    omissions += found.omissions
    omissions += [Omission("station", label, "has no position in `stations`") for label in unknown]
    pairs = list(zip(result["station_a"].values, result["station_b"].values, strict=True))
    return result.drop_dims("station").assign_coords(pair_coords(pairs, stations.select(labels)))


def _from_tool(root: Path, settings: ImportSettings, omissions: list[Omission]) -> xr.Dataset:
    sets = _sets(root, settings, omissions)
    names = {_name(root, claim): (reader, claim) for reader, claim in sets}
    if not names:
        raise InputError(
            f"{root} holds no correlations of {settings.format or 'a known format'}."
            + _causes(omissions)
            + " Give the project's folder of MSNoise, SeisMIC, NoisePy or yam, a folder of SAC "
            "files, or what `export` wrote."
        )
    name = _chosen({name: claim.rank for name, (_, claim) in names.items()}, settings.select)
    reader, claim = names[name]
    others = f" Not read: {listed(sorted(set(names) - {name}), 20)}." if len(names) > 1 else ""
    log.info("Reading %s (%s, %d files).%s", name, reader.format, len(sets[reader, claim]), others)

    spool = Spool(settings.scratch)
    try:
        collector = Collector(settings, spool, omissions)
        for file in sets[reader, claim]:
            for found in guarded(file, reader.read(Path(file), claim)):
                if isinstance(found, Omission):
                    omissions.append(found)
                    continue
                try:
                    collector.add(found, file)
                except InputError:
                    raise
                except (ValueError, TypeError, IndexError) as error:
                    omissions.append(Omission("file", file, str(error)))
        if not collector.rows:
            chosen = f" with channels = {settings.channels!r}" if settings.channels != "*" else ""
            raise InputError(f"{root}: {name} has no usable trace{chosen}.{_causes(omissions)}")
        result = collector.cube()
        # A step that is shorter than the traces' own joins none.
        if settings.step and (settings.step < 1000 or "step" in collector.attrs):
            own = result.assign_attrs(step=collector.attrs.get("step"))
            omissions += shorter_than_a_step(own, step=settings.step)
    except BaseException:
        spool.discard()
        raise
    # Stores and reports are passed on, so they name files from the source only.
    folder = f"{root if root.is_dir() else root.parent}{os.sep}"
    omissions[:] = [
        one._replace(subject=one.subject.replace(folder, ""), reason=one.reason.replace(folder, ""))
        for one in omissions
    ]
    if "source_stack" in result.attrs:
        log.warning("%s holds moving stacks: neighbouring steps share their data", name)
    result.attrs = provenance(result.attrs, source_format=reader.format, source_set=name)
    return result


def _causes(omissions: list[Omission]) -> str:
    return "".join(f"\n{one.subject}: {one.reason}." for one in omissions[:3])


def _files(root: Path, omissions: list[Omission]) -> Iterator[Path]:
    """Walk in a fixed order. Linked folders are followed, each once."""
    if root.is_file():
        yield root
    seen = set()

    def refused(error: OSError) -> None:
        if root.is_dir():
            omissions.append(damaged(str(error.filename), error))

    for folder, folders, files in os.walk(root, onerror=refused, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        # macOS leaves a "._" twin of each file on foreign disks.
        yield from (Path(folder, name) for name in sorted(files) if not name.startswith("._"))


def _sets(
    root: Path, settings: ImportSettings, omissions: list[Omission]
) -> dict[tuple[Reader, Claim], list[str]]:
    """Sort the files into sets of correlations that belong in one cube."""
    readers = [reader for reader in _READERS if settings.format in (None, reader.format)]
    if settings.pattern:
        readers = [sac.matching(settings.pattern)]
    sets = defaultdict(list)
    claimed = seen = 0
    for path in _files(root, omissions):
        seen += 1
        for reader in readers:
            try:
                claims = list(reader.claim(path))
            except InputError:
                raise
            except Exception as error:  # as in `guarded`
                omissions.append(damaged(str(path), error))
                break
            for claim in claims:
                sets[reader, claim].append(str(path))
            if claims:
                claimed += 1
                break
        if claimed > MAX_TRACES:
            raise InputError(f"{root} holds over {MAX_TRACES} files. Give one of its folders.")
    log.info("%d of the %d files in %s are named like correlations", claimed, seen, root)
    return sets


def _name(root: Path, claim: Claim) -> str:
    inside = claim.folder != root and claim.folder.is_relative_to(root)
    return f"{claim.folder.relative_to(root).as_posix()}/{claim.key}" if inside else claim.key


def _chosen(ranks: dict[str, float], select: str | None) -> str:
    """Return the one set that `select` means, or the one that comes first by default."""
    names = sorted(ranks)
    if select is not None:
        whole = [name for name in names if f"/{select.strip('/')}/" in f"/{name}/"]
        names = [select] if select in ranks else whole or [n for n in names if select in n]
        if not names:
            raise InputError(f"select = {select!r} is no set. {suggest(select, sorted(ranks))}")
    best = [name for name in names if ranks[name] == min(ranks[name] for name in names)]
    if len(best) > 1:
        raise InputError(
            f"There are several sets of correlations: {listed(names, 20)}. Name one with "
            "`select`, and import each under a name of its own."
        )
    return best[0]
