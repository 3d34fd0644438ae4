"""A multifrontal Cholesky factorisation of one plane, on LAPACK.

It needs no sparse direct package, and it stores the factor in single precision, which is ample for a
preconditioner and halves both the memory and the time to apply it. The arithmetic is in double precision: in
single, its rounding errors are large enough to change the path of the iteration.

A front is held as its upper triangle, by rows. LAPACK sees the lower one, by columns. The kernels that call each other
stay in this one file, since numba's cache does not notice a change in another.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from ..experiment.geometry import Array
from .compiled import compiled, kernel
from .dissection import Index, dissect, factor_entries

Packed = NDArray[np.float32]

WIDTH = 32
"""The most pivots that are eliminated together."""


def _routine(library: str, name: str, arguments: int) -> Any:
    """A routine that is linked by name, since numba cannot cache code that holds an address."""
    add_symbol(f"rtepetsc_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"rtepetsc_{name}", types.void(*[types.voidptr] * arguments))


_gemm, _syrk, _trmm = _routine("blas", "dgemm", 13), _routine("blas", "dsyrk", 10), _routine("blas", "dtrmm", 11)
_potrf, _trtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)
_LETTERS = np.frombuffer(b"LNRT", dtype=np.uint8).copy()


class PlaneFactor:
    """L L^T for a matrix on rows x columns nodes with `block` unknowns each."""

    def __init__(self, rows: int, columns: int, block: int) -> None:
        self.order, self.block = dissect(rows, columns), block
        self.values = np.empty(factor_entries(rows, columns, block), dtype=np.float32)

    def factor(self, stencil: Array) -> bool:
        """Factors the matrix (rows, columns, block, steps, block) with the steps UPPER. False if not definite."""
        return _factor(stencil, *self.order, self.values)

    def solve(self, x: Array) -> None:
        """Overwrites the flat vector x with the solution."""
        _solve(self.values, self.order.nodes, self.order.sizes, self.block, x)


@kernel
def _factor(
    stencil: Array, nodes: Index, sizes: Index, children: Index, entries: Index, bounds: Index, values: Packed
) -> bool:
    b, place = stencil.shape[2], np.empty(stencil.shape[0] * stencil.shape[1], dtype=np.int64)
    waiting = [(np.empty((0, 0)), nodes[:0])]
    first, filled = 0, 0
    for f, (pivots, count) in enumerate(sizes):
        own, front = nodes[first : first + count], np.empty((count * b, count * b))
        for r in range(len(front)):
            front[r, max(r - max(WIDTH, b), 0) :] = 0.0  # blocks on the diagonal are worked on whole
        for i, node in enumerate(own):
            place[node] = i
        _add_entries(stencil, entries[bounds[f] : bounds[f + 1]], front)
        for _ in range(children[f]):
            child, ring = waiting.pop()
            _add_update(child, place[ring], b, front)
        if not _eliminate(front, pivots * b):
            return False
        filled = _pack(front, pivots * b, values, filled)
        waiting.append((front, own[pivots:]))
        first += count
    return True


@kernel
def _add_entries(stencil: Array, entries: Index, front: Array) -> None:
    columns, b = stencil.shape[1:3]
    for entry in range(len(entries)):
        node, step, i, j = entries[entry, 0], entries[entry, 1], entries[entry, 2], entries[entry, 3]
        block = stencil[node // columns, node % columns, :, step]
        row, column = np.uint64(min(i, j) * b), np.uint64(max(i, j) * b)
        for r in range(np.uint64(b)):
            for c in range(np.uint64(b)):
                front[row + r, column + c] = block[r, c] if i <= j else block[c, r]


@kernel
def _add_update(child: Array, places: Index, b: int, front: Array) -> None:
    """Adds the upper triangle of the child's Schur complement, a run of adjacent columns at a time."""
    skip, start = len(child) - len(places) * b, 0
    while start < len(places):
        stop = start + 1
        while stop < len(places) and places[stop] == places[stop - 1] + 1:
            stop += 1
        for i in range(stop):
            left = max(i, start)
            source, target = np.uint64(skip + left * b), np.uint64(places[left] * b)  # unsigned, so as to vectorise
            for r in range(b):
                row, into = skip + i * b + r, places[i] * b + r
                for c in range(np.uint64((stop - left) * b)):
                    front[into, target + c] += child[row, source + c]
        start = stop


@compiled()
def _eliminate(matrix: Array, pivots: int) -> bool:
    """Turns the first rows into those of the Cholesky factor, and the rest into the Schur complement.

    Returns False if a pivot is not positive. Small diagonal blocks are inverted, because BLAS multiplies by a
    triangle over twice as fast as it solves with one.
    """
    size, inverse = len(matrix), np.empty(WIDTH * WIDTH)
    letters, signs, integers = _LETTERS.copy(), np.array([1.0, -1.0]), np.full(5, size, dtype=np.int32)
    low, no, right, turn = letters.ctypes, letters[1:].ctypes, letters[2:].ctypes, letters[3:].ctypes
    m, n, k, info, lead = integers.ctypes, integers[1:].ctypes, integers[2:].ctypes, integers[3:], integers[4:].ctypes
    plus, minus, flat = signs.ctypes, signs[1:].ctypes, matrix.reshape(-1)
    blocks = (pivots + WIDTH - 1) // WIDTH
    for block in range(blocks):
        start, stop = pivots * block // blocks, pivots * (block + 1) // blocks
        width, corner, earlier = stop - start, flat[start * size + start :], flat[start:].ctypes
        integers[0], integers[1], integers[2] = size - start, width, start
        if start:
            _gemm(no, turn, m, n, k, minus, earlier, lead, earlier, lead, plus, corner.ctypes, lead)
        _potrf(low, n, corner.ctypes, lead, info.ctypes)
        if info[0]:
            return False
        for i in range(width):
            for j in range(i, width):
                inverse[i * width + j] = corner[i * size + j]
        _trtri(low, no, n, inverse.ctypes, n, info.ctypes)
        integers[0] = size - stop
        _trmm(right, low, turn, no, m, n, plus, inverse.ctypes, n, corner[width:].ctypes, lead)
    integers[0], integers[2] = size - pivots, pivots
    _syrk(low, no, m, k, minus, flat[pivots:].ctypes, lead, plus, flat[pivots * size + pivots :].ctypes, lead)
    return True


@kernel
def _pack(front: Array, pivots: int, values: Packed, filled: int) -> int:
    for j in range(pivots):
        part, line = front[j, j:], values[filled:]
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
