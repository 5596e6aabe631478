"""The setting to try for each flag, and the line that `run` and `status` give with it."""

from collections.abc import Mapping
from typing import Any

from noisecloud.core.flag_counts import usable_line
from noisecloud.explanations import flags as explanations
from noisecloud.sources.flags import ADVICE

#: For each kind of analysis, by the flag's name.
REMEDIES = {
    "dvv": {
        "no_reference": "choose a `reference` in which those pairs have data, or list several",
        "search_edge": "raise `max_dvv`, or try a longer `stack`",
        "low_coherence": "try a longer `stack`, or the `band` and `lags` that `diagnosis` shows",
        "cycle_skip": "try a longer `stack`, a lower `band` or earlier `lags`",
        "too_few_windows": "try a longer `stack`, a lower `min_windows` or wider `lags`",
        "clock_unsolved": "look at the table that `clocks` names, or leave that key out",
        "insensitive": "try later `lags` or a wider `band`",
        "halves_disagree": "measure each of the `sides`, and early and late `lags`, apart",
    },
    "explanations": explanations.REMEDIES,
    "maps": {
        "unresolved": "narrow `extent` to the stations, or add pairs and coda windows",
        "poor_fit": "check `velocity`, `mean_free_path`, the positions and the pairs' dv/v",
        "overdamped": "raise `model_std`, or leave it out",
        "wrong_medium": "leave `velocity` out, or name the dispersion result there",
    },
    "tomography": {
        "unresolved": "narrow `extent` to the stations, or add pairs",
        "poor_fit": "check the positions and the pairs' curves, or lower `spacing`",
    },
    "layers": {
        "unresolved": "lower `max_depth`, or measure the dispersion at lower frequencies",
        "poor_fit": "raise `max_depth`, or fit one of the `components` alone",
    },
    "ballistic": {"cycle_skip": "try a longer `stack`, or fewer `wavelengths`"},
    "dispersion": {
        "short_path": "raise the `band`, or lower `wavelengths`",
        "weak_signal": "check `band` and `velocity_range`, or stack a longer time",
        "jump": "narrow `velocity_range` to one arrival",
        "uncertain_cycle": "start the `band` lower, or give a better `guess`",
        "sides_disagree": "check the stations' clocks",
        "second_arrival": "narrow `velocity_range` to the slower arrival",
        "large_error": "stack a longer time, or use longer paths",
    },
    "sources": {bit.name.lower(): advice for bit, advice in ADVICE.items()},
    "alarms": {
        "no_baseline": "choose a `baseline` in which those series have data",
        "short_baseline": "choose a longer `baseline`, or explain the slow changes first",
        "restless_baseline": "choose a quieter `baseline`",
        "denser_than_baseline": "choose a `baseline` with the steps that the data have now",
    },
    "clocks": {
        "no_reference": "choose a `reference` in which those pairs have data",
        "search_edge": "raise `max_shift`",
        "low_coherence": "try another `band`, or correlations with a longer `step`",
        "cycle_skip": "try a wider or lower `band`",
    },
}


def usable(group: str, head: Mapping[str, Any]) -> str:
    """Say how much of a result is usable, from its ledger's `head`; nothing if it has no flag."""
    return usable_line(head.get("flags", {}), REMEDIES.get(group.partition("/")[0], {}))
