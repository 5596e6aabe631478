"""Correlations of SeisMIC."""

import datetime as dt
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisecloud.core.times import SECOND
from noisecloud.exchange.traces import (
    Claim,
    FileTraces,
    Reader,
    TracesOrOmissions,
    each_dataset,
    label,
    nanoseconds,
    open_hdf5,
    place,
    text,
    values,
)

# Networks and stations; from version 0.6 on also locations and channels.
_NAME = re.compile(r"(\w*-\w*)(\.\w+-\w+)(\.[\w-]+\.\w+-\w+)?\.h5")
_NUMBER = r"(?:np\.\w+\()?([\d.e+-]+)\)?"


def _stack_length(tag: str) -> int | None:
    match = re.fullmatch(r"stack_([1-9]\d*)", tag)
    return int(match[1]) if match else None


def _claim(path: Path) -> Iterator[Claim]:
    if _NAME.fullmatch(path.name):
        with open_hdf5(path) as file:
            tags = [tag for tag in file if tag != "co"]
        for tag in tags:
            # Single windows come first: SeisMIC's stacks start one window after midnight.
            yield Claim(path.parent, tag, 0 if tag == "subdivision" else 1)


def _setting(options: str, key: str, count: int = 1) -> list[float]:
    """Find numbers in the text of SeisMIC's settings, without evaluating it."""
    match = re.search(rf"'{key}': [\[(]?" + ", ".join([_NUMBER] * count), options)
    return [float(number) for number in match.groups()] if match else []


def _read(path: Path, claim: Claim) -> TracesOrOmissions:
    with open_hdf5(path) as file:
        options = text(file["co"].attrs.get("co", "")) if "co" in file else ""
        window, advance = _setting(options, "corr_len"), _setting(options, "corr_inc")
        length = _stack_length(claim.key)
        attrs: dict[str, Any] = {"window": window[0]} if window else {}
        if corners := _setting(options, "flimit", 4):
            attrs["band"] = (corners[1], corners[2])
        if length or (advance and claim.key == "subdivision"):
            attrs["step"] = float(length or advance[0])

        def read(dataset: Any) -> TracesOrOmissions:
            head = dataset.attrs
            networks, stations, channels = (
                text(head[key]).split("-") for key in ("network", "station", "channel")
            )
            locations = [*text(head.get("location", "")).split("-"), ""]
            a, b = (label(networks[i], stations[i], locations[i]) for i in (0, 1))
            start, end = _time(head["corr_start"]), _time(head["corr_end"])
            windows = 1
            if window and advance:
                windows = max(round(((end - start) / SECOND - window[0]) / advance[0]) + 1, 1)
            rate = float(head["sampling_rate"])
            zero = -float(head["start_lag"]) * rate
            yield FileTraces(
                *(a, b, (channels[0], channels[1]), values(dataset), 1 / rate, zero),
                # A stack straddles two steps, and goes to the one that holds its middle.
                times=(start + end) // 2 if length else start,
                grid=(length or 0) * SECOND,
                windows=windows,
                positions={
                    name: place(*(head.get(side + key) for key in ("la", "lo", "el")))
                    for name, side in ((a, "st"), (b, "ev"))
                },
                attrs=attrs,
            )

        yield from each_dataset(file[claim.key], path, read)


def _time(stamp: Any) -> int:
    return int(nanoseconds(dt.datetime.strptime(text(stamp), "%Y%jT%H%M%S.%fZ")))


READERS = (Reader("seismic", _claim, _read),)
