"""The manual says what the code does."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import noisecloud as nc
from noisecloud.cli.main import main
from noisecloud.project.analyses import ANALYSES

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
GENERATED = runpy.run_path(str(DOCS / "reference.py"))["PAGES"]
WRITTEN = sorted(path for path in DOCS.glob("*.md") if path.name not in GENERATED)


def blocks(path):
    return re.findall(r"^```(\w+)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", GENERATED)
def test_the_reference_is_up_to_date(name):
    assert (DOCS / name).read_text(encoding="utf-8") == GENERATED[name](), "run docs/reference.py"


def test_every_public_name_is_explained_and_every_explained_name_is_public():
    text = "".join(path.read_text(encoding="utf-8") for path in WRITTEN)
    names = {*nc.__all__, *nc.plot.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    assert set(re.findall(r"\bnc\.(\w+)", text)) <= set(nc.__all__)
    assert set(re.findall(r"\bnc\.plot\.(\w+)", text)) <= set(nc.plot.__all__)


@pytest.mark.parametrize("path", WRITTEN, ids=lambda path: path.name)
def test_the_examples_use_only_keys_that_exist(path):
    functions = {kind: analysis.function for kind, analysis in ANALYSES.items()}
    for language, text in blocks(path):
        content = tomllib.loads(text) if language == "toml" else {}
        for kind, function in (functions | {"correlations": "correlate"}).items():
            keys = {*getattr(nc, function).settings.model_fields, "correlations", *ANALYSES}
            for table in content.get(kind, {}).values():
                assert set(table) <= keys


def test_the_readme_links_every_page_and_the_citation_has_this_version():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {path.name for path in DOCS.glob("*.md")} - {"index.md"}
    assert f"\nversion: {nc.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_tutorial_word_for_word(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("archive").symlink_to(data / "undervolc" / "SDS")  # in place of the download
    names = {}
    for language, text in blocks(DOCS / "tutorial.md"):
        if language == "csv":
            Path("stations.csv").write_text(text)
        elif language == "toml":
            with open("noisecloud.toml", "a") as file:
                file.write(text)
        elif language == "python":
            exec(text, names)
        for line in text.splitlines() if language == "sh" else ():
            with pytest.raises(SystemExit, match="0"):
                main(shlex.split(line)[1:])
    assert all(Path(name).stat().st_size for name in ("report.html", "section.png", "dvv.csv"))
    for name in ("main", "mwcs"):
        result = nc.open_dataset("store.zarr", f"dvv/{name}").compute()
        ratio = (result.network_dvv / result.network_dvv_error).dropna("time")
        assert ratio.size >= 3
        assert np.sqrt(np.mean(ratio**2)) < 2
