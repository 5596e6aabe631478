"""The plans of dv/v: each pair's series, and then their means."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.plan import Call, Input, Job, Plan, Read, Region, Times, runs
from noisecloud.cube import defaults
from noisecloud.cube.traces import (
    TraceJobs,
    each_trace,
    in_order,
    shapes_of,
    shorter_than_a_step,
    times_of,
)
from noisecloud.cube.weights import stack_reach
from noisecloud.dvv.averages import group_members, plan_means
from noisecloud.dvv.axes import Axes, fitted_signs
from noisecloud.dvv.diagnosis import plan_diagnosis
from noisecloud.dvv.references import reference_steps
from noisecloud.dvv.series import PairMeter, Series
from noisecloud.dvv.settings import METHODS_OF, DvvSettings
from noisecloud.dvv.survey import Survey
from noisecloud.dvv.variables import coords_of, outputs_of
from noisecloud.stations.changes import SensorPhase, sensor_phases

NAME = "measure_dvv"
#: About how many CPU seconds each method takes for a sample of a trace.
_SECONDS = {"stretching": 2e-8, "mwcs": 1e-7, "wavelet": 4e-7, "dtw": 4e-7}


def plan(cube: xr.Dataset, settings: DvvSettings, memory: int, *, at_hand: bool = False) -> Plan:
    """Plan dv/v. With a fixed reference a job is a run of pairs over a run of steps.

    Any other reference, and `detrend`, ties all steps together; a job then has them all.
    at_hand: as in `TraceJobs.of`.
    """
    cube = in_order(cube, NAME)
    time, lag = times_of(cube), defaults.lags_of(cube, NAME)
    references = reference_steps(time, settings, f"{NAME}: reference")
    in_reference = np.flatnonzero(references.any(axis=0))
    groups = group_members(cube, settings.groups, NAME)
    learning = cube.isel(time=in_reference) if settings.is_fixed else cube
    settings, first, last = _with_defaults(settings, learning, lag)
    axes = Axes.of(settings, lag, (float(np.nanmin(first)), float(np.nanmax(last))))
    clocks = None if settings.clocks is None else _Clocks(cube, settings.clocks)
    settings = settings.model_copy(update={"clocks": None})
    step = int(np.diff(time).min(initial=2**62))
    # A step belongs to the sensor that recorded its middle.
    phases = {
        key: one._replace(since=one.since - step // 2 * (time.size > 1))
        for key, one in sensor_phases(cube.attrs if settings.correct_sensors else {}).items()
    }
    meter = PairMeter(settings, lag, axes, step)

    reach = stack_reach(settings.stack, centred=settings.stack_align == "centred")
    grows = settings.is_fixed and not settings.detrend
    held = in_reference.size + min(sum(reach) // step, time.size)
    traces = TraceJobs.of(cube, memory, held if grows else None, at_hand=at_hand)
    outputs = outputs_of(settings, axes)
    coords = coords_of(axes, outputs) | {
        "lag_min": ("pair", first, described("s", "start of the coda window")),
        "lag_max": ("pair", last, described("s", "end of the coda window")),
    }
    attrs = provenance(settings, step=cube.attrs.get("step"), clocks=bool(clocks) or None)
    layout = traces.layout(outputs, coords, attrs)

    def series(run: Region, reads: list[Read]) -> Call:
        windows = np.column_stack([first, last])[run["pair"]]
        errors = clocks.read(run["pair"], reads[0]) if clocks else ()
        changed = _changed_sensors(phases, cube.isel(run)) if phases else {}
        return Call(_series, reads[0].time, windows, changed, *reads, *errors)

    def jobs() -> Iterator[Job]:
        for run in traces.runs():
            if not grows:
                reads = traces.read(**run)
                call = Call(
                    _measure_whole, meter, shapes_of(layout), references, series(run, reads)
                )
                yield Job(run, call, _SECONDS[settings.method] * np.prod(reads[0].shape))
                continue
            reads = traces.read(time=in_reference, **run)
            baselines = Call(
                _learn,
                *(meter, references[:, in_reference], series(run, reads)),
                key=("reference", run["pair"].start, run["component"].start),
                nbytes=reads[0].nbytes // in_reference.size * 4,
            )
            for steps in runs(time.size, traces.unit["time"]):
                reads = traces.around(time[steps], reach, **run)
                call = Call(_measure_steps, meter, shapes_of(layout), baselines, series(run, reads))
                seconds = _SECONDS[settings.method] * np.prod(reads[0].shape)
                yield Job(run | {"time": steps}, call, seconds)

    pairs = Plan(layout, jobs, traces.needs)
    pairs.advice = shorter_than_a_step(
        cube, stack=settings.stack, reference_length=settings.reference_length
    )
    if settings.diagnosis:
        diagnosis = plan_diagnosis(cube, settings.diagnosis, memory, f"{NAME}: diagnosis")
        used = {f"diagnosis_{key}": diagnosis.layout.attrs[key] for key in ("bands", "window")}
        pairs.previous = replace(
            diagnosis, layout=replace(diagnosis.layout, attrs=provenance(used))
        )
    return plan_means(pairs, groups, references, settings, axes, memory, at_hand=at_hand)


def _series(
    time: Times,
    windows: NDArray,
    sensors: Mapping[Any, Any],
    ccf: NDArray,
    counts: NDArray,
    *clocks: Any,
) -> NDArray[np.object_]:
    """Return the `Series` of each (pair, component), whose coda `windows` are (pair, 2) in s.

    sensors: `Series.sensors` by (pair, component), where there are any.
    clocks: their errors (station, time) in s, the standard deviations of those, and the rows
    there of each pair's a and b.
    """
    found = np.empty(ccf.shape[:2], object)
    for pair, component in np.ndindex(found.shape):
        own = ccf[pair, component], counts[pair, component]
        series = Series(
            time, *own, tuple(windows[pair].tolist()), sensors=sensors.get((pair, component), ())
        )
        if clocks:
            error, std, a, b = *clocks[:2], clocks[2][pair], clocks[3][pair]
            if a != b:
                shift = error[b] - error[a]
                series = replace(series, shift=shift, shift_error=np.hypot(std[a], std[b]))
        found[pair, component] = series
    return found


def _changed_sensors(
    phases: Mapping[tuple[str, str], SensorPhase], cube: xr.Dataset
) -> dict[tuple[int, int], Any]:
    """Return `Series.sensors` by (pair, component). R and T are made from the sensor of N."""
    found = {}
    for pair, stations in enumerate(
        zip(cube["station_a"].values, cube["station_b"].values, strict=True)
    ):
        for component, code in enumerate(cube["component"].values):
            a, b = zip(
                stations,
                [each if each in "ZNE" else "N" for each in (code[0], code[-1])],
                strict=True,
            )
            if a != b:
                ends = ((-1, a), (1, b))
                found[pair, component] = tuple(
                    (sign, phases[end]) for sign, end in ends if end in phases
                )
    return found


def _measure_whole(
    steps: Times, meter: PairMeter, shapes: Any, references: NDArray, series: NDArray
) -> Mapping[str, NDArray]:
    return each_trace(partial(meter.measure_whole, shapes, references), shapes, series)


def _learn(meter: PairMeter, references: NDArray, series: NDArray) -> NDArray[np.object_]:
    learn = partial(meter.learn, references)
    return each_trace(lambda one: {"": learn(one)}, {"": ((), object)}, series)[""]


def _measure_steps(
    steps: Times, meter: PairMeter, shapes: Any, baselines: NDArray, series: NDArray
) -> Mapping[str, NDArray]:
    shapes = {name: ((steps.size, *shape[1:]), dtype) for name, (shape, dtype) in shapes.items()}
    return each_trace(partial(meter.measure_steps, shapes, steps), shapes, baselines, series)


def _with_defaults(
    settings: DvvSettings, cube: xr.Dataset, lag: NDArray
) -> tuple[DvvSettings, NDArray, NDArray]:
    """Derive the defaults from `cube`. Also return each pair's first and last lapse time (s)."""
    held = defaults.reach(lag, settings.sides, NAME)
    survey = Survey(cube, lag, held, settings.sides)
    band = settings.band or survey.band(NAME)
    defaults.check_band(band, cube, lag, NAME)
    lags = settings.lags
    if lags is None:
        lags, velocity = survey.lags(band, settings.velocity)
        settings = derive(settings, velocity=velocity) if velocity else settings
    first, last = defaults.coda_windows(cube, band, lags, settings.velocity, held, NAME)
    settings = derive(settings, band=band, lags=lags)
    settings = derive(settings, **_method_defaults(settings, lag, np.nanmax(last - first)))
    return settings, first, last


