"""Each station's clock error over time, from the cube."""

import functools
import logging
from collections.abc import Sequence

import numpy as np
import xarray as xr

from noisecloud.clocks.matching import OVERSAMPLING, Matcher
from noisecloud.clocks.network import OUTLIER, ClockNetwork
from noisecloud.clocks.offsets import find_offsets
from noisecloud.clocks.settings import ClockSettings
from noisecloud.clocks.shifts import measure_shifts
from noisecloud.compute.lazy import lazy
from noisecloud.compute.memory import worker_memory
from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.labels import aliases
from noisecloud.core.settings import takes
from noisecloud.cube.defaults import check_band, default_band, lags_of
from noisecloud.cube.flags import Flag, flag_attrs
from noisecloud.cube.traces import Output, TraceJobs, in_order, times_of
from noisecloud.cube.weights import in_period

log = logging.getLogger(__name__)

#: Trial stretches × samples of one search.
MOST_TRIALS = 2**25
#: The bit of `flag` for a shift that the rest of the network contradicts.
CONTRADICTED = 2 * max(Flag)
OUTPUTS = {
    "shift": Output(("time",), "s", "shift of the correlation: clock error at b less that at a"),
    "shift_std": Output(("time",), "s", "standard deviation of shift", np.float32),
    "stretch": Output(("time",), "1", "ln(v / v_ref), fitted with the shift", np.float32),
    "coherence": Output(("time",), "1", "correlation with the reference", np.float32),
    "flag": Output(("time",), "1", "why a shift is not used; 0 for a good one", np.int16),
}


@takes(ClockSettings)
def solve_clocks(cube: xr.Dataset, settings: ClockSettings) -> xr.Dataset:
    """Measure each pair's shift apart from its stretch, and solve for each station's clock.

    Returns `clock_error` and `clock_error_std` (station, time) in s: positive for a clock that
    is ahead, and NaN where no good pair ties the station to the trusted ones or to the rest. For
    the pairs of two stations it returns `shift`, `shift_std`, `stretch`, `coherence` and `flag`
    (pair, component, time). The result is computed at once, also from a lazy cube.
    """
    cube = _between_stations(in_order(cube, "solve_clocks"))
    labels = [str(label) for label in cube["station"].values]
    trusted = _find_trusted(settings.trusted or (), labels, cube)
    in_reference = in_period(times_of(cube), settings.reference, "solve_clocks: reference")
    settings = _with_defaults(settings, cube)
    cube, matcher = _plan(cube, settings)
    measure = functools.partial(measure_shifts, matcher, in_reference, settings.min_coherence)
    traces = TraceJobs.of(cube, worker_memory())
    result = lazy(
        traces.whole_series(measure, traces.layout(OUTPUTS, {}, {}), 0), cube, settings
    ).compute()

    others = [label for label in labels if label not in trusted]
    node = dict.fromkeys(trusted, 0) | {name: n for n, name in enumerate(others, bool(trusted))}
    a, b = (
        np.repeat([node[label] for label in cube[end].values], cube.sizes["component"])
        for end in ("station_a", "station_b")
    )
    network = ClockNetwork(a, b, max(node.values()) + 1, bool(trusted))
    links = {name: result[name].values.reshape(a.size, -1).T for name in OUTPUTS}
    good = np.where(links["flag"] == 0, 1.0, np.nan)
    scale, error = np.exp(-links["stretch"]), links["shift_std"] * good
    period = (values[in_reference] for values in (links["shift"] * good, error, scale))
    offset = find_offsets(network, *period, from_first=settings.zero == "first")
    shift = links["shift"] - offset * scale
    clocks = network.solve(shift * good, error)

    flag = links["flag"] | np.where(clocks.outlier, CONTRADICTED, 0).astype(np.int16)
    for name, values in (("shift", shift), ("flag", flag)):
        result[name] = result[name].copy(data=values.T.reshape(result[name].shape))
    bits = flag_attrs()
    result["flag"].attrs |= {
        "flag_masks": [*bits["flag_masks"], CONTRADICTED],
        "flag_meanings": bits["flag_meanings"] + " outlier",
    }
    rows, dims = [node[label] for label in labels], ("station", "time")
    result = result.assign(
        clock_error=(dims, clocks.clock.T[rows], described("s", "clock error, positive if ahead")),
        clock_error_std=(dims, clocks.std.T[rows], described("s", "standard deviation of it")),
    )
    _warn(result, trusted)
    return result.assign_attrs(provenance(settings, trusted=trusted))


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


def _find_trusted(names: Sequence[str], labels: Sequence[str], cube: xr.Dataset) -> list[str]:
    """Return the labels that `names` stand for: NET.STA and STA cover every location."""
    found = []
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


def _plan(cube: xr.Dataset, settings: ClockSettings) -> tuple[xr.Dataset, Matcher]:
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


def _warn(result: xr.Dataset, trusted: Sequence[str]) -> None:
    """Say which stations have no solution, and where the premise of the solution is weak."""
    solved = result["clock_error"].notnull().any("time")
    if not solved.all():
        log.warning(
            "No good pair ties %s to %s, so the clock error is NaN. See `flag` for the reasons.",
            listed(result["station"].values[~solved.values]),
            "a trusted station" if trusted else "the rest of the network",
        )
    if not trusted and solved.sum() == 2:
        log.warning("Two stations share their shift equally. Name the right one in `trusted`.")
    both = result["station_a"].isin(trusted) & result["station_b"].isin(trusted)
    good = both & (result["flag"] == 0)
    apart = (good & (abs(result["shift"]) > OUTLIER * result["shift_std"])).sum(
        ["component", "time"]
    )
    doubtful = result["pair"].values[apart > 0.1 * good.sum(["component", "time"])]
    if doubtful.size:
        log.warning("The trusted clocks of %s disagree. Check `shift` there.", listed(doubtful))
