"""Time and peak memory of monitor_ballistic at the size of Mordret and others (2020).

    PYTHONPATH=. python benchmarks/ballistic.py [--pairs 2000] [--steps 30]

417 stations for 30 days, with lags of ±60 s at 5 Hz, are 6.3 GB of correlations. They are made
chunk by chunk as they are read, in one process with one thread, as on one worker.
"""

import argparse
import resource
import time

import dask
import dask.array as da
import numpy as np

import noisecloud as nc
from tests.ballistic.basin import MODES, Basin, two_changes

DAYS = 30
SPACING = 10.0


def lazy_ccf(basin, pairs, steps):
    """Interpolate each pair from a table over distance, and add noise as strong as its peak."""
    nodes = np.arange(0, basin.distance.max() + 2 * SPACING, SPACING)
    table = np.array([basin.traces(day, nodes) for day in range(DAYS)], np.float32)
    peak = np.median(np.abs(table[0]).max(axis=1))

    def block(block_info):
        (first, last), _, days, _ = block_info[None]["array-location"]
        place = basin.distance[first:last] / SPACING
        node, part = place.astype(int), np.float32(place % 1)[:, None]
        ccf = np.empty(block_info[None]["chunk-shape"], np.float32)
        for index, day in enumerate(range(*days)):
            noise = np.random.default_rng([first, day]).random(ccf[:, 0, 0].shape, np.float32)
            ccf[:, 0, index] = (2 * noise - 1) * peak
            ccf[:, 0, index] += table[day, node] * (1 - part) + table[day, node + 1] * part
        return ccf

    shape = (basin.distance.size, 1, DAYS, basin.lag.size)
    chunks = da.core.normalize_chunks((pairs, 1, steps, -1), shape)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0,) * 4, np.float32))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=2000, help="pairs in a chunk")
    parser.add_argument("--steps", type=int, default=DAYS, help="days in a chunk")
    options = parser.parse_args()
    dask.config.set(scheduler="synchronous")
    basin = Basin(stations=417, max_lag=60, rate=5, change=lambda depth: two_changes(depth, DAYS))
    ccf = lazy_ccf(basin, options.pairs, options.steps)
    cube = basin.cube(ccf).assign(windows=(("pair", "component", "time"), np.ones(ccf.shape[:3])))

    start = time.process_time()
    ccf.sum().compute()
    making = time.process_time() - start
    result = nc.monitor_ballistic(
        cube, modes=MODES, model=basin.model, reference=basin.time[[0, 2]]
    ).compute()
    spent = time.process_time() - start - making
    velocity, change = basin.scores(result)
    print(f"{len(basin.pairs)} pairs, {DAYS} days, {ccf.nbytes / 1e9:.1f} GB")
    print(f"CPU time: {spent:.0f} s, of which {making:.0f} s make the correlations once")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    print(f"phase velocity within {velocity.max():.3%}, δC/C within {change.max():.1%} rms")
    for depth in (100, 500):
        truth = two_changes(np.array([depth]), DAYS)[:, 0]
        r = np.corrcoef(truth, result.vs_change.interp(depth=depth))[0, 1]
        print(f"history of vs_change at {depth} m: r = {r:.3f}")
    truth = two_changes(result.depth.values, DAYS)
    r = [np.corrcoef(truth[day], result.vs_change[day])[0, 1] for day in (2, DAYS - 1)]
    print(f"profile of the softening: r = {r[0]:.3f}; of the stiffening: r = {r[1]:.3f}")


if __name__ == "__main__":
    main()
