"""List the public interface of the noisecloud that Python finds, as JSON.

interface.json is what `python interface.py > interface.json` gave in a checkout of commit 5762711.
Write it again only at a release, and only when test_interface.py passes.
"""

import inspect
import json
import re
from pathlib import Path

import typer

import noisecloud as nc
from noisecloud.cli.main import app

REQUIRED = "required"


def shown(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    return "a function" if callable(default) else repr(default)


def functions():
    """Each public name's arguments in order, as name: [kind, default]."""
    found = {}
    for prefix, module in (("nc", nc), ("nc.plot", nc.plot)):
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            own = inspect.signature(thing).parameters if inspect.isfunction(thing) else {}
            found[f"{prefix}.{name}"] = {
                key: [one.kind.name.lower(), shown(one.default)] for key, one in own.items()
            }
    return found


def commands():
    """Each command's arguments in order and every spelling of its flags, in the same form."""
    group, found = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        own = found[f"noisecloud {name}".strip()] = {}
        for one in command.params:
            kind = "positional_only" if one.param_type_name == "argument" else "option"
            kind = "flag" if getattr(one, "is_flag", False) else kind
            kind += ", repeated" * (one.multiple or one.nargs == -1)
            for spelling in one.opts + one.secondary_opts:
                own[spelling] = [kind, REQUIRED if one.required else str(one.default)]
    return found


def tables(checkout):
    """Each table's keys, nested ones too, from the page that test_docs.py keeps current."""
    page, found = (checkout / "docs" / "settings.md").read_text(encoding="utf-8"), {}
    for section in page.split("\n## ")[1:]:
        rows = re.findall(r"^\| `([\w.]+)` \| `?(.*?)`? ?\|", section, re.M)
        title = section.partition("\n")[0].strip("`")
        found[f"keys of {title}"] = {key: ["key", default] for key, default in rows}
    return found


def interface(checkout):
    return functions() | commands() | tables(checkout)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in interface(Path()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
