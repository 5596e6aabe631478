"""`list_alarms`: a project's episodes with their stations, and the data that have stopped."""

import json
import os
import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.alarms.episodes import Episode, episodes
from noisecloud.core.errors import InputError, listed
from noisecloud.core.flag_counts import reasons_of
from noisecloud.core.omissions import ADVICE
from noisecloud.core.plan import Times
from noisecloud.core.settings import Duration, Moment, Settings
from noisecloud.core.times import DAY, SECOND, iso, start_ns
from noisecloud.cube.traces import times_of
from noisecloud.project.remedies import usable
from noisecloud.project.settings import Project, load_project
from noisecloud.stations.changes import sensor_phases
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.reading import open_group

#: Data that stopped longer ago are still listed, but as closed: the station has been given up.
_GIVEN_UP = 60 * DAY
#: So many steps before an episode are compared with at least so many of its first.
_BEFORE, _FIRST = 10, 5
_NEVER = -(2**62)


class _Listing(Settings):
    since: Moment | None
    late: Duration | None


def list_alarms(
    project: str | os.PathLike[str] | Project = ".", *, since: Any = None, late: Any = None
) -> dict[str, Any]:
    """Return what `noisecloud alarms --json` prints, from the stored results of `[alarms.NAME]`.

    since: a day or a time; what ended before it is left out.
    late: how long data may be missing, in s or as "6h". Default: three steps, and at least a day.

    episodes: each with its `group`, `series`, `direction` ("fall" or "rise"), `start`, the time
        at which it was `raised`, `end`, `open`, `size` and `latest` (fractions), the `stations`
        that show it, and `notes` on what else changed at its start.
    stopped: each with the `group`, the `subject` whose data have stopped, its `last` step, `open`,
        and `notes` on the flags that withhold its values.
    open: whether any of these is. advice: on the results themselves.

        falls = [one for one in nc.list_alarms("volcano")["episodes"] if one["size"] < -0.001]
    """
    asked = _Listing.read({"since": since, "late": late}, where="alarms")
    project = project if isinstance(project, Project) else load_project(project)
    store = Store(project.store, project.storage_options)
    groups = [group for group in project.analyses if group.startswith("alarms/")]
    if not groups:
        raise InputError(f"{project.path} has no alarms. Add the table [alarms.main], and run it.")
    found, stopped, advice = list[Any](), dict[Any, Any](), list[str]()
    for group in groups:
        if not store.exists() or Ledger(store, group).head.get("state") != "complete":
            raise InputError(f"{group} has not been computed. Run `noisecloud run` first.")
        monitor = _Monitor(project, store, group)
        found += monitor.episodes()
        stopped |= {(one["group"], one["subject"]): one for one in monitor.stopped(asked.late)}
        advice += monitor.advice()
    first = iso(start_ns(asked.since)) if asked.since else ""
    found = [one for one in found if one["open"] or one["end"] >= first]
    silent = [one for one in stopped.values() if one["open"] or one["last"] >= first]
    return {
        "open": any(one["open"] for one in found + silent),
        "episodes": sorted(found, key=lambda one: one["start"]),
        "stopped": silent,
        "advice": advice,
    }


