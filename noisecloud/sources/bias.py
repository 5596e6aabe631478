"""The apparent velocity change that changing noise sources cause in an unchanged medium."""

import logging
from collections.abc import Iterator, Mapping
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
from noisecloud.cube.flags import flag_attrs, raised
from noisecloud.cube.shape import DIMS, ccf_attrs
from noisecloud.cube.traces import coords_along, times_of
from noisecloud.dvv import stage as dvv
from noisecloud.dvv.references import reference_steps
from noisecloud.dvv.settings import DvvSettings
from noisecloud.sources.energy import band_pass
from noisecloud.sources.flags import BiasFlag, SourceFlag
from noisecloud.sources.green import Array, Index, MapGeometry
from noisecloud.sources.media import stored_medium
from noisecloud.sources.modelling import expand, model_spectra
from noisecloud.sources.nesting import PREFIX, nested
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
    "network_flag": "network_apparent_flag",
}


@takes(DvvSettings)
def measure_source_bias(sources: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    """Measure the dv/v that the sources alone cause, from a result of `invert_sources`.

    Each step's source map and spectrum give correlations in the unchanged medium, for the pairs
    that had data. These are measured by `measure_dvv`, whose settings and result this shares:
    give both the same settings, and subtract. The model holds direct waves, not scattered coda, so
    here `lags` defaults to all that direct waves reach, and a pair whose window starts later than
    that is NaN. `clocks` has no effect, since modelled correlations have no clock errors.
    The flags have one more bit, `doubtful_sources`, for a step whose map is flagged, and for all
    steps if most maps of the reference are.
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
    if "gain" in sources:  # the first release had none
        gain = sources["gain"].sel(station=labels).transpose("station", "time").values
        spectra *= (gain[traces.a] * gain[traces.b])[..., None]
    spectra[windows.reshape(len(spectra), -1) == 0] = np.nan
    matrix = to_lags(frequency, period, sources["lag"].values, period / 2)
    cube = _cube(sources, expand(spectra, matrix, len(components)), windows)
    bias = evaluate(dvv.plan, cube, settings)
    if "flag" not in sources:  # the first release had none
        return bias
    sources = sources.sortby("time")
    flag = sources["flag"].values
    doubt = _doubt(flag, flag[_reference(times_of(sources), settings)])
    if doubt.any():
        steps = listed(sources["time"].values[doubt != 0].astype("datetime64[s]"))
        log.warning("The source bias of %s is flagged, as their maps or the reference's are", steps)
    along = xr.DataArray(doubt, {"time": sources["time"].values})
    flags = [name for name in bias.data_vars if str(name).endswith("flag")]
    return bias.assign(
        {name: (bias[name] | along).assign_attrs(_with_doubt(bias[name].attrs)) for name in flags}
    )


def _reference(time: Times, settings: DvvSettings) -> Index:
    """Return the steps of a reference that all steps share; none for other references."""
    if not settings.is_fixed and settings.reference not in ("mean", "latest"):
        return np.empty(0, np.intp)
    return np.flatnonzero(reference_steps(time, settings, "reference").any(axis=0))


def _doubt(flag: Any, of_reference: Any) -> Any:
    """Return `DOUBTFUL_SOURCES` for the steps whose map is flagged, or most of the reference's."""
    mapped = of_reference[of_reference != SourceFlag.NO_DATA]
    doubted = (flag != 0) | (2 * np.count_nonzero(mapped) > mapped.size)
    return raised(BiasFlag.DOUBTFUL_SOURCES, doubted & (flag != SourceFlag.NO_DATA))


def _with_doubt(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Add the name of that bit to the attributes of a flag of dv/v."""
    more = flag_attrs(BiasFlag)
    return {
        **attrs,
        "flag_masks": [*attrs["flag_masks"], *more["flag_masks"]],
        "flag_meanings": f"{attrs['flag_meanings']} {more['flag_meanings']}",
    }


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
    previous = nested(measured, previous)

    known, run = (
        previous.whole_layout,
        previous.layout.variables[f"{PREFIX}network_dvv"].unit["time"],
    )
    variables = {}
    for old, new in APPARENT.items():
        one = known.variables[PREFIX + old]
        meaning = {"long_name": f"{one.attrs['long_name']}, from the sources alone"}
        about = _with_doubt(one.attrs) if old.endswith("flag") else one.attrs
        variables[new] = replace(one, attrs={**about, **meaning}, unit={"time": run}, hidden=False)
    used = {"band": settings.band, "lags": settings.lags}
    attrs = provenance({"bias": plain(setup.settings.bias) | used})
    inputs, time = [known.input(PREFIX + name) for name in APPARENT], known.steps({})

    own, reference = known.input("flag"), _reference(time, settings)
    of_reference = own.read(time=reference) if reference.size else np.empty(0, np.int16)

    def jobs() -> Iterator[Job]:
        for steps in runs(time.size, run):
            reads = [one.around(time[steps]) for one in inputs]
            flags = own.around(time[steps])
            yield Job({"time": steps}, Call(_apparent, time[steps], flags, of_reference, *reads))

    layout = Layout({"time": known.coords["time"]}, variables, attrs, bare_sizes=known.sizes)
    return Plan(layout, jobs, previous=previous)


def _apparent(
    steps: Times, time: Times, flag: Any, of_reference: Any, *arrays: Any
) -> dict[str, Array]:
    chosen, doubt = np.searchsorted(time, steps), _doubt(flag, of_reference)
    return {
        name: (one | doubt if name.endswith("flag") else one)[..., chosen]
        for name, one in zip(APPARENT.values(), arrays, strict=True)
    }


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
