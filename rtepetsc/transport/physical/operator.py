"""The physical model: sharp direct light on the image's grid, and smooth scattered light on grids of its own."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...distribution.regridding import as_image
from ...distribution.slabs import Slabs, field_box
from ...experiment.fields import cell_means
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...experiment.scattering import Scattering
from ..direct.operator import projector
from ..operator import Operator
from .beams import scattering_depths
from .resolution import DERIVATIVE, PREDICTION, Effort, resolve
from .scattered import Scattered

DARK = 1e-12
"""Added to the light, in units of the open beam, so that its logarithm and reciprocal stay finite."""
RECENT = 2
"""The predictions that are kept."""


class Physical(Operator):
    """It predicts ln((direct + scattered) / open beam).

    The derivative of the direct light is exact. That of the scattered light comes from a much coarser solver.
    `fineness` refines both solvers.
    """

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, scattering: Scattering, fineness: float = 1.0) -> None:
        super().__init__(grid, slabs)
        domain, comm = grid.domain, slabs.comm
        self._direct, self._panel = projector(grid, panel, slabs), panel
        self._scattering, self._fineness = scattering, fineness
        if callable(scattering.mu_s):
            mu_s = as_image(cell_means(scattering.mu_s, grid, field_box(grid, comm), samples=2))
            means = -self._direct.predict(mu_s)
            largest = comm.allreduce(mu_s.max(initial=0), MPI.MAX)
            self._depths = scattering_depths(domain, panel, slabs.box, largest, means)
        else:
            self._depths = scattering_depths(domain, panel, slabs.box, scattering.mu_s, None)
        self._fine = self._solver(PREDICTION[domain.dim], linear=False)
        self._recent: list[tuple[Array, Array]] = []

    def _solver(self, effort: Effort, linear: bool) -> Scattered:
        at = resolve(effort, self._scattering, self.grid.domain, self._fineness)
        return Scattered(self.grid, self._panel, self.slabs, self._scattering, self._depths, at, linear)

    @cached_property
    def _coarse(self) -> Scattered:
        return self._solver(DERIVATIVE[self._panel.dim], linear=True)

    def _total(self, image: Array, direct: Array) -> Array:
        """All the light. A fit often comes back to an image, to linearise or to diagnose, so the last few are kept."""
        for earlier, total in self._recent:
            if self.slabs.comm.allreduce(np.array_equal(image, earlier), MPI.LAND):
                return total
        total = direct + self._fine.light(image, direct).clip(0) + np.float32(DARK)
        self._recent = [(image.copy(), total), *self._recent][:RECENT]
        return total

    def predict(self, image: Array) -> Array:
        return np.log(self._total(image, np.exp(self._direct.predict(image) - self._depths)))

    @property
    def unscattered(self) -> Operator:
        return self._direct

    def scattered_to_direct(self, image: Array) -> float:
        """The geometric mean where the scattering depth is at least half its largest."""
        direct = np.exp(self._direct.predict(image) - self._depths)
        ratios, slabs = self._total(image, direct) / (direct + DARK) - 1, self.slabs
        behind = self._depths >= slabs.comm.allreduce(self._depths.max(initial=0), MPI.MAX) / 2
        return float(np.exp(slabs.total(np.log(ratios[behind].clip(1e-6))) / slabs.total(behind)))

    def linearise(self, image: Array) -> Array:
        self._direct_light = direct = np.exp(self._direct.linearise(image) - self._depths)
        total = self._total(image, direct)
        self.direct_share = direct / total
        # Dividing by the larger of the two solvers' totals keeps the derivative bounded in deep shadows.
        self._scale = 1 / np.maximum(total, direct + self._coarse.light(image, direct))
        return np.log(total)

    def tangent(self, change: Array) -> Array:
        sharp = self._direct.tangent(change)
        return self.direct_share * sharp + self._scale * self._coarse.tangent(change, self._direct_light * sharp)

    def adjoint(self, weights: Array) -> Array:
        image, halo = self._coarse.adjoint(self._scale * weights)
        return self._direct.adjoint(self.direct_share * weights + self._direct_light * halo) + image
