"""The command `noisecloud download`."""

from collections import Counter
from typing import Annotated

import typer

from noisecloud.core.errors import NoisecloudError, listed

_CODES = "codes, with commas between them; * and ? match any"


def download(
    centre: Annotated[
        str,
        typer.Option("--centre", "--center", help="A name such as EARTHSCOPE or GEOFON, or a URL."),
    ],
    start: Annotated[str, typer.Option(help="The first day or instant (UTC).")],
    end: Annotated[str, typer.Option(help="The last day, included, or the instant to stop at.")],
    archive: Annotated[str, typer.Argument(help="The folder to fill.")] = "SDS",
    network: Annotated[list[str] | None, typer.Option(help=f"Network {_CODES}.")] = None,
    station: Annotated[list[str] | None, typer.Option(help=f"Station {_CODES}.")] = None,
    location: Annotated[list[str] | None, typer.Option(help=f"Location {_CODES}.")] = None,
    channel: Annotated[
        list[str] | None, typer.Option(help=f"Channel {_CODES}. Default: the best seismometer.")
    ] = None,
    region: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="WEST EAST SOUTH NORTH", help="Only stations in this box (degrees)."),
    ] = None,
    around: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="LAT LON METRES", help="Only stations in this circle."),
    ] = None,
    connections: Annotated[int | None, typer.Option(help="Requests at a time. Default: 1.")] = None,
    request_rate: Annotated[
        float | None, typer.Option(help="The most requests a second. Default: 3.")
    ] = None,
    retries: Annotated[
        int | None, typer.Option(help="Further tries of a failed request. Default: 4.")
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(help="The longest silence in s. Default: 120.")
    ] = None,
    skip_empty: Annotated[
        bool, typer.Option("--skip-empty", help="Don't ask again for old days that had no data.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Count what is missing, and write nothing.")
    ] = False,
) -> None:
    """Fill an SDS archive and its StationXML from an FDSN centre; fetch only what is missing.

    For restricted data, set NOISECLOUD_FDSN_USER and NOISECLOUD_FDSN_PASSWORD, or
    NOISECLOUD_FDSN_TOKEN.
    """
    given = {name: value for name, value in locals().items() if value is not None}

    from noisecloud.fdsn.download import fill, tally
    from noisecloud.fdsn.settings import DownloadSettings

    rows = fill(DownloadSettings.read(given, where="download"))
    print(f"StationXML:   {tally([row for row in rows if not row.day])}")
    print(f"Channel-days: {tally([row for row in rows if row.day])}")
    problems = [row for row in rows if row.outcome in ("no data", "restricted", "failed")]
    for (outcome, reason), _ in Counter((r.outcome, r.reason) for r in problems).most_common(10):
        alike = [f"{r.subject} {r.day}".strip() for r in problems if r[2:4] == (outcome, reason)]
        print(f"  {outcome}: {listed(alike, most=3)}: {reason}")
    if not dry_run:
        print(f"Added {sum(row.bytes for row in rows) / 1e6:,.1f} MB to {archive}.")
    if any(row.outcome == "failed" for row in rows):
        raise NoisecloudError("Some requests failed. Run the same download again to retry them.")
