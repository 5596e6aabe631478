"""The sheets of an .xlsx workbook as text tables, so that one reader serves both."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

from noisecloud.core.errors import InputError
from noisecloud.tables.grid import Text

MOST_UNPACKED_BYTES = 16 * 2**20
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Workbook:
    """The visible sheets that hold anything. Their line numbers are those of the rows."""

    name: str
    sheets: list[Text]


def is_workbook(content: bytes) -> bool:
    """Whether a file begins as the zip archives of spreadsheet programs do."""
    parts = re.search(rb"xl/|docProps/|\[Content_Types\]", content[:4096])
    return content.startswith(b"PK\x03\x04") and bool(parts)


def read_workbook(content: bytes, name: str) -> Workbook:
    """Read the values that were last saved; no formula is evaluated."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as packed:
            parts = [part for part in packed.infolist() if "/media/" not in part.filename]
        if sum(part.file_size for part in parts) > MOST_UNPACKED_BYTES:
            raise _too_large(name)
        # It warns of styles and extensions that it drops, which hold no values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = [_as_text(sheet, f"{name}, sheet {sheet.title!r}") for sheet in visible]
    except InputError:
        raise
    # openpyxl raises every kind of exception on a damaged file.
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({str(error)[:200]}). Save it again, as .xlsx "
            "or CSV."
        ) from None
    return Workbook(name, [sheet for sheet in sheets if sheet.content.strip()])


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is past a workbook's limits of {MOST_UNPACKED_BYTES // 2**20} MiB unpacked and "
        f"{_MOST_CELLS:,} cells. Save the sheet as CSV."
    )


def _as_text(sheet: Any, name: str) -> Text:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    text, count = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows():
        count += len(row) + 1
        if count > _MOST_CELLS:
            raise _too_large(name)
        writer.writerow(map(_shown, row))
    return Text(name, text.getvalue())


def _shown(cell: Any) -> str:
    """Return a cell's value in one line, with the leading zeros that its format shows."""
    if cell.value is None:
        return ""
    text = " ".join(str(cell.value).split())
    if isinstance(cell.value, int | float):
        text = text.removesuffix(".0")
        if re.fullmatch("0+", cell.number_format):
            return text.zfill(len(cell.number_format))
    return text
