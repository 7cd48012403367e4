"""A sheet of a workbook as CSV, which is then read like any other text."""

import csv
import datetime
import importlib.util
import io
import warnings
import zipfile
from types import UnionType
from typing import IO, Any

import numpy as np
import pandas as pd

from ...tables.errors import TableError
from ...tables.layout import listing
from ...tables.notes import Notes

# The first bytes of a zip archive, which .xlsx and .ods are, and of an old .xls.
SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A sheet with less than this share of the fullest one's numbers is a cover or an index.
COVER_SHARE = 0.25


def archived(data: bytes) -> IO[bytes] | None:
    """The one file in a zip archive, opened, or None if the bytes are a workbook."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX")]
    if {"[Content_Types].xml", "mimetype"}.intersection(names):
        return None
    if len(names) != 1:
        raise TableError(
            f"This archive holds {listing(names)}. Unpack it and pass one."
        )
    return archive.open(names[0])


def sheet_text(data: bytes, sheet: str | None, notes: Notes) -> tuple[str, bool]:
    """The CSV of a sheet, and whether the sheet stores any fractions as numbers.

    Args:
        data: The workbook.
        sheet: A name, or a position from 1. By default, the first sheet with data.
        notes: Hears which sheet was read, if there was a choice.
    """
    sheets = _sheets(data)
    if sheet is None:
        sizes = {name: _count(rows, int | float) for name, rows in sheets.items()}
        enough = COVER_SHARE * max(sizes.values())
        sheet = next(name for name, size in sizes.items() if size >= enough)
        if others := [name for name in sheets if name != sheet and sizes[name]]:
            notes.add(
                f"Reading sheet {sheet!r}, and not {listing(others)}. Choose with "
                "--sheet."
            )
    known = {str(j): name for j, name in enumerate(sheets, 1)}
    known |= {name.lower(): name for name in sheets}
    if sheet.lower() not in known:
        raise TableError(
            f"There is no sheet {sheet!r}; the sheets are {listing(list(sheets))}."
        )
    if _has_errors(data):
        notes.add("The workbook has errors such as #DIV/0!, which are read as missing.")
    rows, text = sheets[known[sheet.lower()]], io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_text, row) for row in rows)
    return text.getvalue(), _count(rows, float) > 0


def _sheets(data: bytes) -> dict[str, np.ndarray]:
    """The cells of every sheet. Without calamine, pandas looks for another reader."""
    engine = "calamine" if importlib.util.find_spec("python_calamine") else None
    options: Any = {"header": None, "dtype": object, "na_filter": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = pd.read_excel(io.BytesIO(data), None, engine=engine, **options)
    except ImportError:
        raise TableError(
            "A workbook needs the excel extra: pip install python-calamine."
        ) from None
    except Exception as error:  # Each reader has its own kinds.
        raise TableError(f"This workbook cannot be read ({error}).") from None
    return {str(name): frame.to_numpy() for name, frame in frames.items()}


def _has_errors(data: bytes) -> bool:
    """Whether a formula of an .xlsx has failed, which its readers do not tell."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = [name for name in archive.namelist() if "worksheets/sheet" in name]
        return any(b' t="e"' in archive.read(name) for name in sheets)


def _count(rows: np.ndarray, kind: type | UnionType) -> int:
    return sum(isinstance(cell, kind) for cell in rows.flat)


def _text(cell: str | float | datetime.date) -> str:
    return "" if pd.isna(cell) else str(cell).removesuffix(" 00:00:00")
