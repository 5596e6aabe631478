import os
import shutil
import sys
from pathlib import Path

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Programs that pip installs are found without activating the environment.
INSTALLED = os.path.dirname(sys.executable)
os.environ["PATH"] = EVERYWHERE = os.pathsep.join([INSTALLED, os.environ["PATH"], "/usr/sbin"])
os.environ.setdefault("MPLBACKEND", "Agg")
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
NO_DATA = "no outside data"
#: The programs that a test needs through a fixture.
FIXTURES_NEED = {
    "browser": ("chromium or chromium-browser or chrome",),
    "control_plane": (
        *("bash", "etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "helm"),
        *("openssl", "setpriv"),
    ),
    "s3_environment": ("bash", "weed", "curl", "setpriv"),
    "slurm_environment": ("bash", "munged", "slurmctld", "slurmd", "sbatch", "setpriv"),
}


@pytest.fixture(scope="session")
def data():
    """The folder of real records and other programs' results."""
    folder = Path(os.environ.get("NOISECLOUD_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"{NO_DATA}: set NOISECLOUD_TEST_DATA to the folder that holds it")
    return folder.resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for name in FIXTURES_NEED.keys() & getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.needs(*FIXTURES_NEED[name]))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Skip a test whose programs are absent, and hide all outside programs from the others.

    So a test that lacks its mark `needs` fails everywhere, and not only on a bare machine.
    """
    needed = sorted({name for mark in item.iter_markers("needs") for name in mark.args})
    os.environ["PATH"] = EVERYWHERE if needed else INSTALLED
    if missing := [name for name in needed if not any(map(shutil.which, name.split(" or ")))]:
        pytest.skip(f"needs {', '.join(missing)} on PATH")


def _without_skips(report):
    """With NOISECLOUD_NO_SKIPS set, as in CI, only absent outside data excuses a test."""
    excused = NO_DATA in str(report.longrepr)
    if report.skipped and os.environ.get("NOISECLOUD_NO_SKIPS") and not excused:
        report.outcome, report.longrepr = "failed", str(report.longrepr)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skips((yield))
