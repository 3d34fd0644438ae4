"""The size of the noise in ln u, estimated from the data: it is what smooth functions leave unexplained.

Medians keep the edges of shadows, which are not smooth either, from counting as noise.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from ..experiment.geometry import Array, Domain
from .faces import face_distances

SAMPLE = 2000
"""The most detectors to look at."""


def _spread(values: Array) -> float:
    """The standard deviation of a centred normal sample, from the median of its finite values."""
    values = values[np.isfinite(values)]
    return float(np.median(abs(values)) / 0.6745) if values.size else 0.0


def white_noise(sources: Array, w: Array) -> float:
    """The noise of single readings in w (detectors, sources), from high divided differences along the sources."""
    window = min(7, len(sources))
    nodes = sliding_window_view(sources, window)
    weights = 1 / (nodes[:, :, None] - nodes[:, None, :] + np.eye(window)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    w = w[:: 1 + len(w) // SAMPLE]
    return _spread((sliding_window_view(w, window, axis=1) * weights).sum(axis=2))


def gain_noise(domain: Domain, points: Array, w: Array, white: float) -> float:
    """The scatter of the detectors' gains: how far the mean of each lies from a local fit through its neighbours.

    Gains show on every face, and the absorber's shadows seldom do, so the smoothest pair of faces decides.
    """
    means, distances = w.mean(axis=1), face_distances(domain, points)
    degree, count = (4, 7) if domain.dim == 2 else (3, 21)
    powers = np.array([p for p in product(range(degree + 1), repeat=domain.dim - 1) if sum(p) <= degree])
    misses: dict[int, list[Array]] = {}
    for face in range(2 * domain.dim - 1):
        on = distances[:, face] <= distances.min(axis=1)
        if on.sum() < count:
            continue
        x, values = np.delete(points[on], face // 2, axis=1), means[on]
        reach, near = KDTree(x).query(x[:: 1 + len(x) // SAMPLE], count)
        local = (x[near] - x[near[:, :1]]) / reach[:, -1:, None]
        design = (local[:, :, None, :] ** powers).prod(axis=-1)
        weights = np.eye(1, count) - (design[:, :1] @ np.linalg.pinv(design, rcond=1e-8))[:, 0]
        size = np.linalg.norm(weights, axis=1)
        misses.setdefault(face // 2, []).append(((weights * values[near]).sum(axis=1) / size.clip(1e-6))[size > 0.1])
    scatter = min((_spread(np.concatenate(parts)) for parts in misses.values()), default=0.0)
    return float(np.sqrt(max(scatter**2 - 2 * white**2 / w.shape[1], 0.0)))
