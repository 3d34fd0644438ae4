"""The light that has scattered only within the law's forward peak, which the discrete directions cannot resolve.

It is exp(f tau) - 1 times the direct light, where f is the peak's part of the law and tau the scattering depth, and
slightly blurred. The peak's harmonics are min(f, g^l). A turn by a small angle moves a ray on the panel by that angle
times a lever, so a wave of wavenumber k keeps the part (exp(tau mean min(f, g^(k lever))) - 1) / (exp(f tau) - 1).
"""

import numpy as np

from ...experiment.geometry import Array, Domain
from ...experiment.panel import Panel
from .beams import lamps
from .sampling import Basis

WAVES = 96
"""The most cosines along an axis of the panel."""
LEAST_AMPLITUDE = 0.02
"""Waves that keep less than this part of their amplitude are left out."""


def _cosines(pixels: int, count: int) -> Array:
    """The first orthonormal cosines on a row of pixels."""
    waves = np.cos(np.pi / pixels * np.outer(np.arange(pixels) + 0.5, np.arange(count)))
    return waves / np.linalg.norm(waves, axis=0)


class Blur:
    """The peak's blur of some shots' frames, which is its own transpose, as for a shadow from the prism's centre."""

    def __init__(self, domain: Domain, panel: Panel, shots: Array, mu_s: float, g: float, peak: float) -> None:
        sources, finite = np.split(lamps(panel), [-1], axis=1)
        rays = finite * domain.centre - sources
        near = np.linalg.norm(rays, axis=1)
        rays, divergence = rays / near[:, None], finite[:, 0] / near
        chord = 1 / (abs(rays) / domain.sides).max(axis=1)
        far = np.maximum(abs(((panel.centres - domain.centre) * panel.normals).sum(axis=1)), chord / 2)
        along = (np.arange(4)[:, None] - 1.5) / 4 * chord
        levers = np.where(along > 0, far - along, far * (1 + along * divergence))

        def kept(k: Array) -> Array:
            harmonics = np.minimum(peak, g ** (levers[..., None, None] * k)).mean(axis=0)
            depth = np.minimum(mu_s * chord, 60)[:, None, None]
            return np.expm1(depth * harmonics) / np.expm1(depth * peak)

        pitch = np.linalg.norm(panel.steps, axis=2)
        up = (np.pi * np.arange(min(panel.rows, WAVES)) / (panel.rows * pitch[:, -1:]))[:, :, None]
        across = (np.pi * np.arange(min(panel.columns, WAVES)) / (panel.columns * pitch[:, :1]))[:, None, :]
        rows, columns = (int((kept(k).max(axis=0) > LEAST_AMPLITUDE).sum()) for k in (up, across))
        self._kept = kept(np.hypot(up[:, :rows], across[..., :columns]))[shots]
        self._basis = Basis(_cosines(panel.rows, rows), _cosines(panel.columns, columns))

    def __call__(self, readings: Array) -> Array:
        return self._basis(self._kept * self._basis.transposed(readings))
