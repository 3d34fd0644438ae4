"""Data as text, one reading a row under the header x1[,x2],y,alpha,radiance[,reference][,turn]."""

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ...experiment.shapes import Mask
from ...measurement.data import Data, tabulated
from ...measurement.positions import NEGLIGIBLE, clusters
from ...runtime.memory import room
from ..files import check_version, read_text
from . import NEWEST_VERSION
from .numerals import decimal_mark, number

COPIES = 8
"""The memory that reading takes, in sizes of the file: its bytes, its text, its lines and their numbers."""
LOGGED_NOISE = 0.02
"""Where the rows leave most of the table empty, positions may scatter over this share of the rig's extent."""
TURN_NOISE = 0.5
"""Logged turns within so many degrees are one view, and are rounded to as many."""
_COLUMNS = ("x1", "x2", "y", "alpha", "radiance", "reference", "turn")
_READINGS = ("radiance", "reference")
_HEADER = "x1[,x2],y,alpha,radiance"
_COMMENT = re.compile(r'[ "]*#(?![A-Z/0]+[!?]|N/A|##+[,;\t])')
"""A line that starts with #, unless that is a spreadsheet's error such as #DIV/0!."""
_TURN = re.compile(r"\W*turn\s*[=:]\s*([+-]?\d+(?:[.,]\d+)?)", re.IGNORECASE)
_LOGARITHMIC = re.compile(r"\b(db|log|ln)", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]

    @property
    def columns(self) -> dict[str, int]:
        """The position of each of our columns."""
        return {name: self.names.index(name) for name in _COLUMNS if name in self.names}


def read_csv(path: Path) -> Data:
    size = path.stat().st_size
    require(COPIES * size <= room(), f"the file has {size:,} bytes, too many to read as text in this memory; use .npz")
    lines = read_text(path).split("\n")
    header = _header(lines)
    table = _numbers(header, _rows(header, lines))
    names = list(header.columns)
    turn = _turn(lines, table[:, names.index("turn")] if "turn" in names else np.empty(0))
    return _pivoted(table, names, turn, ends_openly=bool(lines[-1].strip()))


def write_csv(data: Data, path: Path, delimiter: str = ",") -> None:
    readings = [values.ravel() for values in (data.radiance, data.reference) if values is not None]
    names = [*(_COLUMNS[:3] if data.points.shape[1] == 3 else ("x1", "y")), "alpha", *_READINGS[: len(readings)]]
    places = [np.repeat(data.points, len(data.sources), axis=0), np.tile(data.sources, len(data.points))]
    if data.turn:
        names, readings = [*names, "turn"], [*readings, np.full(data.radiance.size, data.turn)]
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
        writer.writerow(names)
        writer.writerows(row.tolist() for row in np.column_stack(places + readings))
        stream.write(f"# format_version = {2 if data.turn else 1}\n")


def check_stated_version(lines: list[str]) -> None:
    for line in lines[:100] + lines[-100:]:
        if version := re.match(r"\W*format_version\s*[=:]\s*(\d+)", line, re.IGNORECASE):
            check_version(int(version[1]), NEWEST_VERSION)


