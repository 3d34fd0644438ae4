"""Which of a file's named arrays make a table or a scan. Their names may have any letter case."""

from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ...measurement.scan import STACKS, Stack
from ..files import check_version
from . import NEWEST_VERSION, Contents

_TABLE = ("points", "sources", "radiance")
_KNOWN = {*_TABLE, *STACKS, "vectors", "turn", "format_version"}
_LAYOUTS = (
    "save a scan as frames and flat, or as sinogram, and a table as points, sources and radiance "
    "(HDF5 may also be Data Exchange or NXtomo)"
)
MAX_LENGTH = 10_000_000
_ORBIT_VERSION = 4
"""Files before this version may hold anything under the names `parallel` and `angles`."""


def gathered(stored: list[str], whole: Callable[[str], Array], stack: Callable[[str], Stack]) -> Contents:
    """The arrays of a table or else of a scan. Others are left unread, and a scan's notes name them."""
    stored = sorted(stored)
    names = {name.lower(): name for name in stored}
    scan = "radiance" not in names and bool({"frames", "sinogram", "vectors"} & names.keys())
    _version(stored, whole)
    keys = (*STACKS, "vectors", "turn") if scan else (*_TABLE, "reference", "turn")
    required = _TABLE if not scan else () if "sinogram" in names else ("frames",)
    found = listing(stored, 12) or "nothing"
    for key in keys:
        spelling = _spelling(stored, key)
        guessed = not spelling and key != "turn"
        for close in get_close_matches(key, names.keys() - _KNOWN, 1, 0.85) if guessed else ():
            raise InputError(f"there is an array {names[close]!r}; did you mean {key!r}?")
        if not spelling and key in required:
            raise InputError(f"there is no array {key!r} at the top level, which holds {found}; {_LAYOUTS}")
    contents = {key: stack(names[key]) for key in keys if key in names and key in (*STACKS, "radiance")}
    for key in contents if scan else ():
        check_stack(key, contents[key].shape)
    contents |= {key: whole(names[key]) for key in keys if key in names and key not in contents}
    if not scan:
        return contents
    contents = with_orbit(contents, stored, whole)
    left = [name for name in stored if name.lower() not in (*keys, "format_version", "parallel", "angles")]
    return noted(contents, f"left unread: {listing(left)}") if left else contents


def with_orbit(contents: Contents, stored: list[str], whole: Callable[[str], Array]) -> Contents:
    """A scan's contents, with the file's `parallel` and `angles`. An older file's are left if they do not fit."""
    strict = _version(stored, whole) >= _ORBIT_VERSION
    for key, checked in ("parallel", _parallel), ("angles", _angles):
        try:
            if name := _spelling(stored, key):
                contents = contents | {key: checked(np.ravel(whole(name)), contents)}
        except InputError as error:
            if strict:
                raise
            contents = noted(contents, f"the array {key} is left: {error}")
    return contents


def noted(contents: Contents, *notes: str) -> Contents:
    return contents | {"notes": (*contents.get("notes", ()), *notes)}


def listing(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def check_numbers(name: str, dtype: Any) -> None:
    require(dtype.kind in ("fiub" if is_flag(name) else "fiu"), f"{name} must hold real numbers, not {dtype}")


def check_stack(name: str, shape: tuple[int, ...]) -> None:
    """Refuses a header that no scan can have, before anything is sized by it."""
    require(
        max(shape, default=0) <= MAX_LENGTH,
        f"{name} claims the shape {shape}, but a scan has at most {MAX_LENGTH:,} shots, rows or columns; "
        "the file's header is wrong",
    )


def is_flag(name: str) -> bool:
    """Whether the array may be of true and false, where all others hold numbers."""
    return name.lower() == "parallel"


def _version(stored: list[str], whole: Callable[[str], Array]) -> int:
    name = _spelling(stored, "format_version")
    version = np.asarray(whole(name) if name else 1)
    check_version(version.item() if version.size == 1 else version.tolist(), NEWEST_VERSION)
    return int(version.item())


def _spelling(stored: list[str], key: str) -> str | None:
    spellings = [name for name in stored if name.lower() == key]
    require(len(spellings) < 2, f"both {' and '.join(spellings)} are present; keep one")
    return spellings[0] if spellings else None


def _parallel(values: Array, contents: Contents) -> bool:
    require(values.shape == (1,) and values[0] in (0, 1), "parallel must be one number, 0 or 1")
    require("vectors" in contents or not values[0], "parallel = 1 needs vectors, whose first part it names")
    return bool(values[0])


def _angles(values: Array, contents: Contents) -> Array:
    shape = contents["sinogram" if "sinogram" in contents else "frames"].shape
    shots = shape[0] if shape else 0
    require(values.dtype.kind in "fiu" and np.isfinite(values).all(), "angles must hold finite real numbers")
    require(len(values) == shots, f"there are {len(values)} angles, but {shots} shots")
    return values
