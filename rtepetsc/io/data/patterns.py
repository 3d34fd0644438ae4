"""Frames from the files that match a pattern, such as frames/*.npy."""

import os
from pathlib import Path

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.scan import Stack
from .series import natural
from .stacks import LazyStack, joined

WILDCARDS = frozenset("*?[")


def is_pattern(path: Path) -> bool:
    """A file that really has such a name is no pattern."""
    return bool(WILDCARDS & set(str(path))) and not os.path.exists(path)


def matches(pattern: Path) -> list[Path]:
    """In natural order, without hidden files."""
    require(
        os.path.isdir(pattern.parent) or not WILDCARDS & set(str(pattern.parent)),
        f"{pattern}: a pattern may stand for the names of files, but not of folders",
    )
    require("**" not in pattern.name, f"{pattern}: a pattern takes *, ? and [], but not **")
    files = [path for path in pattern.parent.glob(pattern.name) if not (path.name.startswith(".") or path.is_dir())]
    require(files, f"{pattern}: no file matches this pattern")
    return natural(files)


def joined_files(files: list[Path], stacks: list[LazyStack]) -> LazyStack:
    """The stacks of these files, one after another."""
    frame = stacks[0].shape[1:]
    for path, stack in zip(files, stacks, strict=True):
        require(
            stack.shape[1:] == frame,
            f"{path}: it has {_size(stack.shape[1:])} pixels, but {files[0].name} has {_size(frame)}",
        )
    return joined(stacks)


def as_images(stack: Stack) -> LazyStack:
    """A line, an image or a stack of images, as the last of these."""
    missing = max(3 - len(stack.shape), 0)

    def read(box: Box) -> Array:
        return np.asarray(stack[tuple(box[missing:])])[(None,) * missing]

    return LazyStack((1,) * missing + tuple(stack.shape), stack.dtype, read)


def _size(frame: tuple[int, ...]) -> str:
    return " x ".join(map(str, frame[::-1]))
