"""Flats and darks that no file holds: one number, or the air at the ends of each row."""

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.scan import Stack
from .stacks import LazyStack, blocks

EDGES = "edges"
EDGE_SHARE = 1 / 20
"""Of a row, at each end."""
UNEVEN = 0.05
"""Air at the ends of a row reads within this share of that at the other end, and of the brightest part between."""


class MeanFrame:
    """The mean of a dark, which is a frame or a stack, in a part of the frame. The last part is remembered."""

    def __init__(self, dark: Stack | None) -> None:
        self._dark = dark
        self._part: Box | None = None
        self._mean = np.zeros(())

    def __call__(self, part: Box) -> Array:
        if part != self._part:
            self._mean, self._part = self._read(part), part
        return self._mean

    def _read(self, part: Box) -> Array:
        dark, shape = self._dark, [axis.stop - axis.start for axis in part]
        if dark is None:
            return np.zeros(shape)
        if len(dark.shape) == len(part):
            return np.asarray(dark[part], dtype=float)
        rows = LazyStack((dark.shape[0], *shape), float, lambda box: dark[(box[0], *part)])
        return np.sum([block.sum(axis=0) for _, block in blocks(rows)], axis=0) / dark.shape[0]


def check_above_dark(flat: float, frames: Stack, dark: Stack | None) -> None:
    level = np.nanmedian(MeanFrame(dark)(_middle_row(frames)))
    require(
        not level >= flat,
        f"a flat of {flat:g} must contain the dark, which is about {level:g}; "
        "if the frames have had their dark taken off, add --dark 0",
    )


def flat_from_edges(frames: Stack, dark: Stack | None) -> LazyStack:
    """Each row's flat is its dark plus the straight line through the light at its two ends, in each shot."""
    columns, width, mean_dark = frames.shape[-1], _edge_width(frames), MeanFrame(dark)
    ends = np.r_[:width, columns - width : columns]
    along = (np.arange(columns) - (width - 1) / 2) / (columns - width)

    def read(box: Box) -> Array:
        offset = mean_dark((*box[1:-1], slice(0, columns)))
        light = frames[(*box[:-1], ends)] - offset[..., ends]
        left, right = _level(light[..., :width]), _level(light[..., width:])
        left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
        return left + (right - left) * along[box[-1]] + offset[..., box[-1]]

    return LazyStack(frames.shape, np.float32, read)


def edge_notes(frames: Stack, dark: Stack | None) -> list[str]:
    """Tells what is done and, from the middle row of a few shots, whether the ends look like air."""
    width, row = _edge_width(frames), _middle_row(frames)
    notes = [f"flat: in each shot, from the air in the first and last {width} pixels of each row"]
    shots = np.unique(np.linspace(0, frames.shape[0] - 1, 7).astype(int))
    light = (frames[(shots, *row)] - MeanFrame(dark)(row)).reshape(len(shots), -1)
    starts = np.linspace(0, light.shape[1] - width, 20).astype(int)
    levels = np.concatenate([_level(light[:, start : start + width]) for start in starts], axis=1)
    levels = levels[(levels > 0).any(axis=1) & np.isfinite(levels).all(axis=1)]
    if len(levels):
        brightest = np.quantile(levels, 0.95, axis=1)
        dimmed = 1 - levels[:, [0, -1]].min(axis=1) / brightest.clip(np.finfo(np.float32).tiny)
        noise = np.median(abs(np.diff(light[:, :width], axis=1))) / np.median(brightest) / np.sqrt(width)
        if dimmed.max() > UNEVEN + 6 * np.nan_to_num(noise):
            notes.append(
                f"flat: an end of the middle row is up to {dimmed.max():.0%} darker than its brightest part, so the "
                "object may cover it, and absorption would come out too low; give a measured flat, or a number"
            )
    return notes


def _edge_width(frames: Stack) -> int:
    columns = frames.shape[-1]
    require(columns >= 5, f"rows of {columns} pixels are too short to have air at their ends; give a flat")
    return max(round(EDGE_SHARE * columns), 2)


def _middle_row(frames: Stack) -> Box:
    return (*(slice(rows // 2, rows // 2 + 1) for rows in frames.shape[1:-1]), slice(0, frames.shape[-1]))


def _level(light: Array) -> Array:
    """The mean of the middle half of the finite values along the last axis, which bad pixels do not move."""
    ordered = np.sort(np.ascontiguousarray(np.where(np.isfinite(light), light, np.nan)), axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    trimmed, rank = (count + 1) // 4, np.arange(light.shape[-1])
    kept = (rank >= trimmed) & (rank < count - trimmed)
    with np.errstate(invalid="ignore"):
        return np.where(kept, ordered, 0).sum(axis=-1, keepdims=True) / (count - 2 * trimmed)
