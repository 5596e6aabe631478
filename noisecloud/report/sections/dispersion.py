"""The section on dispersion."""

import numpy as np
import xarray as xr

from noisecloud.core.flag_counts import count_flags
from noisecloud.report.charts import dispersion
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import spread
from noisecloud.report.sampling import StoredGroup

_MOST_CURVES, _MOST_PICTURES = 300, 12
#: Bytes of the page for one frequency of a curve, and of a picture.
_POINT, _COLUMN = 16, 400


def panels(result: xr.Dataset, cube: StoredGroup | None, room: float) -> list[Panel]:
    """Return all curves together, and the frequency-time pictures of pairs of every length."""
    result = result.compute()
    components, pairs = result["component"].values.tolist(), result.sizes["pair"]
    room /= 2 * len(components) * result.sizes["frequency"]
    most = min(_MOST_CURVES, int(room / 2 / _POINT) + 1)
    views = [
        [
            dispersion.dispersion(result, component=one, kind=kind, most=most)
            for kind in ("phase", "group")
        ]
        for one in components
    ]
    choice = [Control("Component", components)] if len(components) > 1 else []
    counts = count_flags(result["flag"].values, result["flag"].attrs)
    reasons = [f"{name.replace('_', ' ')} ({n:,})" for name, n in counts["reasons"].items()]
    note = sentences(
        "Thin lines are the pairs' unflagged values.",
        shown_of(min(most, pairs), pairs, "pairs"),
        f"Of {counts['values']:,} values with data, {counts['usable']:,} have no flag.",
        f"The flags are: {', '.join(reasons)}." if reasons else "",
    )
    found = [Panel("All curves", note, views, choice, 2)]
    held = np.flatnonzero(result["snr"].notnull().any(["component", "frequency"]))
    if cube and held.size:
        held = held[np.argsort(result["distance"].values[held])]
        rows = held[spread(held.size, min(_MOST_PICTURES, int(room / _COLUMN)))]
        names = result["pair"].values[rows].tolist()
        views = [
            [dispersion.frequency_time(cube.dataset, dispersion=result, pair=name, component=one)]
            for name in names
            for one in components
        ]
        note = sentences(
            "The group velocity should follow the dark ridge. Rings are flagged.",
            shown_of(len(names), pairs, "pairs"),
        )
        controls = [Control("Pair", names, start=len(names) // 2), *choice]
        found.append(Panel("One pair", note, views, controls))
    return found
