"""The plan of an explanation: the terms are made once, and a job fits a run of series."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.attributes import described, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.flag_counts import reasons_of
from noisecloud.core.omissions import advice
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.core.times import DAY
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.traces import fitting
from noisecloud.dvv.measured import MeasuredSeries
from noisecloud.explanations.environment import Driver, read_drivers
from noisecloud.explanations.flags import ResidualFlag, TermFlag
from noisecloud.explanations.responses import MOST_TRIALS, ModelTerm, earthquake_names, make_terms
from noisecloud.explanations.series import SeriesExplainer
from noisecloud.explanations.settings import ExplanationSettings
from noisecloud.explanations.timing import StepGrid

log = logging.getLogger(__name__)

NAME = "explain_dvv"
_TIME, _TERM = ("time",), ("term",)
#: For each variable: its dimensions beside that of the series, its units and its meaning.
_FLOATS = {
    "dvv": (_TIME, "1", "measured velocity change, without flagged values"),
    "dvv_error": (_TIME, "1", "one standard deviation of dvv"),
    "predicted": (_TIME, "1", "the model: offset and all contributions"),
    "residual": (_TIME, "1", "dvv - predicted"),
    "contribution": (("term", "time"), "1", "what the term adds to dv/v"),
    "coefficient": (_TERM, "1", "dv/v for one `per` of the term"),
    "coefficient_error": (_TERM, "1", "one standard deviation of coefficient"),
    "time_constant": (_TERM, "s", "delay, decay time, diffusion time or time to heal"),
    "time_constant_error": (_TERM, "s", "one standard deviation of time_constant"),
    "offset": ((), "1", "the model's constant"),
    "variance_explained": ((), "1", "share of the variance of dvv in the fit that is explained"),
}
_INTEGERS = {
    "flag": (_TERM, np.int16, "reasons not to trust the term; 0 is good", flag_attrs(TermFlag)),
    "residual_flag": (_TIME, np.int16, "reasons not to trust residual", flag_attrs(ResidualFlag)),
    "fit_count": ((), np.int32, "number of values in the fit", {}),
    "flagged_count": ((), np.int32, "number of values that are left out for their flag", {}),
    "outlier_count": ((), np.int32, "values of the fit that lie beyond 5 standard deviations", {}),
}
#: CPU seconds to fit one term at one step.
_SECONDS = 2e-6


def plan(measurements: Any, settings: ExplanationSettings, memory: int) -> Plan:
    """Plan the explanation. The table `environment` is read now, since it names the terms."""
    measured = MeasuredSeries(measurements, settings.series, NAME)
    grid, said = StepGrid.of(measured.time, measured.attrs, settings), measured.advice
    drivers: list[Driver] = []
    if settings.environment is not None and settings.terms != {}:
        drivers, more = read_drivers(settings.environment, settings.terms, grid)
        said += more
    spacing = np.median(np.diff(measured.time))
    if spacing > 1.5 * DAY and grid.stack.size == 1 and "step" not in measured.attrs:
        seen, remedy = "its values lie days apart", "if they are means, give their span as `stack`"
        said.append(advice("dvv", seen=seen, done="each stands for one day", remedy=remedy))
    earthquakes = earthquake_names(settings.earthquakes)
    trend = settings.trend or bool(measured.attrs.get("detrend"))
    if trend and not settings.trend:
        seen, remedy = "dv/v was measured with `detrend`", "set `trend`, or measure without it"
        said.append(advice("trend", seen=seen, done="so a trend is fitted", remedy=remedy))
    labels: list[tuple[str, ...]]
    labels = [(one.name, one.response, one.unit or "unit of the column") for one in drivers]
    labels += [(name, "healing", "earthquake") for name in earthquakes]
    names, responses, per = np.array(labels + [("trend", "trend", "s")] * trend, object).T
    if len(set(names)) < names.size:
        raise InputError(f"{NAME}: two of the terms {listed(names, 41)} share a name. Rename one.")
    coords = measured.coords | {
        "term": ("term", names, {"long_name": "column, date of an earthquake, or trend"}),
        "response": ("term", responses, {"long_name": "kind of term"}),
        "per": ("term", per, {"long_name": "what coefficient is the dv/v of"}),
    }
    steps = measured.time.size
    length = min(64, fitting(2**22, 8 * steps * names.size))
    unit = dict.fromkeys(measured.dims, length) | {"time": steps}

    def variable(dims: tuple[str, ...], dtype: Any, attrs: Mapping[str, Any]) -> Variable:
        dims = (*measured.dims, *dims)
        return Variable(dims, dtype, attrs, {dim: unit[dim] for dim in dims if dim in unit})

    variables = {
        name: variable(dims, float, described(units, meaning) | _flag_of(dims))
        for name, (dims, units, meaning) in _FLOATS.items()
    } | {
        name: variable(dims, dtype, described("1", meaning) | bits)
        for name, (dims, dtype, meaning, bits) in _INTEGERS.items()
    }
    used = {"terms": {one.name: one.response for one in drivers}, "trend": trend}
    used |= {
        key: getattr(settings, key) or measured.attrs.get(key) for key in ("stack", "stack_align")
    }
    used |= {key: measured.attrs.get(key) for key in ("reference", "reference_length", "detrend")}
    layout = Layout(coords, variables, provenance(settings, **used, step=grid.step / 1e9))
    nbytes = 16 * steps * MOST_TRIALS * names.size
    quakes = list(earthquakes.values())
    terms = Call(make_terms, grid, drivers, quakes, trend, key=("terms",), nbytes=nbytes)

    def jobs() -> Iterator[Job]:
        for run in runs(measured.size, length):
            call = Call(_explain, grid.fitted, bool(measured.dims), terms, measured.read(run))
            seconds = _SECONDS * steps * names.size * (run.stop - run.start)
            yield Job(dict.fromkeys(measured.dims, run), call, seconds)

    needs = {"measure with a longer `step`, or use fewer terms": 2 * nbytes}
    return Plan(layout, jobs, needs, review=_review, advice=said)


def _flag_of(dims: tuple[str, ...]) -> dict[str, str]:
    return {"ancillary_variables": "flag" if "term" in dims else "residual_flag"} if dims else {}


def _explain(
    steps: Times,
    fitted: slice,
    many: bool,
    terms: Sequence[ModelTerm],
    measured: tuple[NDArray, ...],
) -> dict[str, NDArray]:
    each = list(map(SeriesExplainer(terms, fitted).explain, *measured))
    return {
        name: np.array([one[name] for one in each] if many else each[0][name]) for name in each[0]
    }


def _review(result: xr.Dataset) -> None:
    """Say which terms are flagged, and how many values were left out."""
    flag = result["flag"].compute()
    for name in flag["term"].values:
        if counts := reasons_of(flag.sel(term=name).values, flag.attrs):
            shown = [f"{why} ({n} series)" if flag.ndim > 1 else why for why, n in counts.items()]
            log.warning("%s: the term %s is flagged: %s", NAME, name, ", ".join(shown))
    if count := int(result["flagged_count"].sum()):
        log.warning("%s: %d values of dv/v are flagged, and left out", NAME, count)
