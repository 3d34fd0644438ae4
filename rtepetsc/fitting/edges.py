"""The second stage's prior: total variation and mass, reweighted by the current image.

Plain total variation falls when an absorber is spread thinly along the rays, which the data hardly notice. So edges
and mass cost more where the image is faint. The discount ends at half the typical absorption, or hot spots would pay.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from ..convexification.priors import Prior
from ..experiment.geometry import Array
from .patches import ghosted

PRICE = 400.0
"""The weight of the total variation is this over that of the current image, against errors of unit variance."""
MASS = 6.0
"""The weight of the mass against the total variation, for data without noise. In noisy data, which fix the depth
weakly, it would draw the absorber to wherever the least of it explains them, so it fades out with the noise."""
SIDEWAYS = 0.3
"""The weight of differences across the rays, which the data resolve well, against those along them."""
BLUR = 0.025
"""The length, in units of the depth, over which the local level of the image is taken."""


def total_variation(image: Array, spacing: Array) -> float:
    return Prior(ghosted(image).shape, spacing, spacing.prod(), 0.0, 1e-100).cost(ghosted(image))[0]


def reweighted(image: Array, spacing: Array, variation: float, peak: float) -> tuple[Prior, Array]:
    """The prior on the ghosted image, and the cost of a unit of absorption in each cell."""
    level = (gaussian_filter(abs(ghosted(image)[1:-1, 1:-1]), BLUR / spacing[::-1]) / peak).clip(max=0.5)
    scale = variation * spacing.prod()
    edges = scale * (0.7 / (level + 0.15)) ** 0.8
    prior = Prior(ghosted(image).shape, spacing / np.array([SIDEWAYS, 1]), edges, 0.0, rounding=2 * peak)
    return prior, MASS * scale / (level[:-1, :-1] + 0.1)
