"""The size of the noise in ln u, estimated from the data: it is what smooth functions leave unexplained.

Medians keep the edges of shadows, which are not smooth either, from counting as noise.
"""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from ..experiment.geometry import Array, Domain
from .faces import face_distances
from .robust import differences, spread

SAMPLE = 2000
"""The most detectors to look at, and a third as many on one face."""


def white_noise(sources: Array, w: Array) -> float:
    """The noise of single readings in w (detectors, sources), from high divided differences along the sources."""
    return spread(differences(w, sources, 7))


def gain_noise(domain: Domain, points: Array, means: Array, noise: float) -> float:
    """The scatter of the detectors' gains: how far the mean of each lies, beyond its noise, from a local fit.

    Gains show on every face, and the absorber's shadows seldom do, so the smoothest pair of faces decides.
    """
    distances = face_distances(domain, points)
    degree, count = (4, 7) if domain.dim == 2 else (3, 21)
    powers = np.array([p for p in product(range(degree + 1), repeat=domain.dim - 1) if sum(p) <= degree])
    misses: dict[int, list[Array]] = {}
    for face in range(2 * domain.dim - 1):
        on = distances[:, face] <= distances.min(axis=1)
        if on.sum() < count:
            continue
        x, values = np.delete(points[on], face // 2, axis=1), means[on]
        reach, near = KDTree(x).query(x[:: 1 + 3 * len(x) // SAMPLE], count)
        local = (x[near] - x[near[:, :1]]) / reach[:, -1:, None]
        design = (local[:, :, None, :] ** powers).prod(axis=-1)
        weights = np.eye(1, count) - (design[:, :1] @ np.linalg.pinv(design, rcond=1e-8))[:, 0]
        size = np.linalg.norm(weights, axis=1)
        misses.setdefault(face // 2, []).append(((weights * values[near]).sum(axis=1) / size.clip(1e-6))[size > 0.1])
    scatter = min((spread(np.concatenate(parts)) for parts in misses.values()), default=0.0)
    return float(np.sqrt(max(scatter**2 - 2 * noise**2, 0.0)))
