"""Numbers as spreadsheets and people write them."""

import math
import re

from ...errors import require

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "\u2013", "\u2014"}
_SWAP = str.maketrans(",.", ".,")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}((?:[,'\u2019\s]\d{3})+|(?:,\d\d)+,\d{3})(\.\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark, point or comma, that most cells prove. A cell such as 1,234 proves neither."""
    marked = [cell.strip() for cell in cells if "," in cell or "." in cell]
    last = [(cell, max(",.", key=cell.rfind)) for cell in marked if not _EITHER.fullmatch(cell)]
    votes = [mark for cell, mark in last if cell.count(mark) == 1]
    if votes:
        return max(".,", key=votes.count)
    for cell in marked:
        require(
            "," not in cell and delimiter != ";",
            f"{cell!r} may have a decimal mark or a thousands separator; write it with more or fewer decimals",
        )
    return "."


def number(cell: str, mark: str) -> float:
    """The cell's value, or NaN if it is marked as missing. Raises ValueError for anything else."""
    if mark == ",":
        cell = cell.translate(_SWAP)
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip().strip("'").lower()
    if cell in _MISSING:
        return math.nan
    cell = cell.replace("\u2212", "-").replace("d", "e")
    return float(re.sub(r"[,'\u2019\s]", "", cell) if _GROUPED.fullmatch(cell) else cell)
