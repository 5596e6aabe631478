"""The variables that `measure_dvv` gives for each pair and component, and their new axes."""

from typing import Any

import numpy as np

from noisecloud.core.attributes import described
from noisecloud.cube.flags import Remedy, flag_attrs
from noisecloud.cube.traces import Output
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.settings import DvvSettings

TIME = ("time",)
WINDOW = ("time", "window_lag")
FREQUENCY = ("time", "frequency")


def outputs_of(settings: DvvSettings, axes: Axes) -> dict[str, Output]:
    """Return the variables that `settings` ask for."""
    outputs = {
        "dvv": Output(TIME, "1", "relative velocity change, ln(v / v_ref)"),
        "dvv_error": Output(TIME, "1", "one standard deviation of dvv"),
        "coherence": Output(TIME, "1", "correlation coefficient with the stretched reference"),
        "flag": Output(TIME, "1", "reasons not to trust dvv; 0 is good", np.int16, flag_attrs()),
        "remedy": Output(TIME, "1", "what was done about faults", np.int16, flag_attrs(Remedy)),
    }
    if settings.remove_lines:
        outputs["line_count"] = Output(TIME, "1", "spectral lines removed from the step", np.int16)
        outputs["line_frequency"] = Output(TIME, "Hz", "the most prominent of them", np.float32)
    if settings.fits_shift(len(axes.signs)):
        outputs["shift"] = Output(TIME, "s", "constant delay towards positive lags")
        outputs["shift_error"] = Output(TIME, "s", "one standard deviation of shift")
    if settings.method == "wavelet":
        outputs["frequency_dvv"] = Output(FREQUENCY, "1", "dvv at each frequency")
        outputs["frequency_dvv_error"] = Output(FREQUENCY, "1", "error of frequency_dvv")
    if settings.keep_similarity:
        outputs["similarity"] = Output(
            ("time", "trial_dvv"), "1", "correlation coefficient at each stretch", np.float32
        )
    if settings.keep_delays:
        outputs |= {
            "delay": Output(WINDOW, "s", "delay towards positive lags", np.float32),
            "delay_error": Output(WINDOW, "s", "one standard deviation of delay", np.float32),
            "delay_coherence": Output(WINDOW, "1", "coherence in the window", np.float32),
            "delay_used": Output(WINDOW, "1", "whether the delay is in the fit", np.bool_),
        }
    if settings.detrend:
        outputs["dvv_trend"] = Output((), "1/s", "slope of the line that was taken out of dvv")
    return outputs


def coords_of(axes: Axes, outputs: dict[str, Output]) -> dict[str, Any]:
    """Return the coordinates of the dimensions that `outputs` add to the cube's."""
    known = {
        "window_lag": (axes.window_lag, described("s", "centre of the delay window")),
        "frequency": (axes.frequency, described("Hz", "frequency of the wavelet")),
        "trial_dvv": (axes.trials, described("1", "trial value of dvv")),
    }
    used = {dim for output in outputs.values() for dim in output.dims}
    return {dim: (dim, *known[dim]) for dim in known if dim in used}
