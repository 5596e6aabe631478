"""The section on a cube: the pair picker, the distance section and the coherence."""

import dataclasses
import fnmatch
import logging
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from noisecloud.core.attributes import deriving_quietly
from noisecloud.core.errors import InputError, listed
from noisecloud.core.labels import aliases
from noisecloud.dvv.diagnosis import measure_coherence
from noisecloud.report.chart import TIME, Array, Axis, Chart
from noisecloud.report.charts import changes, matrices, traces
from noisecloud.report.panels import Control, Panel, sentences, shown_of
from noisecloud.report.reduce import length_unit, pick, spread
from noisecloud.report.sampling import Sample, StoredGroup
from noisecloud.report.sections.changes import POINT
from noisecloud.report.settings import ReportSettings

log = logging.getLogger(__name__)

_MOST_LAGS, _MOST_ROWS, _FEWEST_ROWS = 1200, 400, 24
_SECTION_PAIRS = 150
#: The coherence is measured on this many pairs and steps.
_RATED_PAIRS, _RATED_STEPS = 12, 48


def panels(
    cube: StoredGroup, results: Mapping[str, xr.Dataset], settings: ReportSettings, room: float
) -> list[Panel]:
    """Return the panels of a cube, with the `results` of `measure_dvv` that were made from it."""
    dataset, effort = cube.dataset, min(room / 4e6, 1)
    sizes, lags = dataset.sizes, _Lags.of(cube.dataset, list(results.values()))
    wanted, unmatched = _matching(dataset, settings.pairs)
    affordable = int(room / (sizes["component"] * lags.count * 2 * _FEWEST_ROWS))
    rows = _by_distance(dataset, wanted, min(settings.max_pairs, affordable))
    sample = cube.read(["ccf", "windows"], rows, effort)

    note = sentences(
        "Each step is scaled to its peak, and the direct waves saturate.",
        "Dashed lines and shading mark the coda window." if results else "",
        shown_of(rows.size, sizes["pair"], "pairs"),
        "Choose others with pairs and max_pairs in [report]." * (rows.size < sizes["pair"]),
        unmatched,
        sample.note,
        lags.note,
    )
    steps = traces.reference_steps(dataset, list(results.values()))
    if steps is None or steps.all():
        reference = sample.data
    elif sample.share == 1:
        reference = sample.data.isel(time=steps)
    else:
        reference = cube.read(["ccf", "windows"], rows, effort / 4, steps).data
    means = lags.cut(traces.stacked(reference))
    shown = sample._replace(data=sample.data.drop_dims("lag").assign(ccf=lags.cut(sample.data.ccf)))
    views = _views(shown, means, steps is not None, results, 0.8 * room)
    components = Control("Component", dataset["component"].values.tolist())
    # The picker opens on two stations that have data.
    apart = sample.data["station_a"] != sample.data["station_b"]
    merit = (sample.data["windows"].any("time") * (1 + apart)).values
    pair, component = np.unravel_index(merit.argmax(), merit.shape)
    controls = [
        Control("Pair", _labels(sample.data), start=int(pair)),
        components._replace(start=int(component)),
    ]
    found = [Panel("Pairs", note, views, controls, columns=2)]
    if sizes["pair"] > 1:
        most = int(0.2 * room / sizes["component"] / lags.count)
        # A sample takes one byte in an image, and four in a curve.
        most //= 4 if min(most, sizes["pair"]) <= traces.MOST_WIGGLES else 1
        far = _by_distance(dataset, np.arange(sizes["pair"]), min(most, _SECTION_PAIRS))
        wide = (
            sample if np.array_equal(far, rows) else cube.read(["ccf", "windows"], far, effort / 3)
        )
        found.append(_section(wide, lags, sizes["pair"], components))
    return [*found, _coherence(sample, results)]


