"""The linearised sweep and its transpose, compiled whole, for one plane or LANES planes at a time.

A row takes the change in the rays' radiance u, and in the attenuation a, through three linear maps:

    z = basis (kept * u at the centres) + dimming * a       what each cell scatters, in the kernel's few components
    source = spread (series z)                              what each direction receives
    u <- keep * u + gain * source + change * a              along each ray

The geometry is shared by all planes. With one plane's coefficients and LANES changes, it is LANES columns at once.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..experiment.geometry import Array
from ..numerics.lanes import get, put, zero
from .rays import between_centres, cell_of, decay, live_rays, overlap, ray_index, segment

kernel = njit(cache=True, fastmath=True, error_model="numpy")
bare = njit(cache=True, fastmath=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
"""For kernels that allocate nothing. Counting references to their arrays would slow them by a quarter."""


class Paths(NamedTuple):
    """`spans[row, direction]` is (first ray, first step, steps), with rays numbered through all directions.

    A step has `cells` (first, last, left one of the source) and `shares` (of the first, the last and each cell
    between, and of the source's right cell). `centres[row, direction, cell]` is the fractional ray through a centre.
    """

    spans: Array
    cells: Array
    shares: Array
    centres: Array
    basis: Array
    spread: Array


class Coefficients(NamedTuple):
    """Flat arrays of numbers or of lanes. `steps` holds (keep, gain, change) for each step.

    The reads of a level end at `levels[level]`. Each is a `factor` times u at a fractional ray, added to a target.
    """

    steps: Array
    kept: Array
    dimming: Array
    series: Array
    factors: Array
    levels: Array
    targets: Array
    rays: Array


@kernel
def survey(n: int, count: int, split: int, alphas: Array, firsts: Array, heights: Array) -> tuple[Array, ...]:
    """The geometry of Paths, for n cells across, `count` rays a direction, and `split` directions that scatter."""
    rows, total = len(heights) - 1, 0
    spans, centres = np.empty((rows, len(alphas), 3), dtype=np.int64), np.empty((rows, split, n))
    for row, d in np.ndindex(rows, len(alphas)):
        start, stop = live_rays(n, alphas[d], firsts[d], heights[row], heights[row + 1])
        spans[row, d] = d * count + start, total, stop - start
        total += stop - start
        for i in range(n if d < split else 0):
            middle = (heights[row] + heights[row + 1]) / 2
            centres[row, d, i] = d * count + ray_index(i + 0.5, alphas[d], firsts[d], middle)
    cells, shares = np.empty((total, 3), dtype=np.uint16), np.empty((total, 4), dtype=np.float32)
    for row, d in np.ndindex(rows, len(alphas)):
        ray, step, steps = spans[row, d]
        for j in range(steps):
            lo, hi, extent = segment(n, alphas[d], firsts[d] + ray + j - d * count, heights[row], heights[row + 1])
            i0 = cell_of(n, lo)
            i1, (i, f) = max(cell_of(n, hi), i0), between_centres(n, (lo + hi) / 2)
            cells[step + j] = i0, i1, i
            last = overlap(i1, i0, i1, lo, hi) if i1 > i0 else 0.0
            shares[step + j] = max(overlap(i0, i0, i1, lo, hi), 0.0) / extent, last / extent, 1 / extent, f
    return spans, cells, shares, centres


@kernel
def record(paths: Paths, row: int, u: Array, length: Array, a: Array, mu_s: Array, source: Array, steps: Array) -> None:
    """Fills a row's part of `steps` (steps, 3, lanes) with the derivatives of `rays.advance`."""
    lanes = a.shape[1]
    depth, sigma = np.empty(lanes), np.empty(lanes)
    for d in range(len(u)):
        ray, first, count = paths.spans[row, d]
        for step in range(first, first + count):
            j, (i0, i1, i), (w0, w1, w, f) = ray + step - first - d * u.shape[1], paths.cells[step], paths.shares[step]
            for p in range(lanes):
                depth[p], sigma[p] = w0 * a[i0, p] + w1 * a[i1, p], w0 * mu_s[i0, p] + w1 * mu_s[i1, p]
            for cell in range(i0 + 1, i1):
                for p in range(lanes):
                    depth[p] += w * a[cell, p]
                    sigma[p] += w * mu_s[cell, p]
            for p in range(lanes):
                path = length[d, j, p]
                t = decay(depth[p] * path / 2)
                gain, light = t * sigma[p] * path, (1 - f) * source[d, i, p] + f * source[d, i + 1, p]
                steps[step, 0, p], steps[step, 1, p] = t * t, gain
                steps[step, 2, p] = -path * (t * t * u[d, j, p] + gain * light / 2)


@njit(inline="always")
def _split(ray: float) -> tuple[np.int64, np.float32]:
    return np.int64(ray), np.float32(ray - np.int64(ray))


@njit(inline="always")
def _add(array: Array, index: int | np.int64, value: float) -> None:
    put(array, index, get(array, index) + value)


@njit(inline="always")
def _clear(array: Array, count: int) -> None:
    for index in range(count):
        put(array, index, 0)


@bare
def forward(paths: Paths, c: Coefficients, a: Array, readings: Array, u: Array, work: Array) -> None:
    """Adds to `readings` their change for a change `a` (rows * cells). `u` starts at zero, and `work` is room."""
    (_, split, n), k = paths.centres.shape, len(paths.basis)
    z, y, source, centres = work[:k], work[k : k + n * k], work[k + n * k :], work[k + n * k + n :]
    for row in range(len(c.levels) - 1):
        for i in range(n if k else 0):
            cell = row * n + i
            for q in range(split):
                j, f = _split(paths.centres[row, q, i])
                put(centres, q, get(c.kept, cell * split + q) * (get(u, j) + f * (get(u, j + 1) - get(u, j))))
            for m in range(k):
                total = get(c.dimming, cell * k + m) * get(a, cell)
                for q in range(split):
                    total += paths.basis[m, q] * get(centres, q)
                put(z, m, total)
            for m in range(k):
                total = zero(u)
                for other in range(k):
                    total += get(c.series, (cell * k + m) * k + other) * get(z, other)
                put(y, m * n + i, total)
        line = a[row * n :]
        for d in range(len(paths.spread)):
            _clear(source, n)
            for m in range(k):
                share, part = paths.spread[d, m], y[m * n :]
                for i in range(n):
                    _add(source, i, share * get(part, i))
            ray, first, count = paths.spans[row, d]
            for step in range(np.uint64(first), np.uint64(first + count)):
                i0, i1, i = paths.cells[step, 0], paths.cells[step, 1], paths.cells[step, 2]
                mean = paths.shares[step, 0] * get(line, i0) + paths.shares[step, 1] * get(line, i1)
                for between in range(i0 + 1, i1):
                    mean += paths.shares[step, 2] * get(line, between)
                light = get(source, i) + paths.shares[step, 3] * (get(source, i + 1) - get(source, i))
                at = 3 * np.int64(step)
                put(u, ray, get(c.steps, at) * get(u, ray) + get(c.steps, at + 1) * light + get(c.steps, at + 2) * mean)
                ray += 1
        for read in range(c.levels[row], c.levels[row + 1]):
            j, f = _split(c.rays[read])
            _add(readings, c.targets[read], get(c.factors, read) * (get(u, j) + f * (get(u, j + 1) - get(u, j))))


@bare
def backward(paths: Paths, c: Coefficients, a: Array, readings: Array, u: Array, work: Array) -> None:
    """The transpose of `forward`: adds to `a`, from the top down."""
    (_, split, n), k = paths.centres.shape, len(paths.basis)
    z, y, source = work[:k], work[k : k + n * k], work[k + n * k :]
    for row in range(len(c.levels) - 2, -1, -1):
        for read in range(c.levels[row], c.levels[row + 1]):
            (j, f), value = _split(c.rays[read]), get(c.factors, read) * get(readings, c.targets[read])
            _add(u, j, value - f * value)
            _add(u, j + 1, f * value)
        line = a[row * n :]
        _clear(y, n * k)
        for d in range(len(paths.spread)):
            _clear(source, n)
            ray, first, count = paths.spans[row, d]
            for step in range(np.uint64(first), np.uint64(first + count)):
                i0, i1, i = paths.cells[step, 0], paths.cells[step, 1], paths.cells[step, 2]
                at, value = 3 * np.int64(step), get(u, ray)
                put(u, ray, get(c.steps, at) * value)
                light, mean = get(c.steps, at + 1) * value, get(c.steps, at + 2) * value
                _add(source, i, light - paths.shares[step, 3] * light)
                _add(source, i + 1, paths.shares[step, 3] * light)
                _add(line, i0, paths.shares[step, 0] * mean)
                _add(line, i1, paths.shares[step, 1] * mean)
                for between in range(i0 + 1, i1):
                    _add(line, between, paths.shares[step, 2] * mean)
                ray += 1
            for m in range(k):
                share, part = paths.spread[d, m], y[m * n :]
                for i in range(n):
                    _add(part, i, share * get(source, i))
        for i in range(n if k else 0):
            cell = row * n + i
            for other in range(k):
                total = zero(u)
                for m in range(k):
                    total += get(c.series, (cell * k + m) * k + other) * get(y, m * n + i)
                put(z, other, total)
                _add(a, cell, get(c.dimming, cell * k + other) * total)
            for q in range(split):
                total = zero(u)
                for m in range(k):
                    total += paths.basis[m, q] * get(z, m)
                (j, f), value = _split(paths.centres[row, q, i]), get(c.kept, cell * split + q) * total
                _add(u, j, value - f * value)
                _add(u, j + 1, f * value)
