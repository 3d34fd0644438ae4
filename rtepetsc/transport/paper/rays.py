"""Compiled steps along the rays through one row of cells.

Lengths across are in cells, from the left side of the prism. A source at `alpha` sends rays that meet the top
at `first + j`; where y / b = s, ray j is at alpha + (first + j - alpha) s. All planes share these positions and
differ only in path length, so the last axis of every array runs over planes ("lanes"), and vectorises.
"""

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import compiled, inline

kernel = compiled(fastmath={"contract", "nsz"})

GRAZE = 1e-3
"""A ray that runs along a side, to within this part of a cell, counts as inside."""


@inline
def decay(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-11, in a form that vectorises."""
    z = x / 16
    p = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040)))))))
    p = 1 / p
    p *= p
    p *= p
    p *= p
    return p * p


@inline
def ray_index(x: float, alpha: float, first: float, s: float) -> float:
    """The fractional index of the ray that passes through x at height s."""
    return alpha + (x - alpha) / s - first


@inline
def live_rays(n: int, alpha: float, first: float, s0: float, s1: float) -> tuple[int, int]:
    """The range of the rays that are in the prism between two heights, or next to one that is."""
    lo = min(ray_index(0.0, alpha, first, s0), ray_index(0.0, alpha, first, s1))
    hi = max(ray_index(n, alpha, first, s0), ray_index(n, alpha, first, s1))
    return int(lo - 1e-6), int(hi + 1e-6) + 2


@inline
def segment(n: int, alpha: float, top: float, s0: float, s1: float) -> tuple[float, float, float]:
    """A ray's extent across the row, clipped where it enters through a side, and its unclipped extent.

    Where it leaves, the medium is continued, so that readings on that side can be interpolated between rays.
    """
    middle = alpha + (top - alpha) * (s0 + s1) / 2
    extent = max(abs(top - alpha) * (s1 - s0), 1e-6)
    lo, hi = middle - extent / 2, middle + extent / 2
    if alpha < -GRAZE:
        lo = max(lo, 0.0)
    if alpha > n + GRAZE:
        hi = min(hi, n)
    return lo, hi, extent


@inline
def cell_of(n: int, x: float) -> int:
    return min(max(int(x), 0), n - 1)


@inline
def overlap(i: int, i0: int, i1: int, lo: float, hi: float) -> float:
    """The part of [lo, hi], which runs from cell i0 to cell i1, in cell i."""
    return (hi if i == i1 else i + 1.0) - (lo if i == i0 else float(i))


@inline
def between_centres(n: int, x: float) -> tuple[int, float]:
    """The left cell and the right cell's weight, for linear interpolation between cell centres."""
    x = min(max(x, 0.0), n) - 0.5
    i = cell_of(n - 1, x)
    return i, x - i


@kernel
def advance(
    u: Array, length: Array, a: Array, mu_s: Array, source: Array, alphas: Array, firsts: Array, s0: float, s1: float
) -> None:
    """u <- T (T u + sigma source), with T = exp(-1/2 int a ds) and sigma = int mu_s ds, on every live ray.

    u, length: (directions, rays, lanes). a, mu_s: (cells, lanes). source: (directions, cells, lanes).
    """
    if a.shape[1] == 1:  # a constant count frees the loops over lanes of their overhead
        _advance((u, length, a, mu_s, source), alphas, firsts, s0, s1, 1)
    else:
        _advance((u, length, a, mu_s, source), alphas, firsts, s0, s1, a.shape[1])


@inline
def _advance(light: tuple[Array, ...], alphas: Array, firsts: Array, s0: float, s1: float, lanes: int) -> None:
    u, length, a, mu_s, source = light
    n, depth, gained = len(a), np.empty(u[0].size, u.dtype), np.empty(u[0].size, u.dtype)
    for d, alpha in enumerate(alphas):
        start, stop = live_rays(n, alpha, firsts[d], s0, s1)
        for j in range(start, stop):
            lo, hi, extent = segment(n, alpha, firsts[d] + j, s0, s1)
            i0, i1, at, scale = cell_of(n, lo), cell_of(n, hi), np.uint64((j - start) * lanes), 1 / extent
            part = max(overlap(i0, i0, i1, lo, hi), 0.0) * scale
            for p in range(np.uint64(lanes)):
                depth[at + p], gained[at + p] = part * a[i0, p], part * mu_s[i0, p]
            for i in range(i0 + 1, i1 + 1):
                part = overlap(i, i0, i1, lo, hi) * scale
                for p in range(np.uint64(lanes)):
                    depth[at + p] += part * a[i, p]
                    gained[at + p] += part * mu_s[i, p]
            i, f = between_centres(n, (lo + hi) / 2)
            for p in range(np.uint64(lanes)):
                gained[at + p] *= (1 - f) * source[d, i, p] + f * source[d, i + 1, p]
        values, path = u[d, start:stop].reshape(-1), length[d, start:stop].reshape(-1)
        for k in range(len(values)):  # a loop of its own, so that it vectorises over the rays too
            t = decay(depth[k] * path[k] / 2)
            values[k] = t * (t * values[k] + path[k] * gained[k])


@kernel
def sample(u: Array, x: Array, alphas: Array, firsts: Array, s: float) -> Array:
    """u at the points x at height s, linear between rays, with shape (directions, points, lanes)."""
    values = np.empty((len(alphas), len(x), u.shape[2]), dtype=u.dtype)
    for d, alpha in enumerate(alphas):
        for i in range(len(x)):
            index = ray_index(x[i], alpha, firsts[d], s)
            j = int(index)
            f = index - j
            for p in range(u.shape[2]):
                values[d, i, p] = (1 - f) * u[d, j, p] + f * u[d, j + 1, p]
    return values


@kernel
def attenuate(u: Array, a: Array, length: Array) -> Array:
    """u exp(-a length / 2), in place, for u and length (directions, cells, lanes) and a (cells, lanes)."""
    flat = a.ravel()
    for d in range(len(u)):
        values, path = u[d].ravel(), length[d].ravel()
        for i in range(len(flat)):
            values[i] *= decay(flat[i] * path[i] / 2)
    return u
