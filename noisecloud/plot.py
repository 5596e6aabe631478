"""`nc.plot`: the report's figures and more, drawn with matplotlib.

Each function takes a Dataset and returns the Axes. Relative changes are shown in percent.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from noisecloud.report import drawing
from noisecloud.report.chart import Chart
from noisecloud.report.charts import ballistic, changes, matrices, network, places, traces
from noisecloud.report.inputs import read_events

_NOTES = {
    "ax": "ax: the Axes to draw on, which are returned. Default: those of a new figure.",
    "events": "events: times to mark: a list of {time, label, end}, or a file or DataFrame.",
}


def _drawn(chart: Callable[..., Chart], *, timed: bool = False) -> Callable[..., Axes]:
    """Give a chart's function the argument `ax`, and `events` if it has an axis of time."""
    added = ["ax", "events"] if timed else ["ax"]

    @functools.wraps(chart)
    def plot(*args: Any, ax: Axes | None = None, **keywords: Any) -> Axes:
        events = keywords.pop("events", None) if timed else None
        marks = () if events is None else read_events(events)
        return drawing.draw(chart(*args, **keywords), ax, marks)

    # `most` is how the page keeps a chart within its share of bytes.
    own = [one for one in inspect.signature(chart).parameters.values() if one.name != "most"]
    more = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in added]
    vars(plot)["__signature__"] = inspect.Signature([*own, *more], return_annotation=Axes)
    plot.__doc__ = "\n".join([inspect.getdoc(chart) or "", "", *(_NOTES[name] for name in added)])
    plot.__module__ = __name__
    return plot


stations = _drawn(network.stations)
availability = _drawn(network.availability, timed=True)
spectra = _drawn(network.spectra)
spectrogram = _drawn(network.spectrogram, timed=True)

correlations = _drawn(traces.correlations, timed=True)
reference = _drawn(traces.reference)
section = _drawn(traces.section)

dvv = _drawn(changes.dvv, timed=True)
quality = _drawn(changes.quality, timed=True)
station_dvv = _drawn(changes.station_dvv, timed=True)
frequency_dvv = _drawn(changes.frequency_dvv, timed=True)
clocks = _drawn(changes.clocks, timed=True)

coherence = _drawn(matrices.coherence)
similarity = _drawn(matrices.similarity, timed=True)
delays = _drawn(matrices.delays)
station_matrix = _drawn(matrices.station_matrix)

dvv_map = _drawn(places.dvv_map)
source_map = _drawn(places.source_map)
l_curve = _drawn(places.l_curve)
misfit = _drawn(places.misfit, timed=True)

dispersion = _drawn(ballistic.dispersion)
fk = _drawn(ballistic.fk)
phase_change = _drawn(ballistic.phase_change, timed=True)
depth = _drawn(ballistic.depth, timed=True)
profile = _drawn(ballistic.profile)

__all__ = sorted(name for name, value in globals().items() if hasattr(value, "__wrapped__"))
