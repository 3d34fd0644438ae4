"""Scans as TIFF images: a folder, one file of many pages, or the files that match a pattern."""

from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ...measurement.scan import STACKS
from ..files import about, opened
from ..results.folders import SOFTWARE
from . import Contents, tiff_roles
from .angles_file import read_angles, write_angles
from .patterns import is_pattern, joined_files
from .series import Series
from .side_files import find_beside
from .stacks import LazyStack, blocks, guarded
from .tiff_names import FOLDERS, listed
from .tiff_pages import Layout, read_frames, read_layout
from .tiff_roles import Roles
from .vectors_file import VECTORS, read_vectors, write_vectors

Layouts = dict[Path, Layout]
"""Of each file that has been looked into."""


def read_tiffs(path: Path, named: Roles, layouts: Layouts) -> Contents:
    """The frames, with the flats, darks and geometry around them. The files in `named` have their roles already."""
    with about(path):
        if path.is_dir():
            roles = tiff_roles.in_folder(path, named)
        elif is_pattern(path):
            roles = tiff_roles.matching(listed(path.parent, path.name), named)
        else:
            roles = tiff_roles.beside(path, named)
        main = "frames" if "frames" in roles else "sinogram"
        series = Series(roles[main])
    roles[main] = series.files
    stacks = {key: tiff_stack(files, layouts) for key, files in roles.items() if key not in named}
    notes = tiff_roles.role_notes(path, roles)
    notes += page_notes([file for key in stacks for file in roles[key]], layouts)
    geometry = _geometry(path, series, stacks[main].shape, notes)
    if gap := series.gap([files for key, files in roles.items() if key != main]):
        require(
            geometry,
            f"{path}: {gap}; put an image of zeros in its place, or give each frame's geometry in vectors.csv or "
            "angles.txt",
        )
        notes.append(gap)
    return stacks | geometry | {"notes": tuple(notes)}


def tiff_stack(files: list[Path], layouts: Layouts) -> LazyStack:
    """The frames of the files, one after another."""
    stacks = []
    for path in files:
        with opened(path):
            if path not in layouts:
                layouts[path] = read_layout(path)
            layout = layouts[path]
            stacks.append(
                LazyStack(layout.shape, layout.dtype, guarded(path, "TIFF", partial(read_frames, path, layout)))
            )
    return joined_files(files, stacks)


def page_notes(files: list[Path], layouts: Layouts) -> list[str]:
    """What was unusual in these files, each thing once."""
    found: dict[str, list[Path]] = {}
    for path in files:
        for note in layouts[path].notes:
            found.setdefault(note, []).append(path)
    return [f"{first.name}{f' and {len(rest)} more' if rest else ''}: {note}" for note, (first, *rest) in found.items()]


def write_tiffs(contents: Contents, folder: Path) -> None:
    """A subfolder for each stack, with a file for each frame."""
    import tifffile

    folder.mkdir()
    frame = contents["frames" if "frames" in contents else "sinogram"].shape[1:]
    for key in filter(contents.__contains__, STACKS):
        stack = contents[key] if len(contents[key].shape) > len(frame) else contents[key][:][None]
        (folder / FOLDERS[key]).mkdir()
        for run, block in blocks(stack):
            for number, image in enumerate(block, run.start):
                path = folder / FOLDERS[key] / f"{number:04}.tif"
                tifffile.imwrite(path, np.atleast_2d(image), photometric="minisblack", metadata=None, software=SOFTWARE)
    version = contents["format_version"]
    if "vectors" in contents:
        write_vectors(contents["vectors"], bool(contents.get("parallel")), version, folder / VECTORS)
    if "angles" in contents:
        write_angles(contents["angles"], version, folder / FOLDERS["angles"])


def _geometry(path: Path, series: Series, shape: tuple[int, ...], notes: list[str]) -> Contents:
    """The vectors and the angles, as far as there are any. Adds to the notes where they come from."""
    found: Contents = {}
    if file := find_beside(path, "vectors"):
        found["vectors"], found["parallel"] = read_vectors(file)
        notes.append(f"vectors: {file.name}{', of parallel rays' if found['parallel'] else ''}")
    solid = np.shape(found.get("vectors", []))[-1:] == (12,)
    one_image = shape[0] == 1 and not solid
    shots = shape[1] if one_image else shape[0]
    try:
        angles = _angles(path, series, shots, notes)
    except InputError as error:
        if not found:
            raise
        notes.append(f"not used, since the vectors suffice: {error}")
        return found
    return found if angles is None else found | {"angles": angles}


def _angles(path: Path, series: Series, shots: int, notes: list[str]) -> Array | None:
    named = series.angles if len(series.files) == shots else None
    if file := find_beside(path, "angles"):
        angles, remark = read_angles(file, series.files, shots)
        origin = f"{file.name}, {remark}" + ("" if named is None else "; those in the names are not used")
    elif named is not None:
        angles, origin = named, "the files' names"
    else:
        return None
    notes.append(f"angles: {angles[0]:g} to {angles[-1]:g} degrees, from {origin}")
    return angles
