"""The command that shows the whole pipeline on a synthetic network."""

from pathlib import Path
from typing import Annotated

import typer

from noisecloud.cli import console


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to write it; no file is replaced.")
    ] = Path("noisecloud-demo"),
) -> None:
    """Make a synthetic network, run it, and compare the results with the truth."""
    from noisecloud.demo.summary import compare
    from noisecloud.demo.write import write_demo
    from noisecloud.project.run import run

    folder = write_demo(folder)
    with console.progress() as progress:
        run(folder, progress=progress)
    typer.echo(compare(folder))
    typer.echo(console.printable(f"\nOpen {folder / 'report.html'} to explore the results."))
