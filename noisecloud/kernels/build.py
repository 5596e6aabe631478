"""Compile `kernels.c`. pip does so through `hatch_build.py`; in a checkout, run this file.

It imports only the standard library, since it runs before the dependencies are installed.
"""

import os
import platform
import shlex
import subprocess
import sys
import zlib
from pathlib import Path

SOURCE = Path(__file__).with_name("kernels.c")


def library_path() -> Path:
    """Return where the library belongs. Its name follows the source, so a stale one is not used."""
    return SOURCE.with_name(f"kernels-{zlib.crc32(SOURCE.read_bytes()):08x}.so")


def build() -> Path | None:
    """Return the library, compiled now unless it is there; None where it cannot be made."""
    target = library_path()
    if target.exists():
        return target
    if platform.machine() != "x86_64":
        return None
    for stale in SOURCE.parent.glob("kernels-*.so"):
        stale.unlink()
    partial = target.with_name(f"partial-{os.getpid()}.so")
    compiler = shlex.split(os.environ.get("CC") or "cc")
    try:
        subprocess.run(
            [*compiler, "-O2", "-shared", "-fPIC", SOURCE, "-o", partial, "-lm"], check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"noisecloud will work without its compiled kernels: {error}", file=sys.stderr)
        return None
    return partial.replace(target)


if __name__ == "__main__":
    sys.exit(build() is None)
