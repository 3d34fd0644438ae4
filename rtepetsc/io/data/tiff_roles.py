"""Which of the TIFF files in a folder, beside a file or under a pattern serve in which role, and which are left."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from . import tiff_names as names
from .series import natural, stem
from .tiff_names import Words, listed

Roles = dict[str, list[Path]]
COMPANIONS = ("flat", "dark", "reference")
MOST_NAMED = 6
"""A note names so many groups of files in full, and the others in short."""


@dataclass(frozen=True)
class _Group:
    """Files whose role follows from the same words: their own or, for `inner` ones, those of their subfolder."""

    files: list[Path]
    words: Words
    inner: bool = False

    @property
    def role(self) -> str | None:
        return names.role(self.words)


def in_folder(folder: Path, named: Roles) -> Roles:
    """A word of a file's name, or of its subfolder's, gives its role. The files in `named` have theirs already."""
    inner = _subfolders(folder, named)
    loose = _grouped(_unnamed(listed(folder), named))
    if not any(group.role in ("frames", "sinogram") for group in inner):
        loose = _without_common_words(loose)
    roles = _assigned(inner + loose)
    if not roles.keys() & {"frames", "sinogram"}:
        found = _described(_all_below(folder), folder)
        hint = f"; it holds {found}: give the frames' own folder, or a pattern in quotes" if found else ""
        raise InputError(
            f"the folder has no TIFF frames, of its own or in a subfolder such as frames or projections{hint}"
        )
    return roles | named


def beside(file: Path, named: Roles) -> Roles:
    """For scan.tif: scan_flat.tif and the like or, with none such, names that begin with the role, and subfolders."""
    others = [path for path in listed(file.parent) if path.name != file.name]
    own = [path for path in others if re.match(re.escape(stem(file)) + r"[\W_]", stem(path))]
    nearby = _flats_and_darks(_subfolders(file.parent, {}) + _leading(others))
    return {"frames": [file]} | nearby | _flats_and_darks(_leading(own, skip=len(stem(file)))) | named


def matching(files: list[Path], named: Roles) -> Roles:
    """The files of a pattern, read as a folder is. Flats and darks that it misses are looked for around them."""
    folder = files[0].parent
    roles = _assigned(_without_common_words(_grouped(_unnamed(files, named))))
    if not roles.keys() & {"frames", "sinogram"}:
        raise InputError("the pattern matches no frames, but only flats and darks")
    around: Roles = {}
    for place in [] if "sinogram" in roles else homes(folder)[::-1]:
        others = _unnamed(listed(place), {"frames": files})
        inner = [group for group in _subfolders(place, {}) if group.files[0].parent != folder]
        around |= _flats_and_darks(inner + _leading(others))
    return around | roles | named


def homes(folder: Path) -> list[Path]:
    """The folder and, if it is named as a subfolder of frames is, the scan's folder above it."""
    whole = Path(os.path.abspath(folder))
    above = whole.parent if folder.name in ("", "..") else folder.parent
    return [folder, above] if names.role(frozenset(names.words(whole.name))) == "frames" else [folder]


def role_notes(path: Path, roles: Roles) -> list[str]:
    """What was taken in each role, and what was left in or beside `path`."""
    folder = path if path.is_dir() else path.parent
    found = _all_below(folder) if path.is_dir() else _near(folder)
    for above in homes(folder)[1:]:
        found += [file for files in _flats_and_darks(_subfolders(above, {})).values() for file in files]
    notes = [f"{key}: {_described(roles[key], folder)}" for key in names.FOLDERS if roles.get(key)]
    return notes + _left_note(_unnamed(list(dict.fromkeys(found)), roles), folder)


def subfolder_notes(path: Path) -> list[str]:
    """What is left of a folder that is named as a flat or a dark, whose subfolders are not read."""
    return _left_note([file for inner in _folders(path) for file in _all_below(inner)], path)


def _left_note(left: list[Path], folder: Path) -> list[str]:
    return [f"not used: {_described(left, folder)}"] if left else []


def _assigned(groups: list[_Group]) -> Roles:
    frames = _frames(groups)
    if not frames and not any(group.role == "sinogram" for group in groups) and (sample := _sample(groups)):
        frames = [sample]
        groups = [
            replace(group, words=group.words - sample.words) if sample.words < group.words else group
            for group in groups
            if group is not sample
        ]
    chosen = {"frames": frames, "sinogram": [group for group in groups if group.role == "sinogram"]}
    chosen |= {key: _companions(groups, key) for key in COMPANIONS}
    return {key: _files(found) for key, found in chosen.items() if found}


def _frames(groups: list[_Group]) -> list[_Group]:
    inner = [group for group in groups if group.inner and group.role == "frames"]
    raw = [group for group in inner if not names.is_processed(group.words)]
    return raw or inner or [group for group in groups if not group.inner and group.role in (None, "frames")]


