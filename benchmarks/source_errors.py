"""Is a source map right or flagged: without a signal, with wrong gains, with a wrong velocity?

PYTHONPATH=. python benchmarks/source_errors.py [DRAWS [LAYOUTS]]
"""

import logging
import sys

import pandas as pd

from tests.sources import trials

RECOVERIES = {
    "all as assumed": {},
    "gains scattered by a factor of 2": {"spread": 0.7},
    "velocity 10 % low": {"factor": 0.9},
    "velocity 10 % high": {"factor": 1.1},
    "velocity 10 % low, not refined": {"factor": 0.9, "refine_velocity": False},
    "noise of half the peak": {"noise": 0.5},
}


def noise_alone(draws: int) -> None:
    seeds = range(100, 100 + draws)
    for kind in trials.NOISES:
        unflagged = sum(trials.noise_flags(seed, kind)[0] == 0 for seed in seeds)
        print(f"noise alone, {kind}: {unflagged} of {draws} unflagged", flush=True)


def maps(draws: int) -> None:
    seeds = range(100, 100 + draws)
    for name, changes in RECOVERIES.items():
        found = pd.DataFrame(trials.recovery(seed, **changes) for seed in seeds).query("flag == 0")
        if found.empty:
            print(f"{name}: all {draws} are flagged", flush=True)
            continue
        print(
            f"{name}: {len(found)} of {draws} unflagged; their r with the true map: median "
            f"{found['likeness'].median():.2f}, worst {found['likeness'].min():.2f}; worst "
            f"velocity {found['velocity'].abs().max():.1%}, worst gain {found['gain'].max():.0%}",
            flush=True,
        )


def bias(layouts: int) -> None:
    cubes = [trials.drift(seed, shifts=(0, 800, 1600)) for seed in range(100, 100 + layouts)]
    for factor in (1, 0.9):
        left = pd.DataFrame(trials.bias_left(cube, factor) for cube in cubes)
        print(f"the bias, with the velocity times {factor}; before and after are in %")
        print((left * [1, 1, 100, 100]).agg(["median", "max"]).round(4), flush=True)


def main(draws: int = 10, layouts: int = 6) -> None:
    logging.disable(logging.WARNING)
    noise_alone(max(draws, 20))
    maps(draws)
    bias(layouts)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
