"""What vectors.csv and angles.txt share: where they lie, and how a line falls into cells."""

import csv
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from .csv_file import split
from .numerals import number
from .patterns import is_pattern
from .series import stem
from .tiff_roles import homes

MAX_BYTES = 50_000_000
NUMBER = re.compile(r"\W*\d[\d\W]*([ed]\W?\d+\W*)?", re.IGNORECASE)
COMMENT = re.compile(r'[ "]*(#(?![A-Z/0]+[!?]|N/A|##)|%)')
"""A line that starts with # or %, unless that is a spreadsheet's error such as #DIV/0!."""


def find_beside(scan: Path, name: str) -> Path | None:
    """NAME.csv, .tsv or .txt in a folder, or around a pattern's files; for scan.tif, scan_NAME or NAME beside it."""
    if scan.is_dir():
        places = [(scan, name)]
    elif is_pattern(scan):
        places = [(folder, name) for folder in homes(scan.parent)]
    else:
        places = [(scan.parent, f"{prefix}{name}") for prefix in (f"{scan.stem}_", f"{stem(scan)}_", "")]
    for folder, wanted in places:
        names = [wanted.lower() + suffix for suffix in (".csv", ".tsv", ".txt")]
        if found := sorted(path for path in folder.glob("*") if path.name.lower() in names):
            require(len(found) == 1, f"{folder} holds both {found[0].name} and {found[-1].name}; keep one")
            return found[0]
    return None


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(split(iter([line]), delimiter), [])]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def finite_number(cell: str, mark: str, line: int) -> float:
    try:
        if np.isfinite(value := number(cell, mark)):
            return value
    except ValueError:
        pass
    raise InputError(f"line {line}: {cell[:40]!r} is not a number with a decimal {'comma' if mark == ',' else 'point'}")
