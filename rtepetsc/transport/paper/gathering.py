"""Compiled marches along the rays of the real sources, which lose light and gather what the medium scatters.

A step across a row is u <- T (T u + sigma light), with T = exp(-1/2 int a ds) and sigma = int mu_s ds. The change in
u, over the ray's transmission so far, is a plain sum with two coefficients a step: of the change in a, and in light.

Lengths across are in cells. Arrays are flat, of numbers for one plane or of lanes for a block. With one plane's
coefficients and lanes of changes, a march takes several changes at once.
"""

from typing import Any, NamedTuple

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import bare, inline
from ...numerics.lanes import add, clear, get, put
from .footprints import combine, hand_back, light_at, mean_of, share_out
from .rays import GRAZE

f32 = np.float32
_ZERO, _HALF, _ONE, _THIN, _FAR = f32(0), f32(0.5), f32(1), f32(1e-2), f32(1e9)
_SERIES = tuple(f32(1 / np.prod(np.arange(1, k + 1))) for k in range(2, 7))
_LEAST = f32(1e-25)
"""A ray's transmission is kept above this, so that it can be divided by."""


class Bundles(NamedTuple):
    """A ray of the source at `alphas[d]` is at alpha + slope s where y / b = s, and levels are at `heights` of s.

    A march takes the rows of `runs` in turn: (row, source, first ray, rays, first step, first read, end of reads). The
    rows of `reads` are (ray, slot, reading, mask), and a read counts in the lanes of its mask. The light is `spread[d]`
    times its components, which are (rows, components, light cells).
    """

    alphas: Array
    slopes: Array
    heights: Array
    runs: Array
    reads: Array
    masks: Array
    spread: Array
    cells: int
    light_cells: int


class Steps(NamedTuple):
    """For each step, `cells` and `shares` as in `footprints`, and the two `coefficients`."""

    cells: Array
    shares: Array
    coefficients: Array


@bare
def _cross(b: Bundles, row: int, d: int, slopes: Array, cells: Array, shares: Array) -> None:
    """A ray is clipped where it enters through a side. Where it leaves, the medium is continued."""
    alpha, last = b.alphas[d], f32(b.cells - 1)
    middle, rise = _HALF * (b.heights[row] + b.heights[row + 1]), b.heights[row + 1] - b.heights[row]
    left, right = _ZERO if alpha < -GRAZE else -_FAR, f32(b.cells) if alpha > b.cells + GRAZE else _FAR
    coarse, most = f32(b.light_cells / b.cells), f32(b.light_cells - 2)
    for j in range(len(slopes)):
        x, extent = alpha + slopes[j] * middle, max(abs(slopes[j]) * rise, _THIN)
        lo, hi, each = x - _HALF * extent, x + _HALF * extent, _ONE / extent
        inside = max(min(min(hi - left, right - lo) * each, _ONE), _ZERO)
        lo, hi = max(lo, left), min(hi, right)
        i0, i1 = np.floor(min(max(lo, _ZERO), last)), np.floor(min(max(hi, _ZERO), last))
        share = (hi - i1) * each if i1 > i0 else _ZERO
        at = min(max(_HALF * (lo + hi), _ZERO), last + _ONE) * coarse - _HALF
        i = np.floor(min(max(at, _ZERO), most))
        cells[4 * j], cells[4 * j + 1], cells[4 * j + 2], cells[4 * j + 3] = np.int32(i0), np.int32(i1), np.int32(i), 0
        shares[4 * j] = inside - share - max(i1 - i0 - _ONE, _ZERO) * each
        shares[4 * j + 1], shares[4 * j + 2], shares[4 * j + 3] = share, each, at - i


@inline
def _shine(b: Bundles, row: int, d: int, components: Array, light: Array) -> None:
    combine(b.spread[d], components[row * b.spread.shape[1] * b.light_cells :], light, b.light_cells)


@inline
def _from(steps: Steps, first: int) -> tuple[Array, Array, Array]:
    return steps.cells[4 * first :], steps.shares[4 * first :], steps.coefficients[2 * first :]