@dataclasses.dataclass(frozen=True)
class _Lags:
    """The lags that the page shows: `count` means of `joined` samples, from `first` on."""

    first: int
    joined: int
    count: int
    note: str

    @classmethod
    def of(cls, cube: xr.Dataset, results: Sequence[xr.Dataset]) -> "_Lags":
        lag, band = cube["lag"].values, np.ravel(cube.attrs.get("band", 0))
        # Six samples in the shortest period still look like a wave.
        interval = np.ptp(lag) / max(lag.size - 1, 1)
        lossless = max(int(1 / (6 * band[1] * interval)), 1) if band.size == 2 else 1
        kept, notes = np.arange(lag.size), []
        if results and lag.size > lossless * _MOST_LAGS:
            reach = 1.25 * max(float(result["lag_max"].max()) for result in results)
            kept = np.flatnonzero(np.abs(lag) <= max(reach, lossless * _MOST_LAGS * interval / 2))
            notes += ["Late lags are cut."] * (kept.size < lag.size)
        joined = max(min(lossless, kept.size // 400), -(-kept.size // _MOST_LAGS))
        if joined > lossless:
            notes.append(f"Frequencies above {1 / (4 * joined * interval):.2g} Hz are blurred.")
        return cls(int(kept[0]), joined, kept.size // joined, sentences(*notes))

    def cut(self, ccf: xr.DataArray) -> xr.DataArray:
        """Return `ccf` at these lags."""
        ccf = ccf.isel(lag=slice(self.first, self.first + self.joined * self.count))
        return ccf.coarsen(lag=self.joined).reduce(np.mean) if self.joined > 1 else ccf


def _matching(cube: xr.Dataset, patterns: Sequence[str] | None) -> tuple[Array, str]:
    """Return the pairs that `patterns` name, or all if they name none, and a word on those."""
    every = np.arange(cube.sizes["pair"])
    if not patterns:
        return every, ""
    rows_of: dict[str, list[int]] = {}
    ends = zip(cube["station_a"].values, cube["station_b"].values, strict=True)
    for row, both in enumerate(ends):
        for a, b in zip(*map(aliases, both), strict=True):
            for name in (a, b, f"{a}-{b}", f"{b}-{a}"):
                rows_of.setdefault(name, []).append(row)
    chosen, unmatched = set(), []
    for pattern in patterns:
        names = [pattern] if pattern in rows_of else fnmatch.filter(rows_of, pattern)
        chosen |= {row for name in names for row in rows_of[name]}
        unmatched += [pattern] * (not names)
    note = f"No pair here matches {listed(unmatched)} of [report] pairs." if unmatched else ""
    if note:
        log.warning("report: %s", note)
    return np.array(sorted(chosen)) if chosen else every, note


def _by_distance(cube: xr.Dataset, rows: Array, most: int) -> Array:
    """Return at most `most` of `rows`, as evenly apart in distance as they allow."""
    ranked = rows[np.argsort(cube["distance"].values[rows], kind="stable")]
    distance, places = cube["distance"].values[ranked], spread(ranked.size, most)
    if np.ptp(distance) > 0:
        nearest = np.searchsorted(distance, np.linspace(distance[0], distance[-1], places.size))
        # Where two would take one pair, the next moves on, and the last ones make room.
        order = np.arange(places.size)
        places = order + np.maximum.accumulate(nearest - order).clip(0, ranked.size - order.size)
    return np.sort(ranked[places])


def _labels(cube: xr.Dataset) -> list[str]:
    metres, unit = length_unit(cube["distance"].values)
    return [
        f"{pair} ({distance / metres:,.1f} {unit})" if distance > 0 else str(pair)
        for pair, distance in zip(cube["pair"].values, cube["distance"].values, strict=True)
    ]


def _views(
    sample: Sample, means: xr.DataArray, fixed: bool, results: Mapping[str, xr.Dataset], room: float
) -> list[list[Chart]]:
    """Return, for each pair and component, its correlations, its reference and its dv/v."""
    data = sample.data
    each = room / (data.sizes["pair"] * data.sizes["component"]) - 8 * data.sizes["lag"]
    rows = min(sample.cells, _MOST_ROWS, int(0.8 * each / data.sizes["lag"]))
    points = max(int(0.2 * each / (POINT - 4) / max(len(results), 1)), 50)
    measured = {
        name: result[["dvv", "dvv_error", "flag"]]
        .sel(pair=np.isin(result["pair"].values, data["pair"].values))
        .compute()
        for name, result in results.items()
    }
    windows, views = list(measured.values()), []
    for index in np.ndindex(data["ccf"].shape[:2]):
        trace = data.isel(pair=index[0], component=index[1])
        charts = [
            traces.over_time(trace, windows, rows),
            traces.against_reference(trace, means.values[index], fixed, windows),
        ]
        labels = {dim: trace[dim].item() for dim in ("pair", "component")}
        lines = [
            line
            for n, (name, result) in enumerate(measured.items())
            if all(label in result.indexes[dim] for dim, label in labels.items())
            for line in changes.trace_lines(
                result.sel(labels), name if len(measured) > 1 else "", colour=n, most=points
            )
        ]
        charts += [Chart(TIME, Axis(changes.PERCENT), lines)] * bool(results)
        views.append([dataclasses.replace(chart, title="") for chart in charts])
    return views


def _section(sample: Sample, lags: _Lags, pairs: int, components: Control) -> Panel:
    stacks = lags.cut(traces.stacked(sample.data))
    views = [[traces.of_traces(pick(stacks, component=name))] for name in components.options]
    unknown = int(stacks["distance"].isnull().sum())
    note = sentences(
        "Each pair's stack, scaled to its peak. A positive lag is a wave that goes from the "
        "pair's first station to its second.",
        shown_of(stacks.sizes["pair"], pairs, "pairs"),
        f"{unknown} pairs have no distance." if unknown else "",
        sample.note,
    )
    return Panel("Distance section", note, views, [components])


def _coherence(sample: Sample, results: Mapping[str, xr.Dataset]) -> Panel:
    title = "Coherence by lag and band"
    note = (
        "How well one step agrees with the stack of the others, as a median over {} pairs. "
        "Choose the band and the coda window where it is high."
    )
    rated = next((one for one in results.values() if "waveform_coherence" in one), None)
    if rated is not None:
        rated = rated.isel(pair=spread(rated.sizes["pair"], _SECTION_PAIRS))
    else:
        held = sample.data["windows"].values.any(axis=1)
        pairs, steps = np.flatnonzero(held.sum(axis=1) > 1), np.flatnonzero(held.any(axis=0))
        if not pairs.size:
            return Panel(title, "This needs a pair with two steps of data.")
        part = sample.data.isel(
            pair=pairs[spread(pairs.size, _RATED_PAIRS)],
            time=steps[spread(steps.size, _RATED_STEPS)],
        )
        try:
            with deriving_quietly():
                rated = measure_coherence(part)
        except InputError as error:
            return Panel(title, str(error))
    return Panel(title, note.format(rated.sizes["pair"]), [[matrices.coherence(rated)]])
