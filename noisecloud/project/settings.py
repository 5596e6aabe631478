"""Reading noisecloud.toml. Everything in it is checked before any work starts."""

import functools
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import Field, create_model

from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.axes import bands_overlap
from noisecloud.core.errors import InputError, suggest
from noisecloud.core.settings import Address, GroupName, Names, Settings
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.project.analyses import ANALYSES, AnalysisTable
from noisecloud.report.settings import ReportSettings
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.store.location import GROUP_NAME
from noisecloud.tables.text import read_text
from noisecloud.waveforms.settings import WaveformSettings

FILE_NAME = "noisecloud.toml"
TABLES = ("waveforms", "spectra", "correlations", *ANALYSES, "report", "cluster")
_MOST_BYTES = 4 << 20
Value = TypeVar("Value")


class TopSettings(Settings):
    """The keys above the first table."""

    store: Address = Field(
        "store.zarr", validate_default=True, description="The store: a path or an fsspec URL."
    )
    storage_options: dict[str, Any] | None = Field(
        None, repr=False, description="fsspec's options for the store. They are never stored."
    )


@functools.cache
def _wiring(key: str, many: bool) -> type[Settings]:
    """Return the class that reads a table's one key which is no argument of its function."""
    field: Any = (bool, True) if key == "keep" else (Names | None if many else str | None, None)
    return create_model("Wiring", __base__=Settings, **{key: field})


