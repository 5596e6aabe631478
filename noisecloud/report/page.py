"""The page itself: one file with its style, its scripts and its data."""

import datetime as dt
import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from noisecloud.report.encoding import Encoder
from noisecloud.report.inputs import MarkedEvent
from noisecloud.report.panels import Headline, Panel
from noisecloud.report.record import Reason, versions

_ASSETS = Path(__file__).with_name("assets")


@dataclass
class Page:
    """All that the page says.

    sections: for each heading, the panels of each group; "" names no group.
    warnings: what the reader must know first. unlisted: the reasons that `reasons` lacks.
    """

    title: str
    summary: str = ""
    events: Sequence[MarkedEvent] = ()
    warnings: list[str] = field(default_factory=list)
    headlines: list[Headline] = field(default_factory=list)
    sections: dict[str, dict[str, list[Panel]]] = field(default_factory=dict)
    reasons: Sequence[Reason] = ()
    unlisted: int = 0
    settings: dict[str, Mapping[str, str]] = field(default_factory=dict)

    def html(self) -> bytes:
        """Return the file's content."""
        encoder = Encoder()
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        html = environment.from_string(_read(_ASSETS / "page.html")).render(
            page=self,
            encoder=encoder,
            versions=versions(),
            now=dt.datetime.now(dt.UTC),
            style=_read(_ASSETS / "page.css"),
            scripts=[_read(path) for path in (_plotly(), _ASSETS / "page.js")],
        )
        # A file's name need not be valid Unicode.
        return html.encode(errors="replace")


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _plotly() -> Path:
    """Find plotly.js in the package plotly, which is slow to import."""
    found = importlib.util.find_spec("plotly")
    assert found and found.origin
    return Path(found.origin).parent / "package_data" / "plotly.min.js"
