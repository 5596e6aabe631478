"""The commands that work on a project: run, status, verify, report and alarms."""

import json
from pathlib import Path
from typing import Annotated

import typer

from noisecloud.cli import console

ProjectPath = Annotated[Path, typer.Argument(help="A folder with noisecloud.toml, or that file.")]


def run(
    project: ProjectPath = Path(),
    workers: Annotated[int | None, typer.Option(min=1, help="The most workers to use.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="STAGE", help="Run only this stage (dvv) or group (dvv/main)."),
    ] = None,
    overwrite: Annotated[
        list[str] | None,
        typer.Option(metavar="GROUP", help="Compute this group again, from nothing."),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the plan and its cost; write nothing.")
    ] = False,
) -> None:
    """Bring everything up to date and write report.html."""
    if dry_run:
        from noisecloud.project.dry_run import describe

        typer.echo(console.printable(describe(project, workers, only, overwrite)))
        return
    from noisecloud.project.run import run

    with console.progress() as progress:
        run(
            project,
            workers=workers,
            only=only,
            overwrite=overwrite,
            report=report,
            progress=progress,
        )


def status(
    project: ProjectPath = Path(),
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Show what the store holds, what was left out and why, and the advice."""
    from noisecloud.core.omissions import ADVICE, Omission, advice_lines, summarize
    from noisecloud.project.status import status

    found = status(project)
    if as_json:
        typer.echo(json.dumps(found, indent=1))
        return
    lines = [f"store: {found['store']}"]
    if found["running"]:
        lines.append(f"running: {found['running']}")
    every: list[Omission] = []
    for name, group in found["groups"].items():
        sizes = ", ".join(f"{dim} {size:,}" for dim, size in group["sizes"].items())
        span = f"{group['start']} to {group['end']}" if group["start"] else ""
        lines.append(f"{name}: " + "; ".join(filter(None, [group["state"], sizes, span])))
        lines += [f"  stale: {group['stale']}"] * bool(group["stale"])
        lines += [f"  {group['usable']}"] if group["usable"] else []
        own = [Omission(**one) for one in group["left_out"]]
        lines += [f"  {line}" for line in summarize(one for one in own if one.kind != ADVICE)]
        every += own
    typer.echo(console.printable("\n".join(lines + advice_lines(every))))


def verify(
    project: ProjectPath = Path(),
    deep: Annotated[
        bool, typer.Option("--deep", help="Read every object, on the workers.")
    ] = False,
    workers: Annotated[int | None, typer.Option(min=1, help="The most workers to use.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Check the store against its ledger, and strike out what is bad. Exit with 1 if any is."""
    from noisecloud.project.verify import describe, verify

    with console.progress() as progress:
        found = verify(project, deep=deep, workers=workers, progress=progress)
    typer.echo(json.dumps(found, indent=1) if as_json else console.printable(describe(found)))
    if found["damaged"]:
        raise typer.Exit(1)


def report(project: ProjectPath = Path()) -> None:
    """Write report.html from what the store holds."""
    from noisecloud.project.report import write_report

    write_report(project)


def alarms(
    project: ProjectPath = Path(),
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Leave out what ended before this time.")
    ] = None,
    late: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="How long data may be missing, such as 6h."),
    ] = None,
) -> None:
    """List the episodes of change, and data that have stopped. Exit with 3 if any is open."""
    from noisecloud.project.alarms import describe, list_alarms

    found = list_alarms(project, since=since, late=late)
    typer.echo(json.dumps(found, indent=1) if as_json else console.printable(describe(found)))
    if found["open"]:
        raise typer.Exit(3)
