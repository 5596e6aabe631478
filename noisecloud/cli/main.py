"""The entry point: the commands, and the exit codes of their errors."""

import atexit
import ctypes
import errno
import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from noisecloud._version import __version__
from noisecloud.cli import console, demo, doublets, download, exchange, init, project
from noisecloud.core.errors import InputError, NoisecloudError


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            # Typer prints a wrong argument itself, and that may be a URL with a password.
            if isinstance(message := vars(error).get("message"), str):
                vars(error)["message"] = console.printable(message)
            raise


app = typer.Typer(
    cls=_Commands,
    help="Seismic velocity changes from ambient noise.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    init.init,
    project.run,
    project.status,
    project.alarms,
    project.verify,
    project.report,
    download.download,
    exchange.import_,
    exchange.export,
    doublets.doublets,
):
    app.command(_command.__name__.rstrip("_"))(_command)


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"noisecloud {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {console.printable(message)}", file=sys.stderr)
    sys.exit(code)


def _tune_process() -> None:
    """Set Python's and glibc's memory management for a process that is ours alone."""
    # Imports make many objects and no garbage, and the system frees everything at the end.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Freed arrays are used again, by any thread: fresh pages must be faulted in and zeroed.
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        for option, value in {trim_threshold: 2**27, mmap_threshold: 2**25, arena_max: 1}.items():
            mallopt(option, value)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. The exit code is 0, 2 for wrong settings or input, or 1 for a failure."""
    # The work is spread over tasks; set before numpy loads, this spares BLAS its own threads.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if arguments is None:
        _tune_process()
    # A queue or Kubernetes ends a run with SIGTERM, which must cancel jobs and free the lock too.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with console.logs():
            app(arguments, prog_name="noisecloud")
    except NoisecloudError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "Free some space" if full else "Mend that"
        _fail(f"{error}. {advice} and run again: finished work is kept.", 1)
    except MemoryError:
        _fail("out of memory. Run again with fewer --workers: finished work is kept.", 1)
    finally:
        signal.signal(signal.SIGTERM, previous)