@inline
def _decay(x: Any) -> Any:
    """exp(-x) by its series, which is exact to rounding unless the row is nearly opaque."""
    square, (c2, c3, c4, c5, c6) = x * x, _SERIES
    return _ONE / (_ONE + (x + square * ((c2 + c3 * x) + square * (c4 + c5 * x + c6 * square))))


@bare
def march(b: Bundles, steps: Steps, medium: tuple[Array, ...], rays: Array, seen: Array, light: Array) -> None:
    """Fills `steps`, for a `medium` of a, mu_s and the light's components.

    `rays` holds each ray's path across a row, u and transmission. Each slot of `seen` gets the last two.
    """
    a, mu_s, scattered = medium
    for run in range(len(b.runs)):
        row, d, start, count, first, read, end = b.runs[run]
        (cells, shares, coefficients), along, own = _from(steps, first), row * b.cells, rays[3 * start :]
        _cross(b, row, d, b.slopes[start : start + count], cells, shares)
        _shine(b, row, d, scattered, light)
        for j in range(np.uint32(count)):
            path = get(own, 3 * j)
            t = _decay(_HALF * path * mean_of(a[along:], cells, shares, j))
            gain, through = t * path * mean_of(mu_s[along:], cells, shares, j), t * t * get(own, 3 * j + 2) + _LEAST
            kept, gained, undo = t * t * get(own, 3 * j + 1), gain * light_at(light, cells, shares, j), _ONE / through
            put(own, 3 * j + 1, kept + gained)
            put(own, 3 * j + 2, through)
            put(coefficients, 2 * j, (_ZERO - path) * (kept + _HALF * gained) * undo)
            put(coefficients, 2 * j + 1, gain * undo)
        for index in range(read, end):
            ray, slot, mask = b.reads[index, 0], b.reads[index, 1], get(b.masks, b.reads[index, 3])
            add(seen, 2 * slot, mask * get(rays, 3 * ray + 1))
            add(seen, 2 * slot + 1, mask * get(rays, 3 * ray + 2))


@bare
def forward(b: Bundles, steps: Steps, factors: Array, changes: tuple[Array, ...], room: tuple[Array, ...]) -> None:
    """`changes` are those in a, in the light's components and in the readings, to which it adds.

    `factors` take a sum to a reading, by slot. `room` has zeros for each ray, and a row of light.
    """
    (a, scattered, readings), (sums, light) = changes, room
    for run in range(len(b.runs)):
        row, d, start, count, first, read, end = b.runs[run]
        (cells, shares, coefficients), line, own = _from(steps, first), a[row * b.cells :], sums[start:]
        _shine(b, row, d, scattered, light)
        for j in range(np.uint32(count)):
            lost = get(coefficients, 2 * j) * mean_of(line, cells, shares, j)
            add(own, j, lost + get(coefficients, 2 * j + 1) * light_at(light, cells, shares, j))
        for index in range(read, end):
            factor = get(b.masks, b.reads[index, 3]) * get(factors, b.reads[index, 1])
            add(readings, b.reads[index, 2], factor * get(sums, b.reads[index, 0]))


@bare
def backward(b: Bundles, steps: Steps, factors: Array, changes: tuple[Array, ...], room: tuple[Array, ...]) -> None:
    """The transpose of `forward`: adds to the first two of `changes`, from the top down."""
    (a, scattered, readings), (sums, light), n, k = changes, room, b.light_cells, b.spread.shape[1]
    for run in range(len(b.runs) - 1, -1, -1):
        row, d, start, count, first, read, end = b.runs[run]
        (cells, shares, coefficients), line, own = _from(steps, first), a[row * b.cells :], sums[start:]
        for index in range(read, end):
            factor = get(b.masks, b.reads[index, 3]) * get(factors, b.reads[index, 1])
            add(sums, b.reads[index, 0], factor * get(readings, b.reads[index, 2]))
        clear(light, n)
        for j in range(np.uint32(count)):
            lost, gained = get(coefficients, 2 * j) * get(own, j), get(coefficients, 2 * j + 1) * get(own, j)
            hand_back(line, light, cells, shares, j, lost, gained)
        share_out(b.spread[d], light, scattered[row * k * n :], n)
