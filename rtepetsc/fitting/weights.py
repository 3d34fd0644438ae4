"""The prior's weights in a round, from the current image and the errors that it leaves.

Plain total variation falls when an absorber is spread thinly along the rays, which the data hardly notice. So edges
and mass cost more where the image is faint. Sizes are in cells of the case's grid, or of a coarser round's.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from ..experiment.fields import cell_means
from ..experiment.geometry import Array
from ..numerics.slabs import Slabs
from ..transport.exchange import regridded
from ..transport.model import image_slabs
from .evidence import Look
from .metrics import Operator
from .prior import Differences, Prior, solid
from .settings import Plan

FAINT = 0.02
"""The least typical absorption, as an optical depth across the prism."""
THIN = 0.1
"""With no image yet, the absorbers are taken to fill this part of the depth."""
BLUR = 0.025
"""The length, as a part of the prism's size and at least a cell, over which the local level of the image is taken."""
BRIGHT = 0.5
"""The discount for bright places ends at this part of the typical absorption, or hot spots would pay."""
EDGES, POWER = (0.7, 0.15), {2: 0.8, 3: 0.4}
"""With these a and b, an edge at some level costs (a / (level + b))^POWER times the price. That squeezes an absorber
along the rays by way of its sides, which hold twice the share of its surface in 3-D."""
EASE = 0.3
"""By the last round, when absorbers are compact, the power has fallen by this part, or they would be squeezed flat."""
DIM = 0.1
"""Mass at some level costs in proportion to 1 / (level + DIM)."""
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
"""With known levels, a price by the signal is this much lower, since the bounds already stop hot spots."""
PULL = 0.8
"""The slope of the concave term between levels in the last round, against the price of an edge. It starts at 0."""
STEP = 0.02
"""A step moves a cell by this part of the typical absorption, under the force of one edge."""
f32 = np.float32


def peak_of(image: Array, slabs: Slabs) -> float:
    """The typical value where an image is large."""
    size = abs(image)
    return float(np.sqrt(slabs.total(size * size * size) / max(slabs.total(size), 1e-300)))


def _chance_pull(operators: Sequence[Operator]) -> Array:
    """The mean square of the misfit's gradient, if the residuals were nothing but their errors."""
    pulls = (
        np.sum(
            [
                k.back(np.sqrt(k.misfit.weight) * k.slabs.random(DRAWS * view + draw))
                for view, k in enumerate(operators)
            ],
            axis=0,
        )
        for draw in range(DRAWS)
    )
    return np.mean([pull * pull for pull in pulls], axis=0)


