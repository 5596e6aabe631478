"""The record of an archive's files: what a new day rewrites, and the pages of older stores."""

import gzip
import json

from noisecloud.archive.catalog import Entry, Span
from noisecloud.core.times import DAY
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store


def catalog(days):
    spans = [Span("XX.A..HHZ", day * DAY, (day + 1) * DAY, 20.0) for day in days]
    entries = [Entry(str(span.start), 9, 7, 5, (span,)) for span in spans]
    return {entry.path: entry for entry in [*entries, Entry("notes.md", 1, 7, 0)]}


def recorded(ledger):
    return {path: Entry.from_json(one) for path, one in ledger.read_files().items()}


def test_a_new_day_rewrites_only_the_files_of_its_week(tmp_path, monkeypatch):
    store, written = Store(tmp_path), []
    Ledger(store, "waveforms").write_files(catalog(range(-3, 405)))
    ledger = Ledger(store, "waveforms")
    assert recorded(ledger) == catalog(range(-3, 405))
    monkeypatch.setattr(Store, "write", lambda self, key, content, sync: written.append(content))
    ledger.write_files(catalog(range(-3, 406)))
    assert [len(json.loads(gzip.decompress(page))) for page in written] == [6]


def test_pages_of_older_stores_and_emptied_pages_are_removed(tmp_path):
    store, files = Store(tmp_path), catalog(range(30))
    page = json.dumps({path: list(entry) for path, entry in files.items()})
    store.write("ledger/waveforms/files/0.json.gz", gzip.compress(page.encode()))
    ledger = Ledger(store, "waveforms")
    assert recorded(ledger) == files
    for days in (range(20, 31), range(5), range(20, 31)):
        ledger.write_files(catalog(days))
        assert recorded(Ledger(store, "waveforms")) == catalog(days)
