import gzip
import json
import pickle
import struct

import numpy as np
import pytest
from obspy import Stream, UTCDateTime

from noisecloud.archive import formats, libmseed, scan
from noisecloud.archive.catalog import Entry
from noisecloud.archive.sac import true_rate
from noisecloud.archive.scan import Unseen, scan_files
from noisecloud.archive.source import ArchiveFiles
from tests.waveforms.synthetic import ORIGIN, encode, trace

NO_WAVEFORM = {
    "mseed2/smallASCII_bigEndian.mseed": "only text",
    "mseed2/rt130_sr0_cropped.mseed": "only text",
    "mseed3/reference-testdata-text.mseed3": "only text",
    "sac/non_ascii.sac": "no samples",
}


def opened(content, name="file", path=None):
    content = memoryview(bytes(content))
    return formats.open_records(formats.in_memory(content), len(content), name, path)


def samples(records):
    return records.decode(records.table)[0]


def entry_of(path):
    return scan_files(
        ArchiveFiles(str(path.parent)), [Unseen(path.name, path.stat().st_size, 1, None)]
    )[0]


@pytest.fixture(params=[libmseed.Direct, libmseed.Public])
def either_reader(request, monkeypatch):
    monkeypatch.setattr(libmseed, "reader_class", lambda: request.param)
    if request.param is libmseed.Public:
        monkeypatch.setattr("noisecloud.kernels._library", lambda: None)


@pytest.mark.parametrize(
    ("target", "value", "expected"),
    [
        ("pymseed.__version__", "1.0.7", libmseed.Direct),
        ("pymseed.__version__", "1.1.0", libmseed.Public),
        ("pymseed.clibmseed", object(), libmseed.Public),
        ("pymseed.logging.begin_operation", None, libmseed.Public),
    ],
)
def test_another_pymseed_is_slower_at_worst(monkeypatch, target, value, expected):
    one = trace(end=60)
    content = encode(one)
    monkeypatch.setattr(target, value)
    monkeypatch.setattr(libmseed, "reader_class", libmseed.reader_class.__wrapped__)
    assert libmseed.reader_class() is expected
    np.testing.assert_array_equal(samples(opened(content)), one.data)


@pytest.mark.usefixtures("either_reader")
def test_every_sample_file_gives_its_published_values_or_a_reason(data):
    checked = 0
    for name, expected in json.loads((data / "formats/expected.json").read_text()).items():
        path = data / "formats" / name
        entry = entry_of(path)
        assert Entry.from_json(json.loads(json.dumps(entry.to_json()))) == entry
        if name in NO_WAVEFORM or not isinstance(expected.get("traces"), list):
            assert not entry.spans, name
            assert NO_WAVEFORM.get(name, "") in entry.problems[0], name
            continue
        assert not entry.problems, name
        records = opened(path.read_bytes(), name)
        if name.endswith("3c.cont.0.seg2.gz"):
            for number, one in enumerate(expected["traces"], 1):
                one["id"] = f".{number:03d}.."
        ids = {one["id"] for one in expected["traces"]}
        assert ids == {span.seed_id for span in entry.spans}, name
        for seed_id in ids:
            wanted = [one for one in expected["traces"] if one["id"] == seed_id]
            rows = records.of(seed_id)
            values, damaged = records.decode(rows)
            assert (values.size, damaged) == (sum(one["npts"] for one in wanted), 0), name
            total = pytest.approx(sum(one["sum"] for one in wanted), rel=1e-12, abs=1e-18)
            assert np.nansum(values, dtype=float) == total, name
            for one in wanted:
                seconds, _, fraction = one["start"][:-1].partition(".")
                start = UTCDateTime(seconds).ns + int(fraction.ljust(9, "0"))
                row = rows[abs(rows["start"] - start).argmin()]
                assert abs(row["start"] - start) <= 10_000 * name.startswith("sac"), name
                # ObsPy rounds SAC's interval to microseconds.
                assert row["rate"] == pytest.approx(
                    one["rate"], rel=1e-5 if "sac" in name else 1e-9
                )
        checked += 1
    assert checked == 72


@pytest.mark.parametrize("format", ["MSEED", "MSEED3", "SAC", "SLIST"])
def test_gzip_of_one_or_several_members_is_read(format):
    one = trace(end=60)
    content = encode(one, format=format)
    packed = gzip.compress(content[:1000]) + gzip.compress(content[1000:])
    records = opened(packed, "a.gz")
    assert (records.ids, records.problems) == (["XX.A..HHZ"], [])
    np.testing.assert_array_equal(samples(records), one.data)


