"""The first stage's size and memory, worked out before anything is allocated."""

from collections.abc import Sequence

import numpy as np

from ..experiment.fan import Fan
from ..experiment.geometry import Array
from ..numerics.dissection import UPPER
from .layout import deal_planes, factor_sizes

LARGEST_MATRIX = 1e9
"""The most bytes that a rank spends on an assembled matrix which the default solver can do without."""
AS_AIJ = 10
"""If the matrix of several views is assembled, it and its copies take so many times the bytes of its upper blocks."""
VECTORS = 19
"""Arrays of the size of the unknowns that exist at one time."""
GHOSTED = 5
"""So many of them also have a plane of ghosts on each side."""
SAMPLING = 600
"""For several views, the bytes at a node for the interpolation of the image, and for its coupling to the modes."""


def _by_rank(values: Array, fans: Sequence[Fan], block: int, ranks: int) -> Array:
    """The sum of a value of each plane over each rank's planes."""
    bounds = deal_planes(fans, block, ranks).clip(max=len(values))
    return np.diff(np.concatenate([[0], np.cumsum(values)])[bounds])


def _nodes(fans: Sequence[Fan]) -> Array:
    """How many of each plane's nodes take part."""
    return np.concatenate([(fan.cells[0] + 1.0) * (fan.rows + 1) for fan in fans])


def matrix_entries(fans: Sequence[Fan], block: int, ranks: int, steps: int = len(UPPER) + 1) -> Array:
    """Those that each rank holds of an assembled matrix with so many blocks for each node."""
    return _by_rank(_nodes(fans), fans, block, ranks) * steps * block**2


def stores_matrix(fans: Sequence[Fan], block: int, ranks: int) -> bool:
    """Whether the default solver assembles its matrix. That of several views would never apply it."""
    return len(fans) == 1 and bool(8 * matrix_entries(fans, block, ranks).max() <= LARGEST_MATRIX)


def matrix_copies(fans: Sequence[Fan], block: int, ranks: int, optimizer: str, scheme: str) -> int:
    """The memory of a solve's assembled matrices, as a multiple of that of the box scheme's upper blocks."""
    if optimizer == "gauss-newton" and scheme == "box" and not stores_matrix(fans, block, ranks):
        return 0
    count = 2 if optimizer == "newton" else 1  # the exact Hessian, beside the Gauss-Newton matrix
    width = 1 if scheme == "box" else 2  # central differences couple more nodes
    storage = 1 if len(fans) == 1 else AS_AIJ
    return count * width * storage


def unknown_count(fans: Sequence[Fan], block: int, cells: int) -> int:
    """Several views share an image of so many cells, while one view has its own at each node."""
    return int(_nodes(fans).sum() * block if len(fans) == 1 else _nodes(fans).sum() * (block - 1) + cells)


def peak_bytes(fans: Sequence[Fan], block: int, ranks: int, angles: int, matrices: float) -> Array:
    """For each rank, with so many nodes of the rule in alpha, and so many times the upper triangle of the matrix."""
    several, count = len(fans) > 1, len(_nodes(fans))
    plane = (max(fan.cells[0] for fan in fans) + 1.0) * (max(fan.cells[1] for fan in fans) + 1)
    planes = _by_rank(np.ones(count), fans, block, ranks)
    factors = 4 * _by_rank(factor_sizes(fans, block - several).astype(float), fans, block, ranks)
    vectors = 8 * plane * block * (VECTORS * planes.clip(1) + 2 * GHOSTED)
    sampling = SAMPLING * several * _by_rank(_nodes(fans), fans, block, ranks)
    one_plane = 8 * plane * block * ((len(UPPER) + 8) * block + 3 * angles)  # its stencil and its Jacobians
    peaks = factors + vectors + sampling + 8 * matrices * matrix_entries(fans, block, ranks) + one_plane * (planes > 0)
    return np.full(ranks, peaks[0]) if count == 1 else peaks
