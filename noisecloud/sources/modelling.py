"""Correlations modelled from maps of the noise sources."""

import logging
import uuid
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from noisecloud.compute.graph import Graph
from noisecloud.compute.lazy import delayed
from noisecloud.core.attributes import provenance
from noisecloud.core.axes import is_even
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.projection import Projection
from noisecloud.core.settings import takes
from noisecloud.cube.making import make_cube
from noisecloud.dispersion.medium import Wanted
from noisecloud.sources import media
from noisecloud.sources.green import Array, Green, MapGeometry
from noisecloud.sources.inputs import MOST_NODES, Map, bandwidth, in_metres, read_spectrum
from noisecloud.sources.settings import ModelSettings
from noisecloud.sources.synthesis import (
    ModelledTraces,
    cross_spectra,
    harmonics,
    list_traces,
    to_lags,
)
from noisecloud.stations.reading import read_positions

log = logging.getLogger(__name__)

# Shares of the spectrum's peak: weaker frequencies are not modelled, or need not be resolved.
MODELLED, RESOLVED = 1e-4, 1e-2
# A wavelet is followed for this many times the inverse of its bandwidth.
TAIL = 12
# Bytes in a chunk of a lazy result, and in the largest result that is not lazy.
CHUNK, EAGER = 2**25, 2**28


@takes(ModelSettings)
def model_correlations(source: xr.DataArray, settings: ModelSettings) -> xr.Dataset:
    """Model the cube that uncorrelated noise sources would give.

    C_ab(f) = P(f) ∫ conj(G_a) G_b σ dA (Datta and Mahesh, ANSEICCA, equations 1 to 4), and ccf is
    its Fourier integral over both signs of f. A positive lag is a wave that goes from a to b.

    source: σ ≥ 0 per unit area, over evenly spaced (y, x) in m or (latitude, longitude), and
        maybe `time`. A step that is all NaN gives a step without data. For stations in degrees,
        x and y count from their centre, unless the map comes from `invert_sources`.
    """
    positions = _stations(settings.stations)
    projection = _projection(source, positions)
    maps = in_metres(source, "source", projection, extend=False)
    time = _times(source)
    layout = MapGeometry(*_even_axes(maps), *projection.to_metres(positions))
    _doubt_unit(layout)
    spectrum = read_spectrum(settings.spectrum)
    if len(spectrum.power) > 1 and not np.array_equal(settings.spectrum["time"], time):
        raise InputError("spectrum and source must have the same times. Select them alike.")
    wanted = Wanted("phase", spectrum.band(RESOLVED), settings.components, "model_correlations")
    medium = media.open_medium(settings, projection, layout.station_x, layout.station_y, wanted)
    settings, about = media.recorded(settings, medium)
    highest = spectrum.band(RESOLVED)[1]
    speeds = medium.speeds(spectrum.band(RESOLVED))
    media.check_spacing(max(layout.steps), speeds, highest, "a spectrum of lower frequencies")

    a, b = _pairs(len(positions.labels), settings.pairs)
    arrival = layout.distance(a, b).max() / speeds.slowest
    length = 1 / bandwidth(spectrum.frequency, spectrum.power.sum(axis=0))
    lag = _lags(settings.lag, arrival + 3 * length, highest)
    reach = arrival + TAIL * length
    if isinstance(medium, media.Acoustic):
        reach = max(reach, medium.duration(layout))  # scattered waves come later
    period = reach + min(reach, abs(lag).max())
    steps = len(a) * len(settings.components) * time.size
    media.check_memory(
        16 * (period * spectrum.band(MODELLED)[1] + 1) * (steps + lag.size),
        "The modelled spectra",
        "Model fewer stations, steps or lags at a time; positions and speeds are in m and m/s.",
    )
    frequency = harmonics(period, *spectrum.band(MODELLED))
    traces = list_traces(a, b, settings.components if settings.kind == "layered" else None, layout)
    spectra = model_spectra(medium, layout, traces, frequency, spectrum.at(frequency), maps.values)
    cube = make_cube(
        expand(spectra, to_lags(frequency, period, lag, reach), len(settings.components)),
        pair=[(positions.labels[i], positions.labels[j]) for i, j in zip(a, b, strict=True)],
        component=settings.components,
        time=time,
        lag=lag,
        stations=pd.DataFrame(dict(positions.columns), positions.labels),
    )
    attrs = provenance(settings, crs=projection.crs, **about)
    return cube.drop_attrs(deep=False).assign_attrs(attrs)


