"""Settings that must not change once their results are stored."""

import json
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from noisecloud.core.attributes import plain
from noisecloud.core.errors import InputError
from noisecloud.core.settings import Settings
from noisecloud.store.ledger import Ledger

Model = TypeVar("Model", bound=Settings)
#: Defaults that follow from the data of the first run. A rebuilt ledger has them from the arrays.
_BY_DURATION = ("band", "window", "step", "max_lag")


def record(settings: Settings, free: Collection[str] = ()) -> dict[str, Any]:
    """Return the settings that the ledger keeps: all but those that are `free` to change."""
    return plain({key: value for key, value in settings if key not in free})


def with_stored_defaults(settings: Model, ledger: Ledger, free: Collection[str] = ()) -> Model:
    """Return `settings` with the defaults that the first run derived; refuse a changed one."""
    stored = ledger.head.get("settings", {})
    # A key that is left out is checked by `freeze`, once it has been derived.
    given = {key: value for key, value in record(settings, free).items() if value is not None}
    check_same(given, stored, ledger)
    derived = {key: stored[key] for key in ledger.head.get("derived", ()) if key not in given}
    made_with = ledger.head.get("made_with", {})
    derived |= {
        key: made_with[key] for key in _BY_DURATION if key in made_with and key not in given
    }
    return settings.read({**dict(settings), **derived}, where=ledger.group) if derived else settings


def check_same(given: Mapping[str, Any], stored: Mapping[str, Any], ledger: Ledger) -> None:
    """Refuse values that differ from those that the stored group was made with."""
    changes = [
        f"{key} is now {_show(value)} but was {_show(stored[key])}"
        for key, value in given.items()
        if key in stored and value != stored[key]
    ]
    if changes:
        other = "give the table a new name, " if "/" in ledger.group else ""
        raise InputError(
            f"{ledger.group} in {ledger.store.name} was made with other settings: "
            f"{'; '.join(changes)}. Change them back, {other}use a new store, or compute the "
            f"group again with `--overwrite {ledger.group}` (in Python, overwrite=True)."
        )


def freeze(
    given: Settings, resolved: Settings, ledger: Ledger, free: Collection[str] = ()
) -> dict[str, Any]:
    """Check `resolved` against the stored settings, and return the head's entries for them."""
    values = record(resolved, free)
    check_same(values, ledger.head.get("settings", {}), ledger)
    derived = {key for key in values if getattr(given, key) is None and values[key] is not None}
    return {"settings": values, "derived": sorted(derived | set(ledger.head.get("derived", ())))}


def freeze_with_waveforms(
    given: Settings, resolved: Settings, waveforms: Mapping[str, Any], ledger: Ledger
) -> dict[str, Any]:
    """Do as `freeze`, and also hold the group to the settings of the waveforms that it reads."""
    if ledger.head and "settings" not in ledger.head:
        raise InputError(
            f"{ledger.group} in {ledger.store.name} was imported. Give the table a new name, or "
            f"replace the import with `--overwrite {ledger.group}`."
        )
    upstream = {f"[waveforms] {key}": value for key, value in waveforms.items()}
    check_same(upstream, ledger.head.get("source", {}), ledger)
    return freeze(given, resolved, ledger) | {"source": upstream}


def check_attributes(attrs: Mapping[str, Any], ledger: Ledger) -> None:
    """Hold a group whose ledger was rebuilt to the settings that its arrays were made with."""
    given = {key: value for key, value in plain(attrs).items() if key != "noisecloud_version"}
    check_same(given, ledger.head.get("made_with", {}), ledger)


def _show(value: Any) -> str:
    return "left out" if value is None else json.dumps(value)
