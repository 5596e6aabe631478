"""Velocity changes between repeating earthquakes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from noisecloud.core.attributes import derive, provenance
from noisecloud.core.errors import InputError, listed
from noisecloud.core.settings import takes
from noisecloud.cube.flags import Flag, flag_attrs, raised
from noisecloud.doublets.coda import Codas, Search, batch_size, measure_codas, room
from noisecloud.doublets.events import EventRecord, Files, check_size, read_events
from noisecloud.doublets.settings import DoubletSettings
from noisecloud.doublets.similarity import (
    OVERSAMPLING,
    Array,
    FilteredRecords,
    Index,
    condition,
    similar_pairs,
    with_common_peaks,
)

log = logging.getLogger(__name__)

MOST_PAIRS = 2_000_000
UNITS = {"correlation": "1", "shift": "s", "dvv": "1", "dvv_error": "1", "coherence": "1"}


@dataclass(frozen=True)
class Doublets:
    """The table of `measure_doublets`, with all that is needed to draw each of its rows."""

    events: Sequence[EventRecord]
    records: FilteredRecords
    search: Search
    table: pd.DataFrame

    def codas(self, row: int) -> Codas:
        """Return the windows of one row of the table."""
        a, b, shift = (
            self.table[name].to_numpy()[[row]] for name in ("event_a", "event_b", "shift")
        )
        return measure_codas(self.records, a, b, shift, self.search)


@takes(DoubletSettings)
def measure_doublets(files: Files, settings: DoubletSettings) -> pd.DataFrame:
    """Find the similar pairs among earthquakes, and measure the velocity change in their codas.

    files: one waveform file for each event, all from one channel of one station; a folder or a
        pattern stands for its files in the order of their names.

    Returns one row for each pair a < b above the threshold:
    event_a, event_b: places in the list of files, from 0. file_a, file_b: their paths.
    start_a, start_b: the first sample of each record (UTC).
    correlation: of the whole records. shift: how much later (s) the waves come in record b.
    dvv, dvv_error: ln(v_b / v_a), a fraction, and its standard deviation.
    coherence: the mean correlation of the windows used. windows: their number.
    flag: 0 for a good measurement, otherwise the reasons, with the bits of `measure_dvv`.
    """
    return find_doublets(files, settings).table


def find_doublets(files: Files, settings: DoubletSettings) -> Doublets:
    """Do the work of `measure_doublets`, and keep the records."""
    events = read_events(files, settings.channel)
    rate = events[0].rate
    band = settings.band or (rate / 50, rate / 4)
    window = settings.window or 2 / band[0]
    settings = derive(settings, band=band, window=window)
    search = Search(
        window, settings.start, settings.length, settings.min_coherence, settings.max_dvv
    )
    _check_records(events, band, search)
    try:
        settings.check_window()
    except ValueError as cause:
        raise InputError(f"measure_doublets: {cause}.") from None

    records = condition([event.samples for event in events], rate, band)
    a, b, correlation, shift = _pairs(records, settings.threshold)
    records = with_common_peaks(records, a, b, shift)
    _check_ends(events, records, np.union1d(a, b) if a.size else None, search)
    step = batch_size(records, search)
    parts = [
        _summary(records, a[rows], b[rows], shift[rows], search)
        for rows in (slice(first, first + step) for first in range(0, a.size, step))
    ]
    dvv, error, coherence, windows, flag = np.concatenate([np.empty((5, 0)), *parts], axis=1)

    paths = np.array([str(event.path) for event in events], object)
    starts = np.array([event.start for event in events], "datetime64[ns]")
    table = pd.DataFrame(
        {"event_a": a, "event_b": b, "file_a": paths[a], "file_b": paths[b]}
        | {"start_a": starts[a], "start_b": starts[b], "correlation": correlation, "shift": shift}
        | {"dvv": dvv, "dvv_error": error, "coherence": coherence}
        | {"windows": windows.astype(np.int32), "flag": flag.astype(np.int16)}
    )
    table.attrs.update(provenance(settings, channel=events[0].channel), units=UNITS, **flag_attrs())
    if not a.size:
        log.warning("No two of the %d events correlate above %g", len(events), settings.threshold)
    return Doublets(events, records, search, table)


def _pairs(records: FilteredRecords, threshold: float) -> tuple[Index, Index, Array, Array]:
    none, count = np.empty(0, np.intp), 0
    parts: list[tuple[Index, Index, Array, Array]] = [(none, none, np.empty(0), np.empty(0))]
    for part in similar_pairs(records, threshold):
        parts.append(part)
        if (count := count + part[0].size) > MOST_PAIRS:
            raise InputError(
                f"More than {MOST_PAIRS} pairs correlate above threshold = {threshold:g}. "
                "Raise it, or give fewer events."
            )
    a, b, correlation, shift = (np.concatenate(column) for column in zip(*parts, strict=True))
    return a, b, correlation, shift


def _summary(records: FilteredRecords, a: Index, b: Index, shift: Array, search: Search) -> Array:
    """Return dvv, its error, the coherence, the number of windows and the flag of each pair."""
    codas = measure_codas(records, a, b, shift, search)
    line, windows = codas.line, codas.used.sum(axis=1)
    coherence = (codas.coherence * codas.used).sum(axis=1) / np.maximum(windows, 1)
    # A wave at lapse time t in a comes at t exp(-dvv) in b. Errors pass through the same map.
    stretch = np.where(line.slope > -1, 1 + line.slope, np.nan)
    dvv = -np.log(stretch)
    flag = (
        raised(Flag.TOO_FEW_WINDOWS, np.isnan(dvv))
        | raised(Flag.SEARCH_EDGE, np.abs(dvv) > search.max_dvv + 3 * line.slope_error)
        | raised(Flag.LOW_COHERENCE, ~codas.coherent)
    )
    return np.array([dvv, line.slope_error / stretch, coherence, windows, flag])


def _check_records(
    events: Sequence[EventRecord], band: tuple[float, float], search: Search
) -> None:
    rate = events[0].rate
    shortest = min(events, key=lambda event: event.samples.size)
    duration = shortest.samples.size / rate
    lasts = f"{shortest.path} lasts {duration:g} s"
    if band[1] >= rate / 2:
        raise InputError(
            f"fmax = {band[1]:g} Hz must be below the Nyquist frequency of {rate / 2:g} Hz, half "
            f"the sampling rate of {events[0].path}. About {rate / 4:g} Hz suits earthquakes."
        )
    if band[0] <= 1 / duration:
        raise InputError(
            f"{lasts}, so fmin = {band[0]:g} Hz must be well above 1 / {duration:g} s = "
            f"{1 / duration:.3g} Hz. Raise it, or cut longer records."
        )
    if search.window > duration:
        raise InputError(
            f"{lasts}, and the window (wl) of {search.window:g} s is longer than that. Shorten it."
        )
    longest = max(event.samples.size for event in events)
    check_size(len(events), longest * OVERSAMPLING * band[1] / rate)


def _check_ends(
    events: Sequence[EventRecord], records: FilteredRecords, paired: Index | None, search: Search
) -> None:
    """Refuse a coda that runs past the end of an event in a pair or, with no pair, of them all."""
    every = np.arange(len(events))
    left = room(records, every, every, np.zeros(every.size), search.start)
    needed = search.length or 2 * search.window
    short = left < needed - 1 / records.rate
    if paired is not None and search.length:
        culprits = paired[short[paired]]
    else:
        culprits = every if short.all() else every[:0]
    if culprits.size:
        worst = culprits[left[culprits].argmin()]
        others = [events[row].path.name for row in culprits if row != worst]
        raise InputError(
            f"The coda would end {search.start + needed:g} s after the largest amplitude (start + "
            f"length, or tstartcwi + tlencwi), but {events[worst].path} ends "
            f"{left[worst] + search.start:.4g} s after it"
            + (f"; also too short: {listed(others)}" if others else "")
            + ". Shorten the coda, start it earlier, or cut longer records."
        )
