"""Changes of sensor whose responses stay in the data, as the attribute `sensor_changes` holds them.

It is JSON: `frequency` (Hz), and under `stations`, for each station and channel, a list of
[time, phase]. From that time on, the records' phase (radians) is ahead of the first sensor's by so
much. A correlation takes a change of phase for a delay, and so for a change of velocity.
"""

import contextlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.times import iso
from noisecloud.stations.inventory import Epoch
from noisecloud.stations.response import velocity_response

Array = NDArray[np.floating]

ATTRIBUTE = "sensor_changes"
#: A smaller change of phase, in radians, is not recorded.
LEAST_PHASE = 0.01


def _frequency(rate: float) -> Array:
    return np.geomspace(1e-4 * rate, 0.45 * rate, 64)


def phase_changes(epochs: Iterable[tuple[int, Epoch]], rate: float, scaled: bool) -> list[Any]:
    """Return [time, phase] for each of one channel's (ns, epoch) that changes its phase.

    scaled: the records were divided by the sensitivity, and so by its sign.
    """
    first, last, changes = None, np.zeros(1), []
    for ns, epoch in epochs:
        # An epoch without a full response says nothing of the phase.
        with contextlib.suppress(InputError):
            sign = np.sign(epoch.sensitivity or 1) if scaled else 1
            response = sign * velocity_response(epoch, _frequency(rate))
            first = response if first is None else first
            phase = np.unwrap(np.angle(response * first.conj()))
            if np.abs(phase - last).max() > LEAST_PHASE:
                changes.append([iso(ns), (last := phase).round(4).tolist()])
    return changes


def as_attrs(stations: Mapping[str, Mapping[str, list[Any]]], rate: float) -> dict[str, str]:
    """Return the attribute for the `phase_changes` of each station and channel, if there is any."""
    frequency = [float(f"{each:.5g}") for each in _frequency(rate)]
    return (
        {ATTRIBUTE: json.dumps({"frequency": frequency, "stations": stations})} if stations else {}
    )


def carried(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Return the attribute alone, for a result to carry on."""
    return {ATTRIBUTE: attrs[ATTRIBUTE]} if ATTRIBUTE in attrs else {}


class SensorPhase(NamedTuple):
    """One channel's `phase` (sensor, frequency), and when (ns) each later sensor took over."""

    since: NDArray[np.int64]
    frequency: Array
    phase: Array

    def at(self, time: NDArray[np.int64], frequency: Array) -> Array:
        """Return the phase (time, frequency) in radians."""
        each = np.array([np.interp(frequency, self.frequency, phase) for phase in self.phase])
        return each[np.searchsorted(self.since, time, side="right")]


def sensor_phases(attrs: Mapping[str, Any]) -> dict[tuple[str, str], SensorPhase]:
    """Read the attribute: the phases of each (station, channel) that has a change."""
    if ATTRIBUTE not in attrs:
        return {}
    try:
        held = json.loads(attrs[ATTRIBUTE])
        frequency = np.array(held["frequency"], float)
        return {
            (station, channel): SensorPhase(
                np.array([time for time, _ in changes], "datetime64[ns]").astype(np.int64),
                frequency,
                np.array([0 * frequency, *(phase for _, phase in changes)]),
            )
            for station, channels in held["stations"].items()
            for channel, changes in channels.items()
        }
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"The attribute {ATTRIBUTE} of the correlations cannot be read. Delete it, or set "
            "correct_sensors = false."
        ) from None
