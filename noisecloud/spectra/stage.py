"""The plan of the spectra: one job for each run of stations and block of waveforms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from noisecloud.core.attributes import provenance
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.plan import (
    BlockJob,
    Call,
    Cost,
    Layout,
    Outcome,
    Plan,
    StoredRecord,
    Variable,
    extended,
    runs,
)
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.spectra.welch import DIMS, Welch, resolve
from noisecloud.waveforms.stage import channel_coords
from noisecloud.waveforms.supply import Loaded, Waveforms

_STATIONS = 32
#: CPU seconds for a sample.
_ESTIMATING = 1.2e-8


def plan(
    waveforms: Waveforms, settings: SpectraSettings, memory: int, stored: StoredRecord | None = None
) -> Plan:
    """Plan the spectra in whole blocks, with their axes in order of arrival.

    stored: the record of earlier runs. Without it each station is a job, as suits a lazy Dataset.
    """
    rate, samples, size = waveforms.rate, waveforms.samples, waveforms.block_size
    welch = resolve(settings, rate=rate, duration=len(samples) / rate, block=size)
    waveforms.wanted.update(waveforms.channels)
    before, held = stored.head.get("axes", {}) if stored else {}, waveforms.fingerprints
    stations = extended(before.get("station", ()), waveforms.positions.labels)
    channels = extended(before.get("channel", ()), waveforms.channels)
    blocks = extended(before.get("block", ()), range(min(held), max(held) + 1))
    per_block = size // welch.step
    coords = (
        waveforms.positions.select(stations).coords() | channel_coords(channels) | welch.coords()
    )
    shape = (len(channels), per_block, len(coords["frequency"][1]))

    def start_of(step: int) -> int:
        return round(step * welch.step * waveforms.sample_ns)

    def job(block: int, column: int, run: slice) -> BlockJob:
        some = stations[run]
        inputs = [waveforms.fingerprint(station, block, channels) for station in some]
        lost = np.array([waveforms.lost(station, [block]) for station in some])
        written, seconds = (
            4 * len(some) * math.prod(shape),
            sum(map(len, inputs)) * size * _ESTIMATING,
        )
        return BlockJob(
            {"station": run, "time": slice(column * per_block, (column + 1) * per_block)},
            block,
            str(run.start),
            start_of(block * per_block),
            fingerprint(inputs),
            partial(_call, waveforms, welch, some, channels, block, shape),
            lambda: Cost(0, written, seconds, puts=1),
            has_data=any(inputs),
            lacking=lambda: int(lost.sum()),
            merge=lambda: partial(_keep_lost, lost),
        )

    def jobs() -> Iterator[BlockJob]:
        for block, column in sorted((block, column) for column, block in enumerate(blocks)):
            for run in runs(len(stations), _STATIONS if stored else 1):
                yield job(block, column, run)

    times = [start_of(block * per_block + step) for block in blocks for step in range(per_block)]
    coords["time"] = ("time", np.array(times, "datetime64[ns]"), TIME_ATTRS)
    unit = {"station": _STATIONS, "channel": 3, "time": per_block}
    psd = Variable(DIMS, "float32", welch.attrs(waveforms.units), unit)
    first, last = samples.start // welch.step, samples[-1] // welch.step
    head = {
        "axes": {"station": stations, "channel": channels, "block": blocks},
        "emptied": waveforms.emptied,
        "extent": [start_of(first), start_of(last)],
        "sizes": dict(
            zip(DIMS, (len(stations), shape[0], last - first + 1, shape[2]), strict=True)
        ),
    }
    layout = Layout(coords, {"psd": psd}, provenance(welch.settings))
    return Plan(layout, jobs, waveforms.needs, head=head, settings=welch.settings)


def _call(
    waveforms: Waveforms,
    welch: Welch,
    stations: Sequence[str],
    channels: Sequence[str],
    block: int,
    shape: tuple[int, ...],
) -> Call:
    estimates = {
        row: Call(_estimate, welch, loaded, channels, key=("spectra", station, block))
        for row, station in enumerate(stations)
        if (loaded := waveforms.load(station, block))
    }
    return Call(_outcome, list(estimates.values()), list(estimates), (len(stations), *shape))


def _estimate(welch: Welch, loaded: Loaded, channels: Sequence[str]) -> dict[int, np.ndarray]:
    return {channels.index(name): welch(samples) for name, samples in loaded[0].items()}


def _outcome(
    found: Sequence[Mapping[int, np.ndarray]], rows: Sequence[int], shape: tuple[int, ...]
) -> Outcome:
    psd = np.full(shape, np.nan, np.float32)
    for row, channels in zip(rows, found, strict=True):
        for channel, values in channels.items():
            psd[row, channel] = values
    return Outcome({"psd": psd}, int(np.isfinite(psd[..., 0]).sum()))


def _keep_lost(lost: np.ndarray, outcome: Outcome, stored: Mapping[str, np.ndarray]) -> Outcome:
    """Where waveforms are out of reach, the stored spectra stay."""
    psd = outcome.values["psd"]
    np.copyto(psd, stored["psd"], where=lost[:, None, None, None] & np.isnan(psd))
    return outcome
