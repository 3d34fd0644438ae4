"""A multifrontal Cholesky factorisation of one plane. fronts.py has its dense kernels.

It needs no sparse direct package, and it stores the factor in single precision, which is ample for a
preconditioner and halves both the memory and the time to apply it. The arithmetic is in double precision: in
single, its rounding errors are large enough to change the path of the iteration.
"""

import numpy as np

from ..experiment.geometry import Array
from .compiled import bare, inline, kernel
from .dissection import Index, dissect, factor_entries
from .doubles import WIDTH, load, load_first, plus, store_first
from .fronts import Packed, clear, eliminate, pack, room_for, solve_backward, solve_forward, stride_of


class PlaneFactor:
    """U^T U for a matrix on rows x columns nodes with `block` unknowns each. `values` is room for U."""

    def __init__(self, rows: int, columns: int, block: int, values: Packed | None = None) -> None:
        self.order, self.block = dissect(rows, columns), block
        self.values = np.empty(factor_entries(rows, columns, block), np.float32) if values is None else values

    def factor(self, stencil: Array) -> bool:
        """Factors the matrix (rows, columns, block, steps, block) with the steps UPPER. False if not definite."""
        starts, length = _places(self.order.sizes, self.order.children, self.block)
        work = np.empty(length + 8)
        aligned = work[-work.ctypes.data % 64 // 8 :]
        return _factor(stencil, *self.order, starts, aligned, self.values)

    def solve(self, x: Array) -> None:
        """Overwrites the flat vector x with the solution."""
        _solve(self.values, self.order.nodes, self.order.sizes, self.block, x)


@inline
def _packed_length(pivots: int, size: int) -> int:
    return pivots * size - pivots * (pivots - 1) // 2


@kernel
def _places(sizes: Index, children: Index, b: int) -> tuple[Index, int]:
    """Where each front starts in one work array, and that array's length.

    The array holds two stacks, for the even and the odd levels of the tree, so that a front never covers its children.
    """
    sides, pending = np.empty(len(sizes), np.int64), [0]
    for f in range(len(sizes) - 1, -1, -1):
        sides[f] = pending.pop()
        pending.extend([1 - sides[f]] * children[f])
    starts, tops, highest = np.empty(len(sizes), np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64)
    waiting = [0]
    for f, side in enumerate(sides):
        starts[f] = tops[side]
        tops[side] += room_for(sizes[f, 1] * b)
        highest[side] = max(highest[side], tops[side])
        for _ in range(children[f]):
            tops[1 - side] = starts[waiting.pop()]
        waiting.append(f)
    return starts + sides * highest[0], highest.sum()


@kernel
def _factor(
    stencil: Array,
    nodes: Index,
    sizes: Index,
    children: Index,
    entries: Index,
    bounds: Index,
    starts: Index,
    work: Array,
    values: Packed,
) -> bool:
    b, place = stencil.shape[2], np.empty(stencil.shape[0] * stencil.shape[1], dtype=np.int64)
    waiting = [(work, 0, nodes[:0])]
    first, filled = 0, 0
    for f, (pivots, count) in enumerate(sizes):
        own = nodes[first : first + count]
        front, stride = work[starts[f] :], stride_of(count * b)
        clear(front, count * b)
        for i, node in enumerate(own):
            place[node] = i
        _add_entries(stencil, entries[bounds[f] : bounds[f + 1]], front, stride)
        for _ in range(children[f]):
            complement, its_stride, ring = waiting.pop()
            _add_update(complement, its_stride, place[ring], b, front, stride)
        if not eliminate(front, stride, count * b, pivots * b):
            return False
        pack(front, stride, count * b, pivots * b, values[filled:])
        waiting.append((front[pivots * b * (stride + 1) :], stride, own[pivots:]))
        filled += _packed_length(pivots * b, count * b)
        first += count
    return True


@bare
def _add_entries(stencil: Array, entries: Index, front: Array, stride: int) -> None:
    columns, b = stencil.shape[1:3]
    for entry in range(len(entries)):
        node, step, i, j = entries[entry, 0], entries[entry, 1], entries[entry, 2], entries[entry, 3]
        block = stencil[node // columns, node % columns, :, step]
        block = block if i <= j else block.T
        for r in range(b):
            start = np.uint64((min(i, j) * b + r) * stride + max(i, j) * b)  # unsigned indices are faster
            for c in range(np.uint64(b)):
                front[start + c] = block[np.uint64(r), c]


@bare
def _add_update(complement: Array, its_stride: int, places: Index, b: int, front: Array, stride: int) -> None:
    """Adds the upper triangle of a child's Schur complement, a run of adjacent columns at a time."""
    start = 0
    while start < len(places):
        stop = start + 1
        while stop < len(places) and places[stop] == places[stop - 1] + 1:
            stop += 1
        shift = (places[start] - start) * b
        for i in range(stop):
            for r in range(b):
                source, target = (i * b + r) * its_stride, (places[i] * b + r) * stride + shift
                for c in range(max(i * b + r, start * b), stop * b, WIDTH):
                    count = stop * b - c
                    sums = plus(load_first(front, target + c, count), load(complement, source + c))
                    store_first(front, target + c, count, sums)
        start = stop


@kernel
def _solve(values: Packed, nodes: Index, sizes: Index, b: int, x: Array) -> None:
    work = np.zeros(sizes[:, 1].max() * b + WIDTH)
    at, first = 0, 0
    for pivots, count in sizes:
        _gather(x, nodes[first : first + count], b, work)
        solve_forward(values[at:], count * b, pivots * b, work)
        _scatter(work, nodes[first : first + count], b, x)
        at += _packed_length(pivots * b, count * b)
        first += count
    for pivots, count in sizes[::-1]:
        at -= _packed_length(pivots * b, count * b)
        first -= count
        _gather(x, nodes[first : first + count], b, work)
        solve_backward(values[at:], count * b, pivots * b, work)
        _scatter(work, nodes[first : first + pivots], b, x)


@inline
def _gather(x: Array, nodes: Index, b: int, work: Array) -> None:
    for i, node in enumerate(nodes):
        for r in range(0, b, WIDTH):
            store_first(work, i * b + r, b - r, load_first(x, node * b + r, b - r))


@inline
def _scatter(work: Array, nodes: Index, b: int, x: Array) -> None:
    for i, node in enumerate(nodes):
        for r in range(0, b, WIDTH):
            store_first(x, node * b + r, b - r, load_first(work, i * b + r, b - r))
