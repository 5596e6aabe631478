"""The calls that make one job of the cube: a run of pairs over a block of steps.

Each station is loaded and prepared once for each piece of time, under a key that every tile and
every job shares.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.attributes import provenance
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.omissions import Omission
from noisecloud.core.plan import Call, Outcome
from noisecloud.core.times import DAY, SECOND, iso
from noisecloud.correlation.defaults import channels_of
from noisecloud.correlation.pairs import tiles
from noisecloud.correlation.preprocess import NO_DATA, ChannelWindows, Preprocessor, roles
from noisecloud.correlation.schedule import Piece, Schedule
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.correlation.tile import Pair, Sums, correlate_tile
from noisecloud.cube.shape import COMPONENT_ATTRS, LAG_ATTRS, ccf_attrs
from noisecloud.waveforms.supply import Loaded, Waveforms

Notes = dict[str, list[Omission]]

_PAIR_BYTES = 2 << 20
_CHUNK_BYTES = 64 << 20


class Correlator:
    """Plans the correlation of `waveforms` on workers of `memory` bytes."""

    def __init__(self, settings: CorrelationSettings, waveforms: Waveforms, memory: int) -> None:
        assert settings.components
        self.settings, self.components, self.waveforms = settings, settings.components, waveforms
        self.channels = channels_of(self.components)
        self.sizes = sizes = Sizes.of(settings, waveforms.rate)
        sample_ns, source_block = waveforms.sample_ns, waveforms.block_size
        step_ns = round(settings.step * SECOND)
        step_bytes = 4 * len(self.components) * sizes.lags
        per_source = max(1, min(DAY, math.floor(source_block * sample_ns)) // step_ns)
        most = max(1, min(per_source, _PAIR_BYTES // step_bytes))
        block_steps = next(count for count in range(most, 0, -1) if per_source % count == 0)
        self.schedule = Schedule(sizes, sample_ns, step_ns, source_block, block_steps)
        #: Bytes of one pair in one block, and the stations on a side of a chunk's square.
        self.pair_bytes = step_bytes * block_steps
        fitting = (n for n in (32, 16, 8, 4, 2) if n * n * self.pair_bytes <= _CHUNK_BYTES)
        self.side = next(fitting, 1)
        self.chunk_pairs = self.side**2 if "cross" in settings.pairs else self.side
        #: The stations on a side of a tile, whose inputs take a third of the memory.
        self.tile_side = max(1, min(self.side, memory // (6 * self.prepared_bytes(source_block))))
        #: Keeps the keys of this cube apart from those of another in the same graph.
        self._name = fingerprint(dict(settings))

    def prepared_bytes(self, samples: int) -> int:
        """Return the size of one station's prepared windows for so many samples."""
        autos = {kind == "auto" for kind in self.settings.pairs}
        versions = len({role for auto in autos for role in roles(self.settings, auto=auto)})
        windows = math.ceil(samples / self.sizes.hop)
        return 8 * self.sizes.coarse * windows * versions * len(self.channels)

    def stack(self, pairs: Sequence[Pair], steps: range) -> Call:
        """Return the call that gives `ccf` and `windows` of `pairs` at `steps`."""
        calls, places, silent = [], [], []
        labels = {label for pair in pairs for label in pair[:2]}
        for piece in self.schedule.pieces(steps):
            prepared = {label: self._prepared(label, piece) for label in sorted(labels)}
            silent += [self._note_key(name, piece.samples) for name in labels if not prepared[name]]
            times = slice(piece.steps.start - steps.start, piece.steps.stop - steps.start)
            for run in tiles(pairs, self.tile_side):
                ends = sorted({label for pair in pairs[run] for label in pair[:2]})
                if ready := [prepared[label] for label in ends if prepared[label]]:
                    key = ("tile", self._name, *pairs[run.start][:2], piece.samples.start)
                    arguments = (pairs[run], piece.edges, self.settings, self.sizes)
                    calls.append(Call(_tile, ready, *arguments, key=key))
                    places.append((run, times))
        shape = (len(pairs), len(self.components), len(steps), self.sizes.lags)
        return Call(_stack, calls, places, shape, sorted(silent))

    def _prepared(self, label: str, piece: Piece) -> Call | None:
        """Return the call that prepares a station's windows; None where it has no data."""
        samples, window, held = piece.samples, self.sizes.window, self.waveforms.samples
        blocks = {
            block * self.schedule.source_block - samples.start: call
            for block in self.schedule.sources(samples)
            if (call := self.waveforms.load(label, block))
        }
        if not blocks:
            return None
        # No window outside all waveforms counts as left out.
        starts = np.array(samples[: len(samples) - window + 1 : self.sizes.hop])
        outside = int(((starts + window <= held.start) | (starts >= held.stop)).sum())
        return Call(
            _prepare,
            list(blocks.values()),
            *(list(blocks), len(samples), self._note_key(label, samples), outside),
            *(self.settings, self.sizes),
            key=("prepare", self._name, label, samples.start),
            nbytes=self.prepared_bytes(len(samples)),
        )

    def _note_key(self, label: str, samples: range) -> tuple[str, str]:
        return label, iso(int(samples.start * self.schedule.sample_ns))

    def coords(self) -> dict[str, Any]:
        """Return the coordinates along `component` and `lag`."""
        lag = np.arange(-self.sizes.max_lag, self.sizes.max_lag + 1) / self.sizes.rate
        return {
            "component": ("component", np.array(self.components, object), COMPONENT_ATTRS),
            "lag": ("lag", lag, LAG_ATTRS),
        }

    def attrs(self) -> dict[str, Any]:
        """Return the cube's attributes."""
        return provenance(self.settings, sampling_rate=self.sizes.rate)

    def ccf_attrs(self) -> dict[str, str]:
        """Return the attributes of `ccf`, which keeps physical units unless it is normalised."""
        settings, waveform_units = self.settings, self.waveforms.units
        scaled = settings.whiten or settings.normalize in ("onebit", "running-mean")
        physical = settings.method == "correlation" and not scaled and waveform_units != "1"
        return ccf_attrs(f"({waveform_units})^2" if physical else "1")