def model_spectra(
    medium: media.Medium,
    layout: MapGeometry,
    traces: ModelledTraces,
    frequency: Array,
    power: Array,
    maps: Any,
) -> Array:
    """Return C(trace, time, frequency × part) for maps([time,] y, x) and power(time, frequency)."""
    nodes = layout.x.size * layout.y.size
    channels = layout.station_x.size * traces.at_a.shape[1]
    media.check_memory(
        80 * channels * nodes, "The Green's functions", "Use fewer stations or a coarser map."
    )
    maps = maps.reshape(-1, *maps.shape[-2:])
    size = int(np.clip(CHUNK // (8 * nodes), 1, 16))
    blocks = _as_dask(maps, (size, -1, -1)).to_delayed().ravel()
    with threadpool_limits(1):
        dask.compute(*map(dask.delayed(_check_maps), blocks))
        green = delayed(medium.green(layout, frequency), Graph(uuid.uuid4().hex, {}))
        task = dask.delayed(partial(_spectra, traces))
        spectra = np.concatenate(dask.compute(*(task(green, block) for block in blocks)), axis=1)
    spectra *= layout.cell_area * power[..., None]
    return spectra.reshape(*spectra.shape[:2], -1)


def _as_dask(array: Any, chunks: tuple[int, ...]) -> da.Array:
    """Return a numpy or Dask array in these chunks, without hashing its values."""
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=False)


def expand(spectra: Array, matrix: Array, components: int) -> Any:
    """Turn spectra(trace, time, ·) into ccf(pair, component, time, lag), lazily if it is large."""
    spectra = spectra.reshape(-1, components, *spectra.shape[1:])
    pair_bytes = 8 * spectra[0, ..., 0].size * matrix.shape[1]
    if pair_bytes * len(spectra) <= EAGER:
        return spectra @ matrix
    lazy = _as_dask(spectra, (max(CHUNK // pair_bytes, 1), -1, -1, -1))
    chunks = (*lazy.chunks[:3], matrix.shape[1])
    return lazy.map_blocks(partial(_times_matrix, matrix), chunks=chunks, meta=np.empty((0,) * 4))


def _times_matrix(matrix: Array, block: Array) -> Array:
    return block @ matrix


def _check_maps(maps: Array) -> None:
    present = maps[~np.isnan(maps).all(axis=(1, 2))]
    if not (np.isfinite(present) & (present >= 0)).all():
        raise InputError(
            "source must be finite and not negative: it is a power. Put 0 where there is none."
        )


def _spectra(traces: ModelledTraces, green: Green, maps: Array) -> Array:
    flat = maps.reshape(len(maps), -1).astype(float)
    spectra = cross_spectra(green, traces, np.nan_to_num(flat))
    spectra[:, np.isnan(flat[:, 0])] = np.nan
    return spectra


def _stations(stations: Any) -> Positions:
    is_cube = isinstance(stations, xr.Dataset) and "station" in stations.dims
    positions = Positions.of(stations) if is_cube else read_positions(stations)
    positions.require("model_correlations")
    return positions.select(sorted(positions.labels))


def _projection(source: Any, positions: Positions) -> Projection:
    """Return the projection that a map from `invert_sources` is in, else the stations' own."""
    own = Projection.of(getattr(source, "attrs", {}).get("crs"))
    return own if own.origin and positions.geographic else Projection.around(positions)


def _times(source: xr.DataArray) -> Any:
    if "time" not in source.coords and "time" not in source.dims:
        return np.zeros(1, "datetime64[ns]")
    time = np.atleast_1d(source["time"].values)
    if time.dtype.kind != "M" or np.isnat(time).any() or not 0 < np.unique(time).size == time.size:
        raise InputError(
            "source: the coordinate time must hold dates, each once, such as "
            'pd.date_range("2020-01-01", periods=3).'
        )
    return time


def _even_axes(maps: Map) -> tuple[Array, Array]:
    if not (is_even(maps.x) and is_even(maps.y)) or maps.x.size * maps.y.size > MOST_NODES:
        raise InputError(
            f"source needs evenly spaced x and y, and at most {MOST_NODES:,} nodes. Resample it "
            "with DataArray.interp."
        )
    x, y = (np.linspace(axis[0], axis[-1], axis.size) for axis in (maps.x, maps.y))
    return x, y


def _doubt_unit(layout: MapGeometry) -> None:
    """A small patch of sources is possible, but a map in km or degrees is likelier."""
    width = max(np.ptp(layout.x), np.ptp(layout.y))
    aperture = max(np.ptp(layout.station_x), np.ptp(layout.station_y))
    if width < aperture / 50:
        log.warning(
            "source is %.4g m wide, and the array %.4g m. Check that its x and y are in metres.",
            width,
            aperture,
        )


def _pairs(count: int, kinds: tuple[str, ...]) -> Any:
    media.check_memory(100 * count**2, "The list of pairs", "Use fewer stations.")
    both = combinations_with_replacement(range(count), 2)
    pairs = [(a, b) for a, b in both if ("auto" if a == b else "cross") in kinds]
    if not pairs:
        raise InputError('stations has no pair. Give two or more, or pairs = ["auto"].')
    return np.array(pairs).T


def _lags(given: Any, longest: float, highest: float) -> Array:
    if given is None:
        count = int(np.ceil(8 * highest * longest))
        media.check_memory(1e3 * count, "The lags", "Give `lag`; speeds are in m/s.")
        return np.arange(-count, count + 1) / (8 * highest)
    lag = np.asarray(given)
    if lag.dtype.kind not in "fiu" or not is_even(lag):
        raise InputError(
            "lag must be evenly spaced, increasing values in s, such as np.arange(-200, 201) / 4."
        )
    if (lag[1] - lag[0]) * highest > 0.5 + 1e-6:
        raise InputError(
            f"lag has a step of {lag[1] - lag[0]:g} s, too long for a spectrum that reaches "
            f"{highest:.3g} Hz. Use a step below {0.5 / highest:.3g} s."
        )
    return np.linspace(float(lag[0]), float(lag[-1]), lag.size)
