"""Cubic interpolation between the directions of a rule, in the polar angle and in the azimuth."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...experiment.geometry import Array
from ...numerics.compiled import kernel
from ...numerics.lanes import packed
from .ordinates import Ordinates

LEVELS = 128
"""Angles are rounded to so many levels between two directions, and the cubics' weights are looked up."""


class Cubics(NamedTuple):
    """For each level of the polar angle and of the azimuth: where its four nodes start in a chart, and their weights.

    A chart holds `size` values, one for each ring and turn, with `turns` of them in a ring. In 2-D it has one ring.
    """

    size: int
    turns: int
    ring_starts: Array
    ring_weights: Array
    turn_starts: Array
    turn_weights: Array


def _lagrange(nodes: Array, x: Array) -> tuple[Array, Array]:
    """The first of the four nodes around each x, and their weights."""
    first = (np.searchsorted(nodes, x) - 2).clip(0, len(nodes) - 4)
    near = nodes[first[:, None] + np.arange(4)]
    others = [np.delete(near, i, axis=1) for i in range(4)]
    weights = [((x[:, None] - rest) / (near[:, i, None] - rest)).prod(axis=1) for i, rest in enumerate(others)]
    return first.astype(np.uint32), np.stack(weights, axis=1).astype(np.float32)


def levels_of(rule: Ordinates) -> int:
    """Those in half a turn. A tile holds its azimuth in 16 bits."""
    return min(LEVELS * rule.moments, 2**15 - 1)


def chart(rule: Ordinates) -> tuple[Array, Cubics]:
    """The number of the direction at each ring and turn, continued past the poles and round the circle."""
    rings, turns = rule.polar, (np.arange(-2, 2 * rule.moments + 2) + 0.5) * np.pi / rule.moments - np.pi
    levels = levels_of(rule)
    first_turn, turn_weights = _lagrange(turns, np.linspace(-np.pi, np.pi, 2 * levels + 1))
    first_ring, ring_weights = np.zeros(levels + 1, np.uint32), np.zeros(0, np.float32)
    if rule.dim == 3:
        rings = np.concatenate([-rings[1::-1], rings, 2 * np.pi - rings[:-3:-1]])
        first_ring, ring_weights = _lagrange(rings, np.linspace(0, np.pi, levels + 1))
    sine, cosine = np.sin(rings)[:, None], np.cos(rings)[:, None]
    nodes = np.stack(np.broadcast_arrays(sine * np.cos(turns), sine * np.sin(turns), cosine), axis=-1)
    numbers = KDTree(rule.everywhere.reshape(-1, 3)).query(nodes)[1].ravel()
    ring_starts = first_ring * np.uint32(len(turns))
    weights = ring_weights.ravel()
    return numbers, Cubics(len(numbers), len(turns), ring_starts, weights, first_turn, packed(turn_weights))


@kernel
def entries_read(cubics: Cubics, polar: Array, azimuth: Array) -> Array:
    """Those of a chart that interpolation at these levels of the angles needs."""
    starts, read = np.zeros(cubics.size, np.bool_), np.zeros(cubics.size, np.bool_)
    for at in range(len(polar)):
        starts[cubics.ring_starts[polar[at]] + cubics.turn_starts[azimuth[at]]] = True
    for start in np.flatnonzero(starts):
        for ring in range(4 if len(cubics.ring_weights) else 1):
            read[start + ring * cubics.turns : start + ring * cubics.turns + 4] = True
    return np.flatnonzero(read).astype(np.uint32)
