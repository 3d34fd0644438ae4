"""Files that are numbered as one series: their order, the angles in their names, and strays and gaps among them."""

import os
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...experiment.geometry import Array

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = rf"(?:19|20)\d\d[-_.]?(?:0[1-9]|1[0-2]|{_MONTH})[-_.]?[0-3]\d|\d\d?[-_.]?{_MONTH}[-_.]?\d\d(?:\d\d)?"
_TIME = r"[0-2]?\d[-_.:h]?[0-5]\d[-_.:m]?[0-5]\d(?:[.,]\d+)?(?:s|z|[_ ]?[ap]m)?"
_CLOCK = r"[0-2]?\d[-.:h][0-5]\d[-.:m][0-5]\d(?:[.,]\d+)?(?:s|[_ ]?[ap]m)?"
_STAMP = re.compile(rf"(?<!\d)(?:(?:{_DATE})(?:[-_ t]?{_TIME})?|{_CLOCK}|1\d{{9,}}(?:\.\d+)?)(?!\d)")
_ANGLE = re.compile(r"(\d+(?:[.,p]\d+)?)[_ ]?(deg(?:rees?|s)?|°|rad(?:ians?)?)(?![a-z])")
_MINUS = ("-", "\u2212", "m", "n", "neg", "minus")
_PLUS = ("", "+", "p", "pos", "plus")


def stem(path: Path) -> str:
    """The name without .tif or .ome.tif."""
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def without_stamps(name: str) -> str:
    """The name, which is in lower case, with a mark in place of each date and time."""
    return _STAMP.sub("@", name)


def natural(files: list[Path]) -> list[Path]:
    """Sorted by name, with 9 before 10."""
    return sorted(files, key=lambda path: (_parts(path.stem.lower()), path.name))


class Series:
    """The `files` in the order of their shots, and the `angles` in degrees if their names tell them.

    Refuses a stray file, which would shift all later shots.
    """

    def __init__(self, files: list[Path]) -> None:
        names = [stem(path).lower() for path in files]
        split = _split_at_angle(names)
        self.angles: Array | None = None
        if split is not None:
            heads, angles, tails = split
            order = sorted(range(len(files)), key=lambda i: (_parts(heads[i]), angles[i], _parts(tails[i])))
            files = [files[i] for i in order]
            names = [f"{heads[i]}@{tails[i]}" for i in order]
            self.angles = angles[order] if _is_sweep(angles[order]) else None
        self.files = files
        self._names = [without_stamps(name) for name in names]
        self._numbers = [_numbers(name) for name in self._names]
        self._counter = _counter(self._numbers)
        self._refuse_strays()

    def gap(self, others: list[list[Path]]) -> str | None:
        """Where a series that counts by one skips a number, unless one of the `others` takes its turn there."""
        if len(self.files) < 3 or not all(self._numbers):
            return None
        counts = [numbers[self._counter] for numbers in self._numbers]
        if np.median([after - before for before, after in pairwise(counts)]) != 1:
            return None
        theirs = [{_last_number(path) for path in files} for files in others]
        shared = set().union(*(numbers for numbers in theirs if numbers.isdisjoint(counts)))
        for i, (before, after) in enumerate(pairwise(counts)):
            if after > before + 1 and not {before + 1, after - 1} <= shared:
                return f"a frame is missing between {self.files[i].name} and {self.files[i + 1].name}"
        return None

    def _refuse_strays(self) -> None:
        kinds: dict[tuple[Path, str], Path] = {}
        for path, name in zip(self.files, self._names, strict=True):
            kinds.setdefault((path.parent, self._kind(name)), path)
        if len(kinds) > 1:
            first, second, *_ = (f"{path.parent.name}/{path.name}" for path in kinds.values())
            raise InputError(
                f"{first} and {second} are not of one series, whose names differ only in their numbers; "
                "name flats and darks with --flat and --dark, and move other images out or give the frames as a "
                'pattern such as "scan/p_*.tif"'
            )

    def _kind(self, name: str) -> str:
        """The name without its numbers. Those after the counter play no part in the order, so may have signs."""
        numbers = list(re.finditer(r"\d+", name))
        end = numbers[self._counter].end() if numbers and self._counter >= 0 else len(name)
        unsigned = name[:end] + re.sub(r"(?<=[_ =])[-+](?=\d)", "", name[end:])
        return re.sub(r"[\d@]+(\.[\d@]+)*", "0", unsigned)


def _parts(name: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]


def _last_number(path: Path) -> int:
    return [0, *_numbers(without_stamps(stem(path).lower()))][-1]


def _counter(numbers: list[list[int]]) -> int:
    """Which number of a name counts the files: the first that differs in all of them, or else the last, -1."""
    columns = zip(*numbers, strict=False)
    return next((i for i, column in enumerate(columns) if len(set(column)) == len(column)), -1)


def _split_at_angle(names: list[str]) -> tuple[list[str], Array, list[str]] | None:
    """The text before each name's angle, the angles in degrees, and the text after. None unless just one varies."""
    found = []
    for matches in zip(*(_ANGLE.finditer(name) for name in names), strict=False):
        signed = _signs([match.string[: match.start()] for match in matches])
        if signed is None:
            continue
        heads, signs = signed
        sizes = np.array([float(re.sub("[,p]", ".", match[1])) for match in matches])
        in_radians = [match[2].startswith("rad") for match in matches]
        angles = signs * np.where(in_radians, np.degrees(sizes), sizes)
        if np.ptp(angles):
            found.append((heads, angles, [match.string[match.end() :] for match in matches]))
    return found[0] if len(found) == 1 else None


def _signs(heads: list[str]) -> tuple[list[str], Array] | None:
    """The texts without the signs that end them, and those. What all share, as in p-10deg, is a separator."""
    ends = [re.split(r"\d", head)[-1] for head in heads]
    shared = os.path.commonprefix(ends)  # noqa: RUF071, these are no paths
    marks = [end.removeprefix(shared) for end in ends]
    if not set(marks) <= {*_MINUS, *_PLUS}:
        return None
    heads = [head.removesuffix(mark) for head, mark in zip(heads, marks, strict=True)]
    all_negative = all(re.search(r"(^|[-_ =(])(-|\u2212|neg|minus)$", head) for head in heads)
    return heads, np.array([-1 if all_negative or mark in _MINUS else 1 for mark in marks])


def _is_sweep(angles: Array) -> bool:
    """Whether angles seldom come back. The 0, 5, 0, 5 of 10_0deg, 10_5deg, ... are only the decimals of angles."""
    stops = 1 + np.count_nonzero(np.diff(angles))
    return bool(stops <= 3 * len(np.unique(angles)) and (stops == len(np.unique(angles)) or np.ptp(angles) > 9))
