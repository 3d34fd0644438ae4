"""Arrays that stay in their files until they are sliced."""

import math
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.data import Stored, finite
from ...measurement.scan import Stack
from ..files import about, opened, parsed_as

Reader = Callable[[Box], Array]
"""Gives the values in a box of slices that have explicit ends and no step."""

BLOCK = 1 << 21
"""Entries moved at a time: enough to hide the cost of a call, and small beside a rank's share of a large scan."""


class LazyStack:
    """The stored array of the given shape, with its axes taken in the order `axes`. It is indexed as NumPy's are."""

    def __init__(self, stored: Sequence[int], dtype: Any, read: Reader, axes: Sequence[int] | None = None) -> None:
        self._read, self._axes = read, list(range(len(stored)) if axes is None else axes)
        self.shape = tuple(int(stored[axis]) for axis in self._axes)
        self.dtype, self.ndim = np.dtype(dtype).newbyteorder("="), len(stored)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<stack of shape {self.shape} and type {self.dtype}, not yet read>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        """Reads the entries that the index names along each axis, and leaves the rest of its meaning to NumPy."""
        parts = list(index) if isinstance(index, tuple) else [index]
        gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[gap : gap + 1] = [slice(None)] * (self.ndim - sum(p is not None and p is not Ellipsis for p in parts))
        indexed = [i for i, part in enumerate(parts) if part is not None]
        if len(indexed) != self.ndim:
            raise IndexError(f"too many indices for a stack of shape {self.shape}")
        picks = []
        for i, length in zip(indexed, self.shape, strict=True):
            wanted = np.arange(length)[parts[i]]
            picks.append(np.unique(wanted))
            if isinstance(parts[i], slice):
                parts[i] = slice(None, None, np.sign(parts[i].step or 1))
            else:
                parts[i] = np.searchsorted(picks[-1], wanted)
        return self._picked([picks[axis] for axis in np.argsort(self._axes)]).transpose(self._axes)[tuple(parts)]

    def _picked(self, picks: list[Array]) -> Array:
        """The stored entries at the sorted indices of each axis."""
        values = np.empty([len(pick) for pick in picks], self.dtype)
        if not values.size:
            return values
        hull = [slice(int(pick[0]), int(pick[-1]) + 1) for pick in picks[1:]]
        done = 0
        for run in _runs(picks[0], BLOCK // math.prod(part.stop - part.start for part in hull)):
            block = self._read((run, *hull))
            for axis, pick in enumerate(picks[1:], 1):
                block = block if block.shape[axis] == len(pick) else block.take(pick - pick[0], axis)
            values[done : done + len(block)] = block
            done += len(block)
        return values


class StoredTable(Stored):
    """A stack (detectors, sources). Rows are picked from whole blocks, since files are slow to read in scraps."""

    def __init__(self, path: Path, name: str, stack: LazyStack) -> None:
        self._path, self._name, self._stack, self.shape = path, name, stack, stack.shape

    def __getitem__(self, rows: Array) -> Array:
        values, length = np.empty((len(rows), self.shape[1])), max(BLOCK // self.shape[1], 1)
        for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows // length)) + 1) if len(rows) else ():
            values[run] = self._stack[rows[run[0]] : rows[run[-1]] + 1][rows[run] - rows[run[0]]]
        with about(self._path):
            return finite(self._name, values)


def from_bytes(
    path: Path, stream: Callable[[], IO[bytes]], start: int, shape: Sequence[int], dtype: Any, fortran: bool
) -> LazyStack:
    """An array whose bytes follow `start` in a stream.

    The stream stays open, so that a compressed one is unpacked once when its frames are asked for in order.
    """
    stored, dtype = list(shape[::-1] if fortran else shape), np.dtype(dtype)
    slabs, rows, *rest = [*stored, 1]
    row_bytes = math.prod(rest) * dtype.itemsize
    streams: list[IO[bytes]] = []

    def read(box: Box) -> Array:
        first, second, *others = *box, slice(0, 1)
        if not streams:
            streams.append(stream())
            weakref.finalize(read, streams[0].close)
        size, parts = (second.stop - second.start) * row_bytes, []
        together = first.stop - first.start if second.stop - second.start == rows and not rest[:-1] else 1
        for slab in range(first.start, first.stop, together):
            streams[0].seek(start + (slab * rows + second.start) * row_bytes)
            raw = streams[0].read(size * together)
            require(len(raw) == size * together, "the file is truncated")
            parts.append(np.frombuffer(raw, dtype).reshape(-1, *rest)[(slice(None), *others)].copy())
        if first.stop == slabs:  # a compressed stream checks its sum at its end
            streams[0].seek(start + slabs * rows * row_bytes)
            streams[0].read(8)
        return np.reshape(parts, [part.stop - part.start for part in box])

    return LazyStack(stored, dtype, guarded(path, "an array", read), range(len(stored))[:: -1 if fortran else 1])


def guarded(path: Path, kind: str, read: Reader, sources: Iterable[Path] = ()) -> Reader:
    """The reader, with errors that name the file. It refuses a file, or a source of it, that has changed since."""

    def checked(box: Box) -> Array:
        with opened(path), parsed_as(kind):
            for file, first in stamps.items():
                require(
                    _stamp(file) == first, f"{'the file' if file == path else file} has changed since it was opened"
                )
            return read(box)

    stamps = {file: _stamp(file) for file in (path, *sources)}
    return checked


def taken(stack: LazyStack, shots: Array) -> LazyStack:
    """Some entries of the first axis."""
    return LazyStack((len(shots), *stack.shape[1:]), stack.dtype, lambda box: stack[(shots[box[0]], *box[1:])])


def joined(stacks: list[LazyStack]) -> LazyStack:
    """One after another along the first axis."""
    ends = np.cumsum([0, *map(len, stacks)]).tolist()

    def read(box: Box) -> Array:
        start, stop = box[0].start, box[0].stop
        touched = range(bisect_right(ends, start) - 1, bisect_left(ends, stop))
        return np.concatenate([stacks[i][(slice(max(start - ends[i], 0), stop - ends[i]), *box[1:])] for i in touched])

    dtype = np.result_type(*{stack.dtype for stack in stacks})
    return LazyStack((ends[-1], *stacks[0].shape[1:]), dtype, read) if stacks[1:] else stacks[0]


def as_lines(stack: Stack) -> LazyStack:
    """The rows of a stack of images, one after another."""
    count, rows, columns = stack.shape

    def read(box: Box) -> Array:
        images = slice(box[0].start // rows, -(-box[0].stop // rows))
        lines = np.concatenate(stack[images, :, box[1]])
        return lines[box[0].start % rows :][: box[0].stop - box[0].start]

    return LazyStack((count * rows, columns), stack.dtype, read)


def blocks(stack: Stack) -> Iterator[tuple[slice, Array]]:
    """The stack in runs along its first axis."""
    for run in _runs(np.arange(stack.shape[0]), BLOCK // math.prod(stack.shape[1:])):
        yield run, np.asarray(stack[run])


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


def _runs(indices: Array, longest: int) -> Iterator[slice]:
    """Sorted indices as slices, each of one to `longest` consecutive ones."""
    longest = max(longest, 1)
    for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
        for start in range(run[0], run[-1] + 1, longest):
            yield slice(start, min(start + longest, int(run[-1]) + 1))
