"""The plans of the clocks: each pair's shifts, and then the network's solution."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from noisecloud.clocks.matching import OVERSAMPLING, Matcher
from noisecloud.clocks.settings import ClockSettings
from noisecloud.clocks.shifts import MEMBERS, OUTPUTS, learn_references, measure_shifts
from noisecloud.clocks.solution import plan_solution
from noisecloud.core.attributes import derive, provenance
from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.labels import aliases
from noisecloud.core.plan import Call, Job, Plan, runs
from noisecloud.cube.defaults import check_band, default_band, lags_of
from noisecloud.cube.traces import TraceJobs, in_order, times_of
from noisecloud.cube.weights import in_period

log = logging.getLogger(__name__)

#: Trial stretches × samples of one search.
MOST_TRIALS = 2**25


def plan(cube: xr.Dataset, settings: ClockSettings, memory: int) -> Plan:
    """Plan the clocks. A job is a run of pairs over a run of steps; a run shares its references."""
    cube = _between_stations(in_order(cube, "solve_clocks"))
    trusted = _find_trusted(settings.trusted or (), cube)
    time = times_of(cube)
    inside = np.flatnonzero(in_period(time, settings.reference, "solve_clocks: reference"))
    period = slice(int(inside[0]), int(inside[-1]) + 1)
    settings = _with_defaults(settings, cube.isel(time=period))
    cube, matcher = _matcher(cube, settings)
    traces = TraceJobs.of(cube, memory, inside.size if settings.reference else None)
    layout = traces.layout(OUTPUTS, {}, provenance(settings, trusted=trusted))
    measure = partial(measure_shifts, matcher, settings.min_coherence)

    def jobs() -> Iterator[Job]:
        for run in traces.runs():
            reads = traces.read(time=period, **run)
            count = reads[0].shape[0] * reads[0].shape[1]
            key = ("reference", run["pair"].start, run["component"].start)
            given = (matcher, time[period], *reads)
            references = Call(learn_references, *given, key=key, nbytes=count * matcher.lag.nbytes)
            for steps in runs(time.size, traces.unit["time"]):
                reads = traces.around(time[steps], (0, 0), **run)
                call = Call(measure, references, time[steps], *reads)
                # The last job counts the references, since it is the one that a new day runs.
                learning = 7 * min(inside.size, MEMBERS) * (steps.stop == time.size)
                seconds = count * (time[steps].size + learning) * matcher.seconds
                yield Job(run | {"time": steps}, call, seconds)

    shifts = Plan(layout, jobs, traces.needs)
    return plan_solution(shifts, trusted, period, settings.zero == "first", memory)


def _between_stations(cube: xr.Dataset) -> xr.Dataset:
    """Keep the pairs of two stations, and see that `station` names all their ends."""
    if "station_a" not in cube.coords or "station_b" not in cube.coords:
        raise InputError("solve_clocks: the pairs lack station_a and station_b. Use make_cube.")
    a, b = cube["station_a"].values, cube["station_b"].values
    if (a == b).all():
        raise InputError(
            "solve_clocks: every pair is a station with itself, which no clock error moves. "
            'Correlate with pairs = ["cross"].'
        )
    if (a == b).any():
        log.info("%d pairs of a station with itself say nothing about clocks", (a == b).sum())
    if "station" not in cube.dims or not {*a, *b} <= set(cube["station"].values):
        labels = np.array(sorted({*a, *b}), object)
        cube = cube.drop_dims("station", errors="ignore").assign_coords(station=labels)
    return cube.isel(pair=a != b) if (a == b).any() else cube


def _find_trusted(names: Sequence[str], cube: xr.Dataset) -> list[str]:
    """Return the labels that `names` stand for: NET.STA and STA cover every location."""
    labels, found = [str(label) for label in cube["station"].values], []
    for name in names:
        matches = [label for label in labels if name in aliases(label)]
        if not matches:
            raise InputError(
                f"solve_clocks: the trusted station {name!r} is not in the correlations. "
                f"{suggest(name, labels)}"
            )
        found += [name] if name in labels else matches
    if found and not {*cube["station_a"].values, *cube["station_b"].values} & set(found):
        raise InputError(
            f"solve_clocks: no pair ties the trusted {listed(found)} to another station. "
            "Select its pairs too, or trust another station."
        )
    return sorted(set(found))


def _with_defaults(settings: ClockSettings, cube: xr.Dataset) -> ClockSettings:
    lag = lags_of(cube, "solve_clocks")
    band = settings.band or default_band(cube, lag, "solve_clocks")
    check_band(band, cube, lag, "solve_clocks")
    reach = float(np.abs(lag).max())
    return derive(
        settings,
        band=band,
        zero="median" if settings.reference else "first",
        lags=(0.0, min(reach, 50 / band[0])),
        max_shift=min(max(10.0, 2 / band[0]), reach),
    )


def _matcher(cube: xr.Dataset, settings: ClockSettings) -> tuple[xr.Dataset, Matcher]:
    """Check the settings against the lags, and keep the lags that the search can reach."""
    band, lags, max_shift = settings.band, settings.lags, settings.max_shift
    assert band and lags and max_shift
    lag = cube["lag"].values.astype(float)
    held = f"the correlations' lags run from {lag[0]:g} to {lag[-1]:g} s"
    if max_shift > lag[-1] - lag[0]:
        raise InputError(f"solve_clocks: max_shift = {max_shift:g} s, but {held}. Lower it.")
    reach = (lags[1] + 2 * max_shift) * (1 + settings.max_dvv) + 8 / band[0]
    kept = np.flatnonzero(np.abs(lag) <= reach)
    inside = np.count_nonzero((np.abs(lag) >= lags[0]) & (np.abs(lag) <= lags[1]))
    if inside * (lag[1] - lag[0]) < 2 / band[0]:
        raise InputError(
            f"solve_clocks: lags = {list(lags)} hold less than two periods of {1 / band[0]:g} s; "
            f"{held}. Choose a longer window inside them, or a higher band."
        )
    samples = OVERSAMPLING * band[1] * (lag[kept[-1]] - lag[kept[0]] + max_shift)
    if (
        samples * max(8 * settings.max_dvv * band[1] * min(lags[1], np.abs(lag).max()), 8)
        > MOST_TRIALS
    ):
        raise InputError(
            f"solve_clocks: the search would take more than {MOST_TRIALS} trials for each step. "
            "Lower the band, the last lag, max_shift or max_dvv."
        )
    matcher = Matcher(lag[kept], band, lags, max_shift, settings.max_dvv)
    if np.count_nonzero(matcher.window) < 2 * OVERSAMPLING:
        raise InputError(
            f"solve_clocks: lags = {list(lags)} lie at the very end; {held}. Start them earlier."
        )
    return cube.isel(lag=slice(kept[0], kept[-1] + 1)), matcher
