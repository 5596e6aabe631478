"""Accuracy, error bars and speed of `measure_dispersion`.

PYTHONPATH=. python benchmarks/dispersion.py [FOLDER OF REAL DATA]
"""

import sys
import time
from pathlib import Path

import numpy as np

import noisecloud as nc
from tests.dispersion import real
from tests.dispersion.synthetic import array, basin, correlations, cube_of, group_of, misfits, noise


def accuracy() -> None:
    print("| Noise | Unflagged | Phase: median miss (%), miss / error | Group: the same |")
    print("|--:|--:|---|---|")
    for level in (0.005, 0.02, 0.05):
        results = [
            nc.measure_dispersion(array(seed, 10, level), band=(0.5, 2)) for seed in range(10)
        ]
        cells = [level, f"{np.mean([one.flag == 0 for one in results]):.2f}"]
        for name, truth in (("phase_velocity", basin), ("group_velocity", group_of(basin))):
            known = truth(results[0].frequency.values)
            miss = np.array([one[name].where(one.flag == 0) - known for one in results])
            ratio = np.sqrt(np.nanmean((miss / [one[f"{name}_error"] for one in results]) ** 2))
            cells.append(f"{100 * np.nanmedian(np.abs(miss / known)):.2f}, {ratio:.2f}")
        print("|", " | ".join(map(str, cells)), "|")


def speed(rate: int = 25, reach: int = 60, band: tuple[float, float] = (0.4, 3.75)) -> None:
    """Time 20,100 pairs at 40 frequencies."""
    places = np.random.default_rng(0).uniform(0, 12e3, (201, 2)) @ [1, 1j]
    pairs = np.transpose(np.triu_indices(places.size, 1))
    lag = np.arange(-rate * reach, rate * reach + 1) / rate
    ccf = np.empty((len(pairs), 1, 1, lag.size), np.float32)
    for rows in np.array_split(np.arange(len(pairs)), 40):
        waves = correlations(np.abs(np.diff(places[pairs[rows]])), basin, band, lag)
        ccf[rows, 0, 0] = waves + 0.001 * noise(rows.shape, band, lag, rows[0])
    cube = cube_of(ccf, places, pairs, lag)
    started = time.process_time()
    result = nc.measure_dispersion(cube, band=band)
    spent, phase = time.process_time() - started, misfits(result, basin)[0]
    print(
        f"{len(pairs)} pairs, {result.frequency.size} frequencies, {lag.size} lags: {spent:.1f} "
        f"CPU s; {np.isfinite(phase).mean():.0%} unflagged, at most {np.nanmax(abs(phase)):.1%} off"
    )


def real_arrays(data: Path) -> None:
    cube, picks = real.feidong(data)
    for alpha in (None, 6):
        result = nc.measure_dispersion(
            cube, band=[0.2, 1.25], velocity_range=[500, 4000], alpha=alpha
        )
        line = "unflagged {:.0%}, phase {:.2%}, group {:.2%}, on another cycle {:.1%}"
        print(f"Feidong, alpha = {alpha}:", line.format(*real.against_picks(result, picks)))
    cube, published = real.wellington(data)
    found = nc.measure_dispersion(cube, band=[4, 8]).network_phase_velocity
    print(
        f"Wellington: at most {np.abs(found.values / published(found.frequency) - 1).max():.1%} off"
    )


if __name__ == "__main__":
    accuracy()
    for folder in sys.argv[1:]:
        real_arrays(Path(folder))
    speed()
