"""A scan from the contents of its file and from the files that are named beside it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.scan import STACKS, Scan, Stack
from ..files import about
from . import Contents
from .stacks import LazyStack, as_lines, blocks

SAME_RIG = 0.25
"""A reference's sources and pixels may lie this many pixels from the data's: more than logged positions jitter."""


def assembled(path: Path, contents: Contents, extras: dict[str, tuple[Path, Contents]], images: bool) -> Scan:
    """`extras` has the file and contents for a flat, a dark or a reference. `images`: the frames are TIFFs."""
    with about(path):
        turn = np.ravel(contents.pop("turn", 0))
        require(not turn.any(), "a scan has no turn; turn its vectors, or give instrument.turns in the case")
        for key, (source, extra) in extras.items():
            require(key not in contents, f"it holds a {key} already, so {source} cannot be one too")
            require("frames" in extra, f"its {key} must be frames of counts, but {source} holds none")
            contents[key] = extra["frames"]
        shape = contents["sinogram" if "sinogram" in contents else "frames"].shape
        solid = np.shape(contents.get("vectors", []))[-1:] == (12,)
        lines = len(shape) == 2 or (len(shape) == 3 and not solid and (shape[1] == 1 or (images and shape[0] == 1)))
        scan = Scan(**_shaped(contents, lines))
    if "reference" not in extras:
        return scan
    source, empty = extras["reference"]
    with about(source):
        _check_rig(scan, empty.get("vectors"))
        if "dark" not in empty:
            return scan
        dark = Scan(frames=scan.frames, flat=scan.reference, **_shaped({"dark": empty["dark"]}, lines)).dark
        return replace(scan, reference=_with_dark_of(scan, dark))


def _shaped(contents: Contents, lines: bool) -> Contents:
    """In 2-D a frame is a line, which files may store as an image of one row or as a column."""

    def shaped(stack: Stack) -> Stack:
        if len(stack.shape) == 3:
            return as_lines(stack)
        return np.ravel(stack[:]) if stack.shape[1:] == (1,) else stack

    return {key: shaped(values) if lines and key in STACKS else values for key, values in contents.items()}


def _check_rig(scan: Scan, vectors: Array | None) -> None:
    if vectors is None or scan.vectors is None:
        return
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

    def mean(dark: Stack | None, part: Box) -> Array:
        if dark is None:
            return np.zeros(())
        if len(dark.shape) == len(frame):
            return np.asarray(dark[part], dtype=float)
        rows = LazyStack(
            (dark.shape[0], *(axis.stop - axis.start for axis in part)), float, lambda box: dark[(box[0], *part)]
        )
        return np.sum([block.sum(axis=0) for _, block in blocks(rows)], axis=0) / dark.shape[0]

    last: dict[str, Array] = {}

    def read(box: Box) -> Array:
        part = box[-len(frame) :]
        if str(part) not in last:
            last.clear()
            last[str(part)] = mean(scan.dark, part) - mean(own, part)
        return reference[box] + last[str(part)]

    return LazyStack(reference.shape, np.result_type(reference.dtype, np.float32), read)
