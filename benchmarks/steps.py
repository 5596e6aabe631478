"""CPU time of each step from samples to stored correlations, to trace a slowdown.

python benchmarks/steps.py

reading.py times decoding, resampling and response removal, and dvv_speed.py each dv/v method.
"""

import tempfile
from functools import partial

import numpy as np
from reading import fastest
from threadpoolctl import threadpool_limits
from workload import JOB

from noisecloud.core.plan import Layout, Variable
from noisecloud.correlation.preprocess import Preprocessor
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.correlation.tile import Pair, correlate_tile
from noisecloud.store.arrays import apply, encoded, fingerprints, open_array, write_objects
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store

DAY = np.random.default_rng(0).standard_normal(86400 * JOB["rate"]).astype(np.float32)


def chain(**options):
    workload = dict(band=(JOB["freqmin"], JOB["freqmax"]), window=JOB["window"], step="1h")
    workload |= dict(max_lag=JOB["maxlag"], components=JOB["components"], running_mean=0.25)
    settings = CorrelationSettings(**workload | options, smoothing=0.4)
    return Preprocessor(settings, Sizes.of(settings, JOB["rate"]))


def preprocessing():
    base = fastest(partial(chain(normalize="none", whiten=False), {"Z": DAY}))
    yield "detrend, taper, band-pass", base
    choices = [dict(normalize=name) for name in ("onebit", "clip", "running-mean")]
    for options in [*choices, dict(whiten=True), dict(whiten="smoothed")]:
        prepare = chain(**dict(normalize="none", whiten=False) | options)
        ((key, value),) = options.items()
        yield f"  more for {key} = {value}", fastest(partial(prepare, {"Z": DAY})) - base


def correlating():
    for step, windows in (("1h", 1), ("1D", 24)):
        prepare = chain(normalize="onebit", whiten=True, step=step)
        channels = dict.fromkeys("ZNE", prepare({"Z": DAY})["Z"])
        pairs = [Pair(a, b) for a in "abcdefgh" for b in "ijklmnop"]
        stations = dict.fromkeys("abcdefghijklmnop", channels)
        tile = (pairs, stations, np.arange(0, 25, windows), prepare.settings, prepare.sizes)
        count = len(pairs) * len(JOB["components"])
        yield (
            f"correlate two channels, step {step}",
            fastest(partial(correlate_tile, *tile), 3) / count,
        )


def storing():
    with tempfile.TemporaryDirectory() as folder:
        store = Store(folder)
        store.initialize()
        variable = Variable(("sample",), "float32", {})
        layout = Layout(variables={"day": variable}, bare_sizes={"sample": DAY.size})
        apply(layout, fingerprints(layout), Ledger(store, "test"))
        day = partial(encoded, store, "test", "day", variable, {}, DAY)
        yield "write", fastest(lambda: write_objects(store, day()))
        yield "read", fastest(lambda: open_array(store, "test", "test/day")[(slice(None),)])


if __name__ == "__main__":
    print(f"ms of CPU for a channel-day at {JOB['rate']} Hz")
    with threadpool_limits(1):
        for step in (preprocessing, correlating, storing):
            for name, milliseconds in step():
                print(f"{name:40}{milliseconds:8.2f}", flush=True)
