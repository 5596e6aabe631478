"""Layouts, globs and remote archives: what is listed, what is opened, and what is retried."""

import functools
import gzip
import http.server
import os
import pickle
import threading

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem

from noisecloud.archive import failures
from noisecloud.archive.access import Access
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.errors import NoisecloudError
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import plan_waveforms, survey
from tests.waveforms.synthetic import (
    BLOCK,
    ORIGIN,
    encode,
    ground,
    misfit,
    planned,
    read,
    save,
    sds_path,
    serially,
    settings_for,
    trace,
)

PATHS = {
    "SDS": "%Y/XX/A/HHZ.D/XX.A..HHZ.D.%Y.%j",
    "BUD": "XX/A/A.XX..HHZ.%Y.%j",
    "IDDS": "%Y/XX/A/HHZ.D/%j/XX.A..HHZ.D.%Y.%j.%H",
    "PDF": "%Y/A/HHZ.D/XX.A..HHZ.D.%Y.%j",
    "SCEDC": "continuous_waveforms/%Y/%Y_%j/XXA____HHZ___%Y%j.ms",
    "NCEDC": "continuous_waveforms/XX/%Y/%Y.%j/A.XX.HHZ..D.%Y.%j",
    "GeoNet": "waveforms/miniseed/%Y/%Y.%j/A.XX/%Y.%j.A.-HHZ.XX.D",
    "EarthScope": "miniseed/XX/%Y/%j/A.XX.%Y.%j#2",
    "{year}/{month}/{station}_{year}{month}{day}*.msd": "%Y/%m/A_%Y%m%d_x.msd",
}


@pytest.fixture
def seen(monkeypatch):
    """The folders that are listed and the files that are opened."""
    calls = {"children": [], "read": []}
    for name, paths in calls.items():
        original = getattr(ArchiveFiles, name)

        def spy(self, path, *rest, original=original, paths=paths):
            paths.append(path)
            return original(self, path, *rest)

        monkeypatch.setattr(ArchiveFiles, name, spy)
    return calls


def fill(root, form, days=(-400, -5, 0, 5, 400, 800)):
    paths = {day: (ORIGIN + 86400 * day).strftime(form) for day in days}
    for day, path in paths.items():
        save(root / path, trace(86400 * day, 86400 * day + 20))
    return paths


@pytest.mark.parametrize("layout", PATHS)
def test_a_period_opens_only_its_own_files(tmp_path, seen, layout):
    paths = fill(tmp_path, PATHS[layout])
    options = {"start": "2021-01-01", "end": "2021-01-01"}
    options |= {"pattern": layout} if "{" in layout else {}
    plan, catalog = planned(tmp_path, **options)
    assert list(catalog) == seen["read"] == [paths[0]]
    assert list(plan.recipes) == [("XX.A", BLOCK)]
    assert not [folder for folder in seen["children"] if "2019" in folder or "2022" in folder]

    seen["read"].clear()
    settings = settings_for(tmp_path, **options)
    quick = plan_waveforms(settings, survey(settings, {}, serially, quick=True))
    assert [block for _, block in quick.recipes] == [BLOCK]
    assert sum(recipe.nbytes for recipe in quick.recipes.values()) > 0
    assert seen["read"] == []


def test_files_beside_a_layout_are_read_and_headers_overrule_names(tmp_path):
    paths = fill(tmp_path, PATHS["SDS"], days=[0])
    save(tmp_path / "2021/XX/A/rescued.bin", trace(code="XX.B..HHZ", end=20))
    save(tmp_path / paths[0].replace("A", "C"), trace(code="XX.D..HHZ", end=20))
    plan, _ = planned(tmp_path, start="2021-01-01", end="2021-01-01")
    assert plan.positions.labels == ("XX.A", "XX.B", "XX.D")


def test_the_tables_beside_the_years_of_scedc_are_not_fetched(tmp_path, seen):
    (path,) = fill(tmp_path, PATHS["SCEDC"], days=[0]).values()
    table = tmp_path / "continuous_waveforms/index/csv/year=2021/index.csv"
    table.parent.mkdir(parents=True)
    table.write_text("ms_filename,net,sta")
    save(tmp_path / "index/a", trace(code="XX.B..HHZ", end=20))
    planned(tmp_path)
    assert set(seen["read"]) == {path, "index/a"}


def test_a_folder_named_like_a_year_is_no_layout(tmp_path):
    for code in ("2019", "2023"):
        save(tmp_path / code / "a.mseed", trace(code=f"XX.{code}..HHZ", end=20))
    assert len(planned(tmp_path, start="2021-01-01", end="2021-01-01")[0].recipes) == 2


