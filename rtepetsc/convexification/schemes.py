"""Difference schemes: where the system is imposed, and how the nodes round such a site give its jet."""

from dataclasses import dataclass

import numpy as np

from ..experiment.geometry import Array

Offset = tuple[int, int, int]
"""A step between nodes: (plane, row, column), which is (x2, y, x1)."""


@dataclass(frozen=True)
class Scheme:
    """A site belongs to the node at offset (0, 0, 0), which comes first, and lies `shift` cells up and right of it.

    `jet` (1 + len(axes), offsets) gives the value and the slopes along the coordinates `axes`. The rows of `first`
    and `second` are the first and second differences that the offsets allow.
    """

    offsets: list[Offset]
    shift: float
    axes: tuple[int, ...]
    jet: Array
    first: Array
    second: Array

    @property
    def margin(self) -> int:
        """How many nodes at the start of an axis have no site."""
        return 0 if self.shift else 1

    @property
    def couples_planes(self) -> bool:
        return any(offset[0] for offset in self.offsets)


def box(spacing: Array) -> Scheme:
    """Sites at the cell centres of each plane of a fan. It has no decoupled rows, as central differences do."""
    hx, hy = spacing[0], spacing[-1]
    across = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]]) / hx
    up = np.array([[-1, 0, 1, 0], [0, -1, 0, 1]]) / hy
    return Scheme(
        offsets=[(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)],
        shift=0.5,
        axes=(0, -1),
        jet=np.array([np.full(4, 0.25), across.mean(axis=0), up.mean(axis=0)]),
        first=np.vstack([across, up]) / np.sqrt(2),
        second=np.array([[1, -1, -1, 1]]) / (hx * hy),
    )


def central(spacing: Array) -> Scheme:
    """Central differences at the interior nodes of the Cartesian grid: the paper's (3.40)."""
    dim = len(spacing)
    steps = [(0, 0, 1), (0, 1, 0)] if dim == 2 else [(0, 0, 1), (1, 0, 0), (0, 1, 0)]
    node = np.eye(1 + 2 * dim)
    ahead, behind, h = node[1 : 1 + dim] - node[0], node[0] - node[1 + dim :], spacing[:, None]
    return Scheme(
        offsets=[(0, 0, 0), *steps, *((-p, -k, -i) for p, k, i in steps)],
        shift=0.0,
        axes=tuple(range(dim)),
        jet=np.vstack([node[0], (ahead + behind) / (2 * h)]),
        first=np.vstack([ahead / h, behind / h]) / np.sqrt(2),
        second=(ahead - behind) / h**2,
    )
