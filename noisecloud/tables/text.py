"""The one place that decodes users' text files, however their editor saved them."""

import codecs
import gzip
import logging
import os
import re
import zlib

from noisecloud.core.errors import InputError

log = logging.getLogger(__name__)

MOST_BYTES = 64 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_STRAY = re.compile("[\udc80-\udcff]")


def read_text(path: str | os.PathLike[str], *, limit: int = MOST_BYTES) -> str:
    """Return a file's text with "\\n" line ends; refuse one of more than `limit` bytes."""
    return decode(read_bytes(path, limit=limit), os.fspath(path))


def read_bytes(path: str | os.PathLike[str], *, limit: int = MOST_BYTES) -> bytes:
    """Return a file's content, unpacked if it is gzip; refuse one of more than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            large = os.fstat(file.fileno()).st_size > limit
            opened = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            content = b"" if large else opened.read(limit + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged gzip file. Fetch or pack it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a readable file.") from None
    if large or len(content) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit / 2**20:g} MiB. Check that it is the "
            "right file, or keep only the part that you need."
        )
    return content


def decode(content: bytes, name: str) -> str:
    """Decode the content of the file `name`. A code page that had to be guessed is logged."""
    encoding = unicode_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(
                f"{name} is damaged or cut short: it is not valid {encoding.upper()}. "
                "Save it again as UTF-8."
            ) from None
        _refuse_binary(content[:4096].decode("latin-1"), name)
        text = _legacy(content.removeprefix(codecs.BOM_UTF8), name)
    _refuse_binary(text[:4096], name)
    # Joined files have a mark in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def unicode_encoding(content: bytes) -> str:
    """Name the Unicode encoding that the first bytes of a file point to."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]
    for zeros, letters, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 20:
            return encoding
    return "utf-8-sig"


def _refuse_binary(start: str, name: str) -> None:
    if start.startswith(("PK\x03\x04", "\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{name} is a zip archive, or a workbook of a kind that is not read. Unpack it, or "
            "save it as .xlsx or CSV."
        )
    if len(_CONTROL.findall(start)) > 2 + len(start) / 50:
        raise InputError(f"{name} is not a text file. Check the path, or save it as UTF-8 text.")


def _legacy(content: bytes, name: str) -> str:
    """Decode what is not valid UTF-8."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    if declared:
        try:
            return content.decode(declared[1].decode())
        except (LookupError, UnicodeDecodeError):
            log.debug("%s is not in the encoding that it declares", name)
    text = content.decode("utf-8", "surrogateescape")
    strays = _STRAY.findall(text)
    line = text.count("\n", 0, text.index(strays[0])) + 1
    if len(re.findall("[^\x00-\x7f]", text)) >= 2 * len(strays):
        encoding = "UTF-8 with stray cp1252 letters"
        text = _STRAY.sub(lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    else:
        encoding = _code_page(content)
        text = content.decode(encoding, "replace")
    log.warning(
        "%s, line %d: not UTF-8; read as %s. If names come out wrong, save the file as UTF-8.",
        name,
        line,
        encoding,
    )
    return text


def _code_page(content: bytes) -> str:
    # Western text has its accents one or two at a time, too few for statistics to work on.
    words = re.split(rb'[\s,;"]', content[: 2**20])
    words = [word for word in words if re.search(rb"[\x80-\xff]{3}", word)]
    if not words:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
