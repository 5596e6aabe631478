"""The inversion's grid, basis, frequencies and windows: their defaults, and what is refused."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.attributes import derive
from noisecloud.core.axes import is_even
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.plan import Call
from noisecloud.core.projection import Projection, extent_around, grid_axes
from noisecloud.cube.defaults import check_band
from noisecloud.dispersion.medium import Wanted
from noisecloud.dsp.filters import band_gain, band_support
from noisecloud.sources import media, survey
from noisecloud.sources.basis import REACH, Basis, GridBasis, RingBasis
from noisecloud.sources.energy import Windows
from noisecloud.sources.green import Array, Index, MapGeometry, Speeds
from noisecloud.sources.inputs import (
    MOST_NODES,
    SLOWEST,
    Spectrum,
    bandwidth,
    read_spectrum,
)
from noisecloud.sources.settings import SourceSettings
from noisecloud.sources.synthesis import ModelledTraces, harmonics, list_traces

RING_FUNCTIONS = 72
WIDTH = 0.8
# Direct waves end this many inverse bandwidths after an arrival that is a tenth late.
TAIL = 3
MOST_FUNCTIONS = 10_000


@dataclass(frozen=True)
class SourceSetup:
    """All that is fixed before the work. `settings` has its derived defaults filled in.

    kept: the lags that are read. spectrum: the one given, times the band's gain, at `frequency`.
    green: gives the Green's functions. needs: as in `Plan.needs`, to hold and solve the problem.
    about_velocity: attributes that say where it came from, or what contradicts it.
    """

    settings: SourceSettings
    positions: Positions
    projection: Projection
    medium: media.Medium
    layout: MapGeometry
    basis: Basis
    traces: ModelledTraces
    windows: Windows
    kept: slice
    period: float
    frequency: Array
    spectrum: Array | None
    green: Call
    needs: dict[str, int]
    about_velocity: dict[str, Any]


def paired_stations(dataset: xr.Dataset) -> tuple[list[str], Any, Any]:
    """Return the stations that are in a pair, and each pair's rows a and b among them."""
    ends = np.array([dataset[name].values.tolist() for name in ("station_a", "station_b")])
    labels, rows = np.unique(ends, return_inverse=True)
    a, b = rows.reshape(2, -1)
    return labels.tolist(), a, b


