"""Means of a result over components, stations, named groups and the network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError, suggest
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.cube.traces import fitting, steps_per_job
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.delays import fit_line, overlap_correlation
from noisecloud.dvv.means import weighted_mean, weighted_means
from noisecloud.dvv.settings import DvvSettings

#: The variables of each pair that the means are taken of.
_AVERAGED = (
    *("dvv", "dvv_error", "flag", "frequency_dvv", "frequency_dvv_error"),
    *("delay", "delay_error", "delay_used", "shift"),
)
#: CPU seconds to average a byte of them.
_SECONDS = 2e-8
_COPIES = 2


def group_members(
    cube: xr.Dataset, groups: Mapping[str, Sequence[str]], purpose: str
) -> dict[str, np.ndarray]:
    """Mark the pairs of each group: those that it lists, and those between its stations."""
    members = {}
    for name, labels in groups.items():
        pair, a, b = (cube[key].values for key in ("pair", "station_a", "station_b"))
        known = {*pair, *a, *b}
        for label in set(labels) - known:
            raise InputError(
                f"{purpose}: groups.{name} lists {label!r}, which is no station or pair of the "
                f"correlations. {suggest(label, sorted(known))}"
            )
        members[name] = np.isin(pair, labels) | (np.isin(a, labels) & np.isin(b, labels))
        if not members[name].any():
            raise InputError(
                f"{purpose}: groups.{name} holds no pair. List pairs, or both stations of one."
            )
    return members


def plan_means(
    pairs: Plan, groups: Mapping[str, np.ndarray], settings: DvvSettings, axes: Axes, memory: int
) -> Plan:
    """Plan the means of the result of `pairs`: a job has all pairs over a run of steps."""
    known = pairs.layout
    names = [name for name in _AVERAGED if name in known.variables]
    inputs, time = [known.input(name) for name in names], known.steps({})
    step_bytes = sum(one.read().nbytes for one in inputs) // time.size
    # A mean takes several arrays of the size of its values.
    length = min(steps_per_job(time), fitting(job_bytes(memory), _COPIES * step_bytes))
    members = {
        "group": sparse.csr_array(np.array([np.ones(known.sizes["pair"]), *groups.values()]))
    }
    if "station" in known.sizes:
        members["station"] = _pairs_of_stations(known)
    averager = _Averager(names, members, settings, axes)
    coords = {"time": known.coords["time"]}
    if groups:
        coords["group"] = ("group", np.array(list(groups), object), {"long_name": "group of pairs"})
    variables = _variables(known, bool(groups), {"time": length})

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            reads = [one.around(time[run]) for one in inputs]
            call = Call(averager.at, time[run], reads)
            yield Job({"time": run}, call, _SECONDS * step_bytes * time[run].size)

    needs = {"select fewer pairs": JOB_COPIES * _COPIES * step_bytes * length}
    return Plan(Layout(coords, variables, bare_sizes=known.sizes), jobs, needs, previous=pairs)


def _pairs_of_stations(layout: Layout) -> sparse.csr_array:
    """Return (station, pair), nonzero where a pair has the station at one of its ends."""
    stations = pd.Index(layout.coords["station"][1])
    rows = np.concatenate([stations.get_indexer(layout.coords[f"station_{e}"][1]) for e in "ab"])
    pairs = np.tile(np.arange(layout.sizes["pair"]), 2)
    shape = (stations.size, layout.sizes["pair"])
    return sparse.csr_array(
        (np.ones(np.count_nonzero(rows >= 0)), (rows[rows >= 0], pairs[rows >= 0])), shape
    )


def _variables(known: Layout, groups: bool, unit: Mapping[str, int]) -> dict[str, Variable]:
    """Return each mean with its error, and those of dv/v also with their count."""
    means: list[tuple[str, str, str, str, tuple[str, ...]]] = [
        ("pair", "dvv", "1", "mean dv/v of the pair's components", ())
    ]
    if "station" in known.sizes:
        means.append(("station", "dvv", "1", "mean dv/v of the station's pairs", ()))
    for whole in ("network", "group") if groups else ("network",):
        of = f"of the {whole}"
        means.append((whole, "dvv", "1", f"mean dv/v {of}", ()))
        if "frequency_dvv" in known.variables:
            meaning = f"mean dv/v at each frequency {of}"
            means.append((whole, "frequency_dvv", "1", meaning, ("frequency",)))
        if "delay" in known.variables:
            means.append((whole, "delay", "s", f"mean delay {of}", ("window_lag",)))
            means.append((whole, "fit_dvv", "1", f"dv/v from the mean delays {of}", ()))
    variables = {}
    for whole, quantity, units, meaning, more in means:
        name, dims = f"{whole}_{quantity}", (*[whole] * (whole != "network"), "time", *more)
        variables[name] = Variable(dims, float, described(units, meaning), unit)
        about = described(units, f"one standard deviation of {name}")
        variables[f"{name}_error"] = Variable(dims, float, about, unit)
        if quantity == "dvv":
            about = described("1", f"number of values in {name}")
            variables[f"{whole}_count"] = Variable(dims, np.int32, about, unit)
    return variables


@dataclass(frozen=True)
class _Averager:
    """Takes the means. Flagged values stay out of them.

    members: the pairs of each station, and under "group" of the network and then of each group.
    """

    names: Sequence[str]
    members: Mapping[str, sparse.csr_array]
    settings: DvvSettings
    axes: Axes

    def at(self, steps: Times, time: Times, arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Return the means at `steps`, of `arrays` (pair, component, time, ...)."""
        chosen = np.searchsorted(time, steps)
        given = {name: array[:, :, chosen] for name, array in zip(self.names, arrays, strict=True)}
        good = given["flag"] == 0
        dvv, error = np.where(good, given["dvv"], np.nan), given["dvv_error"]
        found = _named("pair", "dvv", weighted_mean(dvv.swapaxes(0, 1), error.swapaxes(0, 1)))
        if "station" in self.members:
            found |= _named("station", "dvv", self._over("station", dvv, error))
        wide = {"dvv": self._over("group", dvv, error)}
        if "frequency_dvv" in given:
            values = np.where(good[..., None], given["frequency_dvv"], np.nan)
            wide["frequency_dvv"] = self._over("group", values, given["frequency_dvv_error"])[:2]
        if "delay" in given:
            # Each pair has a clock error of its own.
            delay = given["delay"] - (given["shift"][..., None] if "shift" in given else 0)
            delay = np.where(good[..., None] & given["delay_used"], delay, np.nan)
            wide["delay"] = self._over("group", delay, given["delay_error"])[:2]
            fitted, spread = _fit(self.axes, self.settings, *wide["delay"])
            # Scatter between pairs is the same in every window, so it does not average out.
            wide["fit_dvv"] = [fitted, np.where(spread < wide["dvv"][1], wide["dvv"][1], spread)]
        for quantity, means in wide.items():
            found |= _named("network", quantity, [each[0] for each in means])
            found |= _named("group", quantity, [each[1:] for each in means])
        return found

    def _over(self, dim: str, values: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
        """Return the mean, its error and its count along `dim`, over the pairs' components."""
        pairs, components, *rest = values.shape
        items = sparse.kron(self.members[dim], np.ones((1, components)), format="csr")
        items.eliminate_zeros()
        flat = (each.reshape(pairs * components, -1) for each in (values, errors))
        return [each.reshape(-1, *rest) for each in weighted_means(items, *flat)]


def _named(whole: str, quantity: str, means: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    names = (f"{whole}_{quantity}", f"{whole}_{quantity}_error", f"{whole}_count")
    return dict(zip(names, means, strict=False))


def _fit(axes: Axes, settings: DvvSettings, delay: np.ndarray, error: np.ndarray) -> tuple:
    """Return dv/v and its error from mean delays (..., window_lag)."""
    shape = (*delay.shape[:-1], len(axes.signs), -1)
    delay, error = delay.reshape(shape), error.reshape(shape)
    weight = np.isfinite(delay) / np.fmax(error, 1e-12 * axes.length) ** 2
    # DTW cells do not overlap, and neither do Hann windows of their length one length apart.
    correlation = overlap_correlation(axes.centres, axes.length)
    lag = axes.window_lag.reshape(shape[-2:])
    line = fit_line(lag, delay, weight, error, correlation, bool(settings.intercept))
    enough = (weight > 0).sum(axis=(-2, -1)) >= settings.min_delays
    both = np.where(enough, [np.log1p(-line.slope), np.sqrt(line.slope_variance)], np.nan)
    return both[0], both[1]
