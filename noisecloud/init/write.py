"""A first noisecloud.toml for an archive, and an account of what was found."""

import datetime as dt
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from noisecloud.archive.access import without_credentials
from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import advice_lines, summarize
from noisecloud.core.times import DAY, SECOND, iso
from noisecloud.init.advice import MOST_PAIRS, Advice, advise, distances
from noisecloud.init.energy import sample_records
from noisecloud.init.survey import Findings, explore
from noisecloud.project.settings import FILE_NAME
from noisecloud.waveforms.settings import WaveformSettings

_FEWEST_SAMPLES = 2000


def initialise(folder: Path, given: Mapping[str, Any], *, overwrite: bool = False) -> list[str]:
    """Write the settings file in `folder`, and return the lines to show.

    given: keys of [waveforms] that the user has set, `archive` among them.
    """
    path = folder / FILE_NAME
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists already. Edit it, run `init` in another folder, or add --overwrite."
        )
    settings = WaveformSettings.read(given, where="init", folder=folder)
    found = explore(settings, folder)
    plan = found.plan
    if found.stretch * plan.grid.rate < _FEWEST_SAMPLES:
        raise InputError(
            f"{settings.archive} has only {found.stretch:.3g} s at a stretch, too little to "
            "correlate noise. Give continuous records; for earthquakes, see `noisecloud doublets`."
        )
    energy, met = sample_records(plan)
    advice = advise(
        plan.positions, plan.channels, plan.grid.rate, found.duration, found.stretch, energy
    )
    content = "\n".join([*_settings_file(found, advice, given, folder), ""]).encode()
    lines = [*_account(found, advice), *advice_lines([*plan.omissions, *advice.said, *met])]
    for key in ("archive", "stations"):
        if without_credentials(str(given.get(key))) != str(given.get(key)):
            lines.append(f"The login or query in the URL of `{key}` was not written: add it there.")
    if os.path.lexists(path):
        backups = (folder / f"{FILE_NAME}.{number}.bak" for number in range(1, 10**6))
        backup = next(name for name in backups if not os.path.lexists(name))
        path.rename(backup)
        lines.append(f"The earlier settings are kept in {backup.name}.")
    with path.open("xb") as file:
        file.write(content)
    return [*lines, f"Wrote {path}. Next: noisecloud run"]


def _account(found: Findings, advice: Advice) -> Iterator[str]:
    plan = found.plan
    labels, apart = plan.positions.labels, distances(plan.positions)
    first, end = (iso(round(time, -9)) for time in plan.extent)
    yield f"Waveforms: {found.files:,} files, {found.size / 1e6:,.1f} MB, from {first} to {end}"
    yield f"Channels:  {listed(found.codes, most=12)}; usable up to {plan.grid.rate:g} Hz sampling"
    yield f"Stations:  {len(labels)}: {listed(labels, most=8)}"
    source = plan.settings.stations
    if source is not None or apart.size:
        more = f"; responses for {found.station_file.responses}" if found.station_file else ""
        yield f"Metadata:  {without_credentials(str(source or 'SAC headers'))}{more}"
    if apart.size:
        yield f"Distances: {apart.min():,.0f} to {apart.max():,.0f} m"
    yield (
        f"Chosen:    {_toml(advice.band)} Hz at {advice.sampling_rate:g} Hz, lags to "
        f"{advice.max_lag:g} s, a coda of {_toml(advice.lags)} s, one result per "
        f"{_length(advice.step)}"
    )
    yield from found.notes
    unplaced = np.array(labels)[~plan.positions.placed]
    if unplaced.size and len(labels) > 1:
        yield (
            f"No position for {listed(unplaced)}, so band and lags are a guess. Give --stations "
            "a StationXML, or a table with the columns station, latitude, longitude (or x, y)."
        )
    if found.skipped:
        yield "Left out:"
        yield from (f"  {line}" for line in summarize(found.skipped, most=5))


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, str):
        if re.search("[\ud800-\udfff]", value):
            raise InputError(f"{value!a} is not Unicode, which TOML needs. Rename the folder.")
        # JSON's escapes are TOML's, but for the one control character that it lets through.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return f"{value:.10g}"


