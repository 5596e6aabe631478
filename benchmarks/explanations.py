"""Speed of `explain_dvv`, and how well its errors describe the real scatter.

python benchmarks/explanations.py [speed] [unrelated] [errors]
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import noisecloud as nc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "explanations"))
from weather import DAY, ground, healing, red, weather

#: The weather starts so many days before dv/v.
EARLY = 400


def stations(table: pd.DataFrame, dvv: np.ndarray) -> xr.Dataset:
    """Return series (station, time) that start later than the weather."""
    coords = {"time": table["time"].values[EARLY:], "station": np.arange(len(dvv))}
    return xr.Dataset({"dvv": (("station", "time"), dvv[:, EARLY:])}, coords)


def network(count: int, days: int, memory: float) -> tuple[xr.Dataset, pd.DataFrame, list]:
    """Return series with weather, an earthquake, red and white noise, outliers and gaps."""
    rng, days = np.random.default_rng(days), days + EARLY
    table, quake = weather(rng, days), (days + EARLY) // 2
    truth = ground(table) - 1e-3 * healing(np.arange(days) - quake, 200)
    dvv = truth + [5e-5 * (red(rng, days, memory) + rng.normal(size=days)) for _ in range(count)]
    dvv += (rng.random(dvv.shape) < 0.02) * rng.normal(0, 0.01, dvv.shape)
    dvv[rng.random(dvv.shape) < 0.05] = np.nan
    return stations(table, dvv), table, [table["time"][quake]]


def speed() -> None:
    """Time 1,000 series of ten years, with temperature, rain, an earthquake and a trend."""
    dvv, table, quakes = network(1000, 3653, 60)
    start = time.process_time()
    nc.explain_dvv(dvv, table, earthquakes=quakes, trend=True, series="station")
    print(f"1,000 series of ten years: {time.process_time() - start:.1f} CPU s")


def unrelated() -> None:
    """Count how often a driver that has nothing to do with dv/v is beyond two errors."""
    for days, memory in [(365, 30), (1826, 5), (1826, 200)]:
        shares = {}
        for response in ("linear", "delayed", "reservoir", "diffused"):
            beyond = []
            for rng in map(np.random.default_rng, range(20)):
                size = days + EARLY
                table = weather(rng, size).assign(other=red(rng, size, memory))
                dvv = [red(rng, size, memory) + 0.3 * rng.normal(size=size) for _ in range(10)]
                dvv = stations(table, 1e-4 * np.array(dvv))
                found = nc.explain_dvv(dvv, table, terms={"other": response}, series="station")
                beyond.append(abs(found["coefficient"]) > 2 * found["coefficient_error"])
            shares[response] = f"{np.mean(beyond):.1%}"
        print(f"{days} days, memory of {memory} days, 200 draws:", shares)


def errors() -> None:
    """Give the share of true values within two errors, and the errors over the real scatter."""
    for days, memory in [(730, 10), (3653, 100)]:
        dvv, table, quakes = network(200, days, memory)
        found = nc.explain_dvv(dvv, table, earthquakes=quakes, series="station")
        truths = {"coefficient": [2e-5, -0.01, -1e-3], "time_constant": np.r_[40, 60, 200] * DAY}
        for name, truth in truths.items():
            wrong, error = found[name].values - truth, found[f"{name}_error"].values
            within = np.mean(abs(wrong) < 2 * error, axis=0).round(2)
            ratio = (np.median(error, axis=0) / np.sqrt(np.mean(wrong**2, axis=0))).round(2)
            print(f"{days} days, {name}: within two errors {within}, error / scatter {ratio}")
        print("  flagged:", np.mean(found["flag"].values != 0, axis=0))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for trial in (speed, unrelated, errors):
        if trial.__name__ in sys.argv or len(sys.argv) == 1:
            trial()
