"""Find the records of miniSEED 2 and 3, stepping over whatever else lies among them.

libmseed parses any record. Long runs of ordinary version 2 records, which make up nearly every
archive, are parsed as arrays instead (SEED manual 2.4, chapter 8), ten times as fast.
"""

import re
import sys
from typing import Any

import numpy as np
from pymseed import sourceid2nslc

from noisecloud.archive import libmseed
from noisecloud.archive.records import RECORD, RecordTable, seed_id
from noisecloud.core.times import SECOND

STEIM1 = 10
SWAP_PAYLOAD = 2
_HEADER = re.compile(rb"[DRQM][ \x00]|MS\x03")
# Control headers of a SEED volume, blank records and padding are no damage.
_HARMLESS = re.compile(rb"[\d ]{6}[VAST ][ *]|[ \x00]*\Z")
_FIXED = np.dtype(
    [
        ("sequence", "S6"),
        ("quality", "S1"),
        ("reserved", "u1"),
        ("codes", "V12"),
        ("year", ">u2"),
        ("day", ">u2"),
        ("clock", "u1", 4),
        ("fraction", ">u2"),
        ("count", ">u2"),
        ("factor", ">i2"),
        ("multiplier", ">i2"),
        ("flags", "u1", 4),
        ("correction", ">i4"),
        ("data", ">u2"),
        ("blockette", ">u2"),
    ]
)
_IS_QUALITY = np.array([code in b"DRQM" for code in range(256)])
_MOST_BLOCKETTES = 4
_ONE_BY_ONE = 128


