"""How the noise in ln u follows the light I: its variance is a + b / I + c / I^2.

b is the counts that one photon makes, c the variance of the read noise, and a that of noise in proportion to I.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..experiment.geometry import Array
from .robust import differences, mean, spread

WINDOW = 5
"""Noise is measured by differences over so many readings: enough to cancel smooth shadows, few to span edges."""
BINS, FEWEST = 12, 60
"""Differences are grouped by their light into at most so many bins, of at least so many."""
NORMAL = 5.0
"""The upper quartile of normal sizes is 3.6 times the lower. A bin past this ratio holds edges, and is left out."""
TOLERANCE = 0.15
"""A bin's variance is trusted to this share at best."""
PRICE = 6.0
"""What a further term must gain in chi squared."""
FEW_PHOTONS_NOISE = 0.05
"""Read noise is looked for only where the noise in ln u passes this: elsewhere there are too many photons for it."""
BLUR = 4.0
"""Light that spreads between pixels hides at most this factor of the variance from differences across them."""


@dataclass(frozen=True)
class NoiseLaw:
    proportional: float = 0.0
    photon: float = 0.0
    read: float = 0.0

    def __call__(self, light: Array) -> Array:
        return self.proportional + (self.photon + self.read / light) / light


def noise_law(w: Array, light: Array, along: Array, known: Array, photons: bool) -> NoiseLaw | None:
    """The simplest law that fits w (rows, shots, columns), beyond a `known` variance. None if no noise shows.

    Where the data cannot tell, the noise is that of `photons`, or else proportional.
    """
    bins = _bins(w, light, along, known)
    if not len(bins):
        return None
    variance, count, inverse, given = bins.T
    error = variance * np.hypot(TOLERANCE, 2.5 / np.sqrt(count))
    design, target = inverse[:, None] ** np.arange(3) / error[:, None], (variance - given) / error
    laws = []
    for terms in ([1], [0], [0, 1], [1, 2], [0, 2], [0, 1, 2])[: 6 if variance.max() > FEW_PHOTONS_NOISE**2 else 3]:
        scale, sizes = np.linalg.norm(design[:, terms], axis=0), np.zeros(3)
        found, miss = nnls(design[:, terms] / scale, target)
        sizes[terms] = found / scale
        laws.append((miss**2 + PRICE * (len(terms) - (terms == [int(photons)]) / 2), sizes.tolist()))
    return NoiseLaw(*min(laws)[1])


def _bins(w: Array, light: Array, along: Array, known: Array) -> Array:
    """For each bin that looks like noise: the variance, the count, the mean of 1 / I, and that of `known`."""
    levels = np.log(light[np.isfinite(w)])
    if not levels.size:
        return np.empty((0, 4))
    edges = np.linspace(levels.min(), levels.max(), BINS + 1)[1:-1]
    shots, columns = (
        _binned(w, light, known, nodes, axis, edges) for axis, nodes in ((1, along), (2, np.arange(w.shape[2])))
    )
    ratios = shots[:, 0] / columns[:, 0]
    ample = ratios[np.isfinite(ratios) & (shots[:, 1] > 10 * FEWEST)]
    columns[:, 0] *= np.clip(ample.min(), 1, BLUR) if ample.size else 1.0
    best = np.where((np.isnan(shots[:, 0]) | (columns[:, 0] < 0.8 * shots[:, 0]))[:, None], columns, shots)
    return best[np.isfinite(best[:, 0])]


def _binned(w: Array, light: Array, known: Array, nodes: Array, axis: int, edges: Array) -> Array:
    result = np.full((BINS, 4), np.nan)
    if len(nodes) < 3:
        return result
    rough = differences(w, nodes, WINDOW, axis)
    live = np.isfinite(rough)

    def around(values: Array) -> Array:
        """The mean over each window, which does not depend on the difference as the middle value does."""
        steps = range(len(nodes) - rough.shape[axis] + 1)
        return np.mean([values.take(np.arange(rough.shape[axis]) + k, axis)[live] for k in steps], axis=0)

    inverse, given, rough = around(1 / light), around(known), rough[live]
    index = np.searchsorted(edges, -np.log(inverse))
    pooled = np.zeros(len(index), dtype=bool)
    for k in range(BINS):
        pooled |= index == k
        if pooled.sum() >= FEWEST:
            low, high = np.quantile(abs(rough[pooled]), [0.25, 0.75])
            if high < NORMAL * low:
                result[k] = spread(rough[pooled]) ** 2, pooled.sum(), np.median(inverse[pooled]), given[pooled].mean()
            pooled[:] = False
    return result


def read_noise(light: Array) -> float:
    """The noise of readings with no light, from those that it made negative. 0 unless they look like noise."""
    sizes = -light[light < 0]
    if sizes.size < 10 or np.quantile(sizes, 0.2) > 0.5 * np.quantile(sizes, 0.8):
        return 0.0
    return spread(sizes)


def fixed_pattern(w: Array, noise: float) -> float:
    """The size of the offsets of single detectors: the roughness that early and late shots have in common."""
    half = w.shape[1] // 2
    if w.shape[2] < WINDOW:
        return 0.0
    early, late = (
        differences(mean(part, axis=1), np.arange(w.shape[2]), WINDOW) for part in (w[:, :half], w[:, half:])
    )
    alike, unlike, count = spread(early + late) / 2, spread(early - late) / 2, np.isfinite(early + late).sum()
    size = np.sqrt(max(alike**2 - unlike**2, 0.0))
    return float(size) if alike > unlike * (1.2 + 8 / np.sqrt(max(count, 1))) and size > noise / 10 else 0.0
