"""The geometry of a folder of TIFF frames as text: a row of 6 or 12 numbers for each shot."""

import csv
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ..files import opened, read_text
from .csv_file import check_stated_version, split
from .numerals import decimal_mark, number

VECTORS = "vectors.csv"
MAX_BYTES = 50_000_000
_NUMBER = re.compile(r"\W*\d[\d\W]*([ed]\W?\d+\W*)?", re.IGNORECASE)


def find_vectors(scan: Path) -> Array | None:
    """From vectors.csv, .tsv or .txt in a folder; for scan.tif, from scan_vectors.csv or vectors.csv beside it."""
    folder, stems = (scan, ["vectors"]) if scan.is_dir() else (scan.parent, [f"{scan.stem}_vectors", "vectors"])
    for stem in stems:
        names = [stem.lower() + suffix for suffix in (".csv", ".tsv", ".txt")]
        if found := sorted(path for path in folder.iterdir() if path.name.lower() in names):
            require(len(found) == 1, f"{folder} holds both {found[0].name} and {found[-1].name}; keep one")
            with opened(found[0], MAX_BYTES):
                return _parsed(read_text(found[0]).split("\n"))
    return None


def write_vectors(vectors: Array, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, lineterminator="\n").writerows([_names(vectors.shape[1]), *vectors.tolist()])
        stream.write("# format_version = 2\n")


def _names(width: int) -> list[str]:
    axes = ("x1", "x2", "y") if width == 12 else ("x1", "y")
    return [f"{part}_{axis}" for part in ("source", "centre", "u", "v")[: len(axes) + 1] for axis in axes]


def _parsed(lines: list[str]) -> Array:
    """Columns are found by our names if a header has them all, and else taken in order."""
    check_stated_version(lines)
    delimiter = next((mark for mark in ";\t|, " if any(len(_cells(line, mark)) >= 6 for line in lines[:100])), ",")
    rows: dict[int, list[str]] = {}
    columns, width = None, 0
    for line, text in enumerate(lines, 1):
        cells = _cells(text, delimiter)
        headings = [re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", cell).strip(" #%'").lower()) for cell in cells]
        headings = [heading.replace("center", "centre") for heading in headings]
        if names := next((_names(count) for count in (12, 6) if {*_names(count)} <= {*headings}), None):
            columns, width = [headings.index(name) for name in names], len(cells)
        elif len({*_names(6)} & {*headings}) > 2:
            raise InputError(f"line {line}: the header lacks {', '.join(sorted({*_names(6)} - {*headings}))}")
        elif cells and not re.match(r'[ "]*(#(?![A-Z/0]+[!?]|N/A|##)|%)', text):
            numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if rows or (numeric > 1 and 2 * numeric >= len(cells)):
                width = width or len(cells)
                require(len(cells) == width, f"line {line} has {len(cells)} fields, not {width}")
                rows[line] = cells if columns is None else [cells[column] for column in columns]
    require(rows and (columns or width in (6, 12)), "each shot needs a row of 6 numbers or, in 3-D, of 12")
    mark = decimal_mark([cell for cells in rows.values() for cell in cells], delimiter)
    return np.array([[_number(cell, mark, line) for cell in cells] for line, cells in rows.items()])


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(split(iter([line]), delimiter), [])]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, mark: str, line: int) -> float:
    try:
        if np.isfinite(value := number(cell, mark)):
            return value
    except ValueError:
        pass
    raise InputError(f"line {line}: {cell[:40]!r} is not a number with a decimal {'comma' if mark == ',' else 'point'}")
