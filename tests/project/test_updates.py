"""A run does only what is new, and ends where a run from scratch would."""

import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.correlation import calls
from tests.project.sites import DVV, Site, assert_same_results

KEEP = pytest.mark.parametrize("keep", ["keep = true", "keep = false"])
opened = []
sys.addaudithook(lambda event, args: opened and event == "open" and opened.append(str(args[0])))


def fresh(site, folder):
    """Run a copy of the project from scratch."""
    copy = Site(folder)
    shutil.copytree(site.folder, folder, dirs_exist_ok=True, ignore=lambda *_: ["store.zarr"])
    return copy.run(workers=2)


def rewritten(site, before, below):
    after = site.stamps(below)
    return sorted(name.removeprefix(below) for name in after if after[name] != before.get(name))


@KEEP
def test_the_store_holds_what_the_functions_give(tmp_path, keep):
    site = Site(tmp_path, "CAB", [0, 2], waveforms=keep, rest=DVV + "[spectra]").run()
    waveforms = nc.open_archive(
        tmp_path / "SDS", stations=tmp_path / "stations.csv", sampling_rate=1
    )
    cube = nc.correlate(
        waveforms, band=(0.05, 0.3), window=3600, overlap=0.5, max_lag=100, step="12h"
    )
    xr.testing.assert_allclose(site.open(), cube, atol=1e-7)
    assert site.open().attrs == cube.attrs
    assert cube.windows[0, 0].values.tolist() == [24, 23, 0, 0, 24, 23]
    xr.testing.assert_allclose(site.open("spectra"), nc.measure_spectra(waveforms))
    dvv = nc.measure_dvv(cube, lags=(10, 90), stack="1D")
    xr.testing.assert_allclose(site.open("dvv/main"), dvv, rtol=1e-3, atol=1e-6)
    if "true" in keep:
        xr.testing.assert_equal(site.open("waveforms"), waveforms)
    else:
        assert not (site.store / "waveforms").exists()


@KEEP
def test_a_run_with_nothing_to_do_writes_nothing_and_opens_no_waveform_file(tmp_path, keep):
    site = Site(tmp_path, "AB", [0, 1], waveforms=keep, rest=DVV + "[spectra]")
    (tmp_path / "SDS" / "notes.txt").write_text("not a waveform")
    opened.append("")
    try:
        before = site.run().stamps()
        assert any("MHZ.D.2020" in name for name in opened)
        del opened[1:]
        assert site.run().stamps() == before
        assert not any("SDS" in name and name.endswith(("001", "002", "txt")) for name in opened)
    finally:
        opened.clear()


def test_a_new_day_redoes_only_itself_and_the_edge_before_it(tmp_path):
    site = Site(tmp_path / "site", "AB", range(4), correlations="", rest=DVV)
    site.edit("overlap = 0.5", "")
    before = site.run().stamps()
    site.record("A", 4)
    site.run()
    assert rewritten(site, before, "waveforms/waveform/c/") == ["0/0/3/0", "0/0/4/0"]
    assert rewritten(site, before, "correlations/main/ccf/c/") == ["0/0/3/0", "0/0/4/0"]
    assert_same_results(site, fresh(site, tmp_path / "fresh"))


@KEEP
def test_a_new_station_and_an_earlier_day_are_appended_and_come_back_sorted(
    tmp_path, monkeypatch, keep
):
    monkeypatch.setattr(calls, "_CHUNK_BYTES", 4 * 1608)  # four pairs in a chunk
    site = Site(tmp_path / "site", "BDEF", [1, 2], waveforms=keep, rest=DVV + "[spectra]")
    before = site.run().stamps()
    site.record("A", 2)
    site.run()
    assert all(name[0] != "0" for name in rewritten(site, before, "correlations/main/ccf/c/"))
    for station in "CD":
        site.record(station, -1)
    site.run()
    plain = xr.open_zarr(site.store, group="correlations/main", consolidated=False)
    assert list(plain.station.values) == [f"XX.{name}" for name in "BDEFAC"]
    assert (plain.sizes["pair"], plain.sizes["time"]) == (15, 8)
    assert_same_results(site, fresh(site, tmp_path / "fresh"))