@dataclass
class Project:
    """A checked settings file."""

    path: Path
    store: str = field(default="", repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    waveforms: WaveformSettings | None = None
    keep: bool = True
    spectra: SpectraSettings | None = None
    correlations: dict[str, CorrelationSettings] = field(default_factory=dict)
    analyses: dict[str, AnalysisTable] = field(default_factory=dict)
    report: ReportSettings = field(default_factory=ReportSettings.model_construct)
    cluster: ClusterSettings = field(default_factory=ClusterSettings.model_construct)

    @property
    def folder(self) -> Path:
        """Where relative paths start, and where the report is written."""
        return self.path.parent

    @property
    def groups(self) -> list[str]:
        """The groups that its tables make, in order."""
        single = {"waveforms": self.waveforms, "spectra": self.spectra}
        return [*(name for name in single if single[name]), *self.correlations, *self.analyses]


def with_workers(project: Project, workers: int | None, where: str) -> None:
    """Put the number of workers that a command was given in place of that in `[cluster]`."""
    if workers is not None:
        given = project.cluster.model_dump(exclude_unset=True) | {"workers": workers}
        project.cluster = project.cluster.read(given, where=where, folder=project.folder)


def load_project(path: str | os.PathLike[str] = ".") -> Project:
    """Read a settings file, or the one in a folder; report all its mistakes at once."""
    path = Path(os.path.abspath(path))
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(
            f"there is no {path}. Write one with `noisecloud init ARCHIVE`, or give the folder "
            "of a project."
        )
    return _SettingsReader(path).read(_parse(path))


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=_MOST_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its lists too deeply to be a settings file.") from None
    except tomllib.TOMLDecodeError as error:
        # The line itself is not shown, since it may hold a secret.
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hints = {
            "[“”‘’„]": 'Type straight quotes (") in place of the curly ones.',
            "\xa0": "Replace the non-breaking space by an ordinary one.",
            r'"[^"]*\\': "Write a Windows path with / or in single quotes: 'C:\\data'.",
            r"=\s*-?\d+,\d": "Write decimals with a point, and lists in [ ].",
            r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
            "": 'Text goes in quotes, as in step = "1h", and a date is written 2010-09-01.',
        }
        hint = next(hint for pattern, hint in hints.items() if re.search(pattern, line))
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


class _SettingsReader:
    def __init__(self, path: Path) -> None:
        self.project = Project(path)
        self.problems: list[str] = []

    def complain(self, table: str, message: str) -> None:
        self.problems.append(f"{self._where(table)}: {message}")

    def _where(self, table: str) -> str:
        name = self.project.path.name
        return f"{name} [{table.replace('/', '.')}]" if table else name

    def table(self, read: Callable[..., Value], table: str, values: Any) -> Value | None:
        if not isinstance(values, dict):
            self.complain("", f"{table} must be a table that starts with the line [{table}].")
            return None
        try:
            return read(values, where=self._where(table), folder=self.project.folder)
        except InputError as error:
            self.problems.append(str(error))
            return None

    def wired(
        self, model: Any, table: str, values: Any, key: str, many: bool = False
    ) -> tuple[Any, Any]:
        """Read a table that has one key beside its function's arguments; return both."""
        own = {key: values.pop(key)} if isinstance(values, dict) and key in values else {}
        wiring = self.table(_wiring(key, many).read, table, own) or _wiring(key, many)()
        settings = self.table(functools.partial(model.read, also=[key]), table, values)
        return settings, getattr(wiring, key)

    def named(self, kind: str, content: dict[str, Any]) -> dict[str, Any]:
        """Return the tables of a kind by their groups."""
        tables = content.get(kind, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            self.complain("", f"a table of {kind} needs a name: start it with [{kind}.main].")
            return {}
        if kind in content and not tables:
            self.complain("", f"[{kind}] needs a name: write [{kind}.main].")
        for name in tables:
            alike = [other for other in tables if other.lower() == name.lower()]
            if not re.fullmatch(GROUP_NAME, name, re.ASCII) or len(alike) > 1:
                advice = "Use letters, digits, - and _, and names that differ in more than case."
                self.complain("", f"{name!r} cannot name a table of {kind}. {advice}")
        return {f"{kind}/{name}": values for name, values in tables.items()}

    def read(self, content: dict[str, Any]) -> Project:
        project = self.project
        rest = {key: value for key, value in content.items() if key not in TABLES}
        top = self.table(lambda *a, **k: TopSettings.read(*a, **k, also=TABLES), "", rest)
        if top:
            project.store, project.storage_options = top.store, top.storage_options
        if "waveforms" in content:
            table = content["waveforms"]
            project.waveforms, project.keep = self.wired(
                WaveformSettings, "waveforms", table, "keep"
            )
        singles = {"spectra": SpectraSettings, "report": ReportSettings, "cluster": ClusterSettings}
        for name, model in singles.items():
            if name in content:
                setattr(project, name, self.table(model.read, name, content[name]))  # type: ignore[attr-defined]
        for group, values in self.named("correlations", content).items():
            if settings := self.table(CorrelationSettings.read, group, values):
                project.correlations[group] = settings
        for kind in ANALYSES:
            for group, values in self.named(kind, content).items():
                self.analysis(group, values, content)
        if not self.problems:
            self.across_tables()
        if not self.problems:
            self.velocities()
        if self.problems:
            raise InputError("\n".join(self.problems))
        return project

    def analysis(self, group: str, values: dict[str, Any], content: dict[str, Any]) -> None:
        analysis = ANALYSES[group.partition("/")[0]]
        kind, rather = analysis.reads, analysis.rather
        if rather and rather in values and kind in values:
            self.complain(group, f"it has both {kind} and {rather}. Keep one.")
            del values[rather]
        if rather and kind not in values and (rather in values or rather in content):
            kind = rather
        settings, names = self.wired(analysis.model(), group, values, kind, analysis.many)
        if names is None:
            tables = content.get(kind)
            present = list(tables) if isinstance(tables, dict) and tables else ["main"]
            if len(present) > 1:
                self.complain(group, f"{kind} is missing. Name one of {', '.join(present)}.")
            names = present[:1]
        if settings:
            reads = tuple(
                f"{kind}/{name}" for name in ([names] if isinstance(names, str) else names)
            )
            self.project.analyses[group] = AnalysisTable(group, settings, reads)

    def across_tables(self) -> None:
        project = self.project
        if not project.waveforms and (project.correlations or project.spectra):
            self.complain("", "correlations and spectra need a [waveforms] table with `archive`.")
        rate = project.waveforms and project.waveforms.sampling_rate
        for group, settings in project.correlations.items() if rate else ():
            try:
                settings.check_rate(rate)  # type: ignore[arg-type]
            except ValueError as error:
                self.complain(group, str(error))
        for group, table in project.analyses.items():
            for source in table.inputs:
                kind, _, name = source.partition("/")
                # A cube with no table may have been imported; `run` looks for it in the store.
                imported = kind == "correlations" and re.fullmatch(GROUP_NAME, name, re.ASCII)
                if source not in project.groups and not imported:
                    names = [g.partition("/")[2] for g in project.groups if g.startswith(kind)]
                    self.complain(group, f"there is no [{kind}.{name}]. {suggest(name, names)}")
                if source in project.correlations:
                    self.within_cube(group, table.settings, project.correlations[source])

    def velocities(self) -> None:
        """Let maps without a velocity measure their cube, and a dispersion check the others."""
        tables = self.project.analyses
        for group, table in tables.items():
            if "dispersion" not in dict(table.settings):
                continue
            first = table.reads[0]
            cube = tables[first].reads[0] if first in tables else first
            measured = [
                g for g in tables if g.startswith("dispersion/") and cube in tables[g].reads
            ]
            if table.lacks_velocity and cube != first:
                tables[group] = table.changed(velocity=GroupName(cube))
            elif measured and not table.medium and not table.check:
                tables[group] = table.changed(dispersion=GroupName(measured[0]))

    def within_cube(self, group: str, settings: Settings, cube: CorrelationSettings) -> None:
        lags, band = getattr(settings, "lags", None), getattr(settings, "band", None)
        if isinstance(lags, tuple) and cube.max_lag and lags[1] > cube.max_lag:
            self.complain(
                group,
                f"lags = {list(lags)} must end by max_lag = {cube.max_lag:g} s of its cube.",
            )
        if band and cube.band and not bands_overlap(band, cube.band):
            self.complain(
                group,
                f"band = {list(band)} must overlap band = {list(cube.band)} of its cube.",
            )
