"""The page's tables: what was left out, and the settings and versions that made the results."""

import json
import platform
import re
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

from noisecloud._version import __version__
from noisecloud.archive.access import without_credentials
from noisecloud.core.omissions import ADVICE, Omission, where_and_when

_LIBRARIES = ("numpy", "scipy", "xarray", "zarr", "dask", "obspy", "pymseed", "plotly")
_MOST_REASONS, _MOST_SUBJECTS, _MOST_CHARACTERS = 300, 100, 600_000
_URL = re.compile(r"[a-z][a-z0-9+]{1,12}://\S+")
_FOLDERS = re.compile(r"(?<![\w.:/…)])(?:[A-Za-z]:\\(?:[^\\\s]+\\)*|/(?:[^/\s]+/)+)")


class Reason(NamedTuple):
    """All that one group left out for one reason, or one piece of advice."""

    group: str
    what: str
    subjects: str
    reason: str
    advises: bool


class Scrubber:
    """Takes credentials and folders out of text, since the page gets passed around."""

    def __init__(self, folders: Iterable[str]) -> None:
        # Known folders may hold spaces, at which the pattern for all others stops.
        local = {folder.rstrip("/\\") for folder in folders if "://" not in folder} - {""}
        self._known = sorted(local, key=len, reverse=True)

    def __call__(self, text: str) -> str:
        """Return `text` with each absolute path cut to its end."""
        text = _URL.sub(lambda found: without_credentials(found[0]).partition("?")[0], text)
        for folder in self._known:
            text = re.sub(rf"(?<![\w.:/…]){re.escape(folder)}(?=[/\\])", "…", text)
        return _FOLDERS.sub("…/", text.replace("file://", ""))


def reasons(groups: Mapping[str, Any], scrub: Scrubber) -> tuple[list[Reason], int]:
    """Return a row for each group, kind and reason of `status`, and how many more there are."""
    alike: dict[tuple[str, str, str], list[Omission]] = {}
    for group, about in groups.items():
        for one in (Omission(**each) for each in about["left_out"]):
            alike.setdefault((group, one.kind, one.reason), []).append(one)
    rows: list[Reason] = []
    room = _MOST_CHARACTERS
    # Advice comes first, so that a flood of damaged files never crowds it out.
    commonest = sorted(alike.items(), key=lambda item: -len(item[1]))
    foremost = [item for item in commonest if item[0][1] == ADVICE][: _MOST_REASONS // 3]
    for (group, kind, reason), same in (dict(foremost) | dict(commonest)).items():
        if len(rows) == _MOST_REASONS or room < 0:
            break
        subjects = dict.fromkeys(one.subject for one in same)
        count = sum(one.number for one in same) if kind == "window" else len(subjects)
        what = f"{count:,} {kind}{'s' * (count != 1)}"
        texts = group, what, scrub(where_and_when(same, _MOST_SUBJECTS)), scrub(reason)
        rows.append(Reason(*texts, kind == ADVICE))
        room -= sum(map(len, texts))
    return rows, len(alike) - len(rows)


def settings_of(attrs: Mapping[str, Any], scrub: Scrubber) -> dict[str, str]:
    """Return a group's stored settings as text."""
    return {
        key: _shown(value, scrub)[:2000]
        for key, value in attrs.items()
        if key != "storage_options" and value is not None
    }


def _shown(value: Any, scrub: Scrubber) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_shown(item, scrub) for item in value)}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, str):
        return scrub(re.sub(r"^(/|[A-Za-z]:\\)(.*[/\\])?", "…/", value))
    return scrub(json.dumps(value, default=str))


def versions() -> dict[str, str]:
    """Return the versions of the software that writes the page."""
    own = {"noisecloud": __version__, "Python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