def _sample(groups: list[_Group]) -> _Group | None:
    """Where no name is that of frames: the longest series that may be a sample's, as white_oak beside flat."""
    raw = [group for group in groups if not names.is_processed(group.words)]
    if unknown := [group for group in raw if group.role is None]:
        return unknown[0] if len(unknown) == 1 else None
    samples = [group for group in raw if names.names_a_sample(group.words) or names.is_ambiguous(group.words)]
    samples = [group for group in samples if not any(other.words < group.words for other in samples)]
    longest = [group for group in samples if all(len(group.files) >= len(other.files) for other in samples)]
    return longest[0] if len(longest) == 1 else None


def _companions(groups: list[_Group], key: str) -> list[_Group]:
    """The groups in a role. Those whose names leave a doubt serve only if there are no others."""
    raw = [group for group in groups if group.role == key and not names.is_processed(group.words)]
    plain = [group for group in raw if not names.may_be_adjective(group.words)]
    sure = [group for group in plain if names.sure_role(group.words) == key]
    return sure or [group for group in raw if names.sure_role(group.words) == key] or plain


def _flats_and_darks(groups: list[_Group]) -> Roles:
    return {key: _files(found) for key in ("flat", "dark") if (found := _companions(groups, key))}


def _files(groups: list[_Group]) -> list[Path]:
    """Folder by folder, each in natural order."""
    folders: dict[Path, list[Path]] = {}
    for group in groups:
        folders.setdefault(group.files[0].parent, []).extend(group.files)
    return [path for files in folders.values() for path in natural(files)]


def _grouped(files: list[Path]) -> list[_Group]:
    groups: dict[Words, list[Path]] = {}
    for path in files:
        groups.setdefault(names.file_words(path), []).append(path)
    return [_Group(members, words) for words, members in groups.items()]


def _without_common_words(groups: list[_Group]) -> list[_Group]:
    """A word that all files share, as in white_mouse_7.tif and white_mouse_dark.tif, gives no role."""
    common = frozenset.intersection(*(group.words for group in groups)) if groups else frozenset()
    return [replace(group, words=group.words - common) for group in groups]


def _leading(files: list[Path], skip: int = 0) -> list[_Group]:
    """Those whose names, past so many letters, begin with the word for their role."""
    groups: dict[tuple[str, ...], list[Path]] = {}
    for path in files:
        groups.setdefault(tuple(names.words(stem(path)[skip:])), []).append(path)
    found = []
    for words, members in groups.items():
        key = names.role(frozenset(words[:1]))
        agreeing = [word for word in words if names.role(frozenset([word])) in (None, "frames", key)]
        if key in COMPANIONS:
            found.append(_Group(members, frozenset(agreeing)))
    return found


def _subfolders(folder: Path, named: Roles) -> list[_Group]:
    """A subfolder's files have its role, but for a series that has another in its own name, as tomo/dark_1.tif."""
    groups = []
    for inner in _folders(folder):
        words = frozenset(names.words(inner.name))
        key = names.role(words)
        files = listed(inner) if key in COMPANIONS else _unnamed(listed(inner), named)
        series = _grouped(files) if key and not names.is_processed(words) else []
        for whole, own in zip(series, _without_common_words(series), strict=True):
            stray = own.role in COMPANIONS and whole.role != key
            if stray or (key in COMPANIONS and names.is_processed(own.words)):
                groups.append(replace(own, inner=True))
                files = _unnamed(files, {"own": own.files})
        if files:
            groups.append(_Group(files, words, inner=True))
    return groups


def _folders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            found = [entry.name for entry in entries if not entry.name.startswith(".") and os.path.isdir(entry)]
    except OSError:
        return []
    return natural([folder / name for name in found])


def _unnamed(files: list[Path], named: Roles) -> list[Path]:
    """The files that have none of these roles, under whichever path."""
    taken = {path for members in named.values() for path in members}
    rest = [path for path in files if path not in taken]
    resolved = {path.resolve() for path in taken} if rest else set()
    return [path for path in rest if path.resolve() not in resolved] if resolved else rest


def _near(folder: Path) -> list[Path]:
    """The TIFF files of a folder and of its subfolders."""
    return [path for place in [folder, *_folders(folder)] for path in listed(place)]


def _all_below(folder: Path) -> list[Path]:
    """The TIFF files at any depth. A link to a folder is looked into, but no further."""
    deeper = (listed(inner) if inner.is_symlink() else _all_below(inner) for inner in _folders(folder))
    return listed(folder) + [path for files in deeper for path in files]


def _described(files: list[Path], folder: Path) -> str:
    """Each series by its first and last file, as seen from the folder."""
    groups: dict[tuple[Path, Words], list[Path]] = {}
    for path in files:
        groups.setdefault((path.parent, names.file_words(path)), []).append(path)
    texts = []
    for number, (first, *rest) in enumerate(groups.values()):
        name = os.path.relpath(first, folder)
        if number >= MOST_NAMED and first.parent != folder:
            texts.append(os.path.dirname(name) + "/")
        else:
            texts.append(f"{name} to {rest[-1].name} ({len(rest) + 1} files)" if rest else name)
    return ", ".join(dict.fromkeys(texts))