def _length(seconds: float) -> str:
    units = (("D", 86400), ("h", 3600), ("min", 60))
    return next((f"{seconds / n:g}{unit}" for unit, n in units if not seconds % n), f"{seconds:g}s")


def _address(address: Any, folder: Path) -> str:
    """Give a path in or just beside the project relative to it, so that both can move."""
    text = without_credentials(str(address))
    if "://" in text:
        return text
    for base, prefix in (folder, ""), (folder.parent, "../"):
        if Path(text).is_relative_to(base) and base != base.parent:
            relative = prefix + Path(text).relative_to(base).as_posix()
            return text if relative.startswith("~") else relative
    return text


def _line(key: str, value: Any, note: str, example: Any = None) -> str:
    """Write a key with its comment; one without a value is shown, switched off, by an example."""
    setting = f"# {key} = {_toml(example)}" if value is None else f"{key} = {_toml(value)}"
    return f"{setting:<34} # {note}"


def _settings_file(
    found: Findings, advice: Advice, given: Mapping[str, Any], folder: Path
) -> Iterator[str]:
    settings = found.plan.settings
    first, last = (
        np.datetime64(time // DAY, "D").item()
        for time in (found.plan.extent[0] + SECOND, found.plan.extent[1] - SECOND)
    )
    stations = None if settings.stations is None else _address(settings.stations, folder)
    yield "# Settings for `noisecloud run`. The values suit the archive, but are only a start:"
    yield "# check the band and the coda window against the report's spectra and correlations."
    yield "# Paths start at this file. Lengths are in m, times in s and UTC, frequencies in Hz."
    yield ""
    yield _line("store", "store.zarr", "all results; or s3://bucket/prefix")
    yield "\n[waveforms]"
    yield _line("archive", _address(settings.archive, folder), "new files are found by each run")
    if settings.pattern:
        yield _line("pattern", settings.pattern, "only files with such paths are read")
    if "storage_options" in given:
        yield "storage_options = { anon = true }"
    yield _line("stations", stations, "only the stations that it lists are read", "stations.xml")
    yield _line(
        "sampling_rate", advice.sampling_rate, f"the data allow up to {found.plan.grid.rate:g}"
    )
    yield _line("channels", advice.channels, f"the data have {', '.join(found.plan.channels)}")
    yield _line("response", "none", 'counts; "sensitivity" or "velocity" where sensors differ')
    yield _line("start", settings.start, "the first day", first)
    yield _line("end", settings.end, "the last day, which is included", last)
    yield "\n[spectra]" + " " * 26 + "# each station's noise levels over time"
    yield "\n[correlations.main]"
    yield _line("components", advice.components, "of Z, N, E, R and T; see `channels` above")
    yield _line("pairs", advice.pairs, 'any of "cross", "auto", "single-station"')
    if advice.max_distance:
        yield _line("max_distance", advice.max_distance, f"keeps about {MOST_PAIRS:,} pairs")
    yield _line(
        "band",
        advice.band,
        "the records seem filtered" if advice.said else "lower for stations further apart",
    )
    yield _line("window", advice.window, "the pieces that are correlated")
    yield _line("overlap", 0, "a fraction of the window")
    yield _line("max_lag", advice.max_lag, "must hold the coda window")
    yield _line("normalize", "onebit", 'or "none", "clip", "running-mean"')
    yield f"{'whiten = true':<34} # autocorrelations stay unwhitened"
    yield _line("step", _length(advice.step), "one stored correlation for each step")
    yield "\n[dvv.main]"
    yield _line("correlations", "main", "the table above")
    yield _line("method", "stretching", "compares each step with the reference")
    yield _line("band", advice.band, "within the band of the correlations")
    yield _line("lags", advice.lags, "the coda window, after the direct waves")
    yield _line("velocity", advice.velocity, "m/s: lags count from distance / velocity", 1000)
    yield _line("sides", "both", 'or "positive", "negative", "symmetric"')
    yield _line(
        "stack",
        advice.stack and _length(advice.stack),
        "a moving stack, for less noise",
        _length(5 * advice.step),
    )
    yield _line("reference", None, "left out: the whole period", (first, last))
