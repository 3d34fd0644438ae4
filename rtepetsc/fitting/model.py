"""The readings that an image of one plane predicts, and their derivatives."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..experiment.fan import Fan
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..transport.radiance import coarsened
from ..transport.sweep import Sweep
from ..transport.tangent import Tangent, rim_places, rim_values

LANES = 48
"""Columns of the Jacobian that are swept together."""


class Model:
    """ln u (detectors, sources) at `places` on the rim, for images on the cells of `plane`, a fan of one plane.

    The sweep cuts each cell into `across` parts, and into as many layers as the scattering calls for.
    """

    def __init__(self, medium: Medium, plane: Fan, sources: Array, places: Array, across: int) -> None:
        self.plane, self.places = plane, places
        self.cuts = medium.sublayers(plane.cells[1]), across
        self._sweep = Sweep(medium, plane.refined(*self.cuts[::-1]), sources, medium.directions(per_radian=24))
        self._read = self._reader(self._sweep)

    def _reader(self, sweep: Sweep) -> sp.csr_array:
        """Linear interpolation from the nodes of the rim to the detectors."""
        nodes, rows = rim_places(sweep), np.arange(len(self.places))
        left, f = np.divmod(np.interp(self.places, nodes, np.arange(len(nodes))).clip(max=len(nodes) - 1 - 1e-9), 1)
        entries = np.append(1 - f, f), (np.tile(rows, 2), np.append(left, left + 1).astype(int))
        return sp.csr_array(entries, shape=(len(rows), len(nodes)))

    def _spread(self, image: NDArray[Any], scale: int = 1) -> NDArray[Any]:
        return image.repeat(scale * self.cuts[0], axis=0).repeat(scale * self.cuts[1], axis=1)

    def predict(self, image: Array) -> Array:
        """The readings, extrapolated from the model's sweep and one twice as fine."""
        sweep, rule = self._sweep, self._sweep.medium.directions(per_radian=48)
        values = []
        for scale in (1, 2):
            finer = Sweep(sweep.medium, sweep.fan.refined(scale, scale), sweep.sources, rule)
            values.append(self._reader(finer) @ rim_values(finer, self._spread(image, scale)))
        return (4 * values[1] - values[0]) / 3

    def rough(self, image: Array) -> Array:
        """The readings from the model's own sweep alone, which is what `gradient` and `jacobian` differentiate."""
        return self._read @ rim_values(self._sweep, self._spread(image))

    def linearise(self, image: Array) -> Array:
        """Sets the image at which to differentiate, and returns `rough` there."""
        self._tangent = Tangent(self._sweep, self._spread(image))
        return self._read @ self._tangent.values

    def gradient(self, weights: Array) -> Array:
        """The derivative of sum(weights * readings) by the image, from one adjoint sweep."""
        return coarsened(self._tangent.adjoint(self._read.T @ weights), *self.cuts) * np.prod(self.cuts)

    def jacobian(self, labels: NDArray[np.int64]) -> Array:
        """The derivative (detectors, sources, patches) by the value of each patch of cells with one label.

        Labels should rise with the row: a sweep starts at the lowest cell of its batch.
        """
        count, labels = int(labels.max()) + 1, self._spread(labels)
        columns = np.empty((len(self.places), len(self._sweep.sources), count))
        for start in range(0, count, LANES):
            lanes = min(LANES, count - start)
            change = self._tangent.columns(np.where(labels < start + lanes, labels - start, -1), lanes)
            read = self._read @ change.reshape(len(change), -1)
            columns[..., start : start + lanes] = read.reshape(len(read), -1, lanes)
        return columns
