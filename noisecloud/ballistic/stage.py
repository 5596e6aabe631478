"""The plans of `monitor_ballistic`: the phase changes, their profiles, and the fit of a load."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.ballistic.change import measure_pairs, measure_sections
from noisecloud.ballistic.depth import DepthGrid
from noisecloud.ballistic.pressure import read_load
from noisecloud.ballistic.profiles import KERNELS, averaged_kernels, plan_load, plan_profiles
from noisecloud.ballistic.reference import prepare
from noisecloud.ballistic.sampling import LagSampling, result_frequencies
from noisecloud.ballistic.sections import SectionJobs
from noisecloud.ballistic.settings import BallisticSettings
from noisecloud.ballistic.variables import MEASURED, PER_PAIR, labelled, to_fill
from noisecloud.core.attributes import derive, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.geometry import Positions
from noisecloud.core.plan import Call, Job, Layout, Plan, regions
from noisecloud.cube.traces import coords_along, in_order, shorter_than_a_step, times_of
from noisecloud.cube.weights import in_period
from noisecloud.layers.model import read_model

Array = NDArray[np.float64]

NAME = "monitor_ballistic"
MOST_BINS = 3000
#: Bins times frequencies of one section.
MOST_SAMPLES = 1_500_000
# CPU seconds to pick the modes, to sum a sample of the cube, and to measure one delay.
_PICKING, _SAMPLE, _DELAY = 2.0, 6e-9, 3e-5


def plan(cube: xr.Dataset, settings: BallisticSettings, memory: int) -> Plan:
    """Plan the result. The reference is the set-up, and a job has all pairs over a run of steps."""
    cube = in_order(cube, NAME)
    slowest = min(mode.group_velocity[0] / mode.band[1] for mode in settings.modes)
    width = float(f"{slowest / 6:.2g}")
    settings = derive(settings, component=_component(cube, settings), bin_width=width)
    cube = cube.sel(component=settings.component, drop=True)
    time, frequency = times_of(cube), result_frequencies(settings.modes)
    in_reference = in_period(time, settings.reference, f"{NAME}: reference")
    distance = _distances(cube, settings)
    sampling = LagSampling.of(cube["lag"].values, settings.modes, np.nanmax(distance))
    bins, offset = _bins(distance, settings, sampling)
    load = None if settings.load is None else read_load(settings.load, time)
    grid = None
    if settings.model is not None:
        grid = DepthGrid(read_model(settings.model), settings, frequency)
        settings = grid.settings

    delays = len(settings.modes) * frequency.size
    sections = SectionJobs(cube, sampling, offset.size, delays, settings.stack, memory)
    setup = Call(
        prepare,
        *(sections.reference(in_reference), cube["distance"].values, bins, offset.size),
        *(sampling, settings, frequency, grid.velocity if grid else None),
    )
    summing = _SAMPLE * bins.size * sections.lag.size
    dims = ("time", "station", "pair") if settings.per_pair else ("time", "station")
    coords = {name: coord for name, coord in coords_along(cube, *dims).items() if coord[0]}
    layout = Layout(coords, attrs=provenance(settings), bare_sizes={"pair": bins.size})
    layout |= labelled(mode=[m.number for m in settings.modes], frequency=frequency, offset=offset)
    layout |= to_fill(MEASURED, {"time": sections.length})
    pair_unit = {"time": sections.length, "pair": sections.single_pairs}
    if settings.per_pair:
        layout |= to_fill(PER_PAIR, pair_unit)
    if grid:
        layout |= labelled(depth=grid.depth) | to_fill(KERNELS, {})

    def jobs() -> Iterator[Job]:
        for steps, sums in sections.by_bin(setup):
            call = Call(measure_sections, setup, settings.stack, sums)
            seconds = time[steps].size * (summing + _DELAY * delays * offset.size)
            yield Job({"time": steps}, call, seconds, MEASURED)
        for region in regions(layout.sizes, pair_unit) if settings.per_pair else ():
            call = Call(measure_pairs, setup, settings.stack, sections.by_pair(setup, region))
            yield Job(region, call, _DELAY * np.prod(layout.shape(PER_PAIR[0], region)), PER_PAIR)
        if grid:
            yield Job({}, Call(averaged_kernels, setup, grid.kernel), variables=KERNELS)

    changes = Plan(layout, jobs, sections.needs, setup, _PICKING + summing * in_reference.sum())
    changes.advice = shorter_than_a_step(cube, stack=settings.stack)
    if not grid:
        return changes
    profiles = plan_profiles(changes, grid)
    return plan_load(profiles, grid, load) if load else profiles


def _component(cube: xr.Dataset, settings: BallisticSettings) -> str:
    present = [str(name) for name in cube["component"].values]
    wanted = [settings.component] if settings.component else ["ZZ", "RR", "TT"]
    for name in wanted:
        if name in present:
            return name
    raise InputError(
        f"{NAME} needs the component {' or '.join(wanted)}, and the correlations have "
        f"{listed(present)}. Add it to `components` when you correlate."
    )


def _distances(cube: xr.Dataset, settings: BallisticSettings) -> Array:
    """Return each pair's distance in m, NaN for those that are not used."""
    distance = cube["distance"].values
    unknown = np.isnan(distance)
    if unknown.any():
        labels = np.union1d(*(cube[end].values[unknown] for end in ("station_a", "station_b")))
        known = Positions.of(cube) if "station" in cube.coords else Positions((), {})
        known.select(labels.tolist()).require(NAME)
    # Lags that do not begin at zero miss the waves of the shortest pairs.
    fastest = max(mode.group_velocity[1] for mode in settings.modes)
    lag = cube["lag"].values
    nearest = max(lag[0], -lag[-1], 0) * fastest
    used = (distance > nearest) & (distance <= (settings.max_distance or np.inf))
    if not used.any():
        raise InputError(
            f"{NAME} needs pairs of stations from {nearest:g} to "
            f"{settings.max_distance or np.inf:g} m apart, and the longest is "
            f'{distance.max():g} m. Correlate with pairs = ["cross"], and check max_distance.'
        )
    return np.where(used, distance, np.nan)


def _bins(
    distance: Array, settings: BallisticSettings, sampling: LagSampling
) -> tuple[NDArray[np.intp], Array]:
    """Return each pair's bin, -1 for none, and the middle of each bin in m."""
    width = settings.bin_width
    assert width
    for mode in settings.modes:
        wavelength = mode.group_velocity[1] / mode.band[1]
        if width > wavelength:
            raise InputError(
                f"{NAME}: bin_width = {width:g} m would average mode {mode.number} away, whose "
                f"wavelength at {mode.band[1]:g} Hz is about {wavelength:.3g} m. Choose a quarter "
                "of that or less, or leave bin_width out."
            )
    index = np.floor(distance / width)
    first = np.nanmin(index)
    count = np.nanmax(index) - first + 1
    most = min(MOST_BINS, MOST_SAMPLES // sampling.frequency.size)
    if count > most:
        raise InputError(
            f"{NAME}: bin_width = {width:g} m makes a grid of {count:.0f} bins up to "
            f"{np.nanmax(distance):.0f} m, and only {most} fit in memory. Raise bin_width (in "
            "metres), or lower max_distance."
        )
    bins = np.nan_to_num(index - first, nan=-1).astype(np.intp)
    return bins, (first + np.arange(count) + 0.5) * width
