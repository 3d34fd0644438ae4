"""Where on the panel the object's shadow lies, judged from a few frames."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..experiment.geometry import Array
from .scan import Scan, Stack

SHOTS, FLATS, ROWS = 32, 4, 128
"""At most so many frames, flats or darks, and rows are read."""
COLUMNS = 160
"""Pixels are merged to at most so many columns, which also lowers their noise."""
SIGMAS = 6.0
"""A shadow is at least so many standard deviations of the noise deep."""
LEAST_DEPTH = 0.04
"""And at least this part of the object's typical line integral, since flats drift."""
GRAZING = 0.5
"""A shadow that meets the panel's edge with less than this part of its breadth is taken to end about there."""


@dataclass(frozen=True)
class Shadows:
    """For each of the `shots`, the least and the greatest (column[, row]) in shadow, or NaN if there is none."""

    shots: Array
    lower: Array
    upper: Array
    counts: Array
    """The panel's columns[ and rows]."""
    cut: Array
    """(2, dim - 1): whether any shadow runs off the first, and the last, column[ and row]."""

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.lower).any())


def find_shadows(scan: Scan) -> Shadows:
    counts = np.array(scan.shape[:0:-1])
    step, row_step = -(-scan.shape[0] // SHOTS), -(-scan.shape[1] // ROWS) if len(counts) == 2 else 1
    width = -(-scan.shape[-1] // COLUMNS)
    shaded = _in_shadow(_line_integrals(scan, step, row_step, width))
    lower, upper = np.full((2, len(shaded), len(counts)), np.nan)
    cut = np.zeros((2, len(counts)), dtype=bool)
    profiles = [(shaded.sum(axis=1), width), (shaded.sum(axis=2), row_step)]
    for axis, (breadth, size) in enumerate(profiles[: len(counts)]):
        hit, lit = breadth > 0, breadth.any(axis=1)
        first, last = hit.argmax(axis=1), hit.shape[1] - hit[:, ::-1].argmax(axis=1)
        lower[lit, axis] = (size * first - 0.5)[lit]
        upper[lit, axis] = (np.where(last == hit.shape[1], counts[axis], size * last) - 0.5)[lit]
        cut[:, axis] = (breadth[:, [0, -1]] > GRAZING * breadth.max(axis=1, keepdims=True)).any(axis=0)
    return Shadows(np.arange(0, scan.shape[0], step), lower, upper, counts, cut)


def _line_integrals(scan: Scan, step: int, row_step: int, width: int) -> Array:
    """(shots, rows, merged columns) of -ln(I / I0), and 0 where that is unknown."""
    frame = [slice(None, None, row_step), slice(None)][3 - len(scan.shape) :]

    def read(stack: Stack, *shots: slice) -> Array:
        values = np.asarray(stack[(*shots, *frame)], dtype=np.float32)
        values = values[..., : values.shape[-1] // width * width]
        merged = values.reshape(*values.shape[:-1], -1, width).mean(axis=-1)
        return merged if len(frame) == 2 else merged[..., None, :]

    def typical(stack: Stack | None) -> Array:
        if stack is None:
            return np.zeros(())
        if len(stack.shape) < len(scan.shape):
            return read(stack)
        return read(stack, slice(None, None, -(-stack.shape[0] // FLATS))).mean(axis=0)

    shots, flat = slice(None, None, step), scan.reference if scan.flat is None else scan.flat
    with np.errstate(all="ignore"):
        if scan.sinogram is not None:
            return np.nan_to_num(read(scan.sinogram, shots), posinf=0, neginf=0)
        assert scan.frames is not None and flat is not None
        dark = typical(scan.dark)
        blank = read(flat, shots) if tuple(flat.shape) == scan.shape else typical(flat)
        transmission = (read(scan.frames, shots) - dark) / np.where(blank > dark, blank - dark, np.nan)
        return np.nan_to_num(-np.log(transmission.clip(1e-3)), posinf=0, neginf=0)


def _in_shadow(values: Array) -> Array:
    """Air is the brightest part of a frame, unless that is so dim that the object must fill the frame."""
    noise = 1.05 * np.median(abs(np.diff(values, axis=2))) if values.shape[2] > 1 else 0.0
    window = 1, min(3, values.shape[1]), 3
    values = median_filter(values, window, mode="mirror")
    noise *= 1.25 / np.sqrt(np.prod(window))
    air = np.quantile(values, 0.02, axis=(1, 2), keepdims=True) + 2 * noise
    values = values - np.where(air < 0.2 * values.max(), air, 0)
    deep = values[values > SIGMAS * noise + 1e-6]
    return values > max(SIGMAS * noise, LEAST_DEPTH * np.quantile(deep, 0.75)) if deep.size else values > np.inf
