"""Which of some shots or rows to use: a list of numbers, or text such as "0:90, 120:180:2". They count from 0."""

import re

import numpy as np

from ..errors import require
from .geometry import Array

Choice = int | str | tuple[int, ...]
_PART = re.compile(r"(\d{1,18})|(\d{0,18}):(\d{0,18})(?::(\d{0,18}))?", re.ASCII)


def chosen(name: str, choice: Choice, count: int | None) -> Array:
    """The numbers, in rising order and each once. With no `count`, only the form is checked, and none are returned."""
    parts = choice.split(",") if isinstance(choice, str) else map(str, np.ravel(choice))
    taken = np.zeros(count or 0, dtype=bool)
    for part in parts:
        match = _PART.fullmatch(re.sub(r"\s*:\s*", ":", part.strip()))
        require(match, f'{name} takes numbers from 0 up, and ranges "start:stop" or "start:stop:step", not {part!r}')
        assert match
        single, start, stop, step = (int(text) if text else None for text in match.groups())
        start, stop = (start or 0, stop) if single is None else (single, single + 1)
        require(step != 0 and (stop is None or start < stop), f"{name}: the range {part.strip()!r} is empty")
        if count is not None:
            require(
                max(start + 1, stop or 0) <= count, f"{name} has {part.strip()!r}, but they run from 0 to {count - 1}"
            )
            taken[start:stop:step] = True
    require(count is None or taken.any(), f"{name} is empty")
    return np.flatnonzero(taken)
