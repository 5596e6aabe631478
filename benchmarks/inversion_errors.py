"""Whether the errors and flags of the maps and of ballistic waves hold. Run from the source folder:

PYTHONPATH=. python benchmarks/inversion_errors.py [maps] [ballistic] [load] [--draws 20]
"""

import argparse
import logging

import dask
import numpy as np

from tests.ballistic import trials as ballistic_trials
from tests.maps import trials as map_trials


def print_coverage(names, draws):
    """Sum up `draws` (draw, name, 4): values, unflagged ones, covered ones, and their r."""
    print(f"{'':28} unflagged  within two errors (worst draw)  median r")
    for name, rows in zip(names, np.swapaxes(draws, 0, 1), strict=True):
        values, unflagged, covered = rows[:, :3].sum(axis=0)
        rows = rows[rows[:, 1] > 0]
        line = f"{name:28} {unflagged / values:9.0%}"
        if rows.size:
            worst, r = np.min(rows[:, 2] / rows[:, 1]), np.nanmedian(rows[:, 3])
            line += f" {covered / unflagged:18.1%} ({worst:.0%}) {r:16.2f}"
        print(line, flush=True)


def maps(seeds):
    false = sum(map(map_trials.false_feature, seeds))
    print(f"maps, noise alone: a feature in {false} of {len(seeds)} draws", flush=True)
    print_coverage(map_trials.MEDIA, [map_trials.coverage(s, map_trials.MEDIA) for s in seeds])


def ballistic(seeds):
    phase, depth = np.sum([ballistic_trials.false_features(seed) for seed in seeds], axis=0)
    print(f"noise alone: phase_change in {phase} and vs_change in {depth} of {len(seeds)} draws")
    speeds = ballistic_trials.SPEEDS
    names = ["phase_change", *(f"vs_change, model {name}" for name in speeds)]
    print_coverage(names, [ballistic_trials.coverage(seed, speeds) for seed in seeds])


def load(seeds):
    fits = [ballistic_trials.load_fit(seed, related=False)[0] for seed in seeds]
    ratios = np.abs([fit.stress_sensitivity / fit.stress_sensitivity_error for fit in fits])
    unflagged = sum(int(fit.load_flag) == 0 for fit in fits)
    print(
        f"unrelated load: unflagged in {unflagged} of {len(seeds)} draws, beyond three errors in "
        f"{np.sum(ratios > 3)}, at most {np.nanmax(ratios):.1f} errors",
        flush=True,
    )
    off = []
    for seed in seeds:
        fit, *truth = ballistic_trials.load_fit(seed, related=True)
        if not fit.load_flag:
            names = zip(("stress_sensitivity", "diffusivity"), truth, strict=True)
            off.append([(fit[name] - true) / fit[f"{name}_error"] for name, true in names])
    sensitivity, diffusivity = np.sum(np.abs(np.reshape(off, (-1, 2))) < 2, axis=0)
    print(
        f"true load: unflagged in {len(off)} of {len(seeds)} draws; within two errors are "
        f"{sensitivity} sensitivities and {diffusivity} diffusivities"
    )


if __name__ == "__main__":
    trials = {trial.__name__: trial for trial in (maps, ballistic, load)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", default=list(trials))
    parser.add_argument("--draws", type=int, default=20)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    dask.config.set(scheduler="synchronous")
    for name in options.trials:
        trials[name](range(options.draws))
