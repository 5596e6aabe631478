import errno
import os

import pytest

from noisecloud.core.files import write_whole


def test_a_file_is_made_with_its_folder_and_then_replaced(tmp_path):
    path = tmp_path / "new" / "file"
    for content in (b"first", b"second"):
        write_whole(path, content, draft=tmp_path / "draft")
        assert path.read_bytes() == content
    assert os.listdir(tmp_path) == ["new"]


def test_a_failure_keeps_the_old_file_and_leaves_no_draft(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space")

    path = tmp_path / "file"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        write_whole(path, b"new", draft=tmp_path / "draft", sync=True)
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("hard_links", [True, False])
def test_without_replace_only_the_first_writer_succeeds(tmp_path, monkeypatch, hard_links):
    def unsupported(source, target):
        raise OSError(errno.EPERM, "no hard links")

    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    path = tmp_path / "file"
    write_whole(path, b"first", draft=tmp_path / "draft", replace=False)
    with pytest.raises(FileExistsError):
        write_whole(path, b"second", draft=tmp_path / "draft", replace=False)
    assert path.read_bytes() == b"first"
    assert os.listdir(tmp_path) == ["file"]
