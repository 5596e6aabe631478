"""The apparent velocity change that changing noise sources cause in an unchanged medium."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.compute.lazy import as_dataset, evaluate
from noisecloud.core.attributes import derive, plain, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, runs
from noisecloud.core.settings import takes
from noisecloud.cube.defaults import default_band
from noisecloud.cube.shape import DIMS, ccf_attrs
from noisecloud.cube.traces import coords_along
from noisecloud.dvv import stage as dvv
from noisecloud.dvv.settings import DvvSettings
from noisecloud.sources.energy import band_pass
from noisecloud.sources.green import Array, MapGeometry
from noisecloud.sources.media import stored_medium
from noisecloud.sources.modelling import expand, model_spectra
from noisecloud.sources.plan import SourceSetup, paired_stations
from noisecloud.sources.results import plan_correlations
from noisecloud.sources.synthesis import list_traces, to_lags

log = logging.getLogger(__name__)

# Less of the measurement's band than this within the inversion's is worth a warning.
MODELLED_SHARE = 2 / 3
NEEDED = {"source": ("time", "y", "x"), "spectrum": ("time", "frequency"), "windows": DIMS[:3]}
APPARENT = {
    "dvv": "apparent_dvv",
    "coherence": "apparent_coherence",
    "flag": "apparent_flag",
    "network_dvv": "network_apparent_dvv",
}


@takes(DvvSettings)
def measure_source_bias(sources: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    """Measure the dv/v that the sources alone cause, from a result of `invert_sources`.

    Each step's source map and spectrum give correlations in the unchanged medium, for the pairs
    that had data. These are measured by `measure_dvv`, whose settings and result this shares:
    give both the same settings, and subtract. The model holds direct waves, not scattered coda, so
    here `lags` defaults to all that direct waves reach, and a pair whose window starts later than
    that is NaN. `clocks` has no effect, since modelled correlations have no clock errors.
    """
    held = getattr(sources, "data_vars", {})
    whole = all(name in held and set(held[name].dims) == set(dims) for name, dims in NEEDED.items())
    if not whole or not {"medium", "band", "period"} <= set(sources.attrs):
        raise InputError(
            "measure_source_bias needs the result of invert_sources, with all its variables, "
            "dimensions and attributes. Invert the cube first."
        )
    sources = sources.transpose(*DIMS[:3], "y", "x", ...)
    settings, covered = _for_direct_waves(sources, settings)
    windows = sources["windows"].values * covered[:, None, None]

    labels, a, b = paired_stations(sources)
    stations = (sources[name].sel(station=labels).values for name in ("station_x", "station_y"))
    layout = MapGeometry(sources["x"].values, sources["y"].values, *stations)
    components = [str(code) for code in sources["component"].values]
    traces = list_traces(a, b, components if sources.medium == "layered" else None, layout)
    frequency, period = sources["frequency"].values, sources.attrs["period"]
    power, maps = sources["spectrum"].values, sources["source"].data
    spectra = model_spectra(stored_medium(sources), layout, traces, frequency, power, maps)
    spectra[windows.reshape(len(spectra), -1) == 0] = np.nan
    matrix = to_lags(frequency, period, sources["lag"].values, period / 2)
    cube = _cube(sources, expand(spectra, matrix, len(components)), windows)
    return evaluate(dvv.plan, cube, settings)


def plan_bias(previous: Plan, setup: SourceSetup, sample: Array, memory: int) -> Plan:
    """Go on from the inversion: model the correlations, measure them, and show the change.

    sample: observed traces (trace, lag). They give the band, where nothing else does.
    """
    assert setup.settings.bias and setup.settings.band
    labels = as_dataset(previous.whole_layout, {})
    settings, covered = _for_direct_waves(labels, setup.settings.bias)
    previous = plan_correlations(previous, setup, "modelled", covered)
    shape, lag = tuple(labels.sizes[dim] for dim in DIMS), labels["lag"].values
    cube = _cube(labels, np.broadcast_to(np.float32(0), shape), np.broadcast_to(0, shape[:3]))
    cube["ccf"].encoding["earlier"], cube["windows"].encoding["earlier"] = "modelled", "windows"
    fitted = band_pass(sample, lag[1] - lag[0], setup.settings.band)
    observed = xr.Dataset({"ccf": (DIMS, fitted[None, None])}, attrs=cube.attrs)
    settings = derive(settings, band=default_band(observed, lag, "invert_sources"))
    measured = dvv.plan(cube, settings.model_copy(update={"diagnosis": None}), memory)
    for part in measured.chain:
        previous = replace(part, layout=_hidden(part.layout), previous=previous)

    known, run = previous.whole_layout, previous.layout.variables["network_dvv"].unit["time"]
    variables = {}
    for old, new in APPARENT.items():
        one = known.variables[old]
        meaning = {"long_name": f"{one.attrs['long_name']}, from the sources alone"}
        variables[new] = replace(
            one, attrs={**one.attrs, **meaning}, unit={"time": run}, hidden=False
        )
    used = {"band": settings.band, "lags": settings.lags}
    attrs = provenance({"bias": plain(setup.settings.bias) | used})
    inputs, time = [known.input(name) for name in APPARENT], known.steps({})

    def jobs() -> Iterator[Job]:
        for steps in runs(time.size, run):
            reads = [one.around(time[steps]) for one in inputs]
            yield Job({"time": steps}, Call(_apparent, time[steps], *reads))

    layout = Layout({"time": known.coords["time"]}, variables, attrs, bare_sizes=known.sizes)
    return Plan(layout, jobs, previous=previous)


def _hidden(layout: Layout) -> Layout:
    """Keep a layout of dv/v out of the result, and its own dimensions apart from the result's."""
    names = {dim: dim if dim in (*DIMS[:3], "station") else f"bias_{dim}" for dim in layout.sizes}
    variables = {
        name: replace(one, dims=tuple(names[dim] for dim in one.dims), hidden=True)
        for name, one in layout.variables.items()
    }
    sizes = {names[dim]: size for dim, size in layout.sizes.items()}
    time = {name: one for name, one in layout.coords.items() if name == "time"}
    return Layout(time, variables, bare_sizes=sizes)


