"""The angles of an orbit as text, one for each frame."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ..files import opened, read_text
from .csv_file import check_stated_version
from .numerals import decimal_mark
from .side_files import COMMENT, MAX_BYTES, NUMBER, cells_of, finite_number

Rows = dict[int, list[str]]
"""The cells of each line, by its number."""

DEGREES = {"degrees": 1.0, "radians": 180 / np.pi, "milliradians": 0.18 / np.pi}
_UNITS = {"degrees": r"deg(?:rees?|s)?|°|º", "radians": r"rad(?:s|ians?)?", "milliradians": r"mrad|milliradians?"}
_UNIT = re.compile(rf"(?<![a-z])(?:{'|'.join(_UNITS.values())})(?![a-z])", re.IGNORECASE)
_ANGLE = re.compile(r"(?<![a-z])(angle|theta|θ|rot|rotation|phi|omega|tilt)s?(?![a-z])", re.IGNORECASE)
_COUNTER = re.compile(r"\W*(index|idx|i|n|no|nr|num|number|frame|shot|image|proj|projection)?\W*", re.IGNORECASE)


def read_angles(path: Path, frames: list[Path], shots: int) -> tuple[Array, str]:
    """The angles in degrees, in the order of the `frames`' files, and a remark on their unit."""
    with opened(path, MAX_BYTES):
        lines = read_text(path).split("\n")
        check_stated_version(lines)
        delimiter = _delimiter(lines)
        above, rows = _table(lines, delimiter)
        if len(rows) == 1 and shots > 1:
            heading = ""
            angles = _numbers([(line, cell) for line, cells in rows.items() for cell in cells], delimiter)
        else:
            headings = _headings(above, rows, delimiter)
            rows = _filled(rows, headings)
            column = _angle_column(headings, rows)
            heading = headings[column]
            angles = _numbers([(line, cells[column]) for line, cells in rows.items()], delimiter)
            angles = angles[_order(headings, rows, column, frames)]
        require(len(angles) == shots, f"it has {len(angles)} angles, but there are {shots} frames; give one for each")
        unit = _unit(heading) or _unit(" ".join(lines[line - 1] for line in rows)) or _unit(" ".join(above))
    if unit is None and np.ptp(angles) <= 2.001 * np.pi:
        return angles, "which has no unit; if they are radians, write radians in its first line"
    return angles * DEGREES[unit or "degrees"], f"in {unit or 'degrees'}"


def write_angles(angles: Array, version: int, path: Path) -> None:
    lines = ["angle (degrees)", *map(repr, angles.tolist()), f"# format_version = {version}", ""]
    path.write_text("\n".join(lines), encoding="utf-8", newline="\n")


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(_UNIT.sub("", cell)))


def _is_file(cell: str) -> bool:
    return bool(re.search(r"\.tiff?$", cell, re.IGNORECASE))


def _numbers(cells: list[tuple[int, str]], delimiter: str) -> Array:
    """Of cells and their lines. A cell may carry a unit, or a bracket of the list that it was printed in."""
    bare = [(line, _UNIT.sub("", cell).strip("[] ")) for line, cell in cells]
    mark = decimal_mark([cell for _, cell in bare], delimiter)
    return np.array([finite_number(cell, mark, line) for line, cell in bare])


def _delimiter(lines: list[str]) -> str:
    """That of the last rows."""
    filled = [_UNIT.sub("", line).strip() for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    last = filled[-20:]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in last) > len(last)

    for mark in ";\t|":
        if mostly(re.escape(mark)):
            return mark
    numeric = [line for line in filled if NUMBER.fullmatch(line)]
    if any("," in line for line in numeric) and all(re.fullmatch(r"[-+\u2212]?\d+(,\d+)?", line) for line in numeric):
        return "," if _are_pairs(numeric, lines) else ";"
    commas_part_cells = mostly(r'[^\d"],|,\D|\.\d*,')
    return " " if mostly(r"[^,\s]\s+[^,\s]") and not commas_part_cells else ","


def _are_pairs(numeric: list[str], lines: list[str]) -> bool:
    """Whether lines such as 1,5 hold two numbers, and not one with a decimal comma."""
    if not all("," in line for line in numeric):
        return False
    headers = [line for line in lines if _ANGLE.search(line) or _UNIT.search(line)]
    if headers:
        return sum(not _UNIT.fullmatch(cell) for cell in cells_of(headers[-1], ",")) > 1
    require(
        not _counts([line.split(",")[0] for line in numeric]),
        f"{numeric[-1]!r} may be one number or two; write a first line, either angle or frame,angle",
    )
    return False


