"""Damage to a store is found and made good, or named; it never becomes a number."""

import gzip
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import noisecloud as nc
from noisecloud.cli.main import main
from tests.project.damage import contents, copy_of, harm
from tests.project.sites import DVV, Site, assert_same_results

CUBE = "correlations/main"
#: The days came in the order 2, 3, 0, 1, so these hold 2020-01-04 and 2020-01-01.
SAMPLES, SHARD = "waveforms/waveform/c/0/0/1/0", f"{CUBE}/ccf/c/0/0/2/0"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A store whose days arrived out of order, with a backup from after the first."""
    site = Site(tmp_path_factory.mktemp("whole"), rest=DVV + "[spectra]")
    for days in ([2], [3], [0]):
        for station in "AB":
            for day in days:
                site.record(station, day, hours=3)
        site.run()
        site.older = getattr(site, "older", None) or contents(site)
    return site


@pytest.fixture
def site(whole, tmp_path):
    return copy_of(whole, tmp_path / "site")


def found(site, **options):
    return nc.verify(site.folder, workers=1, **options)["damaged"]


def assert_mended(site, whole):
    assert_same_results(site.run(), whole)
    assert found(site, deep=True) == []
    assert {one["stale"] for one in nc.status(site.folder)["groups"].values()} == {None}


def test_a_whole_store_is_left_alone(site):
    before = site.stamps()
    assert found(site, deep=True) == []
    assert site.run().stamps() == before


def test_run_makes_again_what_a_listing_shows_to_be_bad(site, whole, caplog):
    harm(site.store / SAMPLES, "truncate")
    harm(site.store / SHARD, "lose")
    harm(site.store / "correlations/zarr.json", "lose")
    harm(site.store / f"{CUBE}/time/c/0", "restore", whole.older[f"{CUBE}/time/c/0"])
    harm(site.store / "waveforms/waveform/zarr.json", "truncate")
    harm(site.store / "zarr.json", "lose")
    harm(site.store / "dvv/main/network_dvv/c/0", "lose")
    shutil.rmtree(site.store / "spectra")
    assert {one["state"] for one in nc.status(site.folder)["groups"].values()} == {"damaged"}
    assert_mended(site, whole)
    assert f"{SHARD} is missing" in caplog.text


@pytest.mark.parametrize("how", ["lose", "truncate", "corrupt"])
def test_reading_names_the_group_the_day_and_the_way_out(site, how):
    days = {SAMPLES: "2020-01-04", SHARD: "2020-01-01", "spectra/psd/c/0/0/0/0": "2020-01-03"}
    for key, day in (days | {"dvv/main/dvv/c/0/0/0": "2020-01-01 to 2020-01-04"}).items():
        harm(site.store / key, how)
        group = key.split("/c/")[0].rpartition("/")[0]
        with pytest.raises(nc.NoisecloudError, match=f"{group} in .* at {day}: {key}.*verify"):
            site.open(group)
    for key in (f"{CUBE}/time/c/0", f"{CUBE}/station_a/zarr.json"):
        harm(site.store / key, how)
        with pytest.raises(nc.NoisecloudError, match=f"{CUBE} in .*damaged.*verify"):
            nc.open_dataset(site.store, CUBE)


def test_only_a_deep_check_sees_changed_bytes(site, whole):
    steps = [key for key in contents(site) if "/steps/" in key]
    hidden = "ledger/dvv/main/arrays/network_offsets/c/0/0"
    keys = {SAMPLES, SHARD, "dvv/main/dvv/c/0/0/0", steps[-1], hidden}
    for key in keys:
        harm(site.store / key, "corrupt")
    assert found(site) == []
    assert {(one["key"], one["lost"]) for one in found(site, deep=True)} == {
        (key, False) for key in keys
    }
    assert_mended(site, whole)


def test_what_was_computed_from_a_wrong_object_is_redone(site, whole, monkeypatch):
    """The object is valid, and a run misses it, as it would one of the right size."""
    shutil.copy(site.store / "waveforms/waveform/c/1/0/1/0", site.store / SAMPLES)
    with monkeypatch.context() as patch:
        patch.setattr("noisecloud.project.run.mend", lambda *_: None)
        site.run(overwrite=CUBE)
    assert float(abs(site.open().ccf - whole.open().ccf).max()) > 1e-4
    assert [one["key"] for one in found(site, deep=True)] == [SAMPLES]
    assert_mended(site, whole)


@pytest.mark.parametrize("what", ["older heads", "older ledger", "no ledger", "older arrays"])
def test_each_day_keeps_its_own_data(site, whole, what):
    if what == "no ledger":
        shutil.rmtree(site.store / "ledger")
    for key in contents(site) if what != "no ledger" else ():
        heads, ledger = key.endswith("head.json.gz"), key.startswith("ledger/")
        if {"older heads": heads, "older ledger": ledger, "older arrays": not ledger}[what]:
            harm(
                site.store / key, "restore" if key in whole.older else "lose", whole.older.get(key)
            )
    assert_mended(site, whole)


def test_a_ledger_from_before_an_overwrite_has_the_days_in_another_order(site, whole):
    site.run(overwrite=CUBE)
    shutil.rmtree(site.store / "ledger")
    shutil.copytree(whole.store / "ledger", site.store / "ledger")
    assert_mended(site, whole)


def test_without_a_ledger_the_days_whose_files_have_gone_stay(site, whole):
    shutil.rmtree(site.store / "ledger")
    for station in "AB":
        site.path(station, 0).unlink()
    site.run()
    xr.testing.assert_equal(site.open().dropna("time"), whole.open().dropna("time"))
    kept, before = (one.open("waveforms").waveform.values for one in (site, whole))
    np.testing.assert_array_equal(kept[..., : before.shape[-1]], before)


def restore_over(site, whole):
    """Copy the backup over the store, which leaves the later objects where they are."""
    for key, content in whole.older.items():
        harm(site.store / key, "restore", content)


def test_a_backup_copied_over_the_store_keeps_later_days_whose_files_have_gone(site, whole):
    restore_over(site, whole)
    for station in "AB":
        site.path(station, 3).unlink()
    site.run()
    xr.testing.assert_allclose(site.open().dropna("time"), whole.open().dropna("time"), atol=1e-6)
    kept, before = (one.open("waveforms").waveform.values for one in (site, whole))
    np.testing.assert_array_equal(kept[..., : before.shape[-1]], before)
    assert found(site, deep=True) == []


def test_samples_whose_day_nothing_tells_are_set_aside(site, whole):
    restore_over(site, whole)
    harm(site.store / "ledger/waveforms/blocks/18265.json.gz", "lose")
    assert "set.aside" in {one["key"]: one["fault"] for one in found(site)}[SAMPLES]
    assert contents(site)[f"ledger/waveforms/set.aside/{SAMPLES}"] == contents(whole)[SAMPLES]
    assert_mended(site, whole)


def test_a_channel_beyond_the_axes_of_a_backup_is_made_again(site, whole):
    site.record("A", 3, hours=3, channel="N")
    expected = site.run().open("waveforms")
    restore_over(site, whole)
    assert found(site)
    xr.testing.assert_equal(site.run().open("waveforms"), expected)


def assert_no_alarm(site):
    assert "damaged" not in {one["state"] for one in nc.status(site.folder)["groups"].values()}
    assert found(site) == []


def test_what_people_and_tools_leave_in_a_store_is_no_damage(site):
    nc.save(site.open(), site.store, "correlations/saved")
    for group in ("waveforms", CUBE, "correlations/saved", "dvv/main"):
        folder = site.store / group
        shutil.copytree(folder, site.folder / "snapshot")
        (site.folder / "snapshot").rename(folder / ".snapshot")
        (folder / ".DS_Store").write_bytes(b"\0")
        zarr.create_array(folder / "mine", data=np.ones(3), dimension_names=["mine_row"])
        page = next((site.store / "ledger" / group).glob("blocks/*"))
        shutil.copy(page, page.with_name(page.name.replace(".json", " 2.json")))
    before = contents(site)
    assert_no_alarm(site)
    assert contents(site.run()) == before


def test_a_coordinate_that_a_run_drops_is_no_damage(site):
    rows = ["network,station,latitude,longitude", "XX,A,10,10", "XX,B,10.01,10"]
    (site.folder / "stations.csv").write_text("\n".join(rows))
    assert "x" not in site.run().open().coords
    assert_no_alarm(site)


def test_a_first_run_that_was_killed_early_is_no_damage(site):
    for key in contents(site):
        if not key.startswith(("zarr.json", "ledger/zarr.json", "ledger/waveforms/files/")):
            harm(site.store / key, "lose")
    assert_no_alarm(site)


def test_without_a_ledger_other_settings_are_still_refused(site):
    shutil.rmtree(site.store / "ledger")
    site.edit("[0.05, 0.3]", "[0.05, 0.2]")
    with pytest.raises(nc.InputError, match=r"other settings: band .*--overwrite"):
        site.run()


def test_a_loss_is_named_until_the_file_returns_and_takes_nothing_with_it(site, whole):
    site.path("A", 3).rename(site.folder / "away")
    harm(site.store / SAMPLES, "truncate")
    for _ in ("before the run", "after it"):
        assert [(one["time"], one["lost"]) for one in found(site)] == [("2020-01-04", True)]
        site.run()
    (note,) = [
        one for one in nc.status(site.folder)["groups"]["waveforms"]["left_out"]
        if one["kind"] == "block"
    ]  # fmt: skip
    assert (note["subject"], note["time"]) == ("XX.A", "2020-01-04")
    assert_same_results(site, whole, [CUBE, "spectra", "dvv/main"])
    (site.folder / "away").rename(site.path("A", 3))
    assert_mended(site, whole)


def test_a_saved_cube_cannot_be_made_again_but_can_be_restored(whole, tmp_path):
    (tmp_path / "noisecloud.toml").write_text(DVV)
    store, cube = tmp_path / "store.zarr", whole.open()
    nc.save(cube, store, CUBE)
    path = store / CUBE / "ccf/c/0/0/0/0"
    backup = path.read_bytes()
    path.unlink()
    assert [one["lost"] for one in nc.verify(tmp_path, workers=1)["damaged"]] == [True]
    with pytest.raises(nc.NoisecloudError, match="No table makes correlations/main"):
        nc.run(tmp_path, workers=1, report=False)
    path.write_bytes(backup)
    nc.run(tmp_path, workers=1, report=False)
    path.unlink()
    nc.save(cube, store, CUBE)
    shutil.rmtree(store / "ledger")
    nc.run(tmp_path, workers=1, report=False)
    assert nc.verify(tmp_path, deep=True, workers=1)["damaged"] == []
    xr.testing.assert_equal(nc.open_dataset(store, CUBE).compute(), cube)


def test_a_store_of_the_release(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "released/format_1.zip") as packed:
        packed.extractall(tmp_path)
    project, store = tmp_path / "kept", tmp_path / "kept/store.zarr"
    imported = "correlations/imported/ccf/c/0/0/0/0"
    harms = {SAMPLES: "truncate", SHARD: "lose", "spectra/psd/zarr.json": "lose", imported: "lose"}
    groups = ["waveforms", CUBE, "spectra", "correlations/imported"]
    before = {group: nc.open_dataset(store, group).compute() for group in groups}
    for (key, how), group in zip(harms.items(), groups, strict=True):
        harm(store / key, how)
        with pytest.raises(nc.NoisecloudError, match=key):
            nc.open_dataset(store, group).compute()
    damaged = nc.verify(project, deep=True, workers=1)["damaged"]
    assert {one["key"]: one["lost"] for one in damaged} == {key: key == imported for key in harms}
    nc.run(project, only=groups[:3], workers=1, report=False)
    for group in groups[:3]:
        after = nc.open_dataset(store, group).compute()
        xr.testing.assert_allclose(after, before[group], rtol=1e-5, atol=1e-6)


def test_a_dataset_that_was_opened_before_a_run(site, whole):
    cube, dvv = (nc.open_dataset(site.store, group) for group in (CUBE, "dvv/main"))
    site.record("C", 5, hours=3)
    site.record("A", 5, hours=3)
    site.run()
    xr.testing.assert_equal(cube.compute(), whole.open())
    site.run(overwrite=CUBE, only=CUBE)
    for old in (cube, dvv):
        with pytest.raises(nc.NoisecloudError, match="Open it again"):
            old.compute()


def test_status_and_export_say_why_a_result_is_stale(site, capsys):
    def stale():
        return {name: one["stale"] for name, one in nc.status(site.folder)["groups"].items()}

    site.edit("[10, 90]", "[20, 60]")
    assert stale()["dvv/main"].startswith("`lags` has changed")
    with pytest.raises(SystemExit):
        main(["export", "dvv/main", str(site.folder / "a.csv"), "--project", str(site.folder)])
    assert "dvv/main is stale: `lags` has changed" in capsys.readouterr().err
    site.edit("[20, 60]", "[10, 90]")
    site.record("A", 4, hours=3)
    site.run(only="waveforms")
    assert "the waveforms have changed" in stale()["spectra"]
    assert stale()["dvv/main"].startswith(f"it reads {CUBE}, which is stale")
    site.run(only=CUBE)
    assert stale()["dvv/main"].startswith(f"{CUBE} has changed")
    site.edit("max_lag = 100", "max_lag = 90")
    assert stale()[CUBE].startswith("`max_lag` has changed")


def test_the_command_names_the_damage_and_exits_with_1(site, capsys):
    harm(site.store / SHARD, "lose")
    with pytest.raises(SystemExit, match="1"):
        main(["verify", str(site.folder), "--workers", "1"])
    assert f"{CUBE} at 2020-01-01: {SHARD} is missing" in capsys.readouterr().out


def test_data_reach_the_disk_before_a_head_says_that_they_are_complete(site, monkeypatch):
    synced, replace, heads = set(), os.replace, []
    old = {inode for _, inode in site.stamps().values()}
    # An inode that is held open is not used again.
    held = [os.open(path, os.O_RDONLY) for path in site.store.rglob("*") if path.is_file()]

    def fsync(descriptor):
        held.append(os.dup(descriptor))
        synced.add(os.fstat(descriptor).st_ino)

    def checked_replace(source, target):
        if str(target).endswith("head.json.gz") and b'"complete"' in gzip.decompress(
            Path(source).read_bytes()
        ):
            new = {key: inode for key, (_, inode) in site.stamps().items() if inode not in old}
            heads.append(
                [key for key, inode in new.items() if inode not in synced and "lock" not in key]
            )
        replace(source, target)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", checked_replace)
    site.record("A", 1, hours=3)
    site.run()
    for descriptor in held:
        os.close(descriptor)
    assert len(heads) >= 4
    assert not any(heads), heads


@pytest.mark.parametrize("how", ["lost ledger", "overwritten waveforms"])
def test_a_day_whose_file_has_left_stays_in_the_cube_though_the_next_day_is_there(tmp_path, how):
    site = Site(tmp_path, waveforms="keep = false" * (how == "lost ledger"), rest="")
    for station in "ABC":
        for day in (0, 1):
            site.record(station, day, hours=3)
    before = site.run().open()
    site.path("A", 0).unlink()
    if how == "lost ledger":
        shutil.rmtree(site.store / "ledger")
    after = site.run(overwrite=None if how == "lost ledger" else "waveforms").open()
    xr.testing.assert_equal(after.windows, before.windows)
    xr.testing.assert_allclose(after.ccf, before.ccf)
