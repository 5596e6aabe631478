"""False alarms and delays in 100 years of synthetic noise, and the replay of Great Sitkin.

PYTHONPATH=. python benchmarks/alarms.py [FOLDER OF OUTSIDE DATA]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

from tests.alarms.synthetic import falls, great_sitkin, onsets, red_noise, stacked_noise, watch

NOISES = {f"red {r}": partial(red_noise, r) for r in (0, 0.5, 0.8, 0.9, 0.97)}
NOISES["10-day stack"] = partial(stacked_noise, 10)
SEEDS, DAYS = range(10), 36525

print("baseline, noise: false alarms / promised (mean, most, share > 1.5); delay of a fall of 3")
for quiet in (1826, 730, 365, 60):
    for name, make in NOISES.items():
        noises = [make(quiet + DAYS, seed) for seed in SEEDS]
        rate = np.array([onsets(watch(x, quiet).alarm[quiet:]).size / 100 for x in noises])
        delay, flicker = np.hstack([falls(noise, quiet) for noise in noises])
        print(
            f"{quiet:5} d, {name:12}: {rate.mean():.2f} {rate.max():.2f} "
            f"{np.mean(rate > 1.5):4.0%}; median {np.median(delay):.0f}, "
            f"within 15 {np.mean(delay < 15):4.0%}, flicker {flicker.mean():.1%}",
            flush=True,
        )
if len(sys.argv) > 1:
    for station, one in great_sitkin(Path(sys.argv[1])).groupby("station"):
        alarm = one.alarm.squeeze()
        print(station, *(f"{str(t.time.values)[:10]} {int(t):+}," for t in alarm[onsets(alarm)]))