def set_up(
    cube: xr.Dataset, sample: Array, sampled: Index, settings: SourceSettings, memory: int
) -> SourceSetup:
    """Fix the inversion of a cube from `survey.select_traces`, by its labels and its `sample`.

    sampled: the steps of that sample.
    """
    labels, a, b = paired_stations(cube)
    positions = Positions.of(cube) if "station" in cube.dims else Positions((), {})
    positions.select(labels).require("invert_sources")
    projection = Projection.around(positions)
    east, north = projection.to_metres(positions.select(labels))
    distance = np.hypot(east[b] - east[a], north[b] - north[a])
    if not distance.any():
        raise InputError("invert_sources: all stations are at one place. Correct their positions.")
    lag = cube["lag"].values.astype(float)
    _check_lags(lag, 0.0, "")
    if not is_even(lag):
        raise InputError(
            "invert_sources needs evenly spaced lags. Leave the cube's lag axis whole, and select "
            'the waves with window = "surface-wave" and group_velocity.'
        )
    nyquist = 0.5 / (lag[1] - lag[0])

    if settings.band:
        check_band(settings.band, cube, lag, "invert_sources")
    band, shape = _band(cube, sample, settings, nyquist)
    components = tuple(str(code) for code in cube["component"].values)
    wanted = Wanted("phase", band, components, "invert_sources")
    medium = media.open_medium(settings, projection, east, north, wanted, cube.isel(time=sampled))
    check, (settings, about) = settings.dispersion, media.recorded(settings, medium)
    speeds = medium.speeds(band)
    if not about:
        about |= wanted.contradiction(check, partial(media.phase_range, medium))
    typical = np.sqrt(speeds.slowest * speeds.fastest)
    why = f", for waves to go {distance.max():.4g} m at {typical:.4g} m/s"
    if typical < SLOWEST:
        why += " (speeds are in m/s, not km/s)"
    _check_lags(lag, distance.max() / typical + 1 / band[1], why)
    fine = np.linspace(*band_support(band, nyquist), 512)
    amplitude = shape.at(fine)[0] * band_gain(fine, band, nyquist)
    if not amplitude.any():
        raise InputError(f"spectrum has no power in band = {list(band)} Hz. Change one of them.")
    length = 1 / bandwidth(fine, amplitude)
    windows, kept = _windows(lag, distance, speeds, length, cube.sizes["component"], settings)
    period = 2 * float(windows.quiet.max())
    frequency = harmonics(period, *fine[[0, -1]])
    frequency = frequency[shape.at(frequency)[0] * band_gain(frequency, band, nyquist) > 0]
    spectrum = shape.at(frequency)[0] * band_gain(frequency, band, nyquist)

    settings = derive(settings, band=band, components=components)
    settings, basis = _basis(settings, east, north, speeds, windows.last.size)
    media.check_spacing(basis.x[1] - basis.x[0], speeds, band[1], "lower the band")
    layout = MapGeometry(basis.x, basis.y, east, north)
    traces = list_traces(a, b, components if settings.kind == "layered" else None, layout)
    needs = _needs(basis, traces, frequency.size, windows.lag.size, memory)
    green = medium.green(layout, frequency)
    needs["use a smaller or coarser velocity map"] = green.nbytes
    settings = derive(settings, damping=_rounded(np.sqrt(0.7 / basis.size)))
    given = None if settings.spectrum is None else spectrum
    parts = (medium, layout, basis, traces, windows, kept, period, frequency, given, green, needs)
    return SourceSetup(settings, positions, projection, *parts, about)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _check_lags(lag: Array, needed: float, why: str) -> None:
    if lag.size < 5 or min(-lag[0], lag[-1]) <= needed:
        raise InputError(
            f"The cube's lags, from {lag[0]:g} to {lag[-1]:g} s, are too short: both branches "
            f"must reach beyond {needed:.3g} s{why}. Correlate with a larger max_lag, or select "
            "closer pairs."
        )


def _band(
    cube: xr.Dataset, sample: Array, settings: SourceSettings, nyquist: float
) -> tuple[tuple[float, float], Spectrum]:
    """Return the band, and the spectrum that was given or else that of the traces."""
    filtered = cube.attrs.get("band", 0)
    given = None if settings.spectrum is None else read_spectrum(settings.spectrum)
    if given and len(given.power) > 1:
        raise InputError("spectrum must not depend on time. Leave it out to estimate each step's.")
    shape = given or survey.signal_spectrum(survey.mean_colour(sample, cube["lag"].values))
    return settings.band or survey.default_band(shape, nyquist, filtered), shape


def _windows(
    lag: Array,
    distance: Array,
    speeds: Speeds,
    length: float,
    components: int,
    settings: SourceSettings,
) -> tuple[Windows, slice]:
    """Return the windows for a wavelet of `length` s, and the lags that are worth reading."""
    distance = np.repeat(distance, components)
    quiet = 1.1 * distance / speeds.slowest + TAIL * length
    first, last = np.zeros_like(quiet), quiet
    if settings.window == "surface-wave":
        slowest, fastest = settings.group_velocity or (speeds.slowest, speeds.fastest)
        first, last = distance / fastest - 0.75 * length, distance / slowest + 0.75 * length
        _check_lags(lag, first.max() + length, ", for the window of group_velocity")
        quiet = np.maximum(quiet, np.minimum(last, abs(lag).max()))
    rows = np.flatnonzero(abs(lag) <= 3 * quiet.max())
    kept = slice(rows[0], rows[-1] + 1)
    return Windows(lag[kept], first, np.minimum(last, quiet), quiet, length / 2), kept


