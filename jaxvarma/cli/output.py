"""Tables for the terminal and for files."""

import importlib.util
import io
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from .._core.atomic import is_stream, replacing
from .._core.text import printable, to_text

# What a spreadsheet would run as a formula. A plain number is safe.
_FORMULA = re.compile(r"(?![+-]\d+\.?\d*$)\s*[=+\-@]|[\t\r]")
_DELIMITERS = {".tsv": "\t", ".tab": "\t"}
_PARQUET = ".parquet", ".pq"


def check_destination(path: str | None, source: str, table: bool = True) -> None:
    """Raise now, before any work is done, if the results could not go to `path`."""
    if not path or path == "-" or is_stream(path):
        return
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist.")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise ValueError(f"Cannot write {path}: permission denied.")
    if target.exists() and os.path.exists(source) and target.samefile(source):
        raise ValueError(f"Writing {path} would replace the data; choose another name.")
    if not table:
        return
    if target.suffix.lower() in (".xlsx", ".xls", ".json", ".html", ".gz", ".zip"):
        raise ValueError(f"Cannot write {path}: tables are .csv, .tsv or .parquet.")
    if target.suffix.lower() in _PARQUET and not importlib.util.find_spec("pyarrow"):
        raise ValueError("Parquet needs pyarrow: pip install pyarrow.")


def write_table(frame: pd.DataFrame, path: str) -> None:
    """Write CSV, or what the name's ending asks for; "-" is standard output."""
    suffix = Path(path).suffix.lower()
    if path == "-":
        # A table is UTF-8 wherever it goes, or another locale would lose its names.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _as_text(frame).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as file:
        if suffix in _PARQUET:
            frame.to_parquet(file, index=False)
        else:
            _as_text(frame).to_csv(file, sep=_DELIMITERS.get(suffix, ","), index=False)
    say(f"Wrote {path}.")


def render(frame: pd.DataFrame) -> str:
    """A frame as a table of text, without its index."""
    columns = [
        _numbers(column.to_numpy()) if column.dtype.kind == "f" else column.astype(str)
        for _, column in frame.items()
    ]
    rows = frame.columns, *zip(*columns, strict=True)
    return to_text([list(map(str, row)) for row in rows])


def say(message: str) -> None:
    """A line on standard error."""
    print(printable(message), file=sys.stderr)


def _numbers(values: np.ndarray) -> list[str]:
    """One count of decimals for a column, and exponents for values that it hides."""
    sizes = abs(values[np.isfinite(values)])
    decimals = 2 if sizes.size and sizes.min() >= 10 else 4

    def text(value: float) -> str:
        if np.isnan(value):
            return ""
        plain = value == 0 or 1e-3 <= abs(value) < 1e12
        return f"{value:.{decimals}f}" if plain else f"{value:.3e}"

    return [text(value) for value in values.tolist()]


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Names with a leading apostrophe wherever a spreadsheet would see a formula."""

    def quoted(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    frame = frame.rename(columns=quoted)
    for name in {"series", "variable", "left_out"}.intersection(frame.columns):
        if frame[name].ndim > 1 or frame[name].dtype.kind == "f":
            continue  # A coefficient is called so.
        codes, names = frame[name].factorize()
        frame[name] = names.map(quoted)[codes]
    return frame
