"""Errors that are shown to users as one message, with no traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

from noisecloud.core.credentials import without_secrets


class NoisecloudError(Exception):
    """A failure whose message names the cause and the fix. The command exits with 1."""

    def __init__(self, message: object = "") -> None:
        # Any refusal may quote a URL that was given in the wrong place.
        super().__init__(without_secrets(str(message)))


class InputError(NoisecloudError, ValueError):
    """Wrong settings or input. The command exits with 2."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to `word`, or else all the choices."""
    options = list(choices)
    lowered = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {listed(options, most=40)}." if options else "There is none."


def listed(items: Iterable[object], most: int = 5) -> str:
    """Join the first `most` items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]!r}. Install noisecloud's "
            f'extra {extra!r}: pip install ".[{extra}]" in its source folder.'
        ) from error