def test_touched_files_and_a_moved_archive_redo_nothing(tmp_path):
    site = Site(tmp_path, "AB", [0, 1]).run()
    before = site.stamps()
    shutil.copytree(tmp_path / "SDS", tmp_path / "moved", copy_function=shutil.copy)
    shutil.rmtree(tmp_path / "SDS")
    site.edit('"SDS"', '"moved"')
    site.run()
    assert [name for name in rewritten(site, before, "") if not name.startswith("ledger")] == []


@KEEP
@pytest.mark.parametrize("leave", ["files", "start", "stations"])
def test_what_leaves_the_archive_or_the_selection_stays_in_the_store(tmp_path, keep, leave):
    whole = Site(tmp_path / "whole", "ABC", range(4), waveforms=keep, rest=DVV + "[spectra]")
    site = Site(tmp_path / "site", "ABC", range(3), waveforms=keep, rest=DVV + "[spectra]").run()
    for station in "ABC":
        site.record(station, 3)
    if leave == "files":
        for station in "ABC":
            site.path(station, 0).unlink()
            site.path(station, 1).unlink()
    elif leave == "start":
        site.edit("sampling_rate", "start = 2020-01-02T06:00:00\nsampling_rate")
    else:
        site.list_stations("AB")
        whole.path("C", 3).unlink()
    site.run()
    whole.run()
    if "true" in keep or leave != "files":
        assert_same_results(site, whole)
    else:
        # Without a copy, the step after a file that has gone loses that file's edge samples.
        xr.testing.assert_equal(site.open().windows, whole.open().windows)
        xr.testing.assert_allclose(site.open().ccf, whole.open().ccf, atol=2e-3)


@KEEP
def test_a_block_made_while_a_file_was_away_is_made_again_when_it_returns(tmp_path, keep):
    def stop_after_the_headers(what, done, total):
        if what != "reading headers":
            raise KeyboardInterrupt

    site = Site(tmp_path / "site", "ABC", [0], waveforms=keep, rest="[spectra]")
    with pytest.raises(KeyboardInterrupt):
        site.run(progress=stop_after_the_headers)
    site.path("C", 0).rename(tmp_path / "away")
    assert site.run().open().windows.sum("time").values.ravel().tolist() == [47, 0, 0]
    before = site.stamps()
    assert site.run().stamps() == before
    (tmp_path / "away").rename(site.path("C", 0))
    assert_same_results(site.run(), fresh(site, tmp_path / "fresh"))


@KEEP
def test_a_station_whose_files_get_another_code_leaves_no_trace(tmp_path, keep):
    site = Site(tmp_path / "site", "AB", [0], waveforms=keep, rest=DVV + "[spectra]")
    site.record("C", 0, hours=20.2)
    site.run().record("D", 0)
    site.path("D", 0).replace(site.path("C", 0))
    scratch = fresh(site.run(), tmp_path / "fresh")
    assert_same_results(site, scratch)
    reasons = [nc.status(one.folder)["groups"]["correlations/main"] for one in (site, scratch)]
    assert reasons[0] == reasons[1]


def test_what_is_empty_or_no_longer_selected_has_a_reason(tmp_path):
    site = Site(tmp_path, correlations='components = ["ZZ", "NZ"]', rest="")
    for station, channel in ("AZ", "AN", "BZ", "CZ"):
        site.record(station, 0, channel=channel, hours=6)
    site.run().list_stations("AB")
    groups = nc.status(site.run().folder)["groups"]
    cube = [(one["subject"], one["reason"][:11]) for one in groups["correlations/main"]["left_out"]]
    assert ("XX.B", "it has no N") in cube
    assert "no data" not in [reason for _, reason in cube]  # the rest of the day was never there
    assert any("no longer select" in one["reason"] for one in groups["waveforms"]["left_out"])