class Headers:
    """The records in `buffer`, as `table` and `ids`.

    `junk` counts the bytes that are neither records nor padding, and `cut` those of a last
    record that is incomplete. `end` is where the last whole record ends.
    """

    def __init__(self, buffer: memoryview) -> None:
        self.junk = self.cut = self.end = 0
        self._buffer, self._reader = buffer, libmseed.reader_class()(buffer)
        self._channels: dict[str, int] = {}
        self._sids: dict[str, int] = {}
        self._tables: list[RecordTable] = [np.zeros(0, RECORD)]
        self._parse()
        self.table = np.concatenate(self._tables)
        self.ids = list(self._channels)

    def _parse(self) -> None:
        position, size, batch = 0, len(self._buffer), 1 << 16
        while position < size:
            before = position
            position = self._as_arrays(position, batch)
            taken = len(self._tables[-1]) if position > before else 0
            batch = max(4 * taken, 4 * _ONE_BY_ONE)
            if taken < _ONE_BY_ONE:
                position = self._one_by_one(position)
            if position > before:
                self.end = position
            else:
                position = self._step_over(position)

    def _length(self, position: int) -> int:
        """Return the length of the record at `position`: 0 if unknown, negative if it is none."""
        return self._reader.detect(position)[0]

    def _next_header(self, position: int) -> int:
        for found in _HEADER.finditer(self._buffer, position):
            start = found.start() - (0 if found[0] == b"MS\x03" else 6)
            if start >= position and self._length(start) > 0:
                return start
        return len(self._buffer)

    def _step_over(self, position: int) -> int:
        """Skip what is no record, and return where the next one starts."""
        size, last = len(self._buffer), self._tables[-1]
        if position == self.end and len(last):
            # A record that was cut short and then appended to has the next one inside it.
            start = int(last["offset"][-1])
            if (inside := self._next_header(start + 8)) < position:
                self._tables[-1] = last[:-1]
                self.junk += inside - start
                self.end = start
                return inside
        following = self._next_header(position + 1)
        if following == size and self._length(position) > size - position:
            self.cut = size - position
        elif not _HARMLESS.match(self._buffer, position, following):
            self.junk += following - position
        return following

    def _channel(self, *codes: str) -> int:
        return self._channels.setdefault(seed_id(*codes), len(self._channels))

    def _one_by_one(self, position: int) -> int:
        rows: list[tuple[Any, ...]] = []
        size = len(self._buffer)
        while position < size and len(rows) < _ONE_BY_ONE:
            if not (header := self._reader.header(position)):
                break
            sid, start, count, rate, length, payload, encoding, swap = header
            if sid not in self._sids:
                self._sids[sid] = self._channel(*_codes(sid))
            if encoding < 0:
                # Before blockette 1000 existed, data were Steim-1 in the header's byte order.
                encoding, swap = STEIM1, SWAP_PAYLOAD * bool(swap)
            place = position, length, length - payload
            rows.append((self._sids[sid], start, count, rate, *place, encoding, swap))
            position += length
        if rows:
            self._tables.append(np.array(rows, RECORD))
        return position

    def _as_arrays(self, position: int, most: int) -> int:
        """Take the run of ordinary records of one length that starts at `position`."""
        length, version = self._reader.detect(position)
        if length < 128 or version != 2:
            return position
        count = min((len(self._buffer) - position) // length, most)
        if not count:
            return position
        raw = np.frombuffer(self._buffer, np.uint8, count * length, position).reshape(count, -1)
        table, codes = _parse_version_2(raw[:, :128].copy(), length)
        if len(table):
            table["offset"] = position + length * np.arange(len(table))
            same = codes.tobytes() == codes[0].tobytes() * len(codes)
            kinds, kind = (codes[:1], 0) if same else np.unique(codes, return_inverse=True)
            texts = [code.tobytes().decode("ascii", "replace") for code in kinds]
            channels = [self._channel(text[10:], text[:5], text[5:7], text[7:10]) for text in texts]
            table["channel"] = np.array(channels)[kind]
            self._tables.append(table)
        return position + length * len(table)


def _codes(sid: str) -> tuple[str, ...]:
    try:
        return tuple(code or "" for code in sourceid2nslc(sid))
    except ValueError:
        return "", sid, "", ""


def _parse_version_2(heads: Any, length: int) -> tuple[RecordTable, Any]:
    """Parse the first 128 bytes of records, up to the first that is out of the ordinary."""
    fixed = np.ascontiguousarray(heads[:, : _FIXED.itemsize]).view(_FIXED)[:, 0]
    order = ">" if 1900 <= fixed["year"][0] <= 2100 and 1 <= fixed["day"][0] <= 366 else "<"
    fixed = fixed.view(_FIXED if order == ">" else _FIXED.newbyteorder())
    year, day, fraction, factor, multiplier = (
        fixed[name].astype(np.int64) for name in ("year", "day", "fraction", "factor", "multiplier")
    )
    hour, minute, second, _ = fixed["clock"].T.astype(np.int64)
    good = _IS_QUALITY[heads[:, 6]] & (year >= 1900) & (year <= 2100) & (day >= 1)
    good &= (day <= 366) & (hour < 24) & (minute < 60) & (second <= 60) & (fraction <= 10000)

    table = np.zeros(len(heads), RECORD)
    table["count"], table["data"], table["length"] = fixed["count"], fixed["data"], length
    days = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + day - 1
    fraction += np.where(fixed["flags"][:, 0] & 2, 0, fixed["correction"])
    table["start"] = (((days * 24 + hour) * 60 + minute) * 60 + second) * SECOND + fraction * 100000
    above = np.where(factor < 0, 1, factor) * np.maximum(multiplier, 1)
    table["rate"] = above / (np.maximum(-factor, 1) * np.maximum(-multiplier, 1))

    words, row = heads.view(order + "u2"), np.arange(len(heads))
    at, sized = fixed["blockette"].astype(np.intp), np.zeros(len(heads), bool)
    for _ in range(_MOST_BLOCKETTES):
        reachable = (at >= 48) & (at <= 120) & (at % 4 == 0)
        row, at = row[reachable], at[reachable]
        kind = words[row, at // 2]
        r, a = row[kind == 1000], at[kind == 1000]
        sized[r] = heads[r, a + 6] == length.bit_length() - 1
        table["encoding"][r] = heads[r, a + 4]
        table["swap"][r] = SWAP_PAYLOAD * ((heads[r, a + 5] > 0) == (sys.byteorder == "little"))
        r, a = row[kind == 1001], at[kind == 1001]
        table["start"][r] += 1000 * heads[r, a + 5].view(np.int8).astype(np.int64)
        r, a = row[kind == 100], at[kind == 100]
        table["rate"][r] = heads.view(order + "f4")[r, a // 4 + 1]
        at = words[row, at // 2 + 1].astype(np.intp)
        good[row[(at > 120) | (at % 4 > 0)]] = False
    good[row[at > 0]] = False
    good &= sized
    count = len(heads) if good.all() else int(good.argmin())
    return table[:count], fixed["codes"][:count]