class _Station(NamedTuple):
    label: str
    channels: dict[str, ChannelWindows]
    notes: Notes


_preprocessor = lru_cache(maxsize=4)(Preprocessor)


def _prepare(
    blocks: Sequence[Loaded],
    offsets: Sequence[int],
    length: int,
    about: tuple[str, str],
    outside: int,
    settings: CorrelationSettings,
    sizes: Sizes,
) -> _Station:
    """Join a station's blocks, which start at `offsets`, into `length` samples; prepare them.

    about: the station and the time. outside: how many windows lie outside all waveforms.
    """
    label, time = about
    samples: dict[str, NDArray[np.float32]] = {}
    wanted = channels_of(settings.components or ())
    for (block, _), offset in zip(blocks, offsets, strict=True):
        for name in block.keys() & wanted:
            part = block[name][max(-offset, 0) : max(length - offset, 0)]
            if len(part) == length:
                samples[name] = part
                continue
            if name not in samples:
                samples[name] = np.full(length, np.nan, np.float32)
            samples[name][max(offset, 0) :][: len(part)] = part
    channels = _preprocessor(settings, sizes)(dict(sorted(samples.items())))
    notes = [note for _, found in blocks for note in found] + [
        Omission("window", f"{label}.{name}", reason, time, number)
        for name, channel in channels.items()
        for reason, number in sorted((channel.dropped - Counter({NO_DATA: outside})).items())
    ]
    usable = {name: channel for name, channel in channels.items() if channel.used.any()}
    return _Station(label, usable, {" ".join(about): notes})


def _tile(stations: Sequence[_Station], pairs: Sequence[Pair], *rest: Any) -> tuple[Sums, Notes]:
    sums = correlate_tile(pairs, {one.label: one.channels for one in stations}, *rest)
    return sums, {key: notes for one in stations for key, notes in one.notes.items()}


def _stack(
    parts: Sequence[tuple[Sums, Notes]],
    places: Sequence[tuple[slice, slice]],
    shape: tuple[int, int, int, int],
    silent: Sequence[tuple[str, str]],
) -> Outcome:
    """Add up the tiles' sums into means. `silent` stations have no data, and so no notes."""
    notes: Notes = {" ".join(about): [] for about in silent}
    notes |= {key: found for _, some in parts for key, found in some.items()}
    if len(parts) == 1 and parts[0][0].products.shape == shape:
        total, out = parts[0][0], None  # A task must not change its inputs.
    else:
        total = Sums(np.zeros(shape, np.float32), np.zeros(shape[:3]), np.zeros(shape[:3], "i4"))
        for (sums, _), (pairs, times) in zip(parts, places, strict=True):
            total.products[pairs, :, times] += sums.products
            total.weights[pairs, :, times] += sums.weights
            total.windows[pairs, :, times] += sums.windows
        out = total.products
    scale = 1 / np.where(total.windows > 0, total.weights, np.nan)
    ccf = np.multiply(total.products, scale[..., None].astype(np.float32), out=out)
    # `windows` is written last: a merge must find the old counts until `ccf` is safe.
    return Outcome({"ccf": ccf, "windows": total.windows}, int(total.windows.sum()), notes)