def _basis(
    settings: SourceSettings, east: Array, north: Array, speeds: Speeds, traces: int
) -> tuple[SourceSettings, Basis]:
    """Fill in the settings of the grid and the basis, and return them with the basis."""
    aperture = max(np.ptp(east), np.ptp(north))
    extent = settings.extent
    if extent and max(extent[1] - extent[0], extent[3] - extent[2]) < aperture / 20:
        raise InputError(
            f"extent = {list(extent)} is tiny beside the array, which is {aperture:.4g} m wide. "
            "Give it in metres."
        )
    centre = (east.min() + east.max()) / 2, (north.min() + north.max()) / 2
    if settings.basis == "ring":
        inner = np.hypot(east - centre[0], north - centre[1]).max()
        room = np.inf
        if extent:
            room = min((np.repeat(centre, 2) - extent) * [1, -1, 1, -1])
        radius = settings.ring_radius or _rounded(room / 1.2 if extent else 4 * inner)
        if not inner < radius <= room:
            raise InputError(
                f"A ring of radius {radius:.4g} m must lie around the stations, which reach "
                f"{inner:.4g} m from their centre, and within extent. Change ring_radius or widen "
                "extent."
            )
        settings = derive(settings, ring_radius=radius)
        apart = 2 * np.pi * radius / RING_FUNCTIONS
    else:
        margin = aperture / 2
        sides = np.diff(extent)[::2] if extent else np.ptp([east, north], axis=1) + 2 * margin
        apart = np.sqrt(sides.prod() / np.clip(5e5 / traces, 600, 1000))
    apart = settings.basis_spacing or max(float(f"{apart:.3g}"), settings.spacing or 0)
    width = settings.basis_width or float(f"{WIDTH * apart:.3g}")
    spacing = settings.spacing or _rounded(min(speeds.wavelength / 4, apart / 2, width / 1.5))
    if apart < spacing or width < 0.6 * spacing or not 0.3 <= width / apart <= 5:
        raise InputError(
            f"basis_spacing = {apart:g} m and basis_width = {width:g} m do not suit a grid with "
            f"spacing = {spacing:g} m. Keep basis_spacing at or above spacing, and basis_width "
            "near basis_spacing."
        )
    if not extent and settings.basis == "ring":
        middle = np.array([centre])
        extent = extent_around(middle[:, 0], middle[:, 1], radius + REACH * width, spacing)
    extent = extent or extent_around(east, north, aperture / 2, spacing)
    x, y = grid_axes(extent, spacing, most=MOST_NODES, purpose="invert_sources")
    settings = derive(
        settings, spacing=spacing, extent=extent, basis_spacing=apart, basis_width=width
    )
    if settings.basis == "ring":
        return settings, RingBasis(x, y, apart, width, centre, radius)
    return settings, GridBasis(x, y, apart, width)


def _needs(
    basis: Basis, traces: ModelledTraces, frequencies: int, lags: int, memory: int
) -> dict[str, int]:
    """Return the bytes that a worker holds, under their advice. Refuse far too many."""
    count, size = len(traces.a), basis.size
    if size > MOST_FUNCTIONS:
        raise InputError(
            f"A basis of {size:,} Gaussians is too large for memory and time: the limit is "
            f"{MOST_FUNCTIONS:,}. Raise basis_spacing or narrow extent."
        )
    channels = (max(traces.a.max(), traces.b.max()) + 1) * traces.at_a.shape[1]
    fields = basis.nodes.size * (80 * channels + 40 * size * isinstance(basis, RingBasis))
    tensor = 8 * frequencies * size * (count + 2 * min(count, 300))
    work = 60 * size**2 + count * (16 * size + 100 * lags)
    needed = int(tensor + max(fields, work))
    what = f"Inverting {count:,} traces at {frequencies:,} frequencies for {size:,} Gaussians"
    fix = "basis_spacing or spacing, narrow extent or band, or select fewer pairs"
    media.check_memory(needed, what, f"Raise {fix}.", memory)
    return {f"raise {fix}": needed}
