"""Compiled loops over the small dense blocks of the sites' Jacobians."""

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array
from ..numerics.compiled import kernel


@kernel
def by_nodes(by_jet: Array, jet: Array, weights: Array, tie: float, free: NDArray[np.bool_]) -> Array:
    """The chain rule from derivatives by the jet (jet, sites, outputs, modes) to (sites, block, offsets, block).

    Rows are scaled by `weights`, and columns are zero unless `free` (offsets, sites, block). If the block has an
    image, `tie` is the last output's derivative by it.
    """
    (offsets, sites, block), modes = free.shape, by_jet.shape[3]
    result = np.zeros((sites, block, offsets, block))
    for n in range(sites):
        for r in range(block):
            for o in range(offsets):
                for t in range(len(jet)):
                    factor = weights[n, r] * jet[t, o]
                    for c in range(modes):
                        result[n, r, o, c] += factor * by_jet[t, n, r, c] * free[o, n, c]
        if block > modes:
            result[n, modes, 0, modes] = weights[n, modes] * tie * free[0, n, modes]
    return result


@kernel
def add_products(
    jacobian: Array, form: Array, free: NDArray[np.bool_], pairs: NDArray[np.int64], columns: int, stencil: Array
) -> None:
    """Adds each site's J^T J to the stencil, and form[i, j] to the diagonal of its modes that are `free`.

    A row of `pairs` is (i, j, plane, row, column, step): where the first site's block for offsets i and j goes.
    """
    sites, block, offsets, _ = jacobian.shape
    product = np.empty((offsets * block, offsets * block))
    for n in range(sites):
        flat = jacobian[n].reshape(block, offsets * block)
        np.dot(flat.T, flat, product)
        for pair in range(len(pairs)):
            i, j, plane, row, column, step = pairs[pair]
            target = stencil[plane, row + n // columns, column + n % columns]
            # Unsigned indices are faster.
            top, left, place = np.uint64(i * block), np.uint64(j * block), np.uint64(step)
            for r in range(np.uint64(block)):
                for c in range(np.uint64(block)):
                    target[r, place, c] += product[top + r, left + c]
            for r in range(free.shape[2]):
                target[r, step, r] += form[i, j] * (free[i, n, r] and free[j, n, r])
