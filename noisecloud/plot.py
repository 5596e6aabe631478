"""`nc.plot`: the report's figures and more, drawn with matplotlib.

Each function takes a Dataset and returns the Axes. Relative changes are shown in percent.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.axes import Axes

from noisecloud.report import drawing
from noisecloud.report.chart import Chart
from noisecloud.report.charts import alarms as watched
from noisecloud.report.charts import (
    ballistic,
    changes,
    explanations,
    matrices,
    network,
    places,
    traces,
)
from noisecloud.report.charts import dispersion as curves
from noisecloud.report.charts import layers as layered
from noisecloud.report.inputs import read_events
from noisecloud.report.selections import restored

_NOTES = {
    "ax": "ax: the Axes to draw on, which are returned. Default: those of a new figure.",
    "events": "events: times to mark: a list of {time, label, end}, or a file or DataFrame.",
}


_TRACE = "pair component time"
_CUBE = {"ccf": f"{_TRACE} lag", "windows": _TRACE}
_PSD = {"psd": "station channel time frequency"}
_MEANS = {"network_dvv network_dvv_error network_flag": "time"} | {
    f"{dim}_dvv {dim}_dvv_error {dim}_flag": f"{dim} time" for dim in ("pair", "station", "group")
}
_VELOCITIES = {
    "phase_velocity phase_velocity_error phase_velocity_flag model_phase_velocity": "mode frequency"
}
_CURVES = {
    "phase_velocity phase_velocity_error group_velocity": "pair component mode frequency",
    "network_phase_velocity network_phase_velocity_error": "component frequency",
    "network_group_velocity network_group_velocity_error": "component frequency",
}
_EXPLAINED = {
    "dvv predicted residual": "station pair group time",
    "contribution": "station pair group term time",
    "flag": "station pair group term",
}
_DEPTH = {"vs_change vs_change_error vs_flag": "time depth"}


def _drawn(
    chart: Callable[..., Chart], reads: Mapping[str, str], *, timed: bool = False
) -> Callable[..., Axes]:
    """Give a chart's function the argument `ax`, and `events` if it has an axis of time.

    reads: the variables that it draws, with their dimensions; see `restored`.
    """
    first = next(iter(inspect.signature(chart).parameters))
    added = ["ax", "events"] if timed else ["ax"]

    @functools.wraps(chart)
    def plot(*args: Any, ax: Axes | None = None, **keywords: Any) -> Axes:
        events = keywords.pop("events", None) if timed else None
        marks = () if events is None else read_events(events)
        if args:
            args = restored(args[0], reads, timed=timed), *args[1:]
        elif first in keywords:
            keywords[first] = restored(keywords[first], reads, timed=timed)
        return drawing.draw(chart(*args, **keywords), ax, marks)

    # `most` is how the page keeps a chart within its share of bytes.
    own = [one for one in inspect.signature(chart).parameters.values() if one.name != "most"]
    more = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in added]
    vars(plot)["__signature__"] = inspect.Signature([*own, *more], return_annotation=Axes)
    plot.__doc__ = "\n".join([inspect.getdoc(chart) or "", "", *(_NOTES[name] for name in added)])
    plot.__module__ = __name__
    return plot


stations = _drawn(network.stations, {})
availability = _drawn(network.availability, _CUBE, timed=True)
spectra = _drawn(network.spectra, _PSD)
spectrogram = _drawn(network.spectrogram, _PSD, timed=True)

correlations = _drawn(traces.correlations, _CUBE, timed=True)
reference = _drawn(traces.reference, _CUBE)
section = _drawn(traces.section, _CUBE | {"section": "offset lag"})

dvv = _drawn(changes.dvv, _MEANS | {"dvv dvv_error flag": _TRACE}, timed=True)
quality = _drawn(changes.quality, {"coherence flag": _TRACE}, timed=True)
station_dvv = _drawn(changes.station_dvv, {"station_dvv": "station time"}, timed=True)
frequency_dvv = _drawn(
    changes.frequency_dvv, {"network_frequency_dvv": "time frequency"}, timed=True
)
explanation = _drawn(explanations.explanation, _EXPLAINED, timed=True)
alarms = _drawn(watched.alarms, {"alarm change score": "station pair group time"}, timed=True)
clocks = _drawn(changes.clocks, {"clock_error clock_error_std": "station time"}, timed=True)

coherence = _drawn(
    matrices.coherence, {"waveform_coherence": "pair component band_centre lag_centre"}
)
similarity = _drawn(
    matrices.similarity, {"similarity": f"{_TRACE} trial_dvv", "dvv": _TRACE}, timed=True
)
delays = _drawn(matrices.delays, {"delay delay_used": f"{_TRACE} window_lag"})
station_matrix = _drawn(matrices.station_matrix, {"pair_dvv": "pair time"})

dvv_map = _drawn(places.dvv_map, {"dvv dvv_error resolution flag": "time y x"})
source_map = _drawn(places.source_map, {"source sensitivity": "time y x"})
velocity_map = _drawn(
    places.velocity_map,
    {"velocity velocity_error resolution flag": "frequency y x", "paths": "frequency"},
)
layers = _drawn(layered.layers, {"vs vs_error top thickness flag": "layer", "resolved_depth": ""})
layers_fit = _drawn(
    layered.layers_fit, {"predicted observed observed_error": "component frequency"}
)
l_curve = _drawn(places.l_curve, {"l_curve_misfit l_curve_norm": "trial_std"})
misfit = _drawn(places.misfit, {"misfit_reduction": "time"}, timed=True)

dispersion = _drawn(curves.dispersion, _VELOCITIES | _CURVES)
frequency_time = _drawn(curves.frequency_time, _CUBE)
fk = _drawn(ballistic.fk, {"fk_power": "frequency wavenumber"} | _VELOCITIES)
phase_change = _drawn(
    ballistic.phase_change, {"phase_change flag": "time mode frequency"}, timed=True
)
depth = _drawn(ballistic.depth, _DEPTH, timed=True)
profile = _drawn(ballistic.profile, _DEPTH)

__all__ = sorted(name for name, value in globals().items() if hasattr(value, "__wrapped__"))
