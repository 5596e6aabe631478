"""Correlations of yam."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisecloud.core.times import SECOND, to_seconds
from noisecloud.exchange.traces import (
    Claim,
    FileTraces,
    Reader,
    TracesOrOmissions,
    each_dataset,
    label,
    nanoseconds,
    open_hdf5,
    text,
    values,
)

# A key lists its processing: c1_s1d_s10dm1d is stacked by day, then over 10 days moved by one.
_STACK = re.compile(r"_s([\d.]+[dh]?)(?:m([\d.]+[dh]?))?$")


def _claim(path: Path) -> Iterator[Claim]:
    if path.suffix.lower() not in (".h5", ".hdf5"):
        return
    with open_hdf5(path) as file:
        keys = list(file) if "station1" in text(file.attrs.get("index", "")) else []
    for key in keys:
        if "_t" not in key:  # results of stretching
            stacks = key.count("_s")
            yield Claim(path, key, 1 if not stacks else 0 if key.endswith("_s1d") else 1 + stacks)


def _read(path: Path, claim: Claim) -> TracesOrOmissions:
    attrs, late = {}, 0
    # A small bare number names a setting of conf.json, and is no length.
    if (stack := _STACK.search(claim.key)) and to_seconds(stack[1]) >= 60:
        length, step = to_seconds(stack[1]), to_seconds(stack[2] or stack[1])
        attrs = {"step": step} | ({"source_stack": length} if length > step else {})
        # yam stamps the start of a moving stack; ours is the start of its last step.
        late = round(max(length - step, 0) * SECOND)

    def read(dataset: Any) -> TracesOrOmissions:
        head, data = dataset.attrs, values(dataset)
        a, b = (
            label(*(text(head[key + side]) for key in ("network", "station", "location")))
            for side in "12"
        )
        delta = float(head["delta"]) if "delta" in head else 1 / float(head["sampling_rate"])
        time = nanoseconds(text(head["starttime"]).removesuffix("Z")) + late
        yield FileTraces(
            *(a, b, (text(head["channel1"]), text(head["channel2"])), data, delta),
            zero=(data.size - 1) / 2,
            times=time,
            windows=head.get("num", 1),
            backwards=True,
            path=(head["dist"], head["azi"], head["baz"]) if "dist" in head else None,
            attrs=attrs,
        )

    with open_hdf5(path) as file:
        yield from each_dataset(file[claim.key], path, read)


READERS = (Reader("yam", _claim, _read),)
