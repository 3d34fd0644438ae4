"""The weights of total variation in a round, from the current image and the errors that it leaves.

Plain total variation falls when an absorber is spread thinly along the rays, which the data hardly notice. So edges
and the l1 term cost more where the image is faint. Sizes are in cells of the case's grid, or of a coarser round's.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from ..distribution.regridding import along_axes, regridded
from ..distribution.slabs import image_slabs
from ..experiment.geometry import Array
from ..fitting.prior import THIN, Round
from .huber import Differences, Huber, solid

BLUR = 0.025
"""The length, as a part of the prism's size and at least a cell, over which the local level of the image is taken."""
BRIGHT = 0.5
"""The discount for bright places ends at this part of the typical absorption, or hot spots would pay."""
EDGES, POWER = (0.7, 0.15), {2: 0.8, 3: 0.4}
"""With these a and b, an edge at some level costs (a / (level + b))^POWER times tv_weight. That squeezes an absorber
along the rays by way of its sides, which hold twice the share of its surface in 3-D."""
EASE = 0.3
"""By the last round, when absorbers are compact, the power has fallen by this part, or they would be squeezed flat."""
DIM = 0.1
"""The l1 term at some level is in proportion to 1 / (level + DIM)."""
EMPTY, SIGNIFICANT = 0.018, 5.0
"""Where nothing nearby exceeds about this part of the typical absorption, a cell leaves zero only if the readings pull
on it with so many times what their errors would. Cells near the detectors would otherwise explain anything at no cost.
Its steps are shorter in proportion, which frees the metric for the other cells."""
DRAWS = 4
"""The random sets of errors from which that pull is estimated."""
CELLS = 40
"""The budget for edges is that of so many cells across. It is less in proportion for fewer, and more for more as far as
the error is the model's own: neighbouring readings share that, and so are not as much evidence as against noise."""
SHARPEST = 0.005
"""With more cells than CELLS the rounding falls, down to this, or edges would trail off in depth over many cells."""
KNOWN = 0.26
"""With known levels, a weight by the signal is this much lower, since the bounds already stop hot spots."""
PULL = 0.8
"""The slope of the concave term between levels in the last round, against the weight of an edge. It starts at 0."""
STEP = 0.02
"""A step moves a cell by this part of the typical absorption, under the force of one edge."""
f32 = np.float32


def total_variation(state: Round) -> Huber:
    return _Weights(state).prior()


class _Weights:
    """`tv_weight` is the cost of one cell's face with a jump of the typical absorption."""

    def __init__(self, state: Round) -> None:
        self.state, self.slabs, grid, case = state, state.start.terms.slabs, state.grid, state.plan.case
        self.level, dim = abs(state.start.image) / f32(state.typical), grid.domain.dim
        self.unit = grid if np.prod(grid.cells) <= np.prod(case.cells) else case.grid
        self.cell = float(self.unit.spacing.prod() ** (1 / dim))
        self.volume = float(grid.spacing.prod() / self.cell**dim)
        self.spacing = np.roll(grid.spacing, -1) / self.cell
        self.across = state.size / self.cell
        self.widths = max(BLUR * self.across, 1) / self.spacing
        self.model_share = float(np.mean([(each.model / each.total) ** 2 for each in state.start.errors]))
        self.differences = Differences(self.slabs, 1 / self.spacing)

    def _tv_weight(self) -> float:
        plan, given, fineness = self.state.plan, self.state.plan.case.solver, self.across / CELLS
        if given.fit_variation:
            return given.fit_variation * self.cell * self.state.typical
        if plan.defaults.by_signal:
            return plan.tv_weight * self._signal() * (KNOWN if given.levels else 1)
        budget = fineness if fineness <= 1 else 1 + self.model_share * (fineness - 1)
        return plan.tv_weight * budget / self._faces()

    def _signal(self) -> float:
        """By how many standard deviations one cell of an absorber shows in all the readings together."""
        state, comm = self.state, self.slabs.comm
        probe = regridded(image_slabs(self.unit, comm).random(2), self.unit, state.grid, comm)
        probe *= (self.level + f32(EMPTY)).clip(max=1)
        seen = sum(2 * each.misfit.cost(each.operator.tangent(probe)) for each in state.jacobians)
        return max(state.typical * float(np.sqrt(seen / self.slabs.total(probe**2) / self.volume)), 1e-6)

    def _faces(self) -> float:
        """The image's total variation, as a count of faces. In 3-D it is that of a typical layer with an absorber."""
        slopes = self.differences.slopes(self.state.start.image)
        layers = solid(slopes).sum(axis=(1, 2), dtype=float) * self.volume / self.state.typical
        faces = self.slabs.total(layers)
        if faces and slopes.ndim == 3:
            faces = self.slabs.total(layers**2) / faces / self.spacing[0]
        return max(faces, 2 * THIN * self.across) if faces else 2 * self.across

    def _blurred(self, image: Array) -> Array:
        axes = zip(self.slabs.shape, self.widths, strict=True)
        matrices = [gaussian_filter1d(np.eye(count), width, axis=0, truncate=3) for count, width in axes]
        return along_axes(matrices, image, self.slabs.comm)

    def _gate(self) -> Array:
        """The force that a cell far from any absorber must overcome: SIGNIFICANT times that of the errors alone."""
        squares, reach = np.zeros(self.slabs.local, f32), np.rint(self.widths).astype(int).clip(1)
        for draw in range(DRAWS):
            views = enumerate(self.state.jacobians)
            pulls = (k.back(np.sqrt(k.misfit.weight) * k.slabs.random(DRAWS * view + draw)) for view, k in views)
            squares += sum(pulls) ** 2
        near = self.slabs.filtered(lambda level: maximum_filter(level, 2 * reach + 1), self.level, reach[0])
        emptiness = np.exp(-((near / f32(EMPTY)) ** 2).clip(max=30))
        return f32(SIGNIFICANT) * np.sqrt(self._blurred(squares / DRAWS)) * emptiness

    def prior(self) -> Huber:
        state, given, defaults = self.state, self.state.plan.case.solver, self.state.plan.defaults
        tv_weight = self._tv_weight()
        force = tv_weight / state.typical * self.volume
        edges, l1, mobility = (np.full(self.slabs.local, value, f32) for value in (force, 0, 1))
        if not (given.levels and defaults.levels_suffice):
            local = self._blurred(self.level).clip(max=BRIGHT)
            power = POWER[local.ndim] * (1 - EASE * state.progress**2)
            edges *= (f32(EDGES[0]) / (local + f32(EDGES[1]))) ** f32(power)
            if given.bounds[0] == 0:
                # In noisy data, which fix the depth weakly, absorber would go wherever the least of it explains them.
                l1 += f32(defaults.l1_weight * self.model_share * force / self.across) / (local + f32(DIM))
            if given.bounds[0] == 0 and self.slabs.total(self.level):
                gate = self._gate()
                l1 += gate
                mobility /= 1 + gate / f32(force)
        for axis, weight in enumerate(self.differences.weights):
            first = (slice(None),) * axis + (slice(int(axis > 0 or self.slabs.part.start == 0)),)
            solid(l1)[first] += weight * solid(edges)[first]  # the faces to the zeros before the first cells
        return Huber(
            differences=self.differences,
            edges=edges,
            rounding=max(defaults.rounding / max(self.across / CELLS, 1) ** 2, SHARPEST) * state.typical,
            l1=l1,
            step=STEP * state.typical / force,
            mobility=mobility,
            levels=np.array(given.levels or (), dtype=f32),
            pull=PULL * state.progress,
            variation=tv_weight / self.cell / state.typical,
        )
