"""The page's section on alarms."""

import numpy as np
import xarray as xr

from noisecloud.alarms.episodes import episodes
from noisecloud.report.charts.alarms import PARTS, SERIES, alarms
from noisecloud.report.charts.hatching import in_words
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import nanoseconds, when

#: Bytes of one point in all of a series' lines, and the fewest points that are worth drawing.
_POINT, _FEWEST = 72, 500
_MOST_SERIES, _MOST_EPISODES = 40, 8


def panels(result: xr.Dataset, room: float) -> list[Panel]:
    """Return the watched series and their scores; those with the latest alarms come first."""
    result, time = result.compute(), nanoseconds(result)
    dim = next((dim for dim in SERIES if dim in result.dims), None)
    alarm = np.atleast_2d(result["alarm"].values)
    latest = ((alarm != 0) * np.arange(1, time.size + 1)).max(axis=1)
    count = int(np.clip(room / _POINT / min(_FEWEST, time.size), 1, _MOST_SERIES))
    each = [result.isel({dim: n} if dim else {}) for n in np.argsort(-latest, stable=True)[:count]]
    most = int(room / _POINT / len(each))
    views = [[alarms(one, part=part, most=most) for part in PARTS] for one in each]
    watched = "the explanation's residual" if result.attrs["watched"] == "residual" else "dv/v"
    notes = [
        "This watches {} against the baseline from {} to {}.".format(watched, *result.baseline)
    ]
    if dim:
        notes.append(
            f"An alarm is open at {np.count_nonzero(alarm[:, -1])} of {len(alarm)} {dim}s."
        )
        notes.append(shown_of(len(each), len(alarm), f"{dim}s"))
    else:
        found = list(episodes(alarm[0], result["change"].values, int(result["wait"])))
        notes += [
            f"A {'rise' if one.direction > 0 else 'fall'} of {100 * abs(one.size):.2g} % from "
            f"{when(time[one.start])} "
            + (f"ended {when(time[one.end])}." if one.end < time.size else "is open.")
            for one in found[::-1][:_MOST_EPISODES]
        ] or ["There has been no alarm."]
        notes += ["noisecloud alarms lists the earlier ones."] * (len(found) > _MOST_EPISODES)
    if reasons := in_words(result["flag"]):
        notes.append(f"Flagged: {reasons}.")
    controls = [Control(dim.capitalize(), [str(one[dim].values) for one in each])] if dim else []
    return [Panel("", sentences(*notes), views, controls)]
