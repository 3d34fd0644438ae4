"""A scan from the contents of its file and from the files that are named beside it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array, Box
from ...measurement.scan import STACKS, Scan, Stack
from ..files import about
from . import Contents
from .made_flats import EDGES, MeanFrame, check_above_dark, edge_notes, flat_from_edges
from .stacks import LazyStack, as_lines

SAME_RIG = 0.25
"""A reference's sources and pixels may lie this many pixels from the data's: more than logged positions jitter."""


def assembled(
    path: Path, contents: Contents, extras: dict[str, tuple[Path, Contents]], made: dict[str, float | str], images: bool
) -> Scan:
    """`extras` has the file and contents for a flat, a dark or a reference, and `made` a number or EDGES for one.

    `images`: the frames came as images, so that a single one has a row for each shot.
    """
    notes = list(contents.pop("notes", ()))
    with about(path):
        turn = np.ravel(contents.pop("turn", 0))
        require(not turn.any(), "a scan has no turn; turn its vectors, or give instrument.turns in the case")
        for key, (source, extra) in extras.items():
            require(key not in contents, f"it holds a {key} already, so {source} cannot be one too")
            require("frames" in extra, f"its {key} must be frames of counts, but {source} holds none")
            contents[key] = extra["frames"]
            if not any(note.startswith(f"{key}:") for note in notes):
                notes.append(f"{key}: {source}")
            notes += [f"in the {key}, {note}" for note in extra.get("notes", ())]
        shape = contents["sinogram" if "sinogram" in contents else "frames"].shape
        solid = np.shape(contents.get("vectors", []))[-1:] == (12,)
        lines = len(shape) == 2 or (len(shape) == 3 and not solid and (shape[1] == 1 or (images and shape[0] == 1)))
        try:
            scan = _with_made(_shaped(contents, lines), made, notes)
        except InputError as error:
            raise InputError(". ".join([str(error), *([f"As read, {'; '.join(notes)}"] if notes else [])])) from error
    if "reference" not in extras:
        return scan
    source, empty = extras["reference"]
    with about(source):
        _check_rig(scan, empty.get("vectors"), bool(np.any(empty.get("parallel", False))))
        if "dark" not in empty:
            return scan
        dark = Scan(frames=scan.frames, flat=scan.reference, **_shaped({"dark": empty["dark"]}, lines)).dark
        return replace(scan, reference=_with_dark_of(scan, dark))


def _with_made(contents: Contents, made: dict[str, float | str], notes: list[str]) -> Scan:
    """The scan, with a flat or a dark that no file holds in place of its own."""
    frame = contents["frames" if "frames" in contents else "sinogram"].shape[1:]
    notes = notes + [f"not used: the file's own {key}" for key in made if key in contents]
    notes += [f"{key}: {level:g} in every pixel" for key, level in made.items() if level != EDGES]
    uniform: Contents = {
        key: np.full(frame, 1.0 if level == EDGES else level, np.float32) for key, level in made.items()
    }
    scan = Scan(**contents | uniform, notes=tuple(notes))
    if "flat" not in made or scan.frames is None:
        return scan
    if made["flat"] == EDGES:
        flat = flat_from_edges(scan.frames, scan.dark)
        return replace(scan, flat=flat, notes=(*notes, *edge_notes(scan.frames, scan.dark)))
    check_above_dark(float(made["flat"]), scan.frames, scan.dark)
    return scan


def _shaped(contents: Contents, lines: bool) -> Contents:
    """In 2-D a frame is a line, which files may store as an image of one row or as a column."""

    def shaped(stack: Stack) -> Stack:
        if len(stack.shape) == 3:
            return as_lines(stack)
        return np.ravel(stack[:]) if stack.shape[1:] == (1,) else stack

    return {key: shaped(values) if lines and key in STACKS else values for key, values in contents.items()}


def _check_rig(scan: Scan, vectors: Array | None, parallel: bool) -> None:
    if vectors is None or scan.vectors is None:
        return
    require(parallel == scan.parallel, f"its rays are {'' if parallel else 'not '}parallel, unlike the data's")
    require(
        vectors.shape == scan.vectors.shape, f"its vectors are {vectors.shape}, but the data's {scan.vectors.shape}"
    )
    dim = len(scan.shape)
    ours, theirs = scan.vectors.reshape(-1, dim + 1, dim), vectors.reshape(-1, dim + 1, dim)
    lever = np.array([1, 1, *(count / 2 for count in scan.shape[:0:-1])])
    shift = (np.linalg.norm(ours - theirs, axis=2) * lever).max(axis=1) / np.linalg.norm(ours[:, 2], axis=1)
    require(shift.max() <= SAME_RIG, f"its shot {shift.argmax()} lies {shift.max():.2g} pixels from the data's")


def _with_dark_of(scan: Scan, own: Stack | None) -> Stack:
    """The scan's reference, with its `own` dark exchanged for the scan's."""
    reference, frame = scan.reference, scan.shape[1:]
    assert reference is not None

    ours, theirs = MeanFrame(scan.dark), MeanFrame(own)

    def read(box: Box) -> Array:
        part = tuple(box[-len(frame) :])
        return reference[box] + (ours(part) - theirs(part))

    return LazyStack(reference.shape, np.result_type(reference.dtype, np.float32), read)
