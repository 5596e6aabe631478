"""The command `noisecloud init`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from noisecloud.cli.console import printable


def init(
    archive: Annotated[str, typer.Argument(help="The waveforms: a folder, a glob or a URL.")],
    stations: Annotated[
        str | None, typer.Option(help="Station metadata. Default: found in or beside the archive.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="The first day to use.")] = None,
    end: Annotated[str | None, typer.Option(help="The last day to use.")] = None,
    pattern: Annotated[
        str | None, typer.Option(help='The paths to read, such as "{year}/{doy}/{station}*".')
    ] = None,
    anon: Annotated[bool, typer.Option("--anon", help="Read a bucket without a login.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace noisecloud.toml, and keep a copy of it.")
    ] = False,
) -> None:
    """Look at an archive, and write a noisecloud.toml that suits it in the current folder."""
    from noisecloud.init.write import initialise

    given: dict[str, Any] = {"archive": archive, "stations": stations, "pattern": pattern}
    given |= {"start": start, "end": end, "storage_options": {"anon": True} if anon else None}
    given = {key: value for key, value in given.items() if value is not None}
    for line in initialise(Path.cwd(), given, overwrite=overwrite):
        print(printable(line))
