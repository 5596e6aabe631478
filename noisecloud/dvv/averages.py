"""The plans of the means over components, stations, named groups and the network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError, suggest
from noisecloud.core.plan import Call, Job, Layout, Plan, Times, Variable, runs
from noisecloud.cube.flags import flag_attrs, raised
from noisecloud.cube.traces import LONGEST_RUN, fitting, steps_per_job
from noisecloud.cube.weights import between
from noisecloud.dvv.axes import Axes
from noisecloud.dvv.delays import fit_line, overlap_correlation
from noisecloud.dvv.means import MeanFlag, Means, weighted_means
from noisecloud.dvv.members import Members, summing
from noisecloud.dvv.settings import DvvSettings
from noisecloud.dvv.zeros import plan_offsets

#: The variables of each pair that the means are taken of.
_AVERAGED = (
    *("dvv", "dvv_error", "flag", "frequency_dvv", "frequency_dvv_error"),
    *("delay", "delay_error", "delay_used", "shift"),
)
#: CPU seconds to average a byte of them.
_SECONDS = 6e-8
_COPIES = 5
#: So many steps before it help to tell what the members of a step share, as far as they fit in
#: so many bytes. A larger network has enough stations to tell it from fewer steps.
_POOLED, _POOLED_BYTES = 15, 2**23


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
    pairs: Plan,
    groups: Mapping[str, np.ndarray],
    references: NDArray[np.bool_],
    settings: DvvSettings,
    axes: Axes,
    memory: int,
    *,
    at_hand: bool,
) -> Plan:
    """Plan the means of the result of `pairs`: a job has all pairs over a run of steps.

    references: (reference, time), the steps of each. at_hand: as in `TraceJobs.of`.
    """
    known = pairs.layout
    names = [name for name in _AVERAGED if name in known.variables]
    inputs, time = [known.input(name) for name in names], known.steps({})
    step_bytes = sum(one.read().nbytes for one in inputs) // time.size
    before = min(_POOLED, _POOLED_BYTES // step_bytes) * settings.shared_errors
    # A mean takes several arrays of the size of its values.
    room = max(job_bytes(memory) // _COPIES - before * step_bytes, 0)
    length = min(LONGEST_RUN if at_hand else steps_per_job(time), fitting(room, step_bytes))
    members, offsets = _members(known, groups), []
    if settings.align_zeros and settings.reference != "sliding":
        pairs = plan_offsets(pairs, members, references, settings)
        offsets = [pairs.layout.input(f"{whole}_offsets").read() for whole in members]
    margin = before * int(np.diff(time).min(initial=2**56))
    twice = _mirrored(known) & (len(axes.signs) == 2 or settings.sides == "symmetric")
    averager = _Averager(names, members, twice, margin, settings, axes)
    coords = {"time": known.coords["time"]}
    if groups:
        coords["group"] = ("group", np.array(list(groups), object), {"long_name": "group of pairs"})
    variables = _variables(known, list(members), {"time": length})

    def jobs() -> Iterator[Job]:
        for run in runs(time.size, length):
            reads = [one.around(time[run], (margin, 0)) for one in inputs]
            call = Call(averager.at, reads[0].time, reads, offsets)
            yield Job({"time": run}, call, _SECONDS * step_bytes * reads[0].time.size)

    needs = {"select fewer pairs": JOB_COPIES * _COPIES * step_bytes * (length + before)}
    return Plan(Layout(coords, variables, bare_sizes=known.sizes), jobs, needs, previous=pairs)


def _members(layout: Layout, groups: Mapping[str, np.ndarray]) -> dict[str, Members]:
    """Return the members of each kind of mean."""
    labels = np.column_stack([layout.coords[f"station_{end}"][1] for end in "ab"])
    count = len(labels)
    pairs = {"pair": summing(np.arange(count), count)}
    if "station" in layout.sizes:
        rows = pd.Index(layout.coords["station"][1]).get_indexer(labels.ravel()).reshape(-1, 2)
        # The first row takes the stations that the result does not list.
        a, b = (summing(each + 1, layout.sizes["station"] + 1) for each in rows.T)
        pairs["station"] = (a + b)[1:]
    pairs["network"] = sparse.csr_array(np.ones((1, count)))
    if groups:
        pairs["group"] = sparse.csr_array(np.array(list(groups.values())))
    ends = pd.factorize(labels.ravel())[0].reshape(-1, 2)
    return {whole: Members.of(one, ends, layout.sizes["component"]) for whole, one in pairs.items()}


def _mirrored(layout: Layout) -> NDArray[np.bool_]:
    """Mark the traces that mirror another, as EN and NE of one station do."""
    codes = [str(code) for code in np.ravel(layout.coords.get("component", ("", ""))[1])]
    mirrored = [code != code[::-1] and code[::-1] in codes for code in codes]
    alone = layout.coords["station_a"][1] == layout.coords["station_b"][1]
    shape = (layout.sizes["pair"], layout.sizes["component"])
    return np.broadcast_to(np.outer(alone, mirrored), shape).ravel()


def _variables(
    known: Layout, wholes: Sequence[str], unit: Mapping[str, int]
) -> dict[str, Variable]:
    """Return each mean with its error, and those of dv/v also with their count and flag."""
    parts = {"pair": "pair's components", "station": "station's pairs"}
    means: list[tuple[str, str, str, str, tuple[str, ...]]] = []
    for whole in wholes:
        of = f"of the {parts.get(whole, whole)}"
        means.append((whole, "dvv", "1", f"mean dv/v {of}", ()))
        if "frequency_dvv" in known.variables and whole not in parts:
            meaning = f"mean dv/v at each frequency {of}"
            means.append((whole, "frequency_dvv", "1", meaning, ("frequency",)))
        if "delay" in known.variables and whole not in parts:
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
            about = described("1", f"reasons not to trust {name}; 0 is good") | flag_attrs(MeanFlag)
            variables[f"{whole}_flag"] = Variable(dims, np.int16, about, unit)
            if whole not in parts:
                about = described("1", f"values that lie far from {name}, and count little")
                variables[f"{whole}_outliers"] = Variable(dims, np.int32, about, unit)
    return variables


@dataclass(frozen=True)
class _Averager:
    """Takes the means. Flagged values stay out of them.

    twice: the traces that another one repeats. margin: how far back, in ns, a step's error looks.
    """

    names: Sequence[str]
    members: Mapping[str, Members]
    twice: NDArray[np.bool_]
    margin: int
    settings: DvvSettings
    axes: Axes

    def at(
        self, steps: Times, time: Times, arrays: Sequence[np.ndarray], offsets: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return the means at `steps`, of `arrays` (pair, component, time, ...).

        offsets: for each kind of mean, its members' offsets and their errors; or none at all.
        """
        near = slice(np.searchsorted(time, steps[0] - self.margin), None)
        time, found = time[near], {}
        traces = [array.reshape(-1, *array.shape[2:])[:, near] for array in arrays]
        for number, (whole, members) in enumerate(self.members.items()):
            needed = self.names if whole in ("network", "group") else self.names[:3]
            given = {name: each[members.trace] for name, each in zip(needed, traces, strict=False)}
            offset = offsets[number] if offsets else np.zeros((2, members.trace.size))
            for name, values in self._of(members, time, given, *offset[..., None]).items():
                chosen = values[:, np.searchsorted(time, steps)]
                found[f"{whole}_{name}"] = chosen[0] if whole == "network" else chosen
        return found

    def _of(
        self,
        members: Members,
        time: Times,
        given: Mapping[str, np.ndarray],
        offset: np.ndarray,
        offset_error: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """Return all means of one kind, of the members' variables (member, time, ...)."""
        shared = self.settings.shared_errors
        pooled = between(time, time - self.margin, time) if shared else None
        repeats = np.where(self.twice[members.trace] & shared, np.sqrt(2), 1)[:, None, None]
        good, tied = given["flag"] == 0, np.isfinite(offset)

        def mean_of(values: np.ndarray, errors: np.ndarray, slope: float | np.ndarray = 1) -> Means:
            """Average `values` (member, time, n), which change by `slope` with dv/v."""
            values = values - np.nan_to_num(offset)[..., None] * slope
            errors = np.hypot(errors * repeats, offset_error[..., None] * slope)
            values, robust = np.where(good[..., None], values, np.nan), self.settings.robust_means
            return weighted_means(members, values, errors, robust=robust, pooled=pooled)

        means = mean_of(given["dvv"][..., None], given["dvv_error"][..., None])
        dvv, error, count, outliers, disagree = (each[..., 0] for each in vars(means).values())
        # Among many that fail, one or two may pass by chance.
        few = (count < 3) & (5 * members.sum(good) < members.sum(np.isfinite(given["dvv"])))
        flag = raised(MeanFlag.UNTIED, members.sum(good & tied) == 0)
        flag |= raised(MeanFlag.MEMBERS_DISAGREE, disagree) | raised(MeanFlag.FEW_MEMBERS, few)
        flag = np.where(count > 0, flag, MeanFlag.NO_DATA)
        found = {"dvv": dvv, "dvv_error": error, "count": count, "flag": flag, "outliers": outliers}
        if "frequency_dvv" in given:
            means = mean_of(given["frequency_dvv"], given["frequency_dvv_error"])
            found |= {"frequency_dvv": means.value, "frequency_dvv_error": means.error}
        if "delay" in given:
            # Each pair has a clock error of its own.
            delay = given["delay"] - (given["shift"][..., None] if "shift" in given else 0)
            delay = np.where(given["delay_used"], delay, np.nan)
            means = mean_of(delay, given["delay_error"], -self.axes.window_lag)
            fitted, spread = _fit(self.axes, self.settings, means.value, means.error)
            found |= {"delay": means.value, "delay_error": means.error, "fit_dvv": fitted}
            # Scatter between pairs is the same in every window, so it does not average out.
            found["fit_dvv_error"] = np.where(spread < error, error, spread)
        return found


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
