"""Traces from any tool, gathered into one cube."""

import fnmatch
import logging
from array import array
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS, Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND, iso
from noisecloud.cube.making import make_cube
from noisecloud.cube.shape import pair_coords
from noisecloud.dsp.interpolation import band_limited
from noisecloud.exchange import conventions
from noisecloud.exchange.settings import ImportSettings
from noisecloud.exchange.spool import Spool
from noisecloud.exchange.traces import FileTraces

log = logging.getLogger(__name__)

#: Each trace costs about 150 bytes of memory while the cube is put in order.
MAX_TRACES = 20_000_000


class _LagAxis(NamedTuple):
    delta: float
    zero: float
    size: int

    def __str__(self) -> str:
        first, last = (self.delta * (sample - self.zero) for sample in (0, self.size - 1))
        return f"{first:.9g} to {last:.9g} s at {1 / self.delta:.9g} Hz"

    def start_of(self, other: "_LagAxis") -> float | None:
        """Return the fractional sample at which `other` starts; None if it is no part of this axis.

        It may reach less than a sample beyond either end.
        """
        start = round(self.zero - other.zero, 3)
        fits = -1 < start < self.size - other.size + 1
        return start if fits and self.delta == other.delta else None

    def rounded(self) -> "_LagAxis":
        """Return the nearest axis that has zero lag on a sample, or midway between two."""
        if (2 * self.zero).is_integer():
            return self
        centre = (self.size - 1) / 2
        return self._replace(zero=centre if abs(self.zero - centre) < 1 else round(self.zero, 0))


class _TraceKey(NamedTuple):
    pair: tuple[str, str]
    component: str
    channels: tuple[str, str]
    axis: _LagAxis


