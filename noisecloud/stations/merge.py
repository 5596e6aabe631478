"""One epoch at a time for each channel, from all records."""

import dataclasses
import itertools
import math
from collections import defaultdict

from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND, iso
from noisecloud.stations.inventory import ALWAYS, FOREVER, Epoch


def merge_epochs(epochs: list[Epoch], omissions: list[Omission]) -> dict[str, list[Epoch]]:
    """Return each channel's epochs, sorted and without overlaps."""
    by_channel: dict[str, list[Epoch]] = defaultdict(list)
    for epoch in dict.fromkeys(epochs):
        if epoch.start < epoch.end:
            by_channel[epoch.seed_id].append(epoch)
        elif epoch.start > epoch.end:
            reason = "an epoch that ends before it starts is not used; correct its dates"
            omissions.append(Omission("choice", epoch.seed_id, reason))
    return {seed_id: _timeline(group, omissions) for seed_id, group in by_channel.items()}


def _timeline(epochs: list[Epoch], omissions: list[Omission]) -> list[Epoch]:
    epochs.sort(key=lambda epoch: (-epoch.start, epoch.end))
    edges = sorted({time for epoch in epochs for time in (epoch.start, epoch.end)})
    result: list[Epoch] = []
    for start, end in itertools.pairwise(edges):
        covering = [epoch for epoch in epochs if epoch.start <= start and end <= epoch.end]
        if not covering:
            # Many files end an epoch at 23:59:59 and start the next at midnight.
            if end - start <= SECOND:
                result[-1] = dataclasses.replace(result[-1], end=end)
            continue
        merged, conflict = _combined(covering)
        if conflict and end - start > SECOND:
            since = "" if start == ALWAYS else f" from {iso(start)}"
            until = "" if end == FOREVER else f" until {iso(end)}"
            reason = f"epochs that disagree overlap{since}{until}; the one that starts last is used"
            omissions.append(Omission("choice", merged.seed_id, reason))
        if result and result[-1] == dataclasses.replace(merged, start=result[-1].start, end=start):
            start = result.pop().start
        result.append(dataclasses.replace(merged, start=start, end=end))
    return result


def _combined(epochs: list[Epoch]) -> tuple[Epoch, bool]:
    """Fill what the first epoch lacks from the others, as RESP files need; report a conflict."""
    turned = [e for e in epochs if e.azimuth is not None or e.dip is not None]
    gauged = [e for e in epochs if e.response or e.sensitivity]
    gauged.sort(key=lambda epoch: (-epoch.start, not epoch.response))
    angles, gain = (turned or epochs)[0], (gauged or epochs)[0]
    conflict = any((e.azimuth, e.dip) != (angles.azimuth, angles.dip) for e in turned) or any(
        not math.isclose(e.sensitivity or 0, gain.sensitivity or 0, rel_tol=1e-4)
        or (e.response and gain.response and e.response != gain.response)
        for e in gauged
    )
    return dataclasses.replace(gain, azimuth=angles.azimuth, dip=angles.dip), conflict
