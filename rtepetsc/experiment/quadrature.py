"""Quadrature rules along the line of sources."""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legvander

from .geometry import Array

Rule = tuple[Array, Array]
"""Nodes and weights."""
_legendre = cache(leggauss)


def gauss(d: float, count: int, split: float = np.inf, centre: float = 0.0) -> Rule:
    """Gauss-Legendre within d of the centre, with about `count` nodes, in panels that end at -`split` and `split`.

    Sources beyond the prism's half width shine in through its side, so the radiance has a kink there.
    """
    ends = [centre - d, *(end for end in (-split, split) if abs(end - centre) < d), centre + d]
    nodes, weights = [], []
    for lo, hi in pairwise(ends):
        x, w = _legendre(max(2, round(count * (hi - lo) / (2 * d))))
        nodes.append((lo + hi) / 2 + (hi - lo) / 2 * x)
        weights.append((hi - lo) / 2 * w)
    return np.concatenate(nodes), np.concatenate(weights)


def trapezoid(nodes: Array) -> Rule:
    """The trapezoid rule on sorted nodes."""
    steps = np.diff(nodes)
    return nodes, (np.append(steps, 0) + np.append(0, steps)) / 2


def spectral_derivative(nodes: Array) -> Array:
    """The matrix that differentiates the polynomial through values at Gauss nodes."""
    nodes = nodes - nodes.mean()
    scale, degree = nodes[-1], len(nodes) - 1
    slopes = legvander(nodes / scale, degree - 1) @ legder(np.eye(degree + 1)) / scale
    return slopes @ np.linalg.inv(legvander(nodes / scale, degree))


def difference_derivative(nodes: Array) -> Array:
    """The matrix of second-order finite differences."""
    return np.asarray(np.gradient(np.eye(len(nodes)), nodes, axis=0, edge_order=2))