def _table(lines: list[str], delimiter: str) -> tuple[list[str], Rows]:
    """The lines above the first row, and the rows. Cells that hold only a unit or a bracket are dropped."""
    rows: Rows = {}
    for line, text in enumerate(lines, 1):
        cells = [cell for cell in cells_of(text, delimiter) if not _UNIT.fullmatch(cell) and cell not in ("[", "]")]
        if cells and not COMMENT.match(text):
            rows[line] = cells
    last = next(reversed(rows.values()), [])
    first = next((line for line, cells in rows.items() if _is_row(cells, last, delimiter)), 0)
    require(first, "it holds no angles; give one a line")
    above = [text for text in lines[: first - 1] if text.strip(" \t,;|")]
    return above, {line: cells for line, cells in rows.items() if line >= first and lines[line - 1] not in above}


def _is_row(cells: list[str], last: list[str], delimiter: str) -> bool:
    """A row has its numbers where the last line has, or has more numbers than words, or marks its angle as missing."""
    numeric = list(map(_is_number, cells))
    if any(numeric) and numeric == list(map(_is_number, last)):
        return True
    if re.fullmatch(r"nan|n/?a|[-+]?inf|#\S+", cells[-1], re.IGNORECASE):
        return True
    words = sum(not re.search(r"\d", cell) for cell in cells if cell)
    return words < sum(numeric) and not (words and delimiter == " ")


def _headings(above: list[str], rows: Rows, delimiter: str) -> list[str]:
    """Of each column, with a line of units below it if there is one. Empty where there is no header."""
    width = max(map(len, rows.values()))
    if delimiter == " ":
        above = [re.sub(r"\s+(?=[(\[])", "", line) for line in above]
    split = [cells_of(line.lstrip("#% "), delimiter) for line in above[-3:]]
    if width == 1:
        first = split[-1][0] if split and split[-1] else ""
        counter = first.isalpha() and _COUNTER.fullmatch(first)
        require(not counter, f"it has the column {first!r}, but no angles beside it")
        return [" ".join(above[-1:])]
    fitting = [cells for cells in split if len(cells) == width]
    return [" ".join(cells[column] for cells in fitting) for column in range(width)]


def _filled(rows: Rows, headings: list[str]) -> Rows:
    """Under a header, a row's last cells may be empty."""
    usual = len(next(iter(rows.values())))
    for line, cells in rows.items():
        fault = f"line {line} has {len(cells)} fields, not {usual}; give one angle a line"
        require(len(cells) == usual or any(headings), fault)
    return {line: cells + [""] * (len(headings) - len(cells)) for line, cells in rows.items()}


def _angle_column(headings: list[str], rows: Rows) -> int:
    """The one that is headed so or, without a header, the one that neither names nor counts the frames."""
    columns = list(zip(*rows.values(), strict=True))
    headed = [i for i, heading in enumerate(headings) if _ANGLE.search(heading) or _UNIT.search(heading)]
    numeric = [i for i, cells in enumerate(columns) if any(map(_is_number, cells))]
    if not headed and len(numeric) == 2 and _counts(list(columns[numeric[0]])):
        return numeric[1]
    found = headed or numeric
    if len(found) > 1:
        found = [i for i in found if len(set(columns[i])) > 1]
    if len(found) != 1:
        raise InputError(f"it has {len(columns)} columns; head just one of them angle, or give one angle a line")
    return found[0]


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up by one."""
    if not all(re.fullmatch(r"\d+(\.0*(e\+?\d+)?)?|\d\.\d+e\+\d+", cell) for cell in cells):
        return False
    return bool((np.diff([float(cell) for cell in cells]) == 1).all())


def _order(headings: list[str], rows: Rows, angles: int, frames: list[Path]) -> Array:
    """The row of each frame. Rows come in the frames' order, unless a column names their files or numbers them."""
    for column, cells in enumerate(zip(*rows.values(), strict=True)):
        if all(map(_is_file, cells)) and len(frames) > 1:
            places = {re.split(r"[/\\]", cell)[-1].lower(): row for row, cell in enumerate(cells)}
            for path in frames:
                require(path.name.lower() in places, f"it has no row for {path.name}")
            return np.array([places[path.name.lower()] for path in frames])
        numbered = column != angles and _COUNTER.fullmatch(headings[column]) and all(map(str.isdecimal, cells))
        if numbered and len(set(cells)) == len(cells):
            return np.argsort([int(cell) for cell in cells])
    return np.arange(len(rows))


def _unit(text: str) -> str | None:
    found = [unit for unit, form in _UNITS.items() if re.search(rf"(?<![a-z])(?:{form})(?![a-z])", text.lower())]
    require(len(found) < 2, f"it speaks of both {' and '.join(found)}; keep one unit")
    return found[0] if found else None