def test_a_pattern_names_the_station_where_headers_do_not(tmp_path):
    save(tmp_path / "A/day1.sac", trace(code="...HHZ"), format="SAC")
    assert "no station code" in read(tmp_path).said
    got = read(tmp_path, pattern="{station}/*.sac")
    assert misfit(got.x[".A", "Z"], ground(got.t)) < 0.01


@pytest.mark.parametrize(
    ("address", "stations"),
    [("one/A.ms", "A"), ("*/*.ms", "AC"), ("**/*.ms", "ACD"), ("t*", "CD"), ("one/[AB].*", "AB")],
)
@pytest.mark.parametrize("protocol", ["", "file://", "local://"])
def test_files_and_globs(tmp_path, protocol, address, stations):
    for path in ("one/A.ms", "one/B.x", "two/C.ms", "two/deep/D.ms"):
        save(tmp_path / path, trace(code=f"XX.{os.path.basename(path)[0]}..HHZ", end=20))
    got = read(f"{protocol}{tmp_path}/{address}", 0, 20)
    assert "".join(label[-1] for label, _ in got.x) == stations
    assert all(misfit(x, ground(got.t)) < 0.01 for x in got.x.values())


def test_a_second_survey_opens_only_what_changed(tmp_path, seen):
    paths = fill(tmp_path, PATHS["SDS"], days=(-400, 0, 1))
    (tmp_path / "notes.md").write_text("installed")
    save(tmp_path / "store.zarr/c/0", trace(code="XX.S..HHZ", end=20))
    (tmp_path / "other/c").mkdir(parents=True)
    (tmp_path / "loop").symlink_to(tmp_path)
    for name in ("report.html", "noisecloud.toml", "other/zarr.json", "other/c/0", "._a"):
        (tmp_path / name).write_text("{}")
    catalog = planned(tmp_path)[1]
    assert set(catalog) == {*paths.values(), "notes.md"}
    seen["read"].clear()
    (tmp_path / "report.html").write_text("new")
    assert planned(tmp_path, catalog)[1] == catalog
    assert seen["read"] == []

    with open(tmp_path / paths[1], "ab") as file:
        file.write(encode(trace(86420, 86500)))
    for day in (-400, 0):
        (tmp_path / paths[day]).unlink()
    after = planned(tmp_path, catalog, start="2021-01-01")[1]
    assert seen["read"] == [paths[1]]
    assert after[paths[1]].spans[0].end == (ORIGIN + 86500).ns
    assert after[paths[-400]] == catalog[paths[-400]]
    assert after[paths[0]] == catalog[paths[0]]._replace(gone=True)


def test_the_calls_of_a_survey_survive_pickling(tmp_path):
    fill(tmp_path, PATHS["BUD"])
    settings = settings_for(tmp_path)
    copied = survey(settings, {}, lambda calls: serially(pickle.loads(pickle.dumps(calls))))
    assert copied == survey(settings, {}, serially)


class Bucket(LocalFileSystem):
    """A folder that counts its traffic and fails on demand, as a remote store would."""

    protocol, cachable = "bucket", False
    traffic = failures = 0

    @classmethod
    def _strip_protocol(cls, path):
        return str(path).removeprefix("bucket://")

    def cat_file(self, path, start=None, end=None):
        if Bucket.failures:
            Bucket.failures -= 1
            raise OSError(16, f"503 Slow Down for {self.storage_options.get('key')}")
        content = super().cat_file(path, start, end)
        Bucket.traffic += len(content)
        return content


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    fsspec.register_implementation("bucket", Bucket, clobber=True)
    monkeypatch.setattr(failures, "BACK_OFF", (0, 0))
    Bucket.traffic = Bucket.failures = 0
    return f"bucket://{tmp_path}"


def test_a_remote_day_file_is_downloaded_once(tmp_path, bucket):
    paths = []
    for one in (trace(0, 86400, 10), trace(86400, 2 * 86400, 10), trace(0, 86400, 1, "XX.A..LKI")):
        paths.append(save(sds_path(tmp_path, one), one))
    recipes = planned(bucket)[0].recipes
    z = read_block(recipes["XX.A", BLOCK], "Z")[0]["Z"]
    assert (z == trace(0, 86400, 10).data).all()
    assert Bucket.traffic < 1.1 * paths[0].stat().st_size

    content = bytearray(paths[0].read_bytes())
    content[51200:51712] = encode(trace(0, 1, 10, "XX.B..HHZ"))
    content[102400:102450] = b"?" * 50
    paths[0].write_bytes(content)
    recipe = planned(bucket)[0].recipes["XX.A", BLOCK]
    assert recipe.fingerprints != recipes["XX.A", BLOCK].fingerprints
    ((*_, reason, _, _),) = read_block(recipe, "Z")[1]
    assert "damaged" in reason
    assert "other channels" in reason


