"""How much each reading counts. Residuals are in ln u, with shape (detectors, sources), and NaN where missing."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from ..experiment.geometry import Array

FOLDS = 8
"""One reading in so many is held out of the fit, to measure the misfit honestly."""
TAILS = 0.3
"""The degrees of freedom of the Student distribution that is assumed for the residuals."""
OFFSET = 0.3
"""The part of the model's error that all readings of a detector share, and that therefore acts as a gain."""


def held_out(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """A pattern that spreads evenly over detectors and sources."""
    detector, source = np.indices(shape)
    return (source + 3 * detector) % FOLDS == 0


def without_gains(residual: Array) -> Array:
    """The residual less each detector's mean."""
    present = np.isfinite(residual)
    return residual - np.nansum(residual, axis=1, keepdims=True) / present.sum(axis=1, keepdims=True).clip(1)


class Whitening:
    """The map that makes errors of unit variance out of the residuals of the readings that are `used`.

    A reading's error has size `sigma`, or more where its neighbours in alpha fit badly, as they do along the edges
    of shadows that are sharper than the image. Each detector adds an unknown offset of size `gain` to all of its
    readings, which is eliminated exactly.
    """

    def __init__(self, residual: Array, used: NDArray[np.bool_], sigma: float, gain: float) -> None:
        used = used & np.isfinite(residual)
        local = uniform_filter1d(np.where(used, without_gains(residual), 0.0) ** 2, 5, axis=1).clip(0)
        self._scale = (used * np.sqrt((TAILS + 1) / (TAILS * sigma**2 + local)))[..., None]
        size = np.linalg.norm(self._scale, axis=1, keepdims=True)
        self._offset = self._scale / size.clip(1e-300)
        self._removed = 1 - 1 / np.hypot(1, size * np.hypot(gain, OFFSET * sigma))

    def columns(self, values: Array) -> Array:
        """Whitens each column of values (detectors, sources, columns) in place, and returns them as a matrix."""
        values *= self._scale
        for part, offset, removed in zip(values, self._offset, self._removed, strict=True):
            part -= removed * offset * (offset.T @ part)
        return values.reshape(-1, values.shape[-1])

    def cost(self, residual: Array) -> tuple[float, Array]:
        """Half the squared whitened residual, and its derivative by the residual."""
        white = self.columns(np.nan_to_num(residual)[..., None]).reshape(self._scale.shape)
        back = white - self._removed * self._offset * (self._offset * white).sum(axis=1, keepdims=True)
        return float(np.vdot(white, white)) / 2, (self._scale * back)[..., 0]
