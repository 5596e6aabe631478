"""A program, a settings file or a command line that was written for a release keeps working."""

import json
from pathlib import Path

import pytest

import noisecloud as nc
from tests.released.interface import REQUIRED, interface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
#: The keys that join tables, and are no function's arguments.
JOINING = {"[waveforms]": ["keep"], "[maps.NAME]": ["dvv"]} | {
    f"[{kind}.NAME]": ["correlations"] for kind in ("dvv", "clocks", "ballistic", "sources")
}


def breaks(old, new):
    """Return each way in which a call that `old` takes would fail or differ under `new`."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name, (kind, default) in new.items():
        if name not in old:
            needed = default == REQUIRED and not kind.startswith("var_")
            # A key of a new nested table is needed only by those who write that table.
            if needed and ("." not in name or name.rpartition(".")[0] in old):
                found.append(f"{name} is new and required")
            continue
        if kind not in (old[name][0], "positional_or_keyword", f"{old[name][0]}, repeated"):
            found.append(f"{name} is now {kind}")
        if old[name][1] not in (default, REQUIRED):
            found.append(f"the default of {name} is now {default}")
    before, now = ([n for n in one if one[n][0].startswith("positional")] for one in (old, new))
    return found + [f"the order is now {now}"] * (now[: len(before)] != before)


@pytest.fixture(scope="module")
def current():
    return interface(HERE.parents[1])


def test_all_that_was_released_is_still_there(current):
    found = {
        name: breaks(old, current[name]) if name in current else ["it is gone"]
        for name, old in RELEASED.items()
    }
    assert {name: problems for name, problems in found.items() if problems} == {}


@pytest.mark.parametrize("title", [name[8:] for name in RELEASED if name.startswith("keys of [")])
def test_a_settings_file_may_hold_every_released_key(tmp_path, title):
    keys = [key for key in RELEASED[f"keys of {title}"] if "." not in key] + JOINING.get(title, [])
    for key in [*keys, "never_released"]:
        # The wrong store makes sure of a refusal, which lists every mistake.
        (tmp_path / "noisecloud.toml").write_text(f"store = 1\n{title}\n{key} = [[[]]]\n")
        with pytest.raises(nc.InputError) as refusal:
            nc.status(tmp_path)
        assert ("unknown key" in str(refusal.value)) == (key not in keys), key


A, B = ["positional_or_keyword", REQUIRED], ["positional_or_keyword", "1"]
KEYWORD = ["keyword_only", "None"]


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ({"a": A, "b": B, "c": KEYWORD, "added": KEYWORD}, True),
        ({"a": B, "b": B, "added": B, "c": KEYWORD}, True),
        ({"a": A, "b": B}, False),
        ({"a": A, "b": B, "renamed": KEYWORD}, False),
        ({"a": A, "added": B, "b": B, "c": KEYWORD}, False),
        ({"a": A, "b": ["keyword_only", "1"], "c": KEYWORD}, False),
        ({"a": A, "b": B, "c": ["keyword_only", "2"]}, False),
        ({"a": A, "b": B, "c": KEYWORD, "added": ["keyword_only", REQUIRED]}, False),
    ],
)
def test_additions_pass_and_other_changes_do_not(new, fits):
    assert (breaks({"a": A, "b": B, "c": KEYWORD}, new) == []) == fits
