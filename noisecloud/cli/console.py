"""Logs and progress: bars on a terminal, plain lines in a log."""

import contextlib
import logging
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator

from noisecloud.core.credentials import without_secrets

_LINE_SECONDS = 30.0


def printable(text: str) -> str:
    """Show control characters in names instead of sending them to the terminal; hide logins."""
    text = without_secrets(text)
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], text)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        if not sys.stderr.isatty():
            prefix = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime()) + prefix
        # sys.stderr is looked up each time, because the progress bars redirect it.
        with contextlib.suppress(OSError):
            print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


@contextlib.contextmanager
def logs() -> Iterator[None]:
    """Show the package's log, and any warning, as lines on standard error."""
    logger, handler = logging.getLogger("noisecloud"), _Lines()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Give a function that shows how many of a stage's parts are done."""
    if not sys.stderr.isatty():
        yield _plain()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as shown:
        tasks: dict[str, bars.TaskID] = {}

        def show(what: str, done: int, total: int) -> None:
            if what not in tasks:
                tasks[what] = shown.add_task(what)
            shown.update(tasks[what], completed=done, total=total)

        yield show


def _plain() -> Callable[[str, int, int], None]:
    last: dict[str, float] = {}

    def show(what: str, done: int, total: int) -> None:
        if done < total and time.monotonic() - last.get(what, -_LINE_SECONDS) >= _LINE_SECONDS:
            last[what] = time.monotonic()
            logging.getLogger(__name__).info("%s: %s of %s", what, f"{done:,}", f"{total:,}")

    return show
