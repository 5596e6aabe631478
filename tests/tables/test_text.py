import subprocess
import sys

import pytest

from noisecloud.core.errors import InputError
from noisecloud.tables.text import decode, read_text

TEXT = '# Réglages\narchive = "Données/Köln"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_read_the_same(tmp_path, caplog, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT
    assert ("line 1: not UTF-8; read as cp1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Сейсмическая станция на вулкане", "cp1251"),
        ("東京の地震観測点の一覧表です", "cp932"),
        ("四川省地震台站的位置和高程", "gbk"),
        ("서울 지진 관측소의 위치 목록", "cp949"),
    ],
)
def test_other_scripts_are_recognised(words, encoding):
    text = f"station,site\nA,{words}\n"
    assert decode(text.encode(encoding), "a") == text


def test_a_stray_byte_spoils_nothing_else():
    assert decode("Köln, Zürich, ".encode() + b"Orl\xe9ans", "a") == "Köln, Zürich, Orléans"


def test_xml_may_declare_its_encoding(caplog):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?><a>Łódź</a>'
    assert decode(text.encode("iso-8859-2"), "a") == text
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04\xff", "workbook"),
        ("cut".encode("utf-16")[:-1], "cut short"),
        (b"x" * 1001, "larger than the limit"),
        (None, "No such file"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    if content:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", limit=1000)


def test_importing_it_is_cheap():
    code = "import sys, noisecloud.tables.text; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