@pytest.mark.parametrize("format", ["MSEED", "MSEED3", "SAC"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.usefixtures("either_reader")
def test_a_truncated_file_keeps_what_came_before_the_cut(format, packed):
    one = trace()
    content = encode(one, format=format)
    content = gzip.compress(content) if packed else content
    records = opened(content[: len(content) // 2 + 77])
    got = samples(records)
    assert "truncated" in " ".join(records.problems)
    assert got.size > 0.4 * len(one)
    np.testing.assert_array_equal(got, one.data[: got.size])


@pytest.mark.parametrize("format", ["MSEED", "MSEED3"])
@pytest.mark.parametrize("where", [0, 5000])
@pytest.mark.parametrize("lost", [0, 300])
@pytest.mark.usefixtures("either_reader")
def test_foreign_or_lost_bytes_cost_only_the_records_they_hit(format, where, lost):
    one = trace()
    content = encode(one, format=format)
    junk = b"" if lost else np.random.default_rng(0).bytes(777)
    records = opened(content[:where] + junk + content[where + lost :])
    assert "damaged" in records.problems[0]
    got = samples(records)
    assert np.isfinite(got).sum() > len(one) - 700
    counts = records.table["count"]
    first = (records.table["start"] - ORIGIN.ns) // 20_000_000
    places = np.concatenate([a + np.arange(n) for a, n in zip(first, counts, strict=True)])
    assert ((got == one.data[places]) | np.isnan(got)).all()


@pytest.mark.usefixtures("either_reader")
def test_a_flipped_bit_in_compressed_data_never_becomes_a_number():
    one = trace()
    content = bytearray(encode(one))
    content[10 * 512 + 203] ^= 4
    records = opened(content)
    got, damaged = records.decode(records.table)
    assert (damaged, np.isnan(got).sum()) == (1, records.table["count"][10])
    assert ((got == one.data) | np.isnan(got)).all()


@pytest.mark.usefixtures("either_reader")
def test_random_damage_to_headers_raises_nothing():
    rng = np.random.default_rng(1)
    for format in ("MSEED", "MSEED3", "SAC"):
        clean = encode(trace(end=60), format=format)
        for _ in range(150):
            content = bytearray(clean)
            for place in rng.integers(0, 440 if format == "SAC" else 64, 3):
                content[place + 512 * rng.integers(4) * (format != "SAC")] = rng.integers(256)
            records = opened(content, "a.csv")
            assert len(records.table) or records.problems
            if len(records.table):
                assert samples(records).size == records.table["count"].sum()


@pytest.mark.usefixtures("either_reader")
def test_a_date_in_the_year_2500_costs_one_record():
    content = bytearray(encode(trace()))
    content[5 * 512 + 20 : 5 * 512 + 22] = struct.pack(">H", 2500)
    records = opened(content)
    assert len(records.table) == len(content) // 512 - 1
    assert "years 1900 to 2100" in records.problems[0]
    content = bytearray(encode(trace(), format="SAC"))
    content[280:284] = struct.pack("<i", 2500)
    assert "years 1900 to 2100" in opened(content).problems[0]


@pytest.mark.usefixtures("either_reader")
def test_an_odd_sequence_number_costs_nothing():
    one = trace(end=60)
    content = bytearray(encode(one))
    content[1024:1030] = b"A\xff1234"
    np.testing.assert_array_equal(samples(opened(content)), one.data)


def test_a_header_that_claims_a_billion_samples_yields_those_that_are_there():
    content = bytearray(encode(trace(end=10), format="SAC"))
    content[316:320] = struct.pack("<i", 10**9)
    assert samples(opened(content)).size == 500


def test_gzip_that_unpacks_without_end_is_refused(monkeypatch):
    monkeypatch.setattr(formats, "ALWAYS_UNPACKED", 1 << 20)
    assert "unpacks to over" in opened(gzip.compress(bytes(1 << 20)) * 5000).problems[0]


def test_a_pickled_stream_is_not_loaded():
    assert opened(pickle.dumps(Stream([trace(end=10)]), protocol=2)).problems == [formats.FOREIGN]


def test_empty_and_foreign_files_have_reasons():
    assert opened(b"").problems == ["it is empty"]
    assert opened(b"field notes\n" * 100).problems == [formats.FOREIGN]
    assert opened(bytes(5000), "a.log").problems == [formats.FOREIGN]


def test_the_float32_interval_of_sac_gives_the_round_rate():
    for rate in (0.1, 1 / 3, 10, 12.5, 40, 99.99, 100, 120, 250, 1080):
        assert true_rate(float(np.float32(1 / rate))) == pytest.approx(rate, rel=1e-12)
    assert true_rate(float(np.nextafter(np.float32(0.1), 0))) == 10


def test_sac_version_7_takes_its_start_from_the_footer():
    content = bytearray(encode(trace(end=10), format="SAC"))
    content[304:308] = struct.pack("<i", 7)
    records = opened(content + struct.pack("<22d", 0.02, 80000.0012, *[0] * 20))
    assert records.table["start"][0] - ORIGIN.ns == 80_000_001_200_000


@pytest.mark.parametrize("format", ["MSEED", "MSEED3"])
def test_a_long_file_scanned_in_parts_gives_the_same_entry(tmp_path, monkeypatch, format):
    path = tmp_path / "long"
    path.write_bytes(
        encode(trace(), trace(code="XX.A..HHN"), trace(2000, 2100), format=format)[:-9]
    )
    whole = entry_of(path)
    monkeypatch.setattr(scan, "AT_ONCE", 10_000)
    assert entry_of(path) == whole
    assert len(whole.spans) == 3
