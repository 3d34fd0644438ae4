"""Parts of a scan's stacks: some shots, some rows, larger pixels, or frames transposed. Files stay unread."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..experiment.geometry import Array
from .scan import STACKS, Scan, Stack

BLOCK = 1 << 22
"""About so many pixels are read at a time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The frames `shots`. A new pixel is the mean over a row of `rows` (new rows, old rows), and over `width` columns.

    Columns that fill no pixel are left out. The new frames are `lines` of one row, or else may be `transposed`.
    """

    shots: Array
    rows: Array
    width: int
    lines: bool
    transposed: bool = False

    def stacks(self, scan: Scan, saturation: float | None) -> dict[str, Stack]:
        """By name. A flat or a reference for each shot follows the shots, and one to average stays whole."""
        stacks: dict[str, Stack] = {}
        for name in STACKS:
            if (stack := getattr(scan, name)) is not None:
                count = stack.shape[0] if len(stack.shape) == len(scan.shape) else 0
                each = count == scan.shape[0] and name != "dark"
                shots = self.shots if each else np.arange(count) if count else None
                stacks[name] = _Selected(stack, self, shots, len(scan.shape) == 3, clipping_level(stack, saturation))
                if count == len(self.shots) and not each:  # it would pass for one with a frame for each shot
                    stacks[name] = _Mean(stacks[name])
        return stacks

    def described(self, scan: Scan) -> str:
        """What is used of the scan, or nothing if that is all of it as it is."""
        rows, parts = self.rows, []
        if len(self.shots) < scan.shape[0]:
            parts.append(f"{len(self.shots)} of {scan.shape[0]} shots")
        if (np.diff(self.shots) < 0).any():
            parts.append("the shots in their order along the orbit")
        span = f"rows {rows.min()} to {rows.max()}" if rows.size > 1 else f"row {rows.min()}"
        if len(scan.shape) == 3 and (self.lines or rows.size < scan.shape[1]):
            parts.append(f"{'the mean of ' * (self.lines and rows.size > 1)}{span} of {scan.shape[1]}")
        if self.width > 1 or (rows.shape[1] > 1 and not self.lines):
            parts.append(f"pixels merged by {self.width}" + f" x {rows.shape[1]}" * (not self.lines))
        if self.transposed:
            parts.append("frames transposed, so that the axis runs along their columns")
        return ", ".join(parts)


def clipping_level(stack: Stack, saturation: float | None) -> float:
    largest = float(np.iinfo(stack.dtype).max) if np.dtype(stack.dtype).kind in "iu" else np.inf
    return min(saturation or np.inf, largest)


def _whole(index: Any, axes: int) -> list[slice]:
    parts = list(index) if isinstance(index, tuple) else [index]
    return parts + [slice(None)] * (axes - len(parts))


class _Selected:
    """A Stack that takes slices. `shots` is None for a single frame. A mean that holds a clipped reading is NaN."""

    def __init__(self, stack: Stack, selection: Selection, shots: Array | None, solid: bool, level: float) -> None:
        self._stack, self._selection, self._shots, self._solid, self._level = stack, selection, shots, solid, level
        self._merges = selection.rows.shape[1] * selection.width > 1
        frame = (len(selection.rows), stack.shape[-1] // selection.width)[:: -1 if selection.transposed else 1]
        self.shape = (*(() if shots is None else (len(shots),)), *frame[selection.lines :])
        self.dtype = np.dtype(np.float32) if self._merges else stack.dtype

    def __getitem__(self, index: Any) -> Array:
        selection, parts = self._selection, _whole(index, len(self.shape))
        shots = None if self._shots is None else self._shots[parts.pop(0)]
        down, across = [slice(None), *parts][-2:][:: -1 if selection.transposed else 1]
        rows = selection.rows[down]
        if shots is None:
            values = self._read((), rows, across)
        else:
            longest = max(BLOCK // (int(np.ptp(rows) + 1) * self._stack.shape[-1]), 1)
            ends = (np.diff(shots) != 1) | (np.arange(1, len(shots)) % longest == 0)
            runs = np.split(shots, np.flatnonzero(ends) + 1)
            values = np.concatenate([self._read((slice(run[0], run[-1] + 1),), rows, across) for run in runs])
        return values[..., 0, :] if selection.lines else values.swapaxes(-1, -2) if selection.transposed else values

    def _read(self, shots: tuple[slice, ...], rows: Array, across: slice) -> Array:
        hull, width = slice(int(rows.min()), int(rows.max()) + 1), self._selection.width
        values = np.asarray(self._stack[(*shots, *(hull,) * self._solid, slice(None))])
        values = (values if self._solid else values[..., None, :])[..., rows - hull.start, :]
        blocks = values[..., : values.shape[-1] // width * width].reshape(*values.shape[:-1], -1, width)[..., across, :]
        if not self._merges:
            return blocks[..., 0, :, 0]
        return np.where(blocks >= self._level, np.float32(np.nan), blocks.astype(np.float32)).mean(axis=(-3, -1))


class _Mean:
    """The mean frame of a stack."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self.shape, self.dtype = stack, stack.shape[1:], np.dtype(np.float32)

    def __getitem__(self, index: Any) -> Array:
        return np.mean(self._stack[(slice(None), *_whole(index, len(self.shape)))], axis=0, dtype=np.float32)
