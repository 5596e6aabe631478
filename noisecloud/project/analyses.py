"""The table of analyses, and a project's tables of them."""

import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from noisecloud._version import __version__
from noisecloud.core.attributes import plain
from noisecloud.core.fingerprints import file_fingerprints, fingerprint
from noisecloud.core.plan import Stage
from noisecloud.core.settings import GroupName, Settings
from noisecloud.store.ledger import Ledger
from noisecloud.store.rounds import ALWAYS
from noisecloud.store.updates import ResultUpdate, timeless


@dataclass(frozen=True)
class Analysis:
    """A kind of table. Its package has `stage.py` and `settings.py`, imported at their first use.

    settings: the name of the class. function: that of the public function, for the reference.
    reads: the kind of group that is the stage's input, and the key that names it.
    rather: a kind that it reads in place of that, unless its table names one of `reads`.
    many: whether that key lists several groups.
    also: settings that name a table of another kind, whose result stands in for the name.
    growing: settings that name a file which may change without making any job stale, since only
        the constants of a set-up depend on it.
    """

    package: str
    settings: str
    function: str
    reads: str = "correlations"
    many: bool = False
    also: tuple[str, ...] = ()
    growing: tuple[str, ...] = ()
    rather: str = ""

    def model(self) -> type[Settings]:
        """Return the class of its settings."""
        return pkgutil.resolve_name(f"noisecloud.{self.package}.settings:{self.settings}")

    def stage(self) -> Stage:
        """Return the module that plans its work."""
        return cast(Stage, importlib.import_module(f"noisecloud.{self.package}.stage"))


#: In the order in which they run.
ANALYSES = {
    "clocks": Analysis("clocks", "ClockSettings", "solve_clocks"),
    "dispersion": Analysis("dispersion", "DispersionSettings", "measure_dispersion"),
    "tomography": Analysis("tomography", "TomographySettings", "map_velocity", reads="dispersion"),
    "layers": Analysis("layering", "LayerSettings", "invert_layers", reads="dispersion"),
    "dvv": Analysis("dvv", "DvvSettings", "measure_dvv", also=("clocks",)),
    "explanations": Analysis("explanations", "ExplanationSettings", "explain_dvv", reads="dvv"),
    "maps": Analysis("maps", "MapSettings", "map_dvv", reads="dvv", many=True),
    "ballistic": Analysis("ballistic", "BallisticSettings", "monitor_ballistic", growing=("load",)),
    "sources": Analysis("sources", "SourceSettings", "invert_sources"),
    "alarms": Analysis("alarms", "AlarmSettings", "detect_changes", "dvv", rather="explanations"),
}


@dataclass(frozen=True)
class AnalysisTable:
    """One table of an analysis: its group, its settings, and the groups that it reads."""

    group: str
    settings: Settings
    reads: tuple[str, ...]

    @property
    def analysis(self) -> Analysis:
        """Its kind."""
        return ANALYSES[self.group.partition("/")[0]]

    @property
    def named(self) -> dict[str, str]:
        """The groups that its settings name, by key."""
        names = {key: getattr(self.settings, key) for key in self.analysis.also}
        named = {key: f"{key}/{name}" for key, name in names.items() if name is not None}
        return named | {key: str(one) for key, one in self.settings if isinstance(one, GroupName)}

    @property
    def check(self) -> str | None:
        """The dispersion result that only checks its velocity, and changes none of its values."""
        group = self.named.get("dispersion")
        return None if group in (*self.reads, self.named.get("velocity")) else group

    @property
    def medium(self) -> list[str]:
        """The groups whose values give its velocity or its model, without which it has no plan."""
        groups = [self.named[key] for key in ("velocity", "model") if key in self.named]
        return groups or (list(self.reads) if self.lacks_velocity else [])

    @property
    def lacks_velocity(self) -> bool:
        """Whether it needs a velocity, and has neither that nor a model."""
        given = dict(self.settings)
        return "dispersion" in given and given["velocity"] is None and given.get("model") is None

    def changed(self, **settings: Any) -> "AnalysisTable":
        """Return the table with other values of some settings."""
        return replace(self, settings=self.settings.model_copy(update=settings))

    @property
    def inputs(self) -> list[str]:
        """All groups that it depends on."""
        return [*self.reads, *self.named.values()]

    def _fingerprint(self, inputs: Any, without: tuple[str, ...] = ()) -> str:
        files = list(file_fingerprints([one for key, one in self.settings if key not in without]))
        return fingerprint(plain(self.settings), files, inputs, __version__)

    def version(self, heads: Mapping[str, Mapping[str, Any]]) -> str:
        """Return the fingerprint of the whole result, from the `heads` of its inputs' ledgers."""
        return self._fingerprint([_version(heads[group]) for group in self.inputs])

    def is_current(self, head: Mapping[str, Any], heads: Mapping[str, Mapping[str, Any]]) -> bool:
        """Return whether the result of `head` is whole, and made from these settings and inputs."""
        return head.get("version") == self.version(heads) and not head.get("damaged")

    def made_from(self, heads: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """Return the parts of `version` one by one, so that `status` can say which has changed."""
        values = plain(self.settings)
        return {
            "settings": {
                key: fingerprint(values.get(key), list(file_fingerprints(one)))
                for key, one in self.settings
            },
            "inputs": {group: _version(heads[group]) for group in self.inputs},
            "noisecloud": __version__,
        }

    def update(
        self,
        opened: Mapping[str, Any],
        heads: Mapping[str, Mapping[str, Any]],
        ledger: Ledger,
        memory: int,
    ) -> ResultUpdate:
        """Plan the result from its `opened` inputs, for workers of `memory` bytes."""
        data = [opened[group] for group in self.reads]
        named = {key: opened[group] for key, group in self.named.items()}
        settings = self.settings.model_copy(update=named)
        plan = self.analysis.stage().plan(data if self.analysis.many else data[0], settings, memory)
        labels, timeline = [], list[Any]()
        # A check's verdict is among the plan's attributes, so a new day need not move the past.
        for group in (group for group in self.inputs if group != self.check):
            coords = opened[group].coords
            labelled = {name: (one.dims, one.values, one.attrs) for name, one in coords.items()}
            labels.append((timeless(labelled), opened[group].attrs))
            parts = heads[group].get("timeline") or [[*ALWAYS, heads[group]["version"]]]
            timeline += [[first, last, held + _made(heads[group])] for first, last, held in parts]
        head = {"version": self.version(heads), "made_from": self.made_from(heads)}
        basis = self._fingerprint(labels, without=self.analysis.growing)
        return ResultUpdate(plan, ledger, timeline, basis, head)


def _made(head: Mapping[str, Any]) -> str:
    return head.get("generation") or ""


def _version(head: Mapping[str, Any]) -> str:
    return head.get("version", "") + _made(head)
