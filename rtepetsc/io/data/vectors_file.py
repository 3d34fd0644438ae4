"""The geometry of a folder of TIFF frames as text: a row of 6 or 12 numbers for each shot."""

import csv
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ..files import opened, read_text
from .csv_file import check_stated_version
from .numerals import decimal_mark
from .side_files import COMMENT, MAX_BYTES, NUMBER, cells_of, finite_number

VECTORS = "vectors.csv"


def read_vectors(path: Path) -> tuple[Array, bool]:
    """The vectors, and whether the rays are parallel."""
    with opened(path, MAX_BYTES):
        return _parsed(read_text(path).split("\n"))


def write_vectors(vectors: Array, parallel: bool, version: int, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, lineterminator="\n").writerows([_names(vectors.shape[1], parallel), *vectors.tolist()])
        stream.write(f"# format_version = {version}\n")


def _names(width: int, parallel: bool) -> list[str]:
    axes = ("x1", "x2", "y") if width == 12 else ("x1", "y")
    parts = "ray" if parallel else "source", "centre", "u", "v"
    return [f"{part}_{axis}" for part in parts[: len(axes) + 1] for axis in axes]


def _parsed(lines: list[str]) -> tuple[Array, bool]:
    """Columns are found by our names if a header has them all, and else taken in order."""
    check_stated_version(lines)
    delimiter = next((mark for mark in ";\t|, " if any(len(cells_of(line, mark)) >= 6 for line in lines[:100])), ",")
    rows: dict[int, list[str]] = {}
    columns, width, parallel = None, 0, False
    for line, text in enumerate(lines, 1):
        cells = cells_of(text, delimiter)
        if header := _header(cells, line):
            require(not rows or header[1] == parallel, f"line {line}: sources and parallel rays cannot be mixed")
            (columns, parallel), width = header, len(cells)
        elif cells and not COMMENT.match(text):
            numeric = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
            if rows or (numeric > 1 and 2 * numeric >= len(cells)):
                width = width or len(cells)
                require(len(cells) == width, f"line {line} has {len(cells)} fields, not {width}")
                rows[line] = cells if columns is None else [cells[column] for column in columns]
    require(rows and (columns or width in (6, 12)), "each shot needs a row of 6 numbers or, in 3-D, of 12")
    mark = decimal_mark([cell for cells in rows.values() for cell in cells], delimiter)
    return np.array([[finite_number(cell, mark, line) for cell in cells] for line, cells in rows.items()]), parallel


def _header(cells: list[str], line: int) -> tuple[list[int], bool] | None:
    """If the cells are a header: the place of each of our columns, and whether it is that of parallel rays."""
    headings = [re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", cell).strip(" #%'").lower()) for cell in cells]
    headings = [heading.replace("center", "centre") for heading in headings]
    rays = sum(bool(re.fullmatch(r"(ray|dir|direction)s?_?(x[12]?|y|z)", heading)) for heading in headings)
    parallel = rays > 1 and "source_x1" not in headings
    for width in 12, 6:
        names = _names(width, parallel)
        if {*names} <= {*headings}:
            return [headings.index(name) for name in names], parallel
    if parallel or len({*names} & {*headings}) > 2:
        raise InputError(f"line {line}: the header lacks {', '.join(sorted({*names} - {*headings}))}")
    return None
