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
            ((line, cells),) = rows.items()
            found, heading, order = [(line, cell) for cell in cells], "", None
        else:
            headings = _headings(above, rows, delimiter)
            column = _angle_column(headings, rows)
            found = [(line, cells[column]) for line, cells in rows.items()]
            heading, order = headings[column], _order(headings, rows, column, frames)
        bare = [(line, _UNIT.sub("", cell).strip("[] ")) for line, cell in found]
        mark = decimal_mark([cell for _, cell in bare], delimiter)
        angles = np.array([finite_number(cell, mark, line) for line, cell in bare])
        angles = angles if order is None else angles[order]
        require(len(angles) == shots, f"it has {len(angles)} angles, but there are {shots} frames; give one for each")
        beside = " ".join(lines[line - 1] for line in rows)
        unit = _unit(beside) or _unit(heading) or _unit(" ".join(above))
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


def _delimiter(lines: list[str]) -> str:
    """That of the last rows. A line such as 1,5 may be one number or two, which the header or the others must tell."""
    filled = [line.strip() for line in lines if re.search(r"\w", line) and not COMMENT.match(line)]
    last = [_UNIT.sub("", line).strip() for line in filled if re.search(r"\d", line)][-20:]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in last) > len(last):
            return mark
    numeric = [line for line in filled if NUMBER.fullmatch(line)]
    if not numeric or not all(re.fullmatch(r"[-+\u2212]?\d+(,\d+)?", line) for line in numeric):
        spaced = sum(bool(re.search(r"[^,\s]\s+[^,\s]", line)) for line in last)
        return (
            " "
            if 2 * spaced > len(last) and not any(re.search(r'[^\d"],|,[^\d]|\.\d*,', line) for line in last[-1:])
            else ","
        )
    if not all("," in line for line in numeric):
        return ";" if any("," in line for line in numeric) else ","
    above = lines[: [line.strip() for line in lines].index(numeric[0])]
    header = next((line for line in above[::-1] if _ANGLE.search(line) or _UNIT.search(line)), None)
    if header is not None:
        return "," if len([cell for cell in cells_of(header, ",") if not _UNIT.fullmatch(cell)]) > 1 else ";"
    require(
        not _counts([line.split(",")[0] for line in numeric]),
        f"{numeric[-1]!r} may be one number or two; write a first line, either angle or frame,angle",
    )
    return ";"


def _table(lines: list[str], delimiter: str) -> tuple[list[str], Rows]:
    """The lines above the first row, and the rows. Cells that hold only a unit or a bracket are dropped."""
    above: list[str] = []
    rows: Rows = {}
    for line, text in enumerate(lines, 1):
        cells = [cell for cell in cells_of(text, delimiter) if not _UNIT.fullmatch(cell) and cell not in ("[", "]")]
        if not cells and not text.strip(" \t,;|"):
            continue
        numbers = sum(map(_is_number, cells))
        words = sum(not re.search(r"\d", cell) for cell in cells if cell)
        titled = not numbers or words >= numbers + sum(map(_is_file, cells)) or (words and delimiter == " ")
        if COMMENT.match(text) or (titled and not rows and not _is_failure(cells)) or text in above:
            above += [] if rows else [text]
        elif cells:
            width = len(next(iter(rows.values()), cells))
            require(len(cells) == width, f"line {line} has {len(cells)} fields, not {width}; give one angle a line")
            rows[line] = cells
    require(rows, "it holds no angles; give one a line")
    return above, rows


def _is_failure(cells: list[str]) -> bool:
    """Whether a line is no title, but a row whose angle is missing."""
    return any(re.fullmatch(r"nan|n/?a|[-+]?inf|#\S+", cell, re.IGNORECASE) for cell in cells[-1:])


def _headings(above: list[str], rows: Rows, delimiter: str) -> list[str]:
    """Of each column, with a line of units below it if there is one."""
    width = len(next(iter(rows.values())))
    if width == 1:
        return [" ".join(above[-1:])]
    if delimiter == " ":
        above = [re.sub(r"\s+(?=[(\[])", "", line) for line in above]
    fitting = [cells for line in above[-3:] if len(cells := cells_of(line.lstrip("#% "), delimiter)) == width]
    return [" ".join(cells[column] for cells in fitting) for column in range(width)]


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


def _order(headings: list[str], rows: Rows, angles: int, frames: list[Path]) -> Array | None:
    """The row of each frame, if a column names the frames' files or numbers them."""
    for column, cells in enumerate(zip(*rows.values(), strict=True)):
        if all(map(_is_file, cells)) and len(frames) > 1:
            places = {re.split(r"[/\\]", cell)[-1].lower(): row for row, cell in enumerate(cells)}
            for path in frames:
                require(path.name.lower() in places, f"it has no row for {path.name}")
            return np.array([places[path.name.lower()] for path in frames])
        numbered = column != angles and _COUNTER.fullmatch(headings[column]) and all(map(str.isdecimal, cells))
        if numbered and len(set(cells)) == len(cells):
            return np.argsort([int(cell) for cell in cells])
    return None


def _unit(text: str) -> str | None:
    found = [unit for unit, form in _UNITS.items() if re.search(rf"(?<![a-z])(?:{form})(?![a-z])", text.lower())]
    require(len(found) < 2, f"it speaks of both {' and '.join(found)}; keep one unit")
    return found[0] if found else None
