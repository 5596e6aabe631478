"""What the demo recovered, against the truth."""

from pathlib import Path

import numpy as np
import pandas as pd

from noisecloud.demo.write import DAYS, DELAY_DAYS, DROP_DAY, PER_DEGREE, TRUTH, true_change
from noisecloud.project.alarms import describe, list_alarms
from noisecloud.project.settings import load_project
from noisecloud.store.location import Store
from noisecloud.store.reading import open_group


def compare(folder: Path) -> str:
    """Return recovered and true dv/v, last map and response to the weather, and the alarms."""
    project = load_project(folder)
    store = Store(project.store, project.storage_options)
    series = open_group(store, "dvv/main")[["network_dvv", "network_dvv_error"]].to_pandas()
    table = 100 * pd.read_csv(folder / TRUTH, index_col="time", parse_dates=True).join(series)
    lines = [f"{'dv/v in %':10} {'true':>8} {'recovered':>10}"]
    shown = table.iloc[sorted({*range(0, len(table), 3), DROP_DAY - 1, DROP_DAY})]
    for day, row in shown.iterrows():
        lines.append(
            f"{day:%Y-%m-%d} {row['dvv']:+z8.3f} {row['network_dvv']:+z10.3f} ± "
            f"{row['network_dvv_error']:.3f}" + "   the drop" * (day == DAYS[DROP_DAY])
        )
    rms = np.sqrt(((table["network_dvv"] - table["dvv"]) ** 2).mean())
    lines.append(
        f"\nOver all {table['network_dvv'].count()} days: rms difference {rms:.3f} %, "
        f"correlation {table['dvv'].corr(table['network_dvv']):.3f}"
    )

    found = open_group(store, "maps/main")["dvv"].isel(time=-1).compute()
    truth = true_change(DAYS.get_indexer([found["time"].values])[0], found["x"], found["y"])
    r = np.corrcoef(found.values.ravel(), truth.values.ravel())[0, 1]
    lines.append(f"Map of the last day: correlation {r:.2f} with the truth")
    for name, values in (("true", truth), ("recovered", found)):
        low = values.isel(values.argmin(...))
        place = f"x = {float(low['x']) / 1e3:g} km, y = {float(low['y']) / 1e3:g} km"
        lines.append(f"  {name:9} lowest dv/v {100 * float(low):+.2f} % at {place}")

    # A folder of an earlier demo has neither table.
    if {"explanations/main", "alarms/main"} <= set(project.groups):
        term = open_group(store, "explanations/main").isel(term=0).compute()
        lines.append(
            f"Temperature: {100 * float(term['coefficient']):.4f} % a degree, "
            f"{float(term['time_constant']) / 86400:.1f} days later; "
            f"the truth is {100 * PER_DEGREE:.4f} % and {DELAY_DAYS} days"
        )
        lines.append(describe(list_alarms(project) | {"stopped": []}))
    return "\n".join(lines)
