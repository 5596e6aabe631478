"""A store in a bucket of a real S3 server."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import noisecloud as nc
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.store.location import Store
from noisecloud.store.lock import Lock, holder
from noisecloud.store.writer import writing
from tests.project.growing import Growing


def test_of_many_conditional_writes_one_wins(s3):
    store = Store("s3://test/race")
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda n: store.create("key", b"%d" % n), range(8)))
    assert sum(made) == 1
    assert store.read("key") == b"%d" % made.index(True)


def test_a_second_run_is_refused_until_the_first_ends(s3):
    store = Store("s3://test/locked")
    with writing(store), pytest.raises(InputError, match="locked by another run"), Lock(store):
        pass
    assert holder(store) is None


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(InputError, match=r"bucket of the store s3://absent/x does not exist"):
        Store("s3://absent/x").initialize()


def test_missing_and_wrong_credentials_are_messages(s3, monkeypatch):
    with pytest.raises(InputError, match="may not be used") as error:
        Store("s3://test/x", {"key": "nobody", "secret": "hush-hush"}).initialize()
    assert "hush-hush" not in str(error.value)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(InputError, match="AWS_ACCESS_KEY_ID"):
        Store("s3://test/x").initialize()


def test_a_misspelt_option_is_named(s3):
    with pytest.raises(InputError, match=r"anonymous.*storage_options"):
        Store("s3://test/x", {"anonymous": True}).exists()


def test_a_server_that_is_down_is_a_message(s3, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        store = Store(
            "s3://test/x", {"endpoint_url": f"http://127.0.0.1:{closed.getsockname()[1]}"}
        )
        with pytest.raises(NoisecloudError, match="cannot be reached"):
            store.exists()


@pytest.mark.parametrize("change", ["a new day", "other settings"])
def test_in_a_bucket_readers_find_the_old_result_or_the_new(tmp_path, s3, monkeypatch, change):
    store = f"s3://test/results-{change[0]}"
    project = Growing(tmp_path, ["dvv"], store).grow(6).run()
    old = project.open("dvv")
    project.grow(7) if change == "a new day" else Growing(
        tmp_path, ["dvv"], store, dvv="keep_similarity = true"
    )
    seen, move_up, delete_folder = [], Store.move_up, Store.delete_folder

    def look_and_delete(self, key):
        delete_folder(self, key)
        seen.append(project.open("dvv"))

    def move_half_and_die(self, folder, but):
        paths = [path for path in self._fs.find(self._path(folder)) if not path.endswith(but)]
        for path in paths[::2]:
            self._fs.mv(path, path.replace(f"/{folder}", "", 1))
        raise KeyboardInterrupt

    monkeypatch.setattr(Store, "delete_folder", look_and_delete)
    monkeypatch.setattr(Store, "move_up", move_half_and_die)
    with pytest.raises(KeyboardInterrupt):
        project.run()
    torn = project.open("dvv")
    monkeypatch.setattr(Store, "move_up", move_up)
    new = project.run().open("dvv")
    assert torn.identical(new)
    assert not new.identical(old)
    assert all(one.identical(old) or one.identical(new) for one in seen)
    assert seen[0].identical(old)
    # This server keeps empty folders.
    assert not [path for path in s3.find(store) if "next.draft/" in path]


def test_damage_in_a_bucket_is_found_and_made_good(tmp_path, s3):
    store = "s3://test/damaged"
    project = Growing(tmp_path, ["dvv"], store).grow(6).run()
    whole = project.open("dvv")
    assert nc.verify(tmp_path, workers=1)["damaged"] == []
    s3.rm_file(f"{store}/dvv/main/network_dvv/c/0")
    with pytest.raises(NoisecloudError, match="network_dvv/c/0 is missing"):
        project.open("dvv")
    assert project.run().open("dvv").identical(whole)
