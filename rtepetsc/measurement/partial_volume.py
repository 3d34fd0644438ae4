"""A pixel measures ln of its mean light, and the fit predicts the mean of ln. On a steep shadow the two differ."""

from dataclasses import replace

import numpy as np

from ..experiment.geometry import Array
from .rays import Rays

MOST = 0.1
"""The difference counts up to this. A narrow pin has no readings but steep ones, and would otherwise be written off."""


def excess(value: Array) -> Array:
    """That difference, to second order in the slope. Readings are (rows, shots, columns), and NaN where absent."""
    found = np.zeros_like(value)
    for axis in (0, 2):
        along = np.moveaxis(value, axis, 0)
        np.moveaxis(found, axis, 0)[1:-1] += np.nan_to_num((along[2:] - along[:-2]) / 2) ** 2 / 24
    return found


def with_partial_volume(rays: Rays) -> Rays:
    """It counts as noise. Trusted like the others, the readings beside a dense pin streak the image. Collective."""
    value = np.where(rays.weight > 0, rays.value, np.nan)
    error = rays.slabs.filtered(excess, value, int(rays.slabs.axis == 0)).clip(max=MOST)
    return replace(rays, weight=rays.weight / (1 + rays.weight * error**2))
