import shutil

import matplotlib.pyplot as plt
import pytest
from playwright.sync_api import sync_playwright

import noisecloud as nc
from tests.report import examples

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(autouse=True)
def _no_open_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def full_report(tmp_path_factory):
    return nc.write_report(examples.everything(tmp_path_factory.mktemp("everything")))


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        yield browser
        browser.close()