class Weights:
    """`peak` is the typical absorption, and `price` the cost of one cell's face with a jump of that size.

    `late` runs from 0 in the first round to 1 in the last. `step` is the length of the solver's steps in the image.
    """

    def __init__(self, plan: Plan, look: Look, operators: Sequence[Operator], late: float) -> None:
        self.plan, self.grid, self.slabs, self.image = plan, look.evidence.grid, look.evidence.slabs, look.image
        self._unit = self.grid if np.prod(self.grid.cells) <= np.prod(plan.grid.cells) else plan.grid
        dim, self._size = self.grid.domain.dim, float(np.sqrt(self.grid.domain.sides[[0, -1]].prod()))
        self._cell = float(self._unit.spacing.prod() ** (1 / dim))
        self._volume = float(self.grid.spacing.prod() / self._cell**dim)
        self._spacing = np.roll(self.grid.spacing, -1) / self._cell
        self._clean = float(np.mean([(each.model / each.total) ** 2 for each in look.errors]))
        self._plain = bool(plan.levels) and plan.rule.levels_suffice
        self._fineness = fineness = self._size / self._cell / CELLS
        self.peak = self._peak(look, operators)
        if plan.variation:
            self.price = plan.variation * self._cell * self.peak
        elif plan.rule.by_signal:
            self.price = plan.price * self._signal(operators) * (KNOWN if plan.levels else 1)
        else:
            self.price = plan.price * min(fineness, 1 + self._clean * (fineness - 1) * (fineness > 1)) / self._faces()
        self._force = self.price / self.peak * self._volume
        self.step, self.prior = STEP * self.peak / self._force, self._prior(operators, late)

    def size(self, image: Array) -> float:
        """The image's sum of squares, and no less than a faint one's."""
        return max(self.slabs.total(image * image), (EMPTY * self.peak) ** 2 * float(np.prod(self.grid.cells)))

    @property
    def variation(self) -> float:
        """The price in the units of solver.fit_variation."""
        return self.price / self._cell / self.peak

    def _peak(self, look: Look, operators: Sequence[Operator]) -> float:
        if self._plain:
            return self.plan.levels[-1] - self.plan.levels[0]
        shadows = (peak_of(residual, each.slabs) for residual, each in zip(look.residuals, operators, strict=True))
        return max(peak_of(self.image, self.slabs) or max(shadows) / THIN / self._size, FAINT / self._size)

    def _signal(self, operators: Sequence[Operator]) -> float:
        """By how many standard deviations one cell of an absorber shows in all the readings together."""
        comm = self.slabs.comm
        probe = regridded(image_slabs(self._unit, comm).random(2), self._unit, self.grid, comm)
        probe *= (abs(self.image) / f32(self.peak) + f32(EMPTY)).clip(max=1)
        seen = sum(2 * each.misfit.cost(each.model.tangent(probe)) for each in operators)
        return max(self.peak * float(np.sqrt(seen / self.slabs.total(probe**2) / self._volume)), 1e-6)

    def _faces(self) -> float:
        """The image's total variation, as a count of faces. In 3-D it is that of a typical layer with an absorber."""
        slopes, across = Differences(self.slabs, 1 / self._spacing).slopes(self.image), self._size / self._cell
        layers = solid(slopes).sum(axis=(1, 2), dtype=float) * self._volume / self.peak
        faces = self.slabs.total(layers)
        if faces and self.image.ndim == 3:
            faces = self.slabs.total(layers**2) / faces / self._spacing[0]
        return max(faces, 2 * THIN * across) if faces else 2 * across

    def _prior(self, operators: Sequence[Operator], late: float) -> Prior:
        plan, slabs, size = self.plan, self.slabs, abs(self.image) / f32(self.peak)
        upper = np.full(slabs.local, min(plan.bounds[1], 1e30), dtype=f32)
        if plan.clear is not None:
            upper *= np.moveaxis(cell_means(plan.clear, self.grid, (slabs.box[-1], *slabs.box[:-1]), 1), 0, -1) == 0
        edges, mass, mobility = np.full_like(upper, self._force), np.zeros_like(upper), np.ones_like(upper)
        widths = max(BLUR * self._size / self._cell, 1) / self._spacing
        if not self._plain:
            blur = partial(gaussian_filter, sigma=widths, truncate=3)
            level = slabs.filtered(blur, size, int(3 * widths[0] + 0.5)).clip(max=BRIGHT)
            edges *= (f32(EDGES[0]) / (level + f32(EDGES[1]))) ** f32(POWER[size.ndim] * (1 - EASE * late**2))
        if not self._plain and plan.bounds[0] == 0:
            # In noisy data, which fix the depth weakly, mass would go wherever the least of it explains them.
            mass += f32(plan.rule.mass[size.ndim] * self._clean * self._force * self._cell / self._size) / (
                level + f32(DIM)
            )
            reach = np.rint(widths).astype(int).clip(1)
            near = slabs.filtered(partial(maximum_filter, size=2 * reach + 1), size, reach[0])
            if slabs.total(size):
                pull = np.sqrt(slabs.filtered(blur, _chance_pull(operators), int(3 * widths[0] + 0.5)))
                gate = f32(SIGNIFICANT) * pull * np.exp(-((near / f32(EMPTY)) ** 2).clip(max=30))
                mass, mobility = mass + gate, 1 / (1 + gate / f32(self._force))
        differences = Differences(slabs, 1 / self._spacing)
        for axis, weight in enumerate(differences.weights):
            first = (slice(None),) * axis + (slice(int(axis > 0 or slabs.part.start == 0)),)
            solid(mass)[first] += weight * solid(edges)[first]  # the faces to the zeros before the first cells
        return Prior(
            differences=differences,
            edges=edges,
            rounding=max(plan.rule.rounding / max(self._fineness, 1) ** 2, SHARPEST) * self.peak,
            mass=mass,
            mobility=mobility,
            lower=plan.bounds[0],
            upper=upper,
            levels=np.array(plan.levels, dtype=f32),
            pull=PULL * late,
        )
