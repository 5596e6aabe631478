"""What a type checker says of a user's script."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import noisecloud as nc

ROOT = Path(__file__).resolve().parents[1]
HEAD = "from typing import Any\nimport noisecloud as nc\n"
RIGHT = """
cube = nc.open_dataset("store.zarr", "correlations/main")
result = nc.measure_dvv(cube, stack="5D", band=[1, 2], reference=("2020-01-01", "2020-02-01"))
window = {"band": (1, 2), "stack": "5D"}
nc.measure_dvv(cube=cube, **window)
nc.open_archive(archive="SDS", start="2020-01-01", channels="ZNE")
nc.plot.dvv(result, ax=None, events=["2020-01-01"]).set_title("dv/v")
nc.run(".", only="dvv")
"""
WRONG = {
    "nc.measure_dvv(cube, bandd=(1, 2))": 'Unexpected keyword argument "bandd"',
    "nc.measure_dvv(cube, (1, 2))": "Too many positional arguments",
    "nc.measure_dvv('store.zarr')": 'expected "Dataset"',
    "nc.map_dvv(result, velocity=3000)": 'Missing named argument "mean_free_path"',
    "nc.plot.dvv(result, event=[])": 'Unexpected keyword argument "event"',
    "nc.plot.section(cube, events=[])": 'Unexpected keyword argument "events"',
    "nc.run(worker=1)": 'Unexpected keyword argument "worker"',
    "nc.measure_dv(cube)": 'no attribute "measure_dv"',
}


def documented_calls():
    """Each call of the manual's examples, with its variables of unknown type."""
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        for text in re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S):
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.Call) and re.fullmatch(
                    r"nc\.[\w.]+", ast.unparse(node.func)
                ):
                    yield node


def test_mypy_passes_the_documented_calls_and_reports_the_wrong_ones(tmp_path):
    pytest.importorskip("mypy", reason="needs mypy, which is in the dependency group dev")
    # Found on PYTHONPATH, it counts as installed: mypy reads it only if it has py.typed.
    shutil.copytree(Path(nc.__file__).parent, tmp_path / "site" / "noisecloud")
    user = tmp_path / "user"
    user.mkdir()
    calls = list(documented_calls())
    assert len(calls) > 40
    names = {n.id for call in calls for n in ast.walk(call) if isinstance(n, ast.Name)} - {"nc"}
    lines = [*(f"{name}: Any" for name in sorted(names)), *map(ast.unparse, calls)]
    (user / "manual.py").write_text(HEAD + "\n".join(lines))
    (user / "script.py").write_text(script := HEAD + RIGHT + "\n".join(WRONG))

    command = [sys.executable, "-m", "mypy", "--config-file=", "manual.py", "script.py"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    said = subprocess.run(command, cwd=user, env=environment, capture_output=True, text=True).stdout
    errors = re.findall(r"^(.*):(\d+): error: (.*)", said, re.M)
    assert {file for file, _, _ in errors} == {"script.py"}, said
    found = {script.splitlines()[int(line) - 1]: text for _, line, text in errors}
    assert found.keys() == WRONG.keys(), said
    assert all(WRONG[line] in found[line] for line in WRONG), said