def split(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _name(cell: str) -> str:
    """A heading without case, quotes, a comment sign or a linear unit in brackets."""
    name = cell.lower().strip().strip("#%'\"\ufeff\u200b").strip()
    return name if _LOGARITHMIC.search(name) else re.sub(r"\s*(\(.*\)|\[.*\])$", "", name)


def _header(lines: list[str]) -> _Header:
    """The first line that names our columns, under whichever delimiter makes it do so."""
    check_stated_version(lines)
    headers = (
        _Header(i + 1, delimiter, [_name(cell) for cell in next(split(iter([line.lstrip("#%")]), delimiter), [])])
        for delimiter in ",;\t| "
        for i, line in enumerate(lines[:100])
        if len(line) < 10_000
    )
    best = max(headers, key=lambda header: len(header.columns), default=_Header(1, ",", []))
    require(len(best.columns) >= 2, f"no header {_HEADER} was found in the first 100 lines")
    while not best.names[-1]:
        best.names.pop()
    for name in _COLUMNS:
        require(best.names.count(name) < 2, f"line {best.line}: the header has {name!r} twice")
        close = (
            [] if name in (*best.names, "turn") else get_close_matches(name, set(best.names) - set(_COLUMNS), 1, 0.8)
        )
        if close:
            raise InputError(f"line {best.line}: there is a column {close[0]!r}; did you mean {name!r}?")
        needed = name not in ("x2", "reference", "turn")
        require(name in best.names or not needed, f"line {best.line}: the header lacks {name!r}; it must be {_HEADER}")
    return best


def _rows(header: _Header, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The line number and our cells of each row, without empty rows, comments and repeats of the header."""
    width, columns = len(header.names), list(header.columns.values())
    body = ("" if _COMMENT.match(line) else line for line in islice(lines, header.line, None))
    reader, line = split(body, header.delimiter), header.line
    try:
        for row in reader:
            line = header.line + reader.line_num  # type: ignore[attr-defined]
            if not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                cause = "is the file truncated?" if len(row) < width else "do numbers hold the delimiter?"
                raise InputError(f"line {line} has {len(row)} fields, but the header has {width}; {cause}")
            if "x" not in row[columns[0]].lower() or [_name(cell) for cell in row[:width]] != header.names:
                yield line, [row[column] for column in columns]
    except csv.Error as error:
        raise InputError(f"after line {line}: {error}; is a quote left open?") from error


def _numbers(header: _Header, rows: Iterator[tuple[int, list[str]]]) -> Array:
    """A row of our columns for each reading, followed by its line number."""
    names, first = list(header.columns), list(islice(rows, 2000))
    if first and all(_is_unit(cell) for cell in first[0][1]):
        del first[0]
    require(first, "there are no readings under the header")
    mark = decimal_mark([cell for _, cells in first for cell in cells], header.delimiter)
    values = array("d")
    for line, cells in chain(first, rows):
        for name, cell in zip(names, cells, strict=True):
            try:
                values.append(number(cell, mark))
            except ValueError:
                form = "a decimal comma" if mark == "," else "a decimal point"
                raise InputError(f"line {line}: {name} = {cell[:40]!r} is not a number with {form}") from None
        values.append(line)
    table = np.array(values).reshape(-1, len(names) + 1)
    for name, column in zip(names, table.T, strict=False):
        optional = name in (*_READINGS, "turn")
        for line in table[np.isinf(column) if optional else ~np.isfinite(column), -1][:1]:
            raise InputError(f"line {line:.0f}: {name} is {'' if optional else 'missing or '}infinite")
    return table


def _is_unit(cell: str) -> bool:
    """Whether the cell could be the name of a linear unit."""
    return not re.match(r"\W*\d(?!/)", cell) and not _LOGARITHMIC.search(cell)


def _turn(lines: list[str], logged: Array) -> float:
    """From the column, whose cells may be empty, or from a comment such as # turn = 90."""
    stated = (_TURN.match(line) for line in lines[:100] + lines[-100:])
    turns = np.append(logged[~np.isnan(logged)], [float(found[1].replace(",", ".")) for found in stated if found])
    if not len(turns) or not np.ptp(turns):
        return turns[0] if len(turns) else 0.0
    spans = f"turn runs from {turns.min():g} to {turns.max():g}"
    require(np.ptp(turns) <= TURN_NOISE, f"{spans}; write a file for each view, and give --data once for each")
    return round(np.median(turns) / TURN_NOISE) * TURN_NOISE


def _pivoted(table: Array, names: list[str], turn: float, ends_openly: bool) -> Data:
    """Readings as detectors x sources. `ends_openly` tells that the last line has no line break."""
    dim = names.index("alpha")
    extent = np.ptp(table[:, :dim], axis=0).max()
    for widest in NEGLIGIBLE * extent, LOGGED_NOISE * extent:
        points, rows = clusters(table[:, :dim], 1e-6 * extent, widest)
        sources, columns = clusters(table[:, dim, None], 1e-6 * extent, widest)
        slots = rows * len(sources) + columns
        if len(np.unique(slots)) > len(points) * len(sources) / 2:
            break
    readings = [table[:, names.index(name)] for name in _READINGS if name in names]
    data = tabulated(points, sources.ravel(), slots, readings, turn)
    if ends_openly:
        absent = np.bincount(slots, minlength=data.radiance.size).reshape(data.radiance.shape) == 0
        _check_end(absent, rows[-1], columns[-1])
    return data


def _check_end(absent: Mask, detector: int, source: int) -> None:
    """A file that was cut off stops within a line, and within the rows of its last detector or source."""
    require(
        not absent.any() or absent.sum() not in (absent[detector].sum(), absent[:, source].sum()),
        "the file looks truncated: its last line has no line break, and its last detector or source lacks rows; "
        "if it is whole, end it with a line break",
    )
