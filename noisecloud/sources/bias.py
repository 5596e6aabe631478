"""The apparent velocity change that changing noise sources cause in an unchanged medium."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.attributes import derive, plain, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.settings import takes
from noisecloud.cube.shape import DIMS, ccf_attrs
from noisecloud.dvv.measure import measure_dvv
from noisecloud.dvv.settings import DvvSettings
from noisecloud.sources.green import Array, MapGeometry
from noisecloud.sources.media import stored_medium
from noisecloud.sources.modelling import expand, model_spectra
from noisecloud.sources.plan import paired_stations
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
    return _bias(sources, settings)


def check_bias(cube: xr.Dataset, reach: Array, fitted: Any, settings: DvvSettings) -> None:
    """Refuse now what would be refused after the inversion; a lazy measurement does no work."""
    _share_modelled(settings.band or cube.attrs.get("band"), fitted)
    _measure(cube.chunk(), _for_direct_waves(cube, reach, settings)[0])


def with_bias(sources: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    """Add the apparent change to a result of `invert_sources`."""
    bias = _bias(sources, settings)
    found = bias[list(APPARENT)].compute()
    used = {key: bias.attrs[key] for key in ("band", "lags")}
    result = sources.assign({new: found[old].variable for old, new in APPARENT.items()})
    for name in APPARENT.values():
        result[name].attrs["long_name"] += ", from the sources alone"
    return result.assign_attrs(provenance({"bias": plain(settings) | used}))


def _measure(cube: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    measure: Any = measure_dvv
    return measure.__wrapped__(cube, settings=settings)


def _share_modelled(band: Any, fitted: Any) -> float:
    """Return the share of the measurement's `band` that lies in the inversion's; refuse none."""
    if np.size(band) != 2:
        return 1.0  # it will be derived from the modelled correlations
    share = (min(band[1], fitted[1]) - max(band[0], fitted[0])) / (band[1] - band[0])
    if share <= 0:
        raise InputError(
            f"The source bias is asked for from {band[0]:g} to {band[1]:g} Hz, but the sources are "
            f"mapped from {fitted[0]:g} to {fitted[1]:g} Hz. Invert in the band of the dv/v."
        )
    return float(share)


def _for_direct_waves(
    dataset: xr.Dataset, reach: Array, settings: DvvSettings
) -> tuple[DvvSettings, Any]:
    """Return the settings to measure with, and which pairs have direct waves in their window."""
    onset = dataset["distance"].values / (settings.velocity or np.inf)
    held = min(-dataset["lag"].values[0], dataset["lag"].values[-1])
    settings = derive(settings, lags=(0.0, float(min(abs(reach - onset).max(), held))))
    assert settings.lags
    covered = onset + settings.lags[0] < reach
    if not covered.any():
        raise InputError(
            f"The source bias covers direct waves, which end at {reach.max():.3g} s, and not the "
            f"coda in lags = {list(settings.lags)} s. Start `lags` earlier."
        )
    return settings.model_copy(update={"clocks": None}), covered


def _bias(sources: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    held = getattr(sources, "data_vars", {})
    whole = all(name in held and set(held[name].dims) == set(dims) for name, dims in NEEDED.items())
    if not whole or not {"medium", "band", "period"} <= set(sources.attrs):
        raise InputError(
            "measure_source_bias needs the result of invert_sources, with all its variables, "
            "dimensions and attributes. Invert the cube first."
        )
    sources = sources.transpose(*DIMS[:3], "y", "x", ...)
    fitted = sources.attrs["band"]
    if _share_modelled(settings.band or sources.attrs.get("cube_band"), fitted) < MODELLED_SHARE:
        log.warning(
            "The source bias holds only from %g to %g Hz, where the sources are mapped, and much "
            "of its band lies outside. Invert and measure in the same band.",
            *fitted,
        )
    settings, covered = _for_direct_waves(sources, sources["direct_reach"].values, settings)
    if not covered.all():
        late = listed(sources["pair"].values[~covered])
        log.warning("No source bias for %s: their direct waves end before `lags` start", late)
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
    cube = xr.Dataset(
        {
            "ccf": (DIMS, expand(spectra, matrix, len(components)), ccf_attrs("1")),
            "windows": (DIMS[:3], windows),
        },
        {
            name: value.variable
            for name, value in sources.coords.items()
            if set(value.dims) <= {*DIMS, "station"}
        },
        {key[5:]: value for key, value in sources.attrs.items() if key.startswith("cube_")},
    )
    return _measure(cube, settings)
