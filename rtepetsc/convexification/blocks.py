"""Compiled loops over the small dense blocks of a plane's Jacobian and Hessian.

A stencil is an array [plane, row, column, unknown, step, unknown] over the ghosted nodes of one plane and, if the
scheme reaches them, of the planes next to it. It holds the block that couples each node to the one a step away.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array
from ..numerics.compiled import bare, inline, kernel
from ..numerics.dissection import Index
from ..numerics.doubles import WIDTH, less_product, load, load_first, prefetch, repeat, store, store_first

AHEAD = 1024
"""A stencil is asked for from memory so many entries before they are used."""


@inline
def _site_jacobian(by_jet: Array, jet: Array, weights: Array, by_image: float, n: int, result: Array) -> None:
    """The chain rule for site n, from derivatives by its jet to those by its nodes, flat as (block, offsets, block)."""
    block, offsets, modes = weights.shape[1], jet.shape[1], by_jet.shape[3]
    for r in range(block):
        for o in range(offsets):
            for c in range(0, block, WIDTH):
                entries = repeat(0.0)
                for t in range(len(jet)):
                    slopes = load_first(by_jet[t, n, r], c, modes - c)
                    entries = less_product(entries, repeat(-weights[n, r] * jet[t, o]), slopes)
                store(result, (r * offsets + o) * block + c, entries)
    if block > modes:
        result[modes * offsets * block + modes] = weights[n, modes] * by_image


@kernel
def by_nodes(by_jet: Array, jet: Array, weights: Array, by_image: float) -> Array:
    """The sites' Jacobians by their nodes, (sites, block, offsets * block), from those by the jet.

    `by_jet` is (jet, sites, outputs, modes), and `jet` the scheme's. Rows are scaled by `weights` (sites, block).
    If the block has an image, `by_image` is the last row's derivative by it.
    """
    (sites, block), offsets = weights.shape, jet.shape[1]
    size = block * offsets * block
    result = np.empty(sites * size + WIDTH)
    for n in range(sites):
        _site_jacobian(by_jet, jet, weights, by_image, n, result[n * size :])
    return result[: sites * size].reshape(sites, block, offsets * block)


@kernel
def add_products(
    by_jet: Array, jet: Array, weights: Array, by_image: float, pairs: Index, columns: int, stencil: Array
) -> None:
    """Adds J^T J to the stencil, for the Jacobians of `by_nodes`. The sites lie in rows of so many `columns`.

    A row of `pairs` is (i, j, plane, row, column, step): where the first site's block for offsets i and j goes.
    """
    (sites, block), offsets = weights.shape, jet.shape[1]
    jacobian, flat = np.zeros(block * offsets * block + WIDTH + 2), stencil.reshape(-1)
    _, height, width, _, steps, _ = stencil.shape
    for n in range(sites):
        _site_jacobian(by_jet, jet, weights, by_image, n, jacobian)
        for pair in range(len(pairs)):
            i, j, plane, row, column, step = pairs[pair]
            node = (plane * height + row + n // columns) * width + column + n % columns
            corner = (node * block * steps + step) * block
            _add_block(jacobian, i * block, j * block, block, offsets * block, flat, corner, steps * block)


@bare
def _add_block(
    jacobian: Array, left: int, right: int, block: int, width: int, flat: Array, corner: int, stride: int
) -> None:
    """Adds the products of two runs of a Jacobian's columns to a block, whose rows lie `stride` apart, in threes."""
    for r in range(0, block, 3):
        for c in range(0, block, WIDTH):
            first = second = third = repeat(0.0)
            for k in range(0, block * width, width):
                entries, at = load(jacobian, k + right + c), np.uint64(k + left + r)
                first = less_product(first, repeat(jacobian[at]), entries)
                second = less_product(second, repeat(jacobian[at + np.uint64(1)]), entries)
                third = less_product(third, repeat(jacobian[at + np.uint64(2)]), entries)
            start, count = corner + r * stride + c, block - c
            _take_off(flat, start, count, first)
            _take_off(flat, start + stride, count * (r + 1 < block), second)
            _take_off(flat, start + 2 * stride, count * (r + 2 < block), third)


@inline
def _take_off(flat: Array, at: int, count: int, values: Any) -> None:
    prefetch(flat, at + AHEAD)
    store_first(flat, at, count, less_product(load_first(flat, at, count), values, repeat(1.0)))


@kernel
def add_form(form: Array, modes: int, pairs: Index, rows: int, columns: int, stencil: Array) -> None:
    """Adds form[i, j], for each site and each of the first `modes` unknowns, between its offsets i and j."""
    for k, n in np.ndindex(rows, columns):
        for pair in range(len(pairs)):
            i, j, plane, row, column, step = pairs[pair]
            for r in range(modes):
                stencil[plane, row + k, column + n, r, step, r] += form[i, j]


@kernel
def drop_held(free: NDArray[np.bool_], steps: Index, stencil: Array) -> None:
    """Zeroes the rows and columns of the unknowns that are not `free`, which covers the stencil's nodes."""
    planes, rows, columns, block = free.shape
    for p, k, i in np.ndindex(planes, rows, columns):
        for r in range(block):
            if free[p, k, i, r]:
                continue
            stencil[p, k, i, r] = 0.0
            for step in range(len(steps)):
                q, row, column = p - steps[step, 0], k - steps[step, 1], i - steps[step, 2]
                if 0 <= q < planes and 0 <= row < rows and 0 <= column < columns:
                    stencil[q, row, column, :, step, r] = 0.0
