"""The order of elimination for a plane of nodes with nine-point coupling: nested dissection."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Index = NDArray[np.int64]

LEAF = 4
"""Patches of at most this many nodes are not cut again."""
UPPER = np.array([(0, 0), (0, 1), (1, -1), (1, 0), (1, 1)])
"""The steps (row, column) from a node to itself and to the neighbours that follow it."""


class Dissection(NamedTuple):
    """The dense steps of the elimination, or fronts, children first.

    `sizes` has a row (pivots, nodes) for each, and `nodes` lists theirs in turn: those that go, then those that they
    touch, in the order in which these will go. `children` counts the fronts just below each.

    Front f has the `entries` from `bounds[f]` to `bounds[f + 1]`. A row (node, step, i, j) says that this block of
    the matrix goes to row i and column j of the front.
    """

    nodes: Index
    sizes: Index
    children: Index
    entries: Index
    bounds: Index


@lru_cache(maxsize=4096)
def factor_entries(rows: int, columns: int, block: int, sides: tuple[bool, ...] = (False,) * 4) -> int:
    """The entries in the factor of a patch that has nodes (below, above, left, right) of it as `sides` says."""
    if not rows * columns:
        return 0
    below, above, left, right = sides
    ring = (rows + below + above) * (columns + left + right) - rows * columns
    if rows * columns <= LEAF:
        cut, halves = rows * columns, []
    elif rows >= columns:
        cut = columns
        halves = [(rows // 2, cut, (below, True, left, right)), ((rows - 1) // 2, cut, (True, above, left, right))]
    else:
        cut = rows
        halves = [
            (cut, columns // 2, (below, above, left, True)),
            (cut, (columns - 1) // 2, (below, above, True, right)),
        ]
    p = cut * block
    return p * (p + 1) // 2 + p * ring * block + sum(factor_entries(k, i, block, near) for k, i, near in halves)


def _patches(ids: Index, k0: int, k1: int, i0: int, i1: int) -> list[tuple[Index, Index, int]]:
    """(separator, surrounding nodes, number of children) for a patch and all below it, children first."""
    patch = ids[k0:k1, i0:i1]
    if not patch.size:
        return []
    below, left = min(k0, 1), min(i0, 1)
    widened = ids[k0 - below : k1 + 1, i0 - left : i1 + 1]
    outside = np.ones(widened.shape, bool)
    outside[below : below + k1 - k0, left : left + i1 - i0] = False
    ring = widened[outside]
    if patch.size <= LEAF:
        return [(patch.ravel(), ring, 0)]
    k, i = (k0 + k1) // 2, (i0 + i1) // 2
    if k1 - k0 >= i1 - i0:
        cut, halves = ids[k, i0:i1], [_patches(ids, k0, k, i0, i1), _patches(ids, k + 1, k1, i0, i1)]
    else:
        cut, halves = ids[k0:k1, i], [_patches(ids, k0, k1, i0, i), _patches(ids, k0, k1, i + 1, i1)]
    return [*halves[0], *halves[1], (cut, ring, sum(map(bool, halves)))]


@lru_cache(maxsize=256)
def dissect(rows: int, columns: int) -> Dissection:
    """The symbolic factorisation, shared by all planes of this shape and all factorisations of them."""
    ids = np.arange(rows * columns).reshape(rows, columns)
    patches = _patches(ids, 0, rows, 0, columns)
    turn = np.argsort(np.concatenate([cut for cut, _, _ in patches]))
    padded = np.pad(ids, 1, constant_values=-1)
    neighbour = np.stack([padded[1 + k : 1 + k + rows, 1 + i : 1 + i + columns].ravel() for k, i in UPPER], axis=1)
    node, step = np.nonzero(neighbour >= 0)
    pairs = np.column_stack([node, step, node, neighbour[node, step]])
    first = turn[pairs[:, 2:]].min(axis=1)
    ends = np.cumsum([len(cut) for cut, _, _ in patches])
    groups = np.split(pairs[np.argsort(first)], np.searchsorted(np.sort(first), ends[:-1]))
    place = np.empty(ids.size, dtype=np.int64)
    fronts = [np.concatenate([cut, ring[np.argsort(turn[ring])]]) for cut, ring, _ in patches]
    for nodes, entries in zip(fronts, groups, strict=True):
        place[nodes] = np.arange(len(nodes))
        entries[:, 2:] = place[entries[:, 2:]]
    sizes = np.array([(len(cut), len(cut) + len(ring)) for cut, ring, _ in patches])
    children, bounds = np.array([count for *_, count in patches]), np.cumsum([0, *map(len, groups)])
    return Dissection(np.concatenate(fronts), sizes, children, np.concatenate(groups), bounds)
