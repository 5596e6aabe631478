"""What the page says of whole, thin and broken projects."""

import numpy as np
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.project import report
from noisecloud.report import record, sampling
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from tests.dvv.synthetic import coda, cube_of
from tests.project.sites import DVV, Site
from tests.report import examples
from tests.report.pages import Written


def written(folder, **options):
    return Written(nc.write_report(folder, **options))


def imported(tmp_path, cube, settings="", **groups):
    page = written(examples.project(tmp_path, settings, correlations_main=cube, **groups))
    assert page.warnings == []
    return page


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A arrives after C and day 0 after day 2, so the store is not in order."""
    site = Site(tmp_path_factory.mktemp("my data"), "BC", (2, 3), rest=DVV + "[spectra]").run()
    for station, day, hours in [("A", 0, 24), ("A", 2, 6), ("B", 0, 24), ("C", 0, 24)]:
        site.record(station, day, hours=hours)
    site.path("A", 3).write_bytes(b"<b>no record</b>" * 100)
    return site.run(report=True)


def test_every_kind_of_result_has_its_section(full_report):
    page = Written(full_report)
    assert page.warnings == []
    assert page.sections == [
        *["Velocity change", "Quality", "Maps", "Depth", "Correlations", "Clocks"],
        *["Noise sources", "Stations", "Left out", "Settings"],
    ]
    assert "Latest dv/v of dvv/main −0.30" in page.text
    assert "Slower than the reference" in page.text
    assert "11 of 200 measurements are flagged and left out: no data (10)" in page.text
    assert f"noisecloud{nc.__version__}" in page.text
    assert "mean_free_path8000" in page.text
    assert f"diffusivity of {float(examples.ballistic().diffusivity):.3g}" in page.text
    assert "that the moving sources would cause" in page.text
    truth = page.image(page.panel("maps")[0][1])
    np.testing.assert_allclose(truth, np.full((3, 4), -0.3))


def test_run_writes_availability_reasons_and_spectra(site):
    page = Written(site.folder / "report.html")
    assert page.warnings == []
    expected = [[100, 0, 25, 0], [100, 0, 100, 100], [100, 0, 100, 100]]
    np.testing.assert_allclose(page.image(page.panel("stations", 1)[0][0]), expected, atol=0.5)
    left_out = [
        one for group in nc.status(site.folder)["groups"].values() for one in group["left_out"]
    ]
    assert any("MHZ.D.2020.004" in one["subject"] for one in left_out)
    for one in left_out:
        assert one["subject"] in page.text
        assert one["reason"] in page.text
    assert page.options("Station") == ["XX.A", "XX.B", "XX.C"]
    psd = site.open("spectra").psd.sel(station="XX.A", channel="Z")
    shown = page.image(page.panel("noise-spectra", 1)[0][0])
    np.testing.assert_allclose(shown.T, 10 * np.log10(psd), atol=0.01)
    assert str(site.folder.parent) not in page.source


def test_the_picker_follows_the_labels_of_a_store_that_is_out_of_order(site):
    page, cube = Written(site.folder / "report.html"), site.open()
    assert page.options("Pair") == [
        "XX.A-XX.B (1.0 km)",
        "XX.A-XX.C (2.0 km)",
        "XX.B-XX.C (1.0 km)",
    ]
    for view, ccf in zip(page.panel("correlations"), cube.ccf.values[:, 0], strict=True):
        expected = (ccf / abs(ccf).max(axis=1, keepdims=True)).clip(*view[0]["image"]["limits"])
        np.testing.assert_allclose(page.image(view[0]), expected, atol=0.01)


def test_no_waveform_is_read(site, monkeypatch):
    opened, read = [], Store.read

    def watched(self, key, *more, **options):
        opened.append(key)
        return read(self, key, *more, **options)

    monkeypatch.setattr(Store, "read", watched)
    assert written(site.folder).warnings == []
    assert any(key.startswith("correlations/main/ccf/c/") for key in opened)
    assert not [key for key in opened if key.startswith("waveforms/waveform/c")]


def test_a_long_cube_is_read_in_part_and_the_page_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_CHUNKS", 40)
    lag = np.arange(-100, 101) / 10
    # Each step's spike gives its number away.
    cube = cube_of(np.eye(201)[np.tile(np.arange(200), (2, 1))], lag)
    cube = cube.assign(cube.chunk(pair=1, time=2).reset_coords(drop=True).data_vars)
    page = imported(tmp_path, cube)
    assert "20 % of the steps were read" in page.text
    chart = page.panel("correlations")[0][0]
    image, days = page.image(chart), page.array(chart["image"]["y"])
    assert image.shape[0] == 20
    spikes = image.argmax(axis=1)
    assert spikes[-1] >= 198
    starts = (days - np.datetime64("2020-01-01")) / np.timedelta64(1, "D")
    assert ((starts[:-1] <= spikes) & (spikes < starts[1:])).all()


def test_the_data_keep_within_their_room(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_ROOM", 1e6)
    ccf = np.random.default_rng(0).standard_normal((15, 3, 100, 601), np.float32)
    pairs = [("XX.A", f"XX.B{n}") for n in range(15)]
    time = pd.date_range("2020-01-01", periods=100)
    cube = nc.make_cube(ccf, pair=pairs, component=["ZZ", "ZN", "NN"], time=time, lag=examples.LAG)
    page = imported(tmp_path, cube)
    assert sum(len(content) for _, content in page.data["pool"]) < 4 / 3 * 0.7e6
    assert f"This shows {len(page.options('Pair'))} of 15 pairs and leaves out" in page.text


@pytest.mark.parametrize(
    ("setting", "shown", "says"),
    [
        ("max_pairs = 2", ["XX.A-XX.B0", "XX.A-XX.B3"], "2 of 4 pairs and leaves out 2"),
        ('pairs = ["XX.B2-XX.A", "B0"]', ["XX.A-XX.B0", "XX.A-XX.B2"], "leaves out 2"),
        ('pairs = ["A-*1", "Q"]', ["XX.A-XX.B1"], "No pair here matches Q"),
    ],
)
def test_the_user_chooses_the_pairs(tmp_path, setting, shown, says):
    cube = examples.cube().ccf.values[:4, 0, :2]
    page = imported(tmp_path, cube_of(cube, examples.LAG), f"[report]\n{setting}")
    assert page.options("Pair") == shown
    assert says in page.text


def test_thinned_pairs_span_the_distances(tmp_path):
    x = [0, 100, 110, 120, 130, 140, 2000, 4000]
    stations = pd.DataFrame({"x": x, "y": 0}, ["XX.A", *(f"XX.B{n}" for n in range(7))])
    cube = cube_of(examples.cube().ccf.values[:7, 0, :1], examples.LAG, stations=stations)
    page = imported(tmp_path, cube, "[report]\nmax_pairs = 4")
    assert [label[5:10] for label in page.options("Pair")] == ["XX.B0", "XX.B4", "XX.B5", "XX.B6"]


def test_one_station_with_one_step_and_no_position(tmp_path):
    cube = cube_of(coda([0.0], examples.LAG), examples.LAG, pair=[("XX.A", "XX.A")])
    result = nc.measure_dvv(cube, band=(0.5, 2), lags=(5, 25))
    page = imported(tmp_path, cube, "[dvv.main]", dvv_main=result)
    assert "This step is its own reference" in page.text
    assert "no station has a position" in page.text
    assert "This needs a pair with two steps" in page.text


def test_many_clocks_and_surface_waves_without_a_model(tmp_path):
    names = np.array([*examples.STATIONS, *(f"YY.{n}" for n in range(4))], object)
    clocks = examples.clocks()[["clock_error", "clock_error_std"]].reindex(station=names)
    clocks["clock_error"][3, -1] = 0.5
    settings = "[clocks.main]\n[ballistic.main]\n"
    settings += "modes = [{number = 0, band = [0.6, 1.1], group_velocity = [250, 380]}]"
    groups = {"clocks_main": clocks, "ballistic_main": examples.basin().monitor()}
    page = imported(tmp_path, examples.cube().isel(pair=[0]), settings, **groups)
    assert page.image(page.panel("clocks")[0][0])[3, -1] == pytest.approx(0.5)
    assert 'value="3" selected' in page.body
    assert "No good pair ties YY.0, YY.1, YY.2, YY.3" in page.text
    assert "Phase velocity change" in page.text
    assert "Shear velocity" not in page.text


def test_results_without_one_value_show_no_number(tmp_path):
    cube = examples.cube().assign(ccf=examples.cube().ccf * np.nan)
    result = nc.measure_dvv(cube, **examples.DVV)
    maps = nc.map_dvv(result, velocity=2000, mean_free_path=8000, spacing=3000)
    settings = "[dvv.main]\n[maps.main]\nvelocity = 2000\nmean_free_path = 8000"
    page = imported(tmp_path, cube, settings, dvv_main=result, maps_main=maps)
    assert "Latest dv/v of dvv/main no value" in page.text
    assert page.panel("velocity-change")[0][0]["empty"]
    assert page.panel("maps")[0][0]["empty"]


def test_waveforms_that_are_not_kept_still_have_their_availability(tmp_path):
    site = Site(tmp_path, "AB", [0], waveforms="keep = false", rest="").run(report=True)
    page = Written(site.folder / "report.html")
    assert page.warnings == []
    assert page.sections == ["Correlations", "Stations", "Left out", "Settings"]
    assert "The share of each day that has samples; 100.0 %" in page.text


def test_failed_missing_unfinished_and_damaged_groups_are_named(tmp_path):
    names = ("failed", "torn", "damaged", "deleted", "good")
    settings = "".join(f"[dvv.{name}]\n" for name in (*names, "new") if name != "deleted")
    groups = {f"dvv_{name}": examples.dvv() for name in names}
    examples.project(tmp_path, settings, correlations_main=examples.cube(), **groups)
    Ledger(Store(tmp_path / "store.zarr"), "dvv/torn").note(state="growing")
    (tmp_path / "store.zarr/dvv/damaged/network_dvv/c/0").write_bytes(b"damaged")
    page = written(tmp_path, without=["dvv/failed"])
    assert [warning.split(". ")[0] for warning in page.warnings] == [
        "dvv/failed failed in the last run",
        "dvv/torn is incomplete",
        "dvv/new is missing",
        "dvv/damaged could not be drawn",
    ]
    assert page.text.count("Latest dv/v") == 1
    assert "Latest dv/v of dvv/good −0.30" in page.text
    assert "dvv/deleted" not in page.text
    assert {"Velocity change", "Correlations"} <= set(page.sections)


def test_a_project_that_has_not_run_is_refused(tmp_path):
    Site(tmp_path)
    with pytest.raises(nc.InputError, match="no store"):
        nc.write_report(tmp_path)
    assert not (tmp_path / "store.zarr").exists()


def test_a_failed_write_leaves_no_draft(tmp_path):
    examples.project(tmp_path, "", correlations_main=examples.cube().isel(pair=[0]))
    (tmp_path / "report.html").mkdir()
    with pytest.raises(nc.NoisecloudError, match="html failed"):
        nc.write_report(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "noisecloud.toml",
        "store.zarr",
        "report.html",
    }


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("cannot read /home/ann/my data/SDS/a.mseed: torn", "cannot read …/SDS/a.mseed: torn"),
        ("'/mnt/disk/2020/a.sac' in m/s, dv/v", "'…/a.sac' in m/s, dv/v"),
        ("2020/XX/A/file", "2020/XX/A/file"),
        (r"C:\Users\ann\a.sac", "…/a.sac"),
        ("file:///mnt/disk/a.sac", "…/a.sac"),
        ("https://ann:secret@example.org/a?token=secret", "https://example.org/a"),
        ("s3://key:secret@bucket/prefix", "s3://bucket/prefix"),
    ],
)
def test_folders_and_credentials_are_taken_out(text, shown):
    assert record.Scrubber(["/home/ann/my data"])(text) == shown


def test_settings_hold_neither_options_nor_folders():
    attrs = {"archive": "/a b/c d/SDS", "storage_options": {"secret": "s"}, "files": ["/x/y.xml"]}
    assert record.settings_of(attrs, record.Scrubber([])) == {
        "archive": "…/SDS",
        "files": "[…/y.xml]",
    }