class Collector:
    """Takes `FileTraces` one by one, and keeps only a few numbers for each in memory."""

    def __init__(self, settings: ImportSettings, spool: Spool, omissions: list[Omission]) -> None:
        self.settings, self.spool, self.omissions = settings, spool, omissions
        self.series: dict[_TraceKey, int] = {}
        self.files: list[str] = []
        # For each trace: series, file, time as stored, time of its step, windows, offset.
        self.rows = array("q")
        self.positions: dict[str, dict[str, float]] = {}
        self.paths: dict[tuple[str, str], tuple[float, float, float]] = {}
        self.attrs: dict[str, Any] = {}
        self.dated: set[str] = set()
        self.trust_zero = settings.zero_lag is not None

    def add(self, stored: FileTraces, file: str) -> None:
        """Take the usable traces; raise ValueError where none can be understood."""
        wanted = self.settings.channels
        if not all(len(code) == 1 or fnmatch.fnmatchcase(code, wanted) for code in stored.channels):
            return
        traces = conventions.conformed(stored, self.settings)
        data = traces.data
        times = np.atleast_1d(traces.times).astype(np.int64)
        windows = np.broadcast_to(traces.windows, times.shape).astype(np.int64)
        if len(times) != len(data):
            raise ValueError(f"it has {len(times)} times for {len(data)} traces")
        good = np.isfinite(data).all(axis=1) & data.any(axis=1) & (windows > 0)
        # Among several, a trace of NaN is how a tool marks a step without data.
        bad = ~good & ~(np.isnan(data).all(axis=1) & (len(data) > 1))
        if bad.any():
            reason = f"{traces.a}-{traces.b} is all zeros, not finite or made of no window"
            self.omissions.append(
                Omission("window", file, reason, iso(times[bad][0]), int(bad.sum()))
            )
        if not good.any():
            return
        if traces.a == traces.b and len(set(traces.channels)) == 1 and not self.trust_zero:
            zero = conventions.stored_zero(stored, self.settings)
            conventions.check_symmetry(np.atleast_2d(stored.data)[good][0], zero, file)
            self.trust_zero = True

        pair = (traces.a, traces.b)
        axis = _LagAxis(traces.delta, traces.zero or 0.0, data.shape[1])
        series = _TraceKey(pair, "".join(c[-1] for c in traces.channels), traces.channels, axis)
        if self.files[-1:] != [file]:
            self.files.append(file)
        times = times[good]
        steps = times // traces.grid * traces.grid if traces.grid else times
        self.dated.add(traces.dated)
        rows = np.empty((times.size, 6), np.int64)
        rows[:, :2] = self.series.setdefault(series, len(self.series)), len(self.files) - 1
        rows[:, 2:] = np.transpose([times, steps, windows[good], self.spool.add(data[good])])
        self.rows.frombytes(rows.tobytes())
        if len(self.rows) > 6 * MAX_TRACES:
            raise InputError(
                f"The files hold more than {MAX_TRACES} traces, which is the limit. Import one "
                "component's folder at a time, or `select` daily stacks."
            )
        for name, place in traces.positions.items():
            self.positions.setdefault(name, {}).update(place)
        if traces.path:
            self.paths[pair] = traces.path
        for key, value in traces.attrs.items():
            self.attrs[key] = value if self.attrs.get(key, value) == value else None

    def cube(self) -> xr.Dataset:
        """Build the cube, from at least one trace."""
        axis, rows = self._one_axis(np.frombuffer(self.rows, np.int64).reshape(-1, 6))
        rows = self._one_instrument(rows)
        self._date(rows)
        series = list(self.series)
        used = [series[number] for number in np.unique(rows[:, 0])]
        pairs = sorted({one.pair for one in used})
        components = sorted({one.component for one in used})
        row_of = {pair: row for row, pair in enumerate(pairs)}
        lines = np.zeros(len(series), np.int64)
        for one in used:
            column = components.index(one.component)
            lines[self.series[one]] = row_of[one.pair] * len(components) + column
        rows = self._once_each(rows, lines[rows[:, 0]])
        times, step = np.unique(rows[:, 3], return_inverse=True)
        shape = (len(pairs), len(components), len(times), axis.size)
        cells = lines[rows[:, 0]] * len(times) + step
        ccf, windows = self.spool.cube(cells, rows[:, 5], rows[:, 4], shape)
        lags = (np.arange(axis.size) - axis.zero) / (1 / axis.delta)
        result = make_cube(
            ccf, pair=pairs, component=components, time=times.astype("M8[ns]"), lag=lags
        )
        # The counts are known, so nobody need read a lazy cube to learn them.
        result["windows"] = result["windows"].copy(data=windows)
        result.attrs = {key: value for key, value in self.attrs.items() if value is not None}
        result.attrs |= {"sampling_rate": 1 / axis.delta, "max_lag": float(np.abs(lags).max())}
        if self.settings.step:
            result.attrs["step"] = max(self.settings.step, result.attrs.get("step", 0))
        return self._placed(result, pairs)

    def _date(self, rows: NDArray[np.int64]) -> None:
        """Give each trace the start of its step, which only all traces together may tell."""
        if self.dated == {"end"}:
            rows[:, 3], self.attrs["window"] = conventions.window_starts(rows[:, 2])
        elif self.dated == {"whole"}:
            rows[:, 3] = rows[:, 2].min()
        if step := round((self.settings.step or 0) * SECOND):
            rows[:, 3] -= rows[:, 3] % step

    def _drop(self, rows: NDArray[np.int64], why: Mapping[int, str]) -> NDArray[np.int64]:
        """Leave out the series in `why`, and name their files."""
        lost = np.isin(rows[:, 0], list(why))
        found, counts = np.unique(rows[lost, :2], axis=0, return_counts=True)
        for (number, file), count in zip(found.tolist(), counts.tolist(), strict=True):
            self.omissions.append(Omission("file", self.files[file], why[number], "", count))
        return rows[~lost] if lost.any() else rows

    def _one_axis(self, rows: NDArray[np.int64]) -> tuple[_LagAxis, NDArray[np.int64]]:
        """Take the commonest lags, cut or shift other traces onto them, and leave out the rest."""
        votes: Counter[_LagAxis] = Counter()
        alike = len({series.axis for series in self.series}) == 1
        for series, count in zip(self.series, np.bincount(rows[:, 0]), strict=True):
            votes[series.axis if alike else series.axis.rounded()] += count
        axis = max(votes, key=lambda one: (votes[one], one.size))
        starts = [series.axis.start_of(axis) for series in self.series]
        first = np.array([start or 0.0 for start in starts])[rows[:, 0]]
        sizes, between = [series.axis.size for series in self.series], first % 1 != 0
        rows[~between, 5] += first[~between].astype(np.int64)
        for row in np.flatnonzero(between):
            trace = self.spool.trace(int(rows[row, 5]), sizes[rows[row, 0]])
            shifted = band_limited(trace, first[row] + np.arange(axis.size))
            rows[row, 5] = self.spool.add(shifted[None])[0]
        if between.any():
            log.info("%d traces were shifted by part of a sample onto %s", between.sum(), axis)
        why = {
            number: f"its lags are {series.axis}, and the cube's {axis}; import it on its own"
            for series, number in self.series.items()
            if starts[number] is None
        }
        return axis, self._drop(rows, why)

    def _one_instrument(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """Never join BH and HH in one series: keep the channels that have more traces."""
        votes: dict[Any, Counter[tuple[str, str]]] = defaultdict(Counter)
        counts = np.bincount(rows[:, 0], minlength=len(self.series))
        for series, number in self.series.items():
            votes[series[:2]][series.channels] += counts[number]
        why = {}
        for series, number in self.series.items():
            best = votes[series[:2]].most_common(1)[0][0]
            if series.channels != best:
                why[number] = (
                    f"{'-'.join(series.pair)} has more traces of {'-'.join(best)} than of "
                    f"{'-'.join(series.channels)}; choose with `channels`"
                )
        return self._drop(rows, why)

    def _once_each(self, rows: NDArray[np.int64], lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """Of traces with one pair, component and start, keep the first."""
        order = np.lexsort((rows[:, 2], lines))
        again = np.flatnonzero((np.diff(lines[order]) == 0) & (np.diff(rows[order, 2]) == 0))
        files = np.stack([rows[order[again + 1], 1], rows[order[again], 1]], axis=1)
        found, counts = np.unique(files, axis=0, return_counts=True)
        for (file, first), count in zip(found.tolist(), counts.tolist(), strict=True):
            reason = f"repeats a pair, component and time of {self.files[first]}"
            self.omissions.append(Omission("file", self.files[file], reason, "", count))
        return np.delete(rows, order[again + 1], axis=0) if again.size else rows

    def _placed(self, result: xr.Dataset, pairs: list[tuple[str, str]]) -> xr.Dataset:
        """Add the files' positions, or where they have none, their distances and azimuths."""
        places = list(self.positions.values())
        names = [name for name in POSITION_ATTRS if any(name in place for place in places)]
        columns = {n: np.array([place.get(n, np.nan) for place in places], float) for n in names}
        stations = Positions(tuple(self.positions), columns).without_placeholders(self.omissions)
        positions = stations.select([str(name) for name in result["station"].values])
        coords = pair_coords(pairs, positions)
        distance, azimuth = coords["distance"][1], coords["azimuth"][1]
        for row in np.flatnonzero(np.isnan(distance)):
            distance[row], azimuth[row], _ = self.paths.get(pairs[row], [np.nan] * 3)
        return result.assign_coords(coords)
