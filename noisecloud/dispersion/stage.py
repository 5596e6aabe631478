"""The plans of `measure_dispersion`: the array's fit, each pair's curves, and the network's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.cube.defaults import check_band, default_band, lags_of
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.traces import Output, TraceJobs, in_order, times_of
from noisecloud.cube.weights import in_period
from noisecloud.dispersion.array import (
    FEWEST_DISTANCES,
    ArrayCurve,
    fit_array,
    packed_shape,
    sample_of,
)
from noisecloud.dispersion.flags import CurveFlag, DispersionFlag
from noisecloud.dispersion.network import network_curves
from noisecloud.dispersion.pairs import VALUES, measure_pairs
from noisecloud.dispersion.settings import DispersionSettings
from noisecloud.dispersion.stacks import Array, frequencies_of, whole_stack

NAME = "measure_dispersion"
#: Rayleigh waves on the first two, and Love waves on the last.
COMPONENTS = ("ZZ", "RR", "TT")
#: The pairs of one job.
MOST_PAIRS = 1024
# CPU seconds for a pair at one frequency, to stack one sample, and to fit the array.
_VALUE, _SAMPLE, _FIT = 3e-5, 3e-9, 0.5

_ALONG = ("frequency",)
_FLAGGED = {"ancillary_variables": "flag"}
OUTPUTS = {
    f"{kind}_velocity{suffix}": Output(_ALONG, "m/s", f"{what}{kind} velocity", attrs=attrs)
    for kind in ("group", "phase")
    for suffix, what, attrs in (("", "", _FLAGGED), ("_error", "standard deviation of the ", {}))
} | {
    "snr": Output(_ALONG, "1", "peak of the envelope over the rms of the noise", np.float32),
    "alpha": Output(_ALONG, "1", "α of the Gaussian filter", np.float32),
    "flag": Output(
        _ALONG, "1", "reasons not to trust the velocities", np.int16, flag_attrs(DispersionFlag)
    ),
}
_CURVE = ("component", "frequency")
NETWORK = {
    f"network_{name}": Variable(
        _CURVE, np.float64, described("m/s", f"{OUTPUTS[name].long_name} of the network")
    )
    for name in VALUES[:4]
} | {
    "network_flag": Variable(
        _CURVE, np.int16, described("1", "curves that the network lacks") | flag_attrs(CurveFlag)
    ),
    "slowest": Variable(_CURVE[:1], np.float64, described("m/s", "start of the velocity range")),
    "fastest": Variable(_CURVE[:1], np.float64, described("m/s", "end of the velocity range")),
}


def plan(cube: xr.Dataset, settings: DispersionSettings, memory: int) -> Plan:
    """Plan the curves. A job is a run of pairs with all their steps."""
    cube, notes = _measurable(in_order(cube, NAME), settings)
    lag, distance = lags_of(cube, NAME), cube["distance"].values.astype(float)
    settings = derive(settings, band=settings.band or default_band(cube, lag, NAME))
    assert settings.band
    check_band(settings.band, cube, lag, NAME)
    _check_lags(settings, lag, distance)
    frequency = frequencies_of(settings.band)

    traces = TraceJobs.of(cube, memory)
    traces = replace(traces, unit={**traces.unit, "pair": min(traces.unit["pair"], MOST_PAIRS)})
    coords = {"frequency": ("frequency", frequency, described("Hz", "centre of the filter"))}
    layout = traces.layout(OUTPUTS, coords, provenance(settings))
    components = cube["component"].values.tolist()
    fits = _plan_fits(traces, lag, frequency, settings)

    def curves(at: slice) -> Call:
        return Call(_curves, fits.layout.input("fit").read(component=at), components[at])

    def pair_jobs() -> Iterator[Job]:
        for run in traces.runs():
            reads = traces.read(**run)
            given = (lag, distance[run["pair"]], settings, curves(run["component"]), *reads)
            seconds = _VALUE * frequency.size * np.prod(reads[0].shape[:2])
            yield Job(run, Call(_pairs, *given), seconds + _SAMPLE * np.prod(reads[0].shape))

    labels = np.array([cube["station_a"].values, cube["station_b"].values], str)
    ends = np.unique(labels, return_inverse=True)[1].reshape(2, -1)

    def network_jobs() -> Iterator[Job]:
        reads = [layout.input(name).read() for name in ("flag", *VALUES[:4])]
        yield Job({}, Call(_network, curves(slice(None)), ends, *reads))

    pairs = Plan(layout, pair_jobs, traces.needs, previous=fits, advice=notes)
    return Plan(replace(layout, variables=NETWORK), network_jobs, previous=pairs)


def _plan_fits(
    traces: TraceJobs, lag: Array, frequency: Array, settings: DispersionSettings
) -> Plan:
    """Plan the array's fit for each component. Its sample is stacked run by run."""
    distance, components = (traces.cube[name].values for name in ("distance", "component"))
    sample = sample_of(distance)
    pieces = np.split(sample, np.flatnonzero(np.diff(sample // traces.unit["pair"])) + 1)
    sizes = dict(zip(("field", "tried"), packed_shape(frequency.size), strict=True))
    fit = Variable(("component", *sizes), np.float64, {}, {"component": 1}, hidden=True)

    def jobs() -> Iterator[Job]:
        for index, at in enumerate(runs(components.size, 1)):
            reads = [traces.read(pair=rows, component=at) for rows in pieces]
            stacks = [Call(_stack, *one, key=("stack", index, n)) for n, one in enumerate(reads)]
            known = settings.velocity_range, settings.guess
            given = (lag, distance[sample], frequency, components[index], *known)
            seconds = _FIT + _SAMPLE * sum(np.prod(one[0].shape) for one in reads)
            yield Job({"component": at}, Call(_fit, stacks, *given), seconds)

    layout = Layout(variables={"fit": fit}, bare_sizes={"component": components.size, **sizes})
    return Plan(layout, jobs, traces.needs)


def _stack(ccf: Array, windows: Array) -> Array:
    return whole_stack(ccf[:, 0], windows[:, 0])


def _fit(steps: Times, stacks: Sequence[Array], *given: Any) -> Mapping[str, Array]:
    return {"fit": fit_array(np.concatenate(stacks), *given).packed()[None]}


def _curves(packed: Array, components: Sequence[str]) -> list[ArrayCurve]:
    return [ArrayCurve.unpacked(*both) for both in zip(packed, components, strict=True)]


def _pairs(
    steps: Times,
    lag: Array,
    distance: Array,
    settings: DispersionSettings,
    curves: Sequence[ArrayCurve],
    ccf: Array,
    windows: Array,
) -> Mapping[str, NDArray[Any]]:
    found = [
        measure_pairs(ccf[:, at], windows[:, at], lag, distance, curve, settings)
        for at, curve in enumerate(curves)
    ]
    return {name: np.stack([one[name] for one in found], axis=1) for name in OUTPUTS}


def _network(
    steps: Times, curves: Sequence[ArrayCurve], ends: NDArray[np.intp], *pairs: NDArray[Any]
) -> Mapping[str, NDArray[Any]]:
    found = [
        network_curves(curve, ends, *(one[:, at] for one in pairs))
        for at, curve in enumerate(curves)
    ]
    return {name: np.stack([one[name] for one in found]) for name in NETWORK}


def _measurable(
    cube: xr.Dataset, settings: DispersionSettings
) -> tuple[xr.Dataset, list[Omission]]:
    """Keep the components with a surface wave and the steps of `period`, and say what is amiss."""
    present = [str(name) for name in cube["component"].values]
    wanted = [name for name in present if name in COMPONENTS]
    if not wanted:
        raise InputError(
            f"{NAME} needs the component ZZ, RR or TT, and the correlations have "
            f"{listed(present)}. Add one to `components` when you correlate."
        )
    if not {"distance", "station_a", "station_b"} <= set(cube.coords):
        raise InputError(f"{NAME}: the pairs lack their stations or distances. Use make_cube.")
    distance = cube["distance"].values
    if not (distance > 0).any():
        raise InputError(
            f"{NAME} needs pairs of stations that are a known distance apart, and there is none. "
            'Give the positions in `stations`, and correlate with pairs = ["cross"].'
        )
    notes = []
    if others := [name for name in present if name not in wanted]:
        seen, remedy = "only ZZ, RR and TT are measured", "correlate those, if you have not"
        notes.append(
            advice(f"component {listed(others)}", seen=seen, done="left out", remedy=remedy)
        )
    if np.isnan(distance).any():
        notes.append(
            advice(
                listed(cube["pair"].values[np.isnan(distance)]),
                seen="the distance is unknown",
                done="flagged as no_data",
                remedy="give the positions in `stations`",
            )
        )
    if np.count_nonzero(distance > 0) < FEWEST_DISTANCES and not settings.guess:
        notes.append(
            advice(
                "guess",
                seen=f"fewer than {FEWEST_DISTANCES} pairs cannot fix the cycle of the phase",
                done="only group velocities are given, flagged as uncertain_cycle",
                remedy="give `guess`, the phase velocity at the band's lowest frequency",
            )
        )
    inside = np.flatnonzero(in_period(times_of(cube), settings.period, f"{NAME}: period"))
    cube = cube.isel(time=slice(inside[0], inside[-1] + 1))
    return (cube.sel(component=wanted) if others else cube), notes


def _check_lags(settings: DispersionSettings, lag: Array, distance: Array) -> None:
    assert settings.band
    reach, low = np.abs(lag).max(), settings.band[0]
    if reach * low < 1:
        raise InputError(
            f"{NAME}: band = {list(settings.band)} Hz starts at a period of {1 / low:.3g} s, and "
            f"the lags end at {reach:g} s. Raise the band, or correlate with a longer max_lag."
        )
    nearest = distance[distance > 0].min()
    if settings.velocity_range and nearest / settings.velocity_range[1] > reach:
        fastest = settings.velocity_range[1]
        raise InputError(
            f"{NAME}: at {fastest:g} m/s a wave takes {nearest / fastest:.3g} s over the shortest "
            f"pair of {nearest:.0f} m, and the lags end at {reach:g} s. Correlate with a longer "
            "max_lag, or check velocity_range and the stations' positions."
        )