def _method_defaults(settings: DvvSettings, lag: np.ndarray, coda: float) -> dict[str, Any]:
    """Return the defaults that the method needs, for a longest `coda` in s."""
    assert settings.band is not None
    low, high = settings.band
    window = settings.mwcs_window or float(f"{min(max(2 / low, 8 / (high - low)), coda / 3):.3g}")
    step = settings.mwcs_step or window / 2
    if settings.mwcs_window and not 1 / high <= window <= coda:
        raise InputError(
            f"{NAME}: mwcs_window = {window:g} s must hold the shortest period and fit in the "
            f"coda. Choose {1 / high:.3g} to {coda:.3g} s."
        )
    if step < window / 100:
        raise InputError(
            f"{NAME}: mwcs_step = {step:g} s only repeats the same windows. Choose at least a "
            f"hundredth of mwcs_window, {window / 100:g} s."
        )
    known = {
        "mwcs_window": window,
        "mwcs_step": step,
        "min_delay_coherence": 0.5,
        "max_strain": 0.02,
    }
    known = {key: value for key, value in known.items() if settings.method in METHODS_OF[key]}
    if settings.method != "stretching":
        known["intercept"] = len(fitted_signs(lag, settings.sides)) == 2
    return known


class _Clocks:
    """A result of `solve_clocks` at the steps of a cube."""

    def __init__(self, cube: xr.Dataset, clocks: Any) -> None:
        if isinstance(clocks, str):
            raise InputError(
                f"{NAME}: clocks = {clocks!r} names a table, which only noisecloud.toml can. "
                "Pass the Dataset that solve_clocks returns."
            )
        labels, rows = np.unique([cube["station_a"], cube["station_b"]], return_inverse=True)
        errors = clocks[["clock_error"]].assign(
            std=clocks.get("clock_error_std", 0 * clocks["clock_error"])
        )
        errors = errors.sortby("time").reindex(station=labels)
        # A clock's value holds for its whole step, which may be longer than the cube's.
        step = np.diff(times_of(errors)).min() if errors.sizes["time"] > 1 else 1
        within = np.timedelta64(int(step) - 1, "ns")
        errors = errors.reindex(time=cube["time"].values, method="ffill", tolerance=within)
        errors = errors.transpose("station", "time").compute()
        if errors["clock_error"].isnull().all():
            raise InputError(
                f"{NAME}: `clocks` has no value for {listed(labels)} at the times of the "
                "correlations. Solve the clocks on the same stations and steps."
            )
        self._inputs = [Input.of(errors[name]) for name in ("clock_error", "std")]
        self._ends = rows.reshape(2, -1)

    def read(self, pairs: slice, like: Read) -> tuple[Read | NDArray, ...]:
        """Return the errors of the stations of `pairs` at the steps of `like`, and their rows."""
        stations, ends = np.unique(self._ends[:, pairs], return_inverse=True)
        region = {"station": stations, "time": like.region.get("time", slice(None))}
        a, b = ends.reshape(2, -1)
        return *(Read(each, region, like.margin) for each in self._inputs), a, b