def test_corrected_positions_reach_distances_pairs_and_rotation(tmp_path):
    choice = 'components = ["RR", "ZZ"]\nmax_distance = 2500'
    site = Site(tmp_path / "site", "ABC", [0], correlations=choice)
    for station in "ABC":
        for channel in "NE":
            site.record(station, 0, channel=channel)
    before = site.run().open()
    site.list_stations(shift=2000)
    after = site.run().open()
    assert (before.sizes["pair"], after.sizes["pair"]) == (3, 2)
    assert not np.allclose(before.ccf[0, 0], after.ccf[0, 0], atol=0.01)
    assert_same_results(site, fresh(site, tmp_path / "fresh"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_lag = 100", "max_lag = 120", "max_lag is now 120.0 but was 100.0.*new name"),
        ("reject = 20", "", "reject is now left out but was 20.0"),
        (
            "sampling_rate = 1",
            "sampling_rate = 2",
            "sampling_rate is now 2.0.*--overwrite waveforms",
        ),
    ],
)
def test_a_changed_setting_is_refused_with_the_store_untouched(tmp_path, old, new, message):
    site = Site(tmp_path, "AB", [0], correlations="reject = 20").run()
    before = site.stamps()
    site.edit(old, new)
    site.record("A", 1)
    with pytest.raises(nc.InputError, match=message):
        site.run()
    assert site.stamps() == before


def test_overwrite_deletes_only_the_group_that_it_names(tmp_path):
    other = "[correlations.main2]\nband = [0.1, 0.2]\n" + DVV
    site = Site(tmp_path, "AB", [0, 1], rest=other).run()
    before = site.stamps()
    site.edit("max_lag = 100", "max_lag = 120")
    site.run(overwrite="correlations.main")
    assert site.open().lag.max() == 120
    changed = {name.split("/c/")[0] for name in rewritten(site, before, "") if "/c/" in name}
    changed = {name.removeprefix("ledger/").replace("/arrays/", "/") for name in changed}
    assert {name.rsplit("/", 1)[0] for name in changed} == {"correlations/main", "dvv/main"}

    site.edit("sampling_rate = 1", "sampling_rate = 2")
    before = site.stamps()
    with pytest.raises(nc.InputError, match=r"\[waveforms\] sampling_rate is now 2.0"):
        site.run(overwrite="waveforms")
    with pytest.raises(nc.InputError, match="makes no such group"):
        site.run(overwrite="../SDS")
    assert site.stamps() == before


def test_derived_defaults_are_frozen_and_cheap_stages_follow_their_settings(tmp_path):
    site = Site(tmp_path, "AB", [0, 1])
    site.edit("max_lag = 100", "")
    max_lag = site.run().open().attrs["max_lag"]
    site.list_stations(shift=90_000)
    site.edit("[10, 90]", "[20, 80]")
    site.run()
    assert site.open().attrs["max_lag"] == max_lag
    assert site.open("dvv/main").lag_min.item() == 20


def test_only_runs_one_stage(tmp_path):
    site = Site(tmp_path, "AB", [0, 1])
    with pytest.raises(nc.InputError, match="dvv/main needs correlations/main"):
        site.run(only="dvv")
    for stage, missing in (("waveforms", 2), ("correlations", 1), ("dvv.main", 0)):
        states = [one["state"] for one in nc.status(site.run(only=stage).folder)["groups"].values()]
        assert states.count("missing") == missing


def test_ingest_adds_days_and_is_read_by_plain_xarray(tmp_path):
    site = Site(tmp_path, "AB", [1])
    nc.ingest(tmp_path / "SDS", site.store, sampling_rate=1)
    site.record("A", 0, hours=12)
    waveforms = nc.ingest(tmp_path / "SDS", site.store, sampling_rate=1)
    assert waveforms.waveform.notnull().sum("time").values.tolist() == [[129600], [86400]]
    plain = xr.open_zarr(site.store, group="waveforms", consolidated=False)
    assert plain.waveform.dims == ("station", "channel", "block", "sample")
    assert list(plain.block.values.astype("M8[D]").astype(str)) == ["2020-01-02", "2020-01-01"]
    np.testing.assert_array_equal(plain.waveform[1, 0, 0], waveforms.waveform[1, 0, 86400:])
