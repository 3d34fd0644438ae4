"""A multifrontal Cholesky factorisation of one plane, on LAPACK.

It needs no sparse direct package, and it stores the factor in single precision, which is ample for a
preconditioner and halves both the memory and the time to apply it. The arithmetic is in double precision.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

from ..physics.geometry import Array
from .dissection import Index, dissect, factor_entries

Packed = NDArray[np.float32]
kernel = njit(cache=True, fastmath=True, error_model="numpy")


class PlaneFactor:
    """L L^T for a matrix on rows x columns nodes with `block` unknowns each."""

    def __init__(self, rows: int, columns: int, block: int) -> None:
        self.order, self.block = dissect(rows, columns), block
        self.values = np.empty(factor_entries(rows, columns, block), dtype=np.float32)

    def factor(self, stencil: Array) -> bool:
        """Factors the matrix (nodes, block, steps, block), whose steps begin with UPPER. False if not definite."""
        updates: list[Array] = []
        filled = 0
        for front in self.order.fronts:
            p, q = front.pivots * self.block, (len(front.nodes) - front.pivots) * self.block
            pivot, panel, rest = np.zeros((p, p)), np.zeros((p, q)), np.zeros((q, q))
            _add_entries(stencil, front.entries, pivot, panel)
            for places in front.children:
                _add_update(updates.pop(), places, self.block, pivot, panel, rest)
            if dpotrf(pivot.T, lower=1, clean=0, overwrite_a=1)[1]:
                return False
            if q:
                dtrsm(1.0, pivot.T, panel.T, side=1, lower=1, trans_a=1, overwrite_b=1)
                dsyrk(-1.0, panel.T, beta=1.0, c=rest.T, lower=1, overwrite_c=1)
            filled = _pack(pivot, panel, self.values, filled)
            updates.append(rest)
        return True

    def solve(self, x: Array) -> None:
        """Overwrites the flat vector x with the solution."""
        _solve(self.values, self.order.nodes, self.order.sizes, self.block, x)


# A front is held as its upper triangle, by rows: [pivot, panel; ., rest]. LAPACK sees the lower one, by columns.


@kernel
def _add_entries(stencil: Array, entries: Index, pivot: Array, panel: Array) -> None:
    b, p = stencil.shape[1], len(pivot)
    for node, step, i, j in entries:
        row, column = min(i, j) * b, max(i, j) * b
        target, column = (pivot, column) if column < p else (panel, column - p)
        for r in range(b):
            for c in range(b):
                target[row + r, column + c] = stencil[node, r, step, c] if i <= j else stencil[node, c, step, r]


@kernel
def _add_update(update: Array, places: Index, b: int, pivot: Array, panel: Array, rest: Array) -> None:
    p, start = len(pivot), 0
    while start < len(places):
        stop = start + 1
        while stop < len(places) and places[stop] == places[stop - 1] + 1 and places[stop] * b != p:
            stop += 1
        column, width = places[start] * b, (stop - start) * b
        for i in range(stop):
            row = places[i] * b
            for r in range(b):
                if column < p:
                    line = pivot[row + r, column:]
                else:
                    line = panel[row + r, column - p :] if row < p else rest[row + r - p, column - p :]
                part = update[i * b + r, start * b :]
                for c in range(width):
                    line[c] += part[c]
        start = stop


@kernel
def _pack(pivot: Array, panel: Array, values: Packed, filled: int) -> int:
    for j in range(len(pivot)):
        for part in (pivot[j, j:], panel[j]):
            line = values[filled:]
            for c in range(len(part)):
                line[c] = part[c] if abs(part[c]) > 1e-30 else 0.0  # subnormal numbers are slow
            filled += len(part)
    return filled


@kernel
def _solve(values: Packed, nodes: Index, sizes: Index, b: int, x: Array) -> None:
    work = np.empty(sizes[:, 1].max() * b)
    at, first = 0, 0
    for pivots, count in sizes:
        _gather(x, nodes[first : first + count], b, work)
        for j in range(pivots * b):
            length = count * b - j - 1
            work[j] /= values[at]
            known, column, tail = work[j], values[at + 1 :], work[j + 1 :]
            for c in range(length):
                tail[c] -= known * column[c]
            at += length + 1
        _scatter(work, nodes[first : first + count], b, x)
        first += count
    for pivots, count in sizes[::-1]:
        first -= count
        _gather(x, nodes[first : first + count], b, work)
        for j in range(pivots * b - 1, -1, -1):
            length = count * b - j - 1
            at -= length + 1
            total, column, tail = 0.0, values[at + 1 :], work[j + 1 :]
            for c in range(length):
                total += column[c] * tail[c]
            work[j] = (work[j] - total) / values[at]
        _scatter(work, nodes[first : first + pivots], b, x)


@kernel
def _gather(x: Array, nodes: Index, b: int, work: Array) -> None:
    for i, node in enumerate(nodes):
        for r in range(b):
            work[i * b + r] = x[node * b + r]


@kernel
def _scatter(work: Array, nodes: Index, b: int, x: Array) -> None:
    for i, node in enumerate(nodes):
        for r in range(b):
            x[node * b + r] = work[i * b + r]
