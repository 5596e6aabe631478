"""Write settings.md, api.md and the package's stubs from the code: python docs/reference.py"""

import inspect
import json
import re
import textwrap
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import noisecloud as nc
from noisecloud.cli.main import app
from noisecloud.cluster.settings import ClusterSettings
from noisecloud.core.attributes import plain
from noisecloud.project.analyses import ANALYSES
from noisecloud.project.settings import TopSettings
from noisecloud.report.settings import ReportSettings

NOTICE = "<!-- Written by docs/reference.py: change the code, and run that again. -->\n"
TABLES = {
    "`[waveforms]`": ["ingest", "open_archive"],
    "`[spectra]`": ["measure_spectra"],
    "`[correlations.NAME]`": ["correlate"],
} | {f"`[{kind}.NAME]`": [analysis.function] for kind, analysis in ANALYSES.items()}


def cell(text):
    return " ".join(text.split()).replace("|", r"\|").replace("*", r"\*").replace("<", "&lt;")


def nested(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from nested(inner)


def rows(model, prefix=""):
    for name, field in model.model_fields.items():
        value = None if field.is_required() else plain(field.get_default(call_default_factory=True))
        default = "required" if field.is_required() else ""
        if value not in (None, {}, []):
            default = f"`{json.dumps(value)}`"
        yield f"| `{prefix}{name}` | {default} | {cell(field.description or '')} |"
        for inner in dict.fromkeys(nested(field.annotation)):
            yield from rows(inner, f"{prefix}{name}.")


def table(title, model, intro=""):
    head = ["| Key | Default | Meaning |", "|---|---|---|"]
    return "\n".join([f"## {title}\n", *([intro + "\n"] if intro else []), *head, *rows(model), ""])


def functions(module):
    found = {name: getattr(module, name) for name in sorted(module.__all__)}
    return {name: one for name, one in found.items() if callable(one)}


def settings_page():
    parts = [
        NOTICE,
        "# Settings\n",
        "A key of `noisecloud.toml` is the keyword argument of the same name. See "
        "[projects](projects.md) for the keys that join tables, and [conventions](conventions.md) "
        "for durations and periods.\n",
        table("Above the first table", TopSettings),
    ]
    for title, names in TABLES.items():
        intro = "Also the arguments of " + " and ".join(f"`nc.{name}`" for name in names) + "."
        parts.append(table(title, getattr(nc, names[0]).settings, intro))
    parts += [table("`[report]`", ReportSettings), table("`[cluster]`", ClusterSettings)]
    covered = {name for names in TABLES.values() for name in names}
    for name, function in functions(nc).items():
        if hasattr(function, "settings") and name not in covered:
            parts.append(table(f"`nc.{name}`", function.settings))
    return "\n".join(parts)


def entry(name, thing):
    text, _, keys = inspect.getdoc(thing).partition("\n\nSettings:")
    call = name
    if not isinstance(thing, type):
        own = inspect.signature(inspect.unwrap(thing)).parameters
        shown = [
            one.replace(
                annotation=one.empty,
                default=...
                if callable(one.default) and one.default is not one.empty
                else one.default,
            )
            for key, one in own.items()
            if key not in ("settings", "most")
        ]
        shown += [inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)] * bool(keys)
        call += str(inspect.Signature(shown)).replace("Ellipsis", "...")
    more = "\nIts keyword arguments are in the [settings](settings.md).\n" if keys else ""
    return f"### `{name}`\n\n```text\n{call}\n\n{text}\n```\n{more}"


def command(name, one):
    lines = [
        f"### `noisecloud {name}`\n",
        cell(one.help) + "\n",
        "| Argument | Meaning |",
        "|---|---|",
    ]
    for option in one.params:
        spellings = option.opts + option.secondary_opts
        names = ", ".join(f"`{s if s.startswith('-') else s.upper()}`" for s in spellings)
        lines.append(f"| {names} | {cell(option.help or '')} |")
    return "\n".join([*lines, ""])


def api_page():
    parts = [NOTICE, "# Functions and commands\n", "`import noisecloud as nc`\n", "## Functions\n"]
    parts += [entry(f"nc.{name}", one) for name, one in functions(nc).items()]
    parts += ["## Plots\n"]
    parts += [entry(f"nc.plot.{name}", one) for name, one in functions(nc.plot).items()]
    parts += ["## Commands\n"]
    parts += [command(*item) for item in typer.main.get_command(app).commands.items()]
    return "\n".join(parts)


STUB_HEAD = """\
# Written by docs/reference.py: change the code, and run that again.
# ruff: noqa
# fmt: off
from typing import Any
"""
#: The types that a stub names, and their modules.
TYPES = {
    "Axes": "matplotlib.axes",
    "DataArray": "xarray",
    "DataFrame": "pandas",
    "Dataset": "xarray",
    "Path": "pathlib",
}


def type_name(annotation):
    if annotation is None:
        return "None"
    name = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    name = name.removeprefix("pd.")
    return name if name in TYPES else "Any"


def definition(name, function):
    """Spell out a signature that is put together at run time.

    A setting's type is Any: it may be written in many ways, and a narrower type would refuse
    `**settings` from a dictionary of mixed values. The settings classes check the values.
    """
    signature, words = inspect.signature(function), []
    for one in signature.parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        plain_default = isinstance(one.default, str | int | float | None)
        default = repr(one.default) if plain_default else "..."
        default = "" if one.default is one.empty else f"={default}"
        words.append(f"{one.name}:{type_name(one.annotation)}{default}")
    line = f"def {name}({', '.join(words)})->{type_name(signature.return_annotation)}:"
    lines = textwrap.wrap(line, 100, subsequent_indent="    ", break_on_hyphens=False)
    return [*lines, f'    """{inspect.getdoc(function).splitlines()[0]}"""']


def stub(module, homes):
    """`homes` gives the module of each name; one with a signature of its own is only imported."""
    imports, definitions = [], []
    for name in sorted(module.__all__):
        thing = getattr(module, name)
        if inspect.isfunction(thing) and hasattr(thing, "__signature__"):
            definitions += definition(name, thing)
        else:
            imports.append(f"from .{homes.get(name, '')} import {name} as {name}")
    used = re.findall(r"[:>](\w+)", " ".join(definitions))
    types = [f"from {home} import {name}" for name, home in TYPES.items() if name in used]
    return STUB_HEAD + "\n".join([*types, *imports, *definitions, ""])


PAGES = {
    "settings.md": settings_page,
    "api.md": api_page,
    "../noisecloud/__init__.pyi": lambda: stub(
        nc, {name: home for home, names in nc._PUBLIC.items() for name in names}
    ),
    "../noisecloud/plot.pyi": lambda: stub(nc.plot, {}),
}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (Path(__file__).parent / name).write_text(page(), encoding="utf-8")
