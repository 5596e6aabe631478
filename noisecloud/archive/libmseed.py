"""The three things that are asked of libmseed: a record's length, its header and its samples.

`Direct` calls the C library and fills its structures, which is fast but no promise of pymseed's.
With a series of pymseed that it has not been checked against, `Public` does the same work.
"""

import contextlib
import functools
import logging
from typing import Any, NamedTuple

import numpy as np
import pymseed
from pymseed import MiniSEEDError, MS3Record

from noisecloud.archive.records import RECORD, RecordTable, Samples

log = logging.getLogger(__name__)

#: A changed structure could crash the process, so a series is added only once the tests pass.
CHECKED_SERIES = ("1.0.",)


class RecordHeader(NamedTuple):
    """start: ns. rate: Hz. length, payload: the bytes of the record, and of its samples."""

    source: str
    start: int
    samples: int
    rate: float
    length: int
    payload: int
    encoding: int
    swap: int


class Public:
    """The records in a buffer, through pymseed's documented interface."""

    def __init__(self, buffer: memoryview) -> None:
        self._buffer = buffer

    def detect(self, position: int) -> tuple[int, int]:
        """Return the length and the format version of a record; no length above 0 if it is none."""
        rest = self._buffer[position:]
        try:
            record = MS3Record.parse(_without_fraction(rest), validate_crc=False)
        except MiniSEEDError as error:
            # A status above 0 counts the bytes that are lacking, and 40 make the shortest header.
            cut = error.status_code > 0 and len(rest) >= 40
            return len(rest) + error.status_code if cut else -1, 0
        return record.reclen, record.formatversion

    def header(self, position: int) -> RecordHeader | None:
        """Return the header of a record, if that is whole and passes its CRC."""
        # Unlike `parse`, `from_buffer` can size a last record that has no blockette 1000.
        with contextlib.suppress(MiniSEEDError, UnicodeError):
            for one in MS3Record.from_buffer(self._buffer[position:]):
                timing = one.starttime, one.samplecnt, one.samprate
                form = one.reclen, one.datalength, one.encoding, one.swapflag
                return RecordHeader(one.sourceid, *timing, *form)
        return None

    def unpack(self, rows: RecordTable, out: Samples) -> bool:
        """Decode `rows` into `out`, and return whether all could be."""
        filled = 0
        with contextlib.suppress(MiniSEEDError):
            for offset, length, count in rows[["offset", "length", "count"]].tolist():
                content = _without_fraction(self._buffer[offset : offset + length])
                if content[:3] != b"MS\x03":  # An odd sequence number says nothing of the samples.
                    content = b"000000D " + content[8:]
                for record in MS3Record.from_buffer(content, unpack_data=True, validate_crc=False):
                    if record.numsamples == count:
                        out[filled : filled + count] = record.np_datasamples
                        filled += count
                    break
        return filled == out.size


def _without_fraction(content: memoryview) -> memoryview | bytes:
    """Blank a start time's fraction of 10,000 / 10,000 s: recorders write it, pymseed refuses."""
    if content[:2] == b"MS" or bytes(content[28:30]) not in (b"\x27\x10", b"\x10\x27"):
        return content
    return b"".join([content[:28], bytes(2), content[30 : 1 << 20]])


