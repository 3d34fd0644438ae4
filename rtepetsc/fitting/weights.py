"""The prior's weights in a round, from the current image and the errors that it leaves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from ..experiment.fields import cell_means
from ..experiment.geometry import Array
from ..numerics.slabs import Slabs, Window
from ..transport.exchange import regridded
from ..transport.model import image_slabs
from .evidence import Look
from .metrics import Operator
from .misfit import Errors
from .prior import Prior, Steps, solid
from .settings import Plan

PRICE = 400.0
KAPPA = 0.4
GAMMA = 1
MASS = 6.0
BLUR = 0.025
POWER = 0.8
ROUNDING = 0.05
PULL = 0.8
FAINT = 0.02
CELLS = 40
CAP = 0.7
GATE = 0
GATEM = 100.0
WIDTH = 0.01
STEP = 0.02
EVERY = 0
BAYES = True
f32 = np.float32


def peak_of(image: Array, slabs: Slabs) -> float:
    """The typical value where an image is large."""
    size = abs(image)
    return float(np.sqrt(slabs.total(size * size * size) / max(slabs.total(size), 1e-300)))


def blurred(image: Array, slabs: Slabs, widths: Array) -> Array:
    reach = int(3 * widths[0] + 0.5)
    window = Window(slabs, slabs.part.start - reach, slabs.part.stop + reach)
    return gaussian_filter(window.fetch(image), widths, truncate=3)[slabs.part.start - window.start :][: len(image)]


class Weights:
    def __init__(
        self, plan: Plan, look: Look, operators: Sequence[Operator], errors: Sequence[Errors], late: float
    ) -> None:
        self.plan, self.grid, self.slabs = plan, look.evidence.grid, look.evidence.slabs
        grid, slabs, image, comm = self.grid, self.slabs, look.image, look.evidence.slabs.comm
        dim, order = grid.domain.dim, np.roll(np.arange(grid.domain.dim), -1)
        unit = grid if np.prod(grid.cells) <= np.prod(plan.grid.cells) else plan.grid
        size, cell = grid.domain.sides[[0, -1]].prod() ** 0.5, unit.spacing.prod() ** (1 / dim)
        self.axes, self.volume = [0, 2] if dim == 2 else [0, 1, 2], grid.spacing.prod() / cell**dim
        self.widths, self.across, self.cell = (BLUR * size / grid.spacing)[order], size / cell, cell
        self.clean = float(np.mean([(each.model / each.total) ** 2 for each in errors]))
        self.peak = peak = max(peak_of(image, slabs), FAINT / size)
        if plan.levels:
            self.peak = peak = plan.levels[-1] - plan.levels[0]
        elif not slabs.total(abs(image)):
            pairs = zip(look.residuals, operators, strict=True)
            self.peak = peak = max(peak, *(10 * peak_of(residual, each.slabs) / size for residual, each in pairs))
        mixing, plain = np.eye(3), np.eye(3)
        mixing[np.ix_(self.axes, self.axes)] = (plan.shape * cell / grid.spacing)[np.ix_(order, order)]
        plain[self.axes, self.axes] = (cell / grid.spacing)[order]
        upper = np.full(slabs.local, min(plan.bounds[1], 1e30), dtype=f32)
        if plan.clear is not None:
            upper *= np.moveaxis(cell_means(plan.clear, grid, (slabs.box[-1], *slabs.box[:-1]), 1), 0, -1) == 0
        self.base = Prior(
            slabs, mixing, upper, upper, ROUNDING * peak, plan.bounds[0], upper, np.array(plan.levels), PULL * late
        )
        probe = regridded(image_slabs(unit, comm).random(2), unit, grid, comm) * (
            abs(image) / f32(peak) + f32(0.01)
        ).clip(max=1)
        seen = sum(2 * each.misfit.cost(each.model.tangent(probe)) for each in operators)
        self.snr = peak * np.sqrt(seen / slabs.total(probe**2) / self.volume)
        sheets = (
            Steps(replace(self.base, mixing=plain)).slopes(image).sum(axis=tuple(range(1, dim)), dtype=float)
            * self.volume
            / peak
        )
        faces = (
            slabs.total(sheets)
            if dim == 2
            else slabs.total(sheets**2) / max(slabs.total(sheets), 1e-300) * cell / grid.spacing[1]
        )
        faces = max(faces, 0.2 * self.across) if faces else 2 * self.across
        self.price = KAPPA * self.snr**GAMMA
        if BAYES and look.evidence.views[0].swept:
            self.price = PRICE * (1 + self.clean * max(self.across / CELLS - 1, 0)) / faces
        if plan.variation:
            self.price = plan.variation * cell * peak
        self.scale = self.price / peak * self.volume
        self.step, self.every = STEP * peak / self.scale, EVERY

    def size(self, image: Array) -> float:
        """The image's sum of squares, and no less than a faint one's."""
        return max(self.slabs.total(image * image), 1e-4 * self.peak**2 * float(np.prod(self.grid.cells)))

    def report(self) -> dict[str, float]:
        return {
            "variation": self.price / self.cell / self.peak,
            "price": self.price,
            "snr": self.snr,
            "peak": self.peak,
        }

    def prior(self, image: Array) -> Prior:
        plan, slabs, scale = self.plan, self.slabs, f32(self.scale)
        level = (blurred(abs(image), slabs, self.widths) / f32(self.peak)).clip(max=CAP)
        gate = np.exp(level / f32(-WIDTH))
        edges = scale * (f32(0.7) / (level + f32(0.15))) ** f32(POWER) * (1 + GATE * gate)
        mass = (
            f32(MASS * scale / self.across * self.clean * (plan.bounds[0] == 0) * (not plan.levels))
            / (level + f32(0.1))
            * (1 + GATEM * gate)
        )
        for axis, weight in zip(self.axes, np.linalg.norm(self.base.mixing, axis=0)[self.axes], strict=True):
            first = (slice(None),) * axis + (slice(int(axis > 0 or slabs.part.start == 0)),)
            solid(mass)[first] += weight * solid(edges)[first]
        return replace(self.base, edges=edges.astype(f32), mass=mass.astype(f32))