class _Monitor:
    """One result of `detect_changes`, with the dv/v and the correlations that it comes from."""

    def __init__(self, project: Project, store: Store, group: str) -> None:
        self.project, self.store, self.group = project, store, group
        self.chain = [group]
        while self.chain[-1] in project.analyses:
            self.chain.append(project.analyses[self.chain[-1]].reads[0])
        self.result = open_group(store, group).compute()
        self.dvv, self.cube = (open_group(store, name) for name in self.chain[-2:])
        self.time, self.kind = times_of(self.result), self.result.attrs["series"]
        self.step = int(np.median(np.diff(self.time)))
        if self.kind == "network":
            self.result = self.result.expand_dims(network=["network"])
        self.labels = [str(label) for label in self.result[self.kind].values]

    def episodes(self) -> Iterator[dict[str, Any]]:
        names = ("alarm", "change", "wait", "flag")
        rows = zip(self.labels, *(self.result[name].values for name in names), strict=True)
        for label, alarm, change, wait, flag in rows:
            for one in episodes(alarm, change, int(wait)):
                is_open = one.end == self.time.size
                flags = reasons_of(flag[one.raised], self.result["flag"].attrs)
                yield {
                    "group": self.group,
                    "series": label,
                    "direction": "rise" if one.direction > 0 else "fall",
                    "start": iso(self.time[one.start]),
                    "raised": iso(self.time[one.raised]),
                    "end": None if is_open else iso(self.time[one.end]),
                    "open": is_open,
                    "size": one.size,
                    "latest": one.latest,
                    "stations": self._showing(label, one),
                    "notes": [
                        *self._coincidences(label, one),
                        *(f"it is flagged {name}" for name in flags),
                    ],
                }

    @cached_property
    def _stations(self) -> Any:
        """Each station's mean dv/v, a DataFrame (time, station) on the steps of the alarms."""
        means = self.dvv.get("station_dvv")
        if means is None:
            return self.result["time"].to_dataframe()[[]]
        return means.reindex(time=self.result["time"]).T.to_pandas()

    def _own(self, label: str) -> list[str]:
        """Return the stations of a series."""
        if self.kind in ("network", "station"):
            return list(self._stations) if self.kind == "network" else [label]
        named = [label] if self.kind == "pair" else json.loads(self.dvv.attrs["groups"])[label]
        pair, a, b = (self.dvv[key].values for key in ("pair", "station_a", "station_b"))
        inside = np.isin(pair, named) | (np.isin(a, named) & np.isin(b, named))
        return sorted({*a[inside], *b[inside]})

    def _around(self, stations: list[str], one: Episode) -> tuple[Any, Any]:
        """Return the stations' dv/v just before an episode, and in its first steps."""
        table = self._stations.reindex(columns=stations)
        end = max(one.raised + 1, one.start + _FIRST)
        return table.iloc[max(one.start - _BEFORE, 0) : one.start], table.iloc[one.start : end]

    def _showing(self, label: str, one: Episode) -> list[str]:
        """Return the stations that changed at least half as much as any, the most changed first."""
        own = self._own(label)
        if self.kind in ("station", "pair"):
            return own
        before, after = self._around(own, one)
        moved = (one.direction * (after.median() - before.median())).sort_values(ascending=False)
        return list(moved.index[moved >= moved.max() / 2]) or list(after.columns[after.count() > 0])

    def _coincidences(self, label: str, one: Episode) -> Iterator[str]:
        """Say what changed in the network itself as an episode began."""
        # A station's mean is over its pairs with all others.
        used = list(self._stations) if self.kind == "station" else self._own(label)
        earliest = self.time[one.start] - 3 * self.step - self.dvv.attrs.get("stack", 0) * SECOND
        changed = {
            f"{station} ({iso(moment)})"
            for (station, _), sensor in sensor_phases(self.cube.attrs).items()
            for moment in sensor.since
            if station in used and earliest <= moment < self.time[one.raised] + self.step
        }
        if changed:
            yield f"it begins with a change of sensor at {listed(sorted(changed))}"
        before, after = (
            part.dropna(how="all").notna().mean() > 0.5 for part in self._around(used, one)
        )
        moves = {"left": before & ~after, "joined": after & ~before}
        said = [f"{listed(at.index[at])} {verb}" for verb, at in moves.items() if at.any()]
        if said and before.any():
            yield f"it begins with a change of the stations in use: {'; '.join(said)}"

    def stopped(self, late: float | None) -> Iterator[dict[str, Any]]:
        """Yield what lags behind: the newest data the clock, and the rest the newest data."""
        allowed = int(late * SECOND) if late else max(3 * self.step, DAY)
        # A moving stack outlasts its data, so the correlations are asked.
        held = self.cube["windows"] > 0 if "windows" in self.cube else self.cube["ccf"].notnull()
        last = _last(held, "pair", times_of(self.cube))
        newest = int(last.max())
        a, b = (self.cube[key].values for key in ("station_a", "station_b"))
        stations = {str(name): last[(a == name) | (b == name)].max() for name in sorted({*a, *b})}
        lags = [(self.chain[-1], "all stations", newest, time.time_ns() - newest - self.step)]
        lags += [(self.chain[-1], name, at, newest - at) for name, at in stations.items()]
        # A series also falls silent where its dv/v is flagged, or its weather has stopped.
        scored = _last(self.result["score"].notnull(), self.kind, self.time)
        for label, at in zip(self.labels, scored, strict=True):
            own = [stations[name] for name in self._own(label) if name in stations] or [newest]
            if (min(own) if self.kind == "pair" else max(own)) - at >= allowed:
                lags.append((self.group, label, at, newest - at))
        for group, subject, at, lag in lags:
            if at != _NEVER and lag >= allowed:
                is_open = bool(lag < allowed + _GIVEN_UP)
                found = {"group": group, "subject": subject, "last": iso(at), "open": is_open}
                yield found | {"notes": self._withheld(subject, at) if group == self.group else []}

    def _withheld(self, label: str, last: int) -> list[str]:
        """Name the flags of a series' dv/v after its `last` usable step."""
        flag = self.dvv[f"{self.kind}_flag"].isel(time=times_of(self.dvv) > last)
        flag = flag.sel({self.kind: label}) if self.kind in flag.dims else flag
        hint = {"members_disagree": ', as where only some pairs change: see series = "pair"'}
        reasons = reasons_of(flag.values, flag.attrs)
        return [f"dv/v is flagged {name}{hint.get(name, '')}" for name in reasons]

    def advice(self) -> Iterator[str]:
        """Say where the result may mislead."""
        heads = {name: Ledger(self.store, name).head for name in self.project.groups + self.chain}
        if not all(self.project.analyses[n].is_current(heads[n], heads) for n in self.chain[:-1]):
            yield f"{self.group}: it is not up to date. Run `noisecloud run`"
        if blind := np.array(self.labels)[self.result["threshold"].isnull().values].tolist():
            yield f"{self.group}: no alarm is possible for {listed(blind)}, for lack of a baseline"
        if heads[self.group]["flags"]["flag"]["reasons"]:
            yield f"{self.group}: {usable(self.group, heads[self.group])}"
        for one in Ledger(self.store, self.group).omissions():
            if one.kind == ADVICE:
                yield f"{self.group}: {one.reason}"


