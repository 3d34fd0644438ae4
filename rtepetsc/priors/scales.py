"""The sizes in a round from which priors take their weights.

Lengths are in cells of the case's grid, or of a coarser round's, and a level is a part of the typical absorption.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..distribution.regridding import AlongAxes, regridded
from ..distribution.slabs import image_slabs
from ..experiment.geometry import Array
from ..fitting.prior import Round
from .huber import Differences

BLUR = 0.025
"""The length, as a part of the prism's size and at least a cell, over which the local level of the image is taken."""
DIM = 0.1
"""Weights that rise as the level falls go with 1 / (level + DIM), so that an empty place can still fill."""
STEP = 0.02
"""A step moves a cell by this part of the typical absorption, under the force of one edge."""


class Scales:
    """`volume` and `spacing` are those of the round's cells, `across` is the prism's size, and `width` is BLUR's.

    All is collective.
    """

    def __init__(self, state: Round) -> None:
        self.state, self.slabs, grid, case = state, state.start.terms.slabs, state.grid, state.plan.case
        self.level, dim = abs(state.start.image) / np.float32(state.typical), grid.domain.dim
        self.unit = grid if np.prod(grid.cells) <= np.prod(case.cells) else case.grid
        self.cell = float(self.unit.spacing.prod() ** (1 / dim))
        self.volume = float(grid.spacing.prod() / self.cell**dim)
        self.spacing = np.roll(grid.spacing, -1) / self.cell
        self.across = state.size / self.cell
        self.width = max(BLUR * self.across, 1)
        self.differences = Differences(self.slabs, 1 / self.spacing)

    def blur(self, width: float) -> AlongAxes:
        """Gaussian. It is mirrored at the prism's faces, and so is its own transpose."""
        axes = zip(self.slabs.shape, width / self.spacing, strict=True)
        eyes = ((np.eye(count, dtype=np.float32), cells) for count, cells in axes)
        return AlongAxes([gaussian_filter1d(eye, cells, axis=0, truncate=3) for eye, cells in eyes], self.slabs.comm)

    def local_level(self) -> Array:
        return self.blur(self.width)(self.level)

    def signal(self) -> float:
        """By how many standard deviations one cell of an absorber shows in all the readings together."""
        state, comm = self.state, self.slabs.comm
        probe = regridded(image_slabs(self.unit, comm).random(2), self.unit, state.grid, comm)
        probe *= (self.level + np.float32(DIM**2)).clip(max=1)
        seen = sum(2 * each.misfit.cost(each.operator.tangent(probe)) for each in state.jacobians)
        return max(state.typical * float(np.sqrt(seen / self.slabs.total(probe**2) / self.volume)), 1e-6)

    def force(self, weight: float) -> float:
        """That of an edge on a cell, if one cell's face with a jump of the typical absorption costs `weight`."""
        return weight / self.state.typical * self.volume
