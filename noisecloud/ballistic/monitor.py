"""Velocity change with depth from the ballistic surface waves of a dense array."""

import functools
import logging
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.ballistic.change import ModeMonitor, measure_pairs, measure_sections
from noisecloud.ballistic.depth import DepthGrid
from noisecloud.ballistic.pressure import read_load
from noisecloud.ballistic.profiles import SAMPLED_STEPS, Profiles
from noisecloud.ballistic.reference import Reference
from noisecloud.ballistic.sampling import LagSampling, result_frequencies
from noisecloud.ballistic.sections import SectionSpectra, moving_sums
from noisecloud.ballistic.settings import BallisticSettings
from noisecloud.ballistic.variables import labelled
from noisecloud.core.attributes import derive, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.geometry import Positions
from noisecloud.core.settings import takes
from noisecloud.cube.traces import in_order, times_of
from noisecloud.cube.weights import in_period, moving_kernel
from noisecloud.layers.model import read_model

log = logging.getLogger(__name__)
Array = NDArray[np.float64]

NAME = "monitor_ballistic"
MOST_BINS = 3000
#: Bins times frequencies of one section.
MOST_SAMPLES = 1_500_000


@takes(BallisticSettings)
def monitor_ballistic(cube: xr.Dataset, settings: BallisticSettings) -> xr.Dataset:
    """Follow the phase velocity of surface-wave modes over time, and invert it for depth.

    The method is that of Mordret and others (2020, doi:10.1093/gji/ggaa016), for ground that
    varies only with depth. Changes are natural logarithms of ratios: slower is negative.

    Gives `phase_velocity` (mode, frequency) and `phase_change` (time, mode, frequency) with
    their errors, NaN outside a mode's band, and the reference's `section` and `fk_power`. With
    a `model`: `vs_change`, its error and `resolution` (time, depth), `misfit_reduction` (time),
    the `kernel` and the L-curve. With a `load`: `diffusivity` and `stress_sensitivity`.

    The reference is read at once, as are the steps that a derived damping or a load needs. For
    a Dask-backed cube, the rest is lazy over time.
    """
    cube = in_order(cube, NAME)
    slowest = min(mode.group_velocity[0] / mode.band[1] for mode in settings.modes)
    settings = derive(settings, component=_component(cube, settings), bin_width=_short(slowest / 6))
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

    spectra = SectionSpectra.of(cube, sampling, in_reference, offset.size)
    modelled = grid.velocity if grid else None
    stacked = spectra.reference_sums(bins, offset.size)
    reference = Reference(stacked, sampling, settings, frequency, modelled)
    bins[bins > reference.section.rows[-1]] = -1
    log.info(
        "The sections hold %d of %d pairs. Left out: those of no length, beyond max_distance, "
        "or whose waves miss the lags",
        np.count_nonzero(bins >= 0),
        bins.size,
    )
    stacks = moving_kernel(time, settings.stack)
    sums = spectra.by_bin(bins, offset.size)
    measured = _measure_sections(moving_sums(sums, stacks), reference.monitors)
    windows = sums[..., -1].sum(axis=1)
    if grid and (load or (settings.model_std is None and time.size <= SAMPLED_STEPS)):
        # Every step is needed now, and the cube is not to be read for it again.
        measured, windows = dask.persist(measured, windows)

    variables = reference.variables(offset.size) | labelled(
        mode=[mode.number for mode in settings.modes],
        frequency=frequency,
        offset=offset,
        phase_change=measured[..., 0],
        phase_change_error=measured[..., 1],
        delay=measured[..., 2:].astype(np.float32),
    )
    if settings.per_pair:
        pairs = moving_sums(spectra.by_pair(bins >= 0), stacks)
        variables |= _pair_variables(pairs, reference.monitors)
    more = {}
    if grid:
        profiles = Profiles(grid, reference.monitors, measured[..., :2])
        variables |= profiles.variables()
        if load:
            variables |= profiles.load_variables(load, time, windows.compute())
        settings, more = profiles.settings, {"error_scale": profiles.damping.error_scale}
    settings = derive(settings, max_distance=float(np.ceil(distance[bins >= 0].max())))
    dims = {"time", "station", "pair"} if settings.per_pair else {"time", "station"}
    coords = {
        name: (coord.dims, coord.values, coord.attrs)
        for name, coord in cube.coords.items()
        if coord.ndim and dims.issuperset(coord.dims)
    }
    result = xr.Dataset(variables, coords, provenance(settings, **more))
    return _evenly_chunked(result) if cube["ccf"].chunks else result.compute()


def _short(value: float) -> float:
    return float(f"{value:.2g}")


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


def _measure_sections(sums: da.Array, monitors: Sequence[ModeMonitor]) -> da.Array:
    shape = ((len(monitors),), (monitors[0].rows.size,), (2 + sums.shape[1],))
    return sums.map_blocks(
        functools.partial(measure_sections, monitors=monitors),
        new_axis=3,
        chunks=(sums.chunks[0], *shape),
        meta=np.empty((0,) * 4),
    )


def _pair_variables(sums: da.Array, monitors: Sequence[ModeMonitor]) -> dict[str, Any]:
    shape = ((len(monitors),), (monitors[0].rows.size,), (2,))
    found = sums.map_blocks(
        functools.partial(measure_pairs, monitors=monitors),
        new_axis=(3, 4),
        chunks=(*sums.chunks[:2], *shape),
        meta=np.empty((0,) * 5),
    )
    return labelled(pair_change=found[..., 0], pair_change_error=found[..., 1])


def _evenly_chunked(result: xr.Dataset) -> xr.Dataset:
    """Give the lazy variables chunks of one size, as Zarr needs."""
    for name, item in list(result.data_vars.items()):
        if item.chunks:
            result[name] = item.variable.chunk({dim: max(c) for dim, c in item.chunksizes.items()})
    return result