def test_failures_are_retried_and_never_become_missing_data(tmp_path, bucket, monkeypatch):
    monkeypatch.setattr("noisecloud.archive.fetched.MOST_BYTES", 0)  # As on another worker.
    save(tmp_path / "a", trace())
    options = {"storage_options": {"key": "hunter22"}}
    Bucket.failures = 2
    recipe = planned(bucket, **options)[0].recipes["XX.A", BLOCK]
    for call in (lambda: planned(bucket, **options), lambda: read_block(recipe, "Z")):
        Bucket.failures = 3
        with pytest.raises(NoisecloudError, match=r"after 3 attempts.*503") as failure:
            call()
        assert "hunter22" not in f"{failure.value} {failure.value.__context__} {recipe}"


def test_a_forbidden_file_is_tried_again_by_the_next_survey(tmp_path, bucket, monkeypatch):
    save(tmp_path / "a", trace(end=20))
    catalog = planned(bucket)[1]
    save(tmp_path / "b", trace(100, 120))

    def forbidden(*args, **options):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(Bucket, "cat_file", forbidden)
        plan, catalog = planned(bucket, catalog)
    assert plan.omissions[0][1:3] == ("b", "it cannot be opened: permission denied")
    assert planned(bucket, catalog)[1]["b"].spans


def test_a_plain_web_server(tmp_path):
    save(tmp_path / "data/before.mseed", trace(-3000, 0))
    (tmp_path / "data/day.gz").write_bytes(gzip.compress(encode(trace())))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        try:
            got, single = read(url, -100, 600), read(url + "data/day.gz?token=hunter22")
        finally:
            server.shutdown()
    assert misfit(got.z, ground(got.t)) < 0.01
    assert misfit(single.z, ground(single.t)) < 0.01


def test_a_file_url_with_a_space(tmp_path):
    save(tmp_path / "my data/a", trace(end=20))
    assert planned((tmp_path / "my data").as_uri())[0].positions.labels == ("XX.A",)


def test_stations_in_the_archives_bucket_share_its_options(tmp_path, bucket, monkeypatch):
    one = trace(end=20)
    save(sds_path(tmp_path, one), one)
    (tmp_path / "s.csv").write_text("station,x,y\nA,3,4")

    def guarded(self, path):
        if not self.storage_options.get("anon"):
            raise PermissionError("no login")
        return LocalFileSystem.isfile(self, path)

    monkeypatch.setattr(Bucket, "isfile", guarded)
    plan = planned(bucket, stations=f"{bucket}/s.csv", storage_options={"anon": True})[0]
    assert plan.positions.columns["x"].tolist() == [3]


@pytest.mark.parametrize(
    ("archive", "stations", "shared"),
    [
        ("s3://waveforms/a", "s3://metadata/s.xml", True),
        ("s3://waveforms/a", "gs://waveforms/s.xml", False),
        ("https://a.example/data", "https://a.example/s.xml", True),
        ("https://a.example/data", "https://b.example/s.xml", False),
    ],
)
def test_options_never_go_to_another_service(archive, stations, shared):
    assert bool(ArchiveFiles(archive, Access({"token": "t"})).options_for(stations)) == shared


@pytest.mark.parametrize("layout", ["SDS", "SCEDC", "EarthScope"])
def test_a_quick_survey_joins_like_files_and_plans_the_same_work(tmp_path, layout):
    # A gap after three days, a day of thrice the size, and a new year.
    sizes = {-9: 1000, -8: 1100, -7: 900, -4: 1000, -3: 3000, -2: 1000, -1: 1000, 0: 1000}
    for day, size in sizes.items():
        path = tmp_path / (ORIGIN + 86400 * day).strftime(PATHS[layout])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(1000 * size))
    settings = settings_for(tmp_path)
    catalogs = [survey(settings, {}, serially, quick=True, join=join) for join in (True, False)]
    assert len(catalogs[0]) <= 5
    assert len(catalogs[1]) == len(sizes)
    joined, single = (plan_waveforms(settings, catalog) for catalog in catalogs)
    assert (joined.extent, joined.omissions) == (single.extent, single.omissions)
    found = {block - BLOCK: recipe.nbytes / 1000 for (_, block), recipe in joined.recipes.items()}
    assert found == pytest.approx(sizes | {-8: 1000, -7: 1000}, rel=0.01)


def test_a_quick_survey_does_not_take_a_changed_file_for_gone(tmp_path):
    paths = fill(tmp_path, PATHS["SDS"], days=(0, 1, 2))
    catalog = planned(tmp_path)[1]
    for path in paths.values():
        os.utime(tmp_path / path, (1, 1))
    after = survey(settings_for(tmp_path), catalog, serially, quick=True)
    assert {path: entry.gone for path, entry in after.items()} == dict.fromkeys(catalog, False)
