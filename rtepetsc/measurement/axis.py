"""The column onto which an orbit's axis falls, from the shadows alone. The fit may then refine it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d, median_filter

from ..experiment.geometry import Array
from .robust import mean
from .scan import Scan, Stack

ROWS, SHOTS, COLUMNS = 8, 720, 256
"""The search takes at most so many rows and shots, and merges their pixels to about so many columns."""
PAIRS = 24
"""The most shots that are compared with their opposites."""
NEAR = np.radians(2.0)
"""A ray that was not measured is stood in for by one within this angle of it."""
LEAST_OVERLAP = 0.1
"""The axis lies so far within the panel that this part of its columns is seen from both sides."""
MATCH = 0.1
"""Opposite rays agree if they differ by less than this part of their variance."""
FAINTEST, FRINGE = 0.05, 0.02
"""A shadow reaches from where it has this part of its largest depth, by this part of the panel's width."""


class Found(NamedTuple):
    """It is `exact` if, but for noise, no number of shots would change it."""

    column: float
    method: str
    exact: bool = False


def find_axis(scan: Scan, shots: Array, rows: Array, degrees: Array, focus: float, level: bool) -> Found:
    """It is the middle column if there is no shadow.

    `focus` is the distance from the source to the panel, in columns, and negative if those are mirrored. Rays have
    opposites only if the orbit is `level`.
    """
    shots, step = shots[:: 1 + (len(shots) - 1) // SHOTS], 1 + int(np.ptp(rows)) // ROWS
    width, angles = 1 + (scan.shape[-1] - 1) // COLUMNS, np.radians(degrees[shots])
    shadows = _shadows(scan, shots, slice(int(rows.min()) + step // 2, int(rows.max()) + 1, step), width)
    found = (level and _from_opposites(shadows, angles, focus / width)) or _from_centroids(shadows, angles)
    if found is None:
        return Found((scan.shape[-1] - 1) / 2, "the panel's middle, as there is no shadow")
    return Found((found.column + 0.5) * width - 0.5, found.method, found.exact and bool(np.isinf(focus)))


def _shadows(scan: Scan, shots: Array, rows: slice, width: int) -> Array:
    """(shots, merged columns): the mean of -ln(I / I0) over the rows."""

    def read(stack: Stack | None, each: bool = True) -> Array:
        if stack is None:
            return np.zeros(())
        stacked, solid = len(stack.shape) == len(scan.shape), len(scan.shape) == 3
        values = np.asarray(stack[(slice(None),) * stacked + (rows,) * solid + (slice(None),)], dtype=np.float32)
        values = values.reshape(stack.shape[0] if stacked else 1, -1, scan.shape[-1]).swapaxes(0, 1)
        return values[:, shots] if each and values.shape[1] == scan.shape[0] else values.mean(axis=1, keepdims=True)

    if scan.frames is None:
        values = read(scan.sinogram)
    else:
        dark, blank = read(scan.dark, each=False), read(scan.flat if scan.reference is None else scan.reference)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = -np.log(((read(scan.frames) - dark) / (blank - dark)).clip(1e-3))
    values = median_filter(np.nan_to_num(mean(np.where(np.isfinite(values), values, np.nan), axis=0)), (1, 3))
    return values[:, : values.shape[1] // width * width].reshape(len(shots), -1, width).mean(axis=2)


def _from_opposites(shadows: Array, angles: Array, focus: float) -> Found | None:
    """The ray at the angle t and the fan angle g is measured again at t + pi - 2 g and -g. This bears truncation."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    shadows, angles, count = shadows[order], angles[order] % (2 * np.pi), shadows.shape[1]
    ring = np.concatenate([angles[-1:] - 2 * np.pi, angles, angles[:1] + 2 * np.pi])

    def nearest(wanted: Array) -> tuple[Array, Array]:
        index = np.rint(np.interp(wanted % (2 * np.pi), ring, np.arange(len(ring)))).astype(int)
        return (index - 1) % len(angles), abs(ring[index] - wanted % (2 * np.pi)) <= NEAR

    paired = np.flatnonzero(nearest(angles + np.pi)[1])
    paired, columns = paired[:: 1 + len(paired) // PAIRS], np.arange(count)

    def mismatch(axis: float) -> float:
        shot, measured = nearest(angles[paired, None] + np.pi - 2 * np.arctan((columns - axis) / focus))
        mirrored = np.broadcast_to(2 * axis - columns, shot.shape)
        measured &= (mirrored >= 0) & (mirrored <= count - 1)
        if measured.sum() < max(LEAST_OVERLAP * count * len(paired), 4):
            return np.inf
        one, other = shadows[paired][measured], map_coordinates(shadows, [shot[measured], mirrored[measured]], order=1)
        return float(np.var(one - other) / max(np.var(one) + np.var(other), 1e-30)) if one.any() else np.inf

    best = min(np.arange(0, count - 1, 0.5), key=mismatch)
    best = min(best + np.linspace(-0.5, 0.5, 21), key=mismatch)
    return Found(float(best), "opposite rays") if mismatch(best) < MATCH else None


def _from_centroids(shadows: Array, angles: Array) -> Found | None:
    """In a parallel beam the centre of mass of a whole object lies at axis + a cos t + b sin t, and in a fan nearly."""
    count = shadows.shape[1]
    covered = maximum_filter1d(shadows > FAINTEST * shadows.max(), 2 * int(FRINGE * count) + 3, axis=1)
    shadows = (shadows - np.nan_to_num(mean(np.where(covered, np.nan, shadows), axis=1))[:, None]) * covered
    mass, middle = shadows.sum(axis=1), (count - 1) / 2
    if not mass.any():
        return None
    design = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)]) * mass[:, None]
    offset = np.linalg.lstsq(design, shadows @ (np.arange(count) - middle), rcond=None)[0][0]
    whole = not covered[:, [0, -1]].any()
    return Found(middle + float(offset.clip(-middle, middle)), "the shadows' centres of mass", whole)