class Direct(Public):
    """The same, without a Python object for each record."""

    def __init__(self, buffer: memoryview) -> None:
        from pymseed import clibmseed, ffi
        from pymseed.logging import begin_operation

        begin_operation()
        self._c, self._ffi, self._begin = clibmseed, ffi, begin_operation
        self._pointer, self._size = ffi.from_buffer(buffer), len(buffer)
        self._version = ffi.new("uint8_t *")
        self._record = ffi.gc(ffi.new("MS3Record **"), clibmseed.msr3_free)
        self._flags = clibmseed.MSF_VALIDATECRC | clibmseed.MSF_ATENDOFFILE

    def detect(self, position: int) -> tuple[int, int]:
        length = self._c.ms3_detect(self._pointer + position, self._size - position, self._version)
        return length, self._version[0]

    def header(self, position: int) -> RecordHeader | None:
        at, left = self._pointer + position, self._size - position
        if self._c.msr3_parse(at, left, self._record, self._flags, 0):
            return None
        one = self._record[0]
        source = self._ffi.string(one.sid).decode("ascii", "replace")
        rate = one.samprate if one.samprate >= 0 else -1 / one.samprate
        form = one.reclen, one.datalength, one.encoding, one.swapflag
        return RecordHeader(source, one.starttime, one.samplecnt, rate, *form)

    def unpack(self, rows: RecordTable, out: Samples) -> bool:
        """Decode in one call, without the GIL.

        libmseed's record list is built from the table. Its own would parse every header again, and
        join records by its own rules.
        """
        ffi, place = self._ffi, np.arange(len(rows))
        records = np.zeros(
            len(rows), _layout("MS3Record", "reclen", "swapflag", "encoding", "samplecnt")
        )
        records["reclen"], records["swapflag"] = rows["length"], rows["swap"]
        records["encoding"], records["samplecnt"] = rows["encoding"], rows["count"]
        links = np.zeros(
            len(rows), _layout("MS3RecordPtr", "bufferptr", "msr", "dataoffset", "next")
        )
        links["bufferptr"] = int(ffi.cast("uintptr_t", self._pointer)) + rows["offset"]
        links["dataoffset"] = rows["data"]
        links["msr"] = records.ctypes.data + records.itemsize * place
        links["next"][:-1] = links.ctypes.data + links.itemsize * place[1:]
        first = ffi.cast("MS3RecordPtr *", links.ctypes.data)
        listed = ffi.new("MS3RecordList *", [len(rows), first, first + (len(rows) - 1)])
        segment = ffi.new("MS3TraceSeg *", {"samplecnt": out.size, "recordlist": listed})
        self._begin()
        target = ffi.cast("void *", out.ctypes.data)
        done = self._c.mstl3_unpack_recordlist(
            ffi.new("MS3TraceID *"), segment, target, out.nbytes, 0
        )
        return bool(done == out.size)


@functools.cache
def _layout(struct: str, *fields: str) -> np.dtype:
    """Describe some integer and pointer fields of one of libmseed's structures to numpy."""
    ffi: Any = pymseed.ffi
    members = dict(ffi.typeof(struct).fields)
    return np.dtype(
        {
            "names": fields,
            "formats": [f"u{ffi.sizeof(members[name].type)}" for name in fields],
            "offsets": [members[name].offset for name in fields],
            "itemsize": ffi.sizeof(struct),
        }
    )


def _direct_works() -> bool:
    """Read back one record that pymseed has written."""
    record, samples = MS3Record(reclen=512, encoding=pymseed.DataEncoding.STEIM2), [3, -1, 400]
    record.sourceid, record.starttime, record.samprate = "FDSN:XX_A__H_H_Z", 0, 1.0
    content = memoryview(b"".join(record.generate(samples, "i")))
    direct, rows, out = Direct(content), np.zeros(1, RECORD), np.zeros(3, np.int32)
    found = direct.header(0)
    if not found or found != Public(content).header(0) or direct.detect(0) != (len(content), 3):
        return False
    rows["count"], rows["length"], rows["data"] = 3, found.length, found.length - found.payload
    rows["encoding"], rows["swap"] = found.encoding, found.swap
    return direct.unpack(rows, out) and out.tolist() == samples


@functools.cache
def reader_class() -> type[Public]:
    """Return the fastest way that the installed pymseed allows."""
    try:
        if pymseed.__version__.startswith(CHECKED_SERIES) and _direct_works():
            return Direct
    except Exception:  # Whatever has changed inside pymseed, its public interface remains.
        log.debug("libmseed cannot be called directly", exc_info=True)
    log.info("with pymseed %s, miniSEED is read more slowly than with 1.0", pymseed.__version__)
    return Public
