"""Do the errors and flags of `measure_doublets` hold beside a machine, and without a signal?

PYTHONPATH=. python benchmarks/doublet_errors.py [DRAWS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.doublets import trials


def main(draws: int = 100) -> None:
    seeds = range(100, 100 + draws)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in trials.HUMS:
            misses = abs(trials.misses(folder, seeds, kind))
            print(
                f"{kind}: {misses.size} of {draws} unflagged, {np.mean(misses < 2):.0%} within two "
                f"errors, worst {misses.max():.1f}; without an event, "
                f"{trials.unflagged_without_coda(folder, seeds[:20], kind)} of 20 unflagged",
                flush=True,
            )
        for dvv in (-0.1, 0.1):
            misses = abs(trials.misses(folder, seeds[:20], "no hum", dvv, threshold=0.1))
            print(f"a change of {dvv:+.0%}: {misses.size} of 20 unflagged")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
