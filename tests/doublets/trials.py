"""Seeded trials of doublets. The tests run a few draws, and benchmarks/doublet_errors.py many."""

import numpy as np

import noisecloud as nc
from tests.doublets.synthetic import RATE, family, save

#: For each machine: its amplitude as a share of the event's peak, its harmonics, and by how much
#: (Hz) its frequency wanders.
HUMS = {
    "no hum": (0, 1, 0),
    "hum of 0.2 %": (0.002, 1, 0),
    "hum of 1 %": (0.01, 1, 0),
    "hum of 30 %": (0.3, 1, 0),
    "three harmonics": (0.01, 3, 0),
    "wandering hum": (0.01, 1, 0.05),
}


def hum(rng, size, frequency, amplitude, harmonics, wander):
    time = np.arange(size) / RATE
    swing = wander * np.sin(2 * np.pi * (time / rng.uniform(10, 30) + rng.random()))
    phase = 2 * np.pi * (np.cumsum(frequency + swing) / RATE + rng.random())
    return amplitude * np.sin(np.outer(np.arange(1, harmonics + 1), phase)).sum(axis=0)


def draw(seed, kind, dvv=None):
    """Return two records and their dv/v. The source, decay, noise and hum are random."""
    rng = np.random.default_rng(seed)
    dvv = rng.uniform(-0.003, 0.003) if dvv is None else dvv
    shape = {"noise": 10 ** rng.uniform(-2.5, -1), "decay": rng.uniform(2, 7), "direct": 2}
    records = family(seed, [0, dvv], shift=[0, rng.uniform(-1, 1)], **shape)
    frequency = rng.uniform(2.2, 7.5 / HUMS[kind][1])
    peak = abs(records).max()
    return [one + peak * hum(rng, one.size, frequency, *HUMS[kind]) for one in records], dvv


def measure(folder, pairs, **settings):
    """Return a row for each of the `pairs` of records; one that is not found is all NaN."""
    files = save(folder, np.concatenate(pairs))
    table = nc.measure_doublets(files, **{"band": (2, 8)} | settings)
    table = table.query("event_a % 2 == 0 and event_b == event_a + 1")
    return table.set_index(table["event_a"] // 2).reindex(range(len(pairs)))


def misses(folder, seeds, kind, dvv=None, **settings):
    """Return (dvv − truth) / dvv_error of the pairs that are found and not flagged."""
    pairs, truth = zip(*(draw(seed, kind, dvv) for seed in seeds), strict=True)
    table = measure(folder, pairs, **settings)
    return ((table["dvv"] - np.array(truth)) / table["dvv_error"])[table["flag"] == 0].to_numpy()


def unflagged_without_coda(folder, seeds, kind):
    """Count the pairs that get a value though they share nothing but the machine."""
    pairs = []
    for rng in map(np.random.default_rng, seeds):
        size, frequency = round(40 * RATE), rng.uniform(2.2, 7.5 / HUMS[kind][1])
        noise = rng.normal(size=(2, size))
        pairs.append([one + 300 * hum(rng, size, frequency, *HUMS[kind]) for one in noise])
    return int((measure(folder, pairs, threshold=0.01)["flag"] == 0).sum())
