"""The linearised sweep of the scattered light and its transpose, compiled, for one plane or a block of them.

A row takes the change in the rays' radiance u, and in the attenuation a, through three linear maps:

    z = basis (kept * u at the centres) + dimming * a       what each cell scatters, in the kernel's few components
    y = series z,  source = spread y                        what each direction receives
    u <- keep * u + gain * source + change * a              along each ray

The geometry is shared by all planes. With one plane's coefficients, the lanes may hold several changes.
"""

from typing import NamedTuple

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import bare, inline, kernel
from ...numerics.lanes import add, clear, get, put
from .footprints import combine, hand_back, light_at, mean_of, share_out
from .rays import between_centres, cell_of, decay, live_rays, overlap, ray_index, segment


class Paths(NamedTuple):
    """`spans[row, direction]` is (first ray, first step, steps), with rays numbered through all directions.

    `cells` and `shares` are as in `footprints`. The centre of (row, direction, cell) lies `between` the ray `centres`
    and the next. `basis` and `spread` are (directions, components).
    """

    spans: Array
    cells: Array
    shares: Array
    centres: Array
    between: Array
    basis: Array
    spread: Array


class Coefficients(NamedTuple):
    """Flat arrays of numbers or of lanes. `steps` holds (keep, gain, change) for each step.

    The others run over the rows first and the cells last.
    """

    steps: Array
    kept: Array
    dimming: Array
    series: Array


@kernel
def survey(n: int, count: int, alphas: Array, firsts: Array, heights: Array) -> tuple[Array, ...]:
    """The geometry of Paths, for n cells across and `count` rays a direction."""
    rows, total = len(heights) - 1, 0
    spans, centres = np.empty((rows, len(alphas), 3), dtype=np.int64), np.empty((rows, len(alphas), n))
    for row, d in np.ndindex(rows, len(alphas)):
        start, stop = live_rays(n, alphas[d], firsts[d], heights[row], heights[row + 1])
        spans[row, d] = d * count + start, total, stop - start
        total += stop - start
        for i in range(n):
            middle = (heights[row] + heights[row + 1]) / 2
            centres[row, d, i] = d * count + ray_index(i + 0.5, alphas[d], firsts[d], middle)
    cells, shares = np.empty((total, 4), dtype=np.uint16), np.empty((total, 4), dtype=np.float32)
    for row, d in np.ndindex(rows, len(alphas)):
        ray, step, steps = spans[row, d]
        for j in range(steps):
            lo, hi, extent = segment(n, alphas[d], firsts[d] + ray + j - d * count, heights[row], heights[row + 1])
            i0 = cell_of(n, lo)
            i1, (i, f) = max(cell_of(n, hi), i0), between_centres(n, (lo + hi) / 2)
            cells[step + j] = i0, i1, i, 0
            last = overlap(i1, i0, i1, lo, hi) if i1 > i0 else 0.0
            shares[step + j] = max(overlap(i0, i0, i1, lo, hi), 0.0) / extent, last / extent, 1 / extent, f
    return spans, cells.ravel(), shares.ravel(), centres.astype(np.uint32), (centres % 1).astype(np.float32)


@kernel
def record(paths: Paths, row: int, u: Array, length: Array, a: Array, mu_s: Array, source: Array, steps: Array) -> None:
    """Fills a row's part of `steps` (steps, 3, lanes) with the derivatives of `rays.advance`."""
    lanes = a.shape[1]
    depth, sigma = np.empty(lanes), np.empty(lanes)
    for d in range(len(u)):
        ray, first, count = paths.spans[row, d]
        for step in range(first, first + count):
            j, at = ray + step - first - d * u.shape[1], slice(4 * step, 4 * step + 4)
            (i0, i1, i, _), (w0, w1, w, f) = paths.cells[at], paths.shares[at]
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


@inline
def _product(one: Array, other: Array, out: Array, n: int) -> None:
    for i in range(n):
        add(out, i, get(one, i) * get(other, i))


@bare
def forward(paths: Paths, c: Coefficients, rows: int, a: Array, scattered: Array, u: Array, work: Array) -> None:
    """Adds to `scattered` the change in y for a change `a` (rows * cells). `u` starts at zero, and `work` is room."""
    (_, split, n), k = paths.centres.shape, paths.basis.shape[1]
    z, source = work[: k * n], work[k * n :]
    for row in range(rows):
        line, y = a[row * n :], scattered[row * k * n :]
        clear(z, k * n)
        for q in range(split):
            kept, centres, between = c.kept[(row * split + q) * n :], paths.centres[row, q], paths.between[row, q]
            for i in range(n):
                at = np.int64(centres[i])
                put(source, i, get(kept, i) * (get(u, at) + between[i] * (get(u, at + 1) - get(u, at))))
            share_out(paths.basis[q], source, z, n)
        for m in range(k):
            _product(c.dimming[(row * k + m) * n :], line, z[m * n :], n)
        for m in range(k):
            for other in range(k):
                _product(c.series[((row * k + m) * k + other) * n :], z[other * n :], y[m * n :], n)
        for d in range(split):
            combine(paths.spread[d], y, source, n)
            ray, first, count = paths.spans[row, d]
            cells, shares = paths.cells[4 * first :], paths.shares[4 * first :]
            steps, own = c.steps[3 * first :], u[ray:]
            for j in range(np.uint32(count)):
                gained = get(steps, 3 * j + 1) * light_at(source, cells, shares, j)
                lost = get(steps, 3 * j + 2) * mean_of(line, cells, shares, j)
                put(own, j, get(steps, 3 * j) * get(own, j) + gained + lost)


@bare
def backward(paths: Paths, c: Coefficients, rows: int, a: Array, scattered: Array, u: Array, work: Array) -> None:
    """The transpose of `forward`: adds to `a`, from the top down. It overwrites `scattered`."""
    (_, split, n), k = paths.centres.shape, paths.basis.shape[1]
    z, source = work[: k * n], work[k * n :]
    for row in range(rows - 1, -1, -1):
        line, y = a[row * n :], scattered[row * k * n :]
        for d in range(split):
            clear(source, n)
            ray, first, count = paths.spans[row, d]
            cells, shares = paths.cells[4 * first :], paths.shares[4 * first :]
            steps, own = c.steps[3 * first :], u[ray:]
            for j in range(np.uint32(count)):
                value = get(own, j)
                put(own, j, get(steps, 3 * j) * value)
                hand_back(line, source, cells, shares, j, get(steps, 3 * j + 2) * value, get(steps, 3 * j + 1) * value)
            share_out(paths.spread[d], source, y, n)
        clear(z, k * n)
        for m in range(k):
            for other in range(k):
                _product(c.series[((row * k + m) * k + other) * n :], y[m * n :], z[other * n :], n)
        for m in range(k):
            _product(c.dimming[(row * k + m) * n :], z[m * n :], line, n)
        for q in range(split):
            kept, centres, between = c.kept[(row * split + q) * n :], paths.centres[row, q], paths.between[row, q]
            combine(paths.basis[q], z, source, n)
            for i in range(n):
                at, value = np.int64(centres[i]), get(kept, i) * get(source, i)
                right = between[i] * value
                add(u, at, value - right)
                add(u, at + 1, right)
