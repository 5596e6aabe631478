"""`measure_dvv`: from the cube to velocity changes."""

from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.attributes import derive, described, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.settings import takes
from noisecloud.cube import defaults
from noisecloud.cube.flags import flag_attrs
from noisecloud.cube.traces import in_order, over_traces, shapes_of, times_of
from noisecloud.cube.weights import moving_kernel
from noisecloud.dvv.averages import group_members, with_means
from noisecloud.dvv.axes import Axes, fitted_signs
from noisecloud.dvv.diagnosis import diagnose
from noisecloud.dvv.references import reference_steps
from noisecloud.dvv.series import PairMeter
from noisecloud.dvv.settings import METHODS_OF, DvvSettings
from noisecloud.dvv.variables import coords_of, outputs_of

NAME = "measure_dvv"


@takes(DvvSettings)
def measure_dvv(cube: xr.Dataset, settings: DvvSettings) -> xr.Dataset:
    """Measure dvv = ln(v / v_ref), a fraction: current(t) = reference(t exp(dvv)).

    A slower medium is negative. The result, lazy if the cube is, has `dvv`, `dvv_error` (one
    standard deviation), `coherence` and `flag` (pair, component, time), and the weighted mean of
    the values whose flag is 0: `network_dvv` and `network_dvv_error` (time), and likewise
    `pair_dvv`, `station_dvv` and `group_dvv`. `lag_min` and `lag_max` (pair) give the coda window
    that was used.
    """
    cube = in_order(cube, NAME)
    time, lag = times_of(cube), defaults.lags_of(cube, NAME)
    references = reference_steps(time, settings, f"{NAME}: reference")
    clock_error, a, b = _clock_errors(cube, settings.clocks)
    groups = group_members(cube, settings.groups, NAME)
    held = defaults.reach(lag, settings.sides, NAME)
    band = settings.band or defaults.default_band(cube, lag, NAME)
    defaults.check_band(band, cube, lag, NAME)
    lags = settings.lags or defaults.default_lags(band, held)
    first, last = defaults.coda_windows(cube, band, lags, settings.velocity, held, NAME)
    settings = derive(settings, band=band, lags=lags)
    settings = derive(settings, **_method_defaults(settings, lag, np.nanmax(last - first)))

    axes = Axes.of(settings, lag, (float(np.nanmin(first)), float(np.nanmax(last))))
    outputs = outputs_of(settings)
    coords = coords_of(axes, outputs)
    sizes = {dim: len(values) for dim, values, _ in coords.values()}
    shapes = shapes_of(outputs, sizes | {"time": time.size})
    portable = settings.model_copy(update={"clocks": None})
    centred, hann = settings.stack_align == "centred", settings.stack_shape == "hann"
    kernel = moving_kernel(time, settings.stack, centred=centred, hann=hann)
    series = PairMeter(portable, time, lag, axes, references, clock_error, shapes, kernel)
    result = over_traces(series, cube, outputs, sizes, [first, last, a, b])
    result["flag"].attrs.update(flag_attrs())
    result = result.assign_coords(
        lag_min=("pair", first, described("s", "start of the coda window")),
        lag_max=("pair", last, described("s", "end of the coda window")),
        **coords,
    )
    result = with_means(result, groups, settings, axes)
    attrs = provenance(
        portable, step=cube.attrs.get("step"), clocks=clock_error is not None or None
    )
    if settings.diagnosis:
        diagnosis = diagnose(cube, settings.diagnosis, f"{NAME}: diagnosis")
        result = result.assign(diagnosis.data_vars)
        used = {key: diagnosis.attrs[key] for key in ("bands", "window")}
        attrs |= provenance({f"diagnosis_{key}": value for key, value in used.items()})
    return result.assign_attrs(attrs)


def _method_defaults(settings: DvvSettings, lag: np.ndarray, coda: float) -> dict[str, Any]:
    """Return the defaults that the method needs, for a longest `coda` in s."""
    assert settings.band is not None
    low, high = settings.band
    window = settings.mwcs_window or float(f"{min(max(2 / low, 8 / (high - low)), coda / 3):.3g}")
    step = settings.mwcs_step or window / 2
    if settings.mwcs_window and not 1 / high <= window <= coda:
        raise InputError(
            f"{NAME}: mwcs_window = {window:g} s must hold the shortest period and fit in the "
            f"coda. Choose {1 / high:.3g} to {coda:.3g} s."
        )
    if step < window / 100:
        raise InputError(
            f"{NAME}: mwcs_step = {step:g} s only repeats the same windows. Choose at least a "
            f"hundredth of mwcs_window, {window / 100:g} s."
        )
    known = {
        "intercept": len(fitted_signs(lag, settings.sides)) == 2,
        "mwcs_window": window,
        "mwcs_step": step,
        "min_delay_coherence": 0.5,
        "max_strain": 0.02,
    }
    return {key: value for key, value in known.items() if settings.method in METHODS_OF[key]}


def _clock_errors(cube: xr.Dataset, clocks: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the clock errors (station, the cube's time) and each pair's two rows in them."""
    if clocks is None:
        unused = np.zeros(cube.sizes["pair"], int)
        return None, unused, unused
    if isinstance(clocks, str):
        raise InputError(
            f"{NAME}: clocks = {clocks!r} names a table, which only noisecloud.toml can. "
            "Pass the Dataset that solve_clocks returns."
        )
    labels, rows = np.unique([cube["station_a"], cube["station_b"]], return_inverse=True)
    errors = clocks["clock_error"].sortby("time").reindex(station=labels)
    # A clock's value holds for its whole step, which may be longer than the cube's.
    step = np.diff(times_of(errors)).min() if errors.sizes["time"] > 1 else 1
    within = np.timedelta64(int(step) - 1, "ns")
    errors = errors.reindex(time=cube["time"].values, method="ffill", tolerance=within)
    table = errors.transpose("station", "time").values
    if np.isnan(table).all():
        raise InputError(
            f"{NAME}: `clocks` has no value for {listed(labels)} at the times of the "
            "correlations. Solve the clocks on the same stations and steps."
        )
    a, b = rows.reshape(2, -1)
    return table, a, b
