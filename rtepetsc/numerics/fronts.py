"""Dense kernels of the multifrontal Cholesky factorisation.

A front is a flat array that holds an upper triangle by rows, `stride` apart. It has room for whole tiles, whose entries
outside the triangle are worked on too, and never read back. Most fronts have about a hundred rows, where BLAS spends
more time on packing than on arithmetic; benchmarks/linear_solvers.py compares the two.

A packed factor holds the pivots' rows of U one after another, each from its diagonal on, and that entry inverted.
"""

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array
from .compiled import bare, inline
from .doubles import WIDTH, flushed, less_product, load, load_first, prefetch, repeat, store, store_first, times, total

Packed = NDArray[np.float32]

ROWS, COLUMNS = 4, 3 * WIDTH
"""The size of a tile. Its twelve vectors and their operands fill the registers of AVX2."""
AHEAD = 2048
"""A factor streams from memory, and is asked for so many entries before they are used."""
PANEL = 64
"""The most pivots that update the rest of a front together, so that their columns of a tile stay in the first cache."""


@inline
def stride_of(size: int) -> int:
    """An odd number of cache lines, so that a column's entries do not evict each other."""
    return 8 * ((size + 7) // 8 | 1)


@inline
def room_for(size: int) -> int:
    """The length of a front with so many rows."""
    return (size + ROWS) * stride_of(size) + 24


@bare
def clear(front: Array, size: int) -> None:
    """Zeroes the tiles that meet the upper triangle."""
    stride, zero = stride_of(size), repeat(0.0)
    for row in range(size + ROWS):
        for column in range(row // COLUMNS * COLUMNS, stride, WIDTH):
            store(front, row * stride + column, zero)


@inline
def _tile_row(front: Array, at: int, count: int) -> tuple:
    return (
        load_first(front, at, count),
        load_first(front, at + WIDTH, count - WIDTH),
        load_first(front, at + 2 * WIDTH, count - 2 * WIDTH),
    )


@inline
def _less(row: tuple, factor: float, other: tuple) -> tuple:
    each = repeat(factor)
    return (
        less_product(row[0], each, other[0]),
        less_product(row[1], each, other[1]),
        less_product(row[2], each, other[2]),
    )


@inline
def _put_row(front: Array, at: int, count: int, row: tuple) -> None:
    store_first(front, at, count, row[0])
    store_first(front, at + WIDTH, count - WIDTH, row[1])
    store_first(front, at + 2 * WIDTH, count - 2 * WIDTH, row[2])


@bare
def _update_tile(front: Array, stride: int, row: int, column: int, first: int, stop: int) -> None:
    """Takes U[k, i] U[k, j] off the tile with this corner, for the pivots k from `first` to `stop`."""
    at, count = row * stride + column, stride - column
    a, b = _tile_row(front, at, count), _tile_row(front, at + stride, count)
    c, d = _tile_row(front, at + 2 * stride, count), _tile_row(front, at + 3 * stride, count)
    for k in range(first, stop):
        across, down = k * stride + column, np.uint64(k * stride + row)
        pivot = load(front, across), load(front, across + WIDTH), load(front, across + 2 * WIDTH)
        a = _less(a, front[down], pivot)
        b = _less(b, front[down + np.uint64(1)], pivot)
        c = _less(c, front[down + np.uint64(2)], pivot)
        d = _less(d, front[down + np.uint64(3)], pivot)
    _put_row(front, at, count, a)
    _put_row(front, at + stride, count, b)
    _put_row(front, at + 2 * stride, count, c)
    _put_row(front, at + 3 * stride, count, d)


@bare
def _finish_rows(front: Array, stride: int, size: int, first: int, pivots: int) -> bool:
    """Eliminates within one tile's rows. Returns False if a pivot is not positive."""
    start = first // WIDTH * WIDTH
    for k in range(first, min(first + ROWS, pivots)):
        pivot = front[k * stride + k]
        if not pivot > 0:
            return False
        scale = repeat(1 / np.sqrt(pivot))
        for column in range(start, size, WIDTH):
            store(front, k * stride + column, times(scale, load(front, k * stride + column)))
        for row in range(k + 1, first + ROWS):
            factor = repeat(front[k * stride + row])
            for column in range(start, size, WIDTH):
                at = row * stride + column
                store(front, at, less_product(load(front, at), factor, load(front, k * stride + column)))
    return True


@bare
def eliminate(front: Array, stride: int, size: int, pivots: int) -> bool:
    """Turns the first rows into those of the Cholesky factor U, and the rest into the Schur complement.

    Returns False if a pivot is not positive.
    """
    for first in range(0, pivots, PANEL):
        stop = min(first + PANEL, pivots)
        below = (stop + ROWS - 1) // ROWS * ROWS
        for row in range(first, below, ROWS):
            for column in range(row // COLUMNS * COLUMNS, size if row > first else 0, COLUMNS):
                _update_tile(front, stride, row, column, first, row)
            if not _finish_rows(front, stride, size, row, pivots):
                return False
        for column in range(below // COLUMNS * COLUMNS, size, COLUMNS):
            for row in range(below, min(column + COLUMNS, size), ROWS):
                _update_tile(front, stride, row, column, first, stop)
    return True


@bare
def pack(front: Array, stride: int, size: int, pivots: int, values: Packed) -> None:
    """Writes the pivots' rows at the start of `values`."""
    at = 0
    for k in range(pivots):
        for column in range(k, size, WIDTH):
            prefetch(values, at + column - k + AHEAD)
            store_first(values, at + column - k, size - column, flushed(load(front, k * stride + column)))
        values[at] = 1 / front[k * stride + k]
        at += size - k


@inline
def _row_start(k: int, size: int) -> int:
    """Where column 0 of row k would lie in a packed factor."""
    return k * size - k * (k + 1) // 2


@bare
def solve_forward(values: Packed, size: int, pivots: int, x: Array) -> None:
    """Solves with U^T for the pivots of x, and updates its other entries. x has room for a whole last vector."""
    for first in range(0, pivots, ROWS):
        stop = min(first + ROWS, pivots)
        for k in range(first, stop):
            row = values[_row_start(k, size) :]
            x[k] *= row[k]
            for column in range(k + 1, stop):
                x[column] -= x[k] * row[column]
        (r0, r1, r2, r3), last = _row_starts(first, stop, size), stop - 1
        x0, x1 = repeat(x[first]), repeat(x[min(first + 1, last)] * (first + 1 < stop))
        x2, x3 = repeat(x[min(first + 2, last)] * (first + 2 < stop)), repeat(x[last] * (first + 3 < stop))
        for c in range(stop, size, WIDTH):
            _prefetch_tile(values, r0 + first + ROWS * (c - stop) + AHEAD)
            rest = less_product(load(x, c), x0, load_first(values, r0 + c, size - c))
            rest = less_product(rest, x1, load_first(values, r1 + c, size - c))
            rest = less_product(rest, x2, load_first(values, r2 + c, size - c))
            store(x, c, less_product(rest, x3, load_first(values, r3 + c, size - c)))


@bare
def solve_backward(values: Packed, size: int, pivots: int, x: Array) -> None:
    """Solves with U for the pivots of x, given its other entries."""
    for first in range((pivots - 1) // ROWS * ROWS, -1, -ROWS):
        stop = min(first + ROWS, pivots)
        r0, r1, r2, r3 = _row_starts(first, stop, size)
        s0 = s1 = s2 = s3 = repeat(0.0)
        for c in range(stop, size, WIDTH):
            _prefetch_tile(values, r3 + size - ROWS * (c - stop) - AHEAD - ROWS * size)
            known = load_first(x, c, size - c)
            s0 = less_product(s0, known, load_first(values, r0 + c, size - c))
            s1 = less_product(s1, known, load_first(values, r1 + c, size - c))
            s2 = less_product(s2, known, load_first(values, r2 + c, size - c))
            s3 = less_product(s3, known, load_first(values, r3 + c, size - c))
        sums = total(s0), total(s1), total(s2), total(s3)
        for k in range(stop - 1, first - 1, -1):
            row, rest = values[_row_start(k, size) :], x[k] + sums[k - first]
            for column in range(k + 1, stop):
                rest -= row[column] * x[column]
            x[k] = rest * row[k]


@inline
def _prefetch_tile(values: Packed, start: int) -> None:
    for entry in range(0, ROWS * WIDTH, 16):
        prefetch(values, start + entry)


@inline
def _row_starts(first: int, stop: int, size: int) -> tuple[int, int, int, int]:
    """Those of a tile's rows. Where it has fewer, the last is repeated."""
    last = stop - 1
    return (
        _row_start(first, size),
        _row_start(min(first + 1, last), size),
        _row_start(min(first + 2, last), size),
        _row_start(last, size),
    )
