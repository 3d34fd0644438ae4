"""Which TIFF files are frames, flats and darks, and in what order, by their names."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require

SUFFIXES = (".tif", ".tiff")
FOLDERS = {"frames": "frames", "flat": "flats", "dark": "darks", "reference": "reference", "sinogram": "sinogram"}
"""The subfolders that we write."""
_WORDS = {
    "dark": r"dark(s|fields?)?|df|di",
    "flat": r"(flat|white|bright)(s|fields?)?|ff|io|ob|openbeam",
    "reference": r"references?",
    "sinogram": r"sinograms?",
    "frames": r"(frame|projection|proj|radio|radiograph|image|shot)s?|data|raw|scan|tomo",
}
Roles = dict[str, list[Path]]


def listed(folder: Path, pattern: str = "*") -> list[Path]:
    """The TIFF files of a folder in natural order, 9 before 10, without hidden ones."""
    files = [path for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
    return sorted(files, key=_natural)


def in_folder(folder: Path, named: Roles) -> Roles:
    """A word of a file's name, or of its subfolder's, gives its role, unless all files of the folder share the word."""
    taken = {path.resolve() for files in named.values() for path in files}
    loose = [path for path in listed(folder) if path.resolve() not in taken]
    common = set.intersection(*(set(_words(path.stem)) for path in loose)) if loose else set()
    roles = _subfolders(folder)
    if roles.keys() & {"frames", "sinogram"}:
        common = set()
    inner = roles.pop("frames", [])
    for path in loose:
        roles.setdefault(_role(set(_words(path.stem)) - common) or "frames", []).append(path)
    if inner:
        roles["frames"] = [path for path in inner if path.resolve() not in taken]
    require(
        roles.get("frames") or roles.get("sinogram"),
        "the folder has no TIFF frames, of its own or in a subfolder such as frames or projections",
    )
    return roles | named


def beside(file: Path, named: Roles) -> Roles:
    """For scan.tif: scan_flat.tif and the like or, with none such, names that begin with the role, and subfolders."""
    others = [path for path in listed(file.parent) if path.name != file.name]
    own = [path for path in others if re.match(re.escape(file.stem) + r"[\W_]", path.stem)]
    roles, subfolders = {"frames": [file]}, _subfolders(file.parent)
    for key in ("flat", "dark"):
        found = [path for path in own if _role(set(_words(path.stem[len(file.stem) :])[:1])) == key]
        found = found or [path for path in others if _role(set(_words(path.stem)[:1])) == key] + subfolders.get(key, [])
        roles |= {key: found} if found else {}
    return roles | named


def check_series(frames: list[Path], everything: list[Path], gaps: bool) -> None:
    """Refuses a stray image among the frames and, unless `gaps`, a lost one: either would shift all later shots."""
    kinds = {(path.parent, re.sub(r"\d+(\.\d+)*", "0", path.stem.lower())): path for path in frames[::-1]}
    if len(kinds) > 1:
        first, second, *_ = (f"{path.parent.name}/{path.name}" for path in list(kinds.values())[::-1])
        raise InputError(
            f"{first} and {second} are not of one series, whose names differ only in their numbers; "
            "name flats and darks with --flat and --dark, and move other images out"
        )
    numbers = np.array([_last_number(path) for path in frames])
    if gaps or len(numbers) < 3 or np.median(np.diff(numbers)) != 1:
        return
    others = {_last_number(path) for path in everything}
    for i in np.flatnonzero(np.diff(numbers) > 1):
        require(
            numbers[i] + 1 in others - set(numbers) and numbers[i + 1] - 1 in others,
            f"a frame is missing between {frames[i].name} and {frames[i + 1].name}; put an image of zeros in its "
            "place, or give each frame's geometry in vectors.csv",
        )


def _subfolders(folder: Path) -> Roles:
    roles: Roles = {}
    for inner in sorted(folder.iterdir(), key=_natural):
        key = _role(set(_words(inner.name))) if inner.is_dir() and inner.name[0] != "." else None
        if key and (files := listed(inner)):
            roles.setdefault(key, []).extend(files)
    return roles


def _role(words: set[str]) -> str | None:
    return next((key for key, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def _words(name: str) -> list[str]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+", re.sub(r"open[\W_]beam|(?<![a-z])i0(?!\d)", " openbeam ", name))


def _natural(path: Path) -> tuple[list[str | int], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.stem.lower()))], path.name


def _last_number(path: Path) -> int:
    return int(["0", *re.findall(r"\d+", path.stem)][-1])