def _last(held: xr.DataArray, dim: str, steps: Times) -> NDArray[np.int64]:
    """Return, along `dim`, the last step at which anything is held."""
    held = held.any([other for other in held.dims if other not in (dim, "time")])
    return xr.where(held, xr.DataArray(steps, dims="time"), _NEVER).max("time").values


def describe(found: dict[str, Any]) -> str:
    """Return the result of `list_alarms` as text."""
    lines = []
    for one in found["episodes"]:
        state = f"OPEN, now {100 * one['latest']:+.2g} %" if one["open"] else f"ended {one['end']}"
        lines.append(
            f"{one['group']}, {one['series']}: {one['direction']} of {100 * one['size']:+.2g} % "
            f"from {one['start']}, raised {one['raised']}, {state}"
        )
        lines += [f"  stations: {listed(one['stations'], most=12)}"] * bool(one["stations"])
        lines += [f"  {note}" for note in one["notes"]]
    lines = lines or ["No episode."]
    for one in found["stopped"]:
        what = "usable values" if one["group"].startswith("alarms/") else "data"
        lines.append(
            f"{one['group']}, {one['subject']}: {what} have stopped; the last step is "
            f"{one['last']}, {'OPEN' if one['open'] else 'too long ago to be open'}"
        )
        lines += [f"  {note}" for note in one["notes"]]
    return "\n".join(lines + [f"Advice for {line}" for line in found["advice"]])