def _apparent(steps: Times, time: Times, *arrays: Array) -> dict[str, Array]:
    chosen = np.searchsorted(time, steps)
    return {name: one[..., chosen] for name, one in zip(APPARENT.values(), arrays, strict=True)}


def _cube(sources: xr.Dataset, ccf: Any, windows: Any) -> xr.Dataset:
    """Return a cube with the labels of the one that `sources` were inverted from."""
    return xr.Dataset(
        {"ccf": (DIMS, ccf, ccf_attrs("1")), "windows": (DIMS[:3], windows)},
        coords_along(sources, *DIMS, "station"),
        {key[5:]: value for key, value in sources.attrs.items() if key.startswith("cube_")},
    )


def _check_band(band: Any, fitted: Any) -> None:
    """Refuse a measurement's `band` outside the inversion's, and warn of one that is mostly so."""
    if np.size(band) != 2:
        return  # it will be derived within the inversion's
    share = (min(band[1], fitted[1]) - max(band[0], fitted[0])) / (band[1] - band[0])
    if share <= 0:
        raise InputError(
            f"The source bias is asked for from {band[0]:g} to {band[1]:g} Hz, but the sources are "
            f"mapped from {fitted[0]:g} to {fitted[1]:g} Hz. Invert in the band of the dv/v."
        )
    if share < MODELLED_SHARE:
        log.warning(
            "The source bias holds only from %g to %g Hz, where the sources are mapped, and much "
            "of its band lies outside. Invert and measure in the same band.",
            *fitted,
        )


def _for_direct_waves(sources: xr.Dataset, settings: DvvSettings) -> tuple[DvvSettings, Any]:
    """Return the settings to measure with, and which pairs have direct waves in their window."""
    _check_band(settings.band or sources.attrs.get("cube_band"), sources.attrs["band"])
    reach = sources["direct_reach"].values
    onset = sources["distance"].values / (settings.velocity or np.inf)
    held = min(-sources["lag"].values[0], sources["lag"].values[-1])
    settings = derive(settings, lags=(0.0, float(min(abs(reach - onset).max(), held))))
    assert settings.lags
    covered = onset + settings.lags[0] < reach
    if not covered.any():
        raise InputError(
            f"The source bias covers direct waves, which end at {reach.max():.3g} s, and not the "
            f"coda in lags = {list(settings.lags)} s. Start `lags` earlier."
        )
    if not covered.all():
        late = listed(sources["pair"].values[~covered])
        log.warning("No source bias for %s: their direct waves end before `lags` start", late)
    return settings.model_copy(update={"clocks": None, "correct_sensors": False}), covered
