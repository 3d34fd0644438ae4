"""The size and the structure of a residual, against what noise and the grid account for. All in ln u."""

import math
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array, Grid
from ..fitting.data_terms import Evaluation
from ..measurement.misfit import SHOT
from ..measurement.rays import Rays
from .blur import Blur, blurs_of

FLOOR = 1e-4
"""The error of direct light that a program made."""
MEDIUM = 5e-3
"""That of the scattered light, as a share of the medium's own effect on ln u, up to an effect of 1."""
SIGMAS = 4.0
"""By so many standard deviations must a mean square pass that of the noise."""


class Allowance(NamedTuple):
    """The shares of the misfit at edges, of the signal and of the blurred noise that may stay in a smooth residual."""

    edges: float
    signal: float
    noise: float


GRID = Allowance(0.15, 0.003, 0.0)
"""What a coarse grid leaves of exact data."""
RIG = Allowance(0.3, 0.03, 1.0)
"""What a real rig leaves, whose beam and detector are never quite the model's, and whose noise is not white."""
IMAGE = Allowance(1.0, 0.2, 1.0)
"""What an image leaves that a prior has flattened, or whose cells are too coarse for a dense part."""


class Sizes(NamedTuple):
    """Root mean squares: of the residual and its `noise`, of both after the blur, and of the shadows, the `signal`.

    `floor` is the model's own error. The blurred noise has about `samples` independent values.
    """

    rms: float
    noise: float
    blurred: float
    blurred_noise: float
    signal: float
    floor: float
    samples: float

    @property
    def smooth(self) -> float:
        """The blurred residual beyond its noise."""
        return _root(self.blurred**2 - self.blurred_noise**2)

    @property
    def edges(self) -> float:
        """The residual that is neither noise nor smooth."""
        return _root(self.rms**2 - self.noise**2 - self.smooth**2)

    def limit(self, allowed: Allowance) -> float:
        """The largest smooth part that is no sign of a mistake."""
        chance = self.blurred_noise * (SIGMAS * math.sqrt(2 / self.samples) + allowed.noise**2) ** 0.5
        return math.hypot(self.floor, chance, allowed.edges * self.edges, allowed.signal * self.signal)

    def within(self, allowed: Allowance) -> bool:
        return self.smooth <= self.limit(allowed)


def sizes_of(final: Evaluation, coarse: Grid) -> list[Sizes]:
    """For each view, with a blur as wide as a cell of the coarse grid. Collective."""
    return list(map(_sizes, blurs_of(final, coarse), final.terms.rays, final.residuals, final.terms.empties))


def joined(each: list[Sizes]) -> Sizes:
    whole = Sizes(*np.sqrt(np.mean(np.square(each), axis=0)).tolist())
    return whole._replace(samples=sum(sizes.samples for sizes in each))


def shadows(rays: Rays, empty: Array) -> Array:
    """By how much the readings are darker than those of the medium without absorber."""
    return ((0 if rays.relative else empty) - rays.value) * (rays.weight > 0)


def _sizes(blur: Blur, rays: Rays, residual: Array, empty: Array) -> Sizes:
    """A residual that is smaller than the estimate of the noise shows that estimate to be too high."""
    weighted, variance = blur.weighted(residual), blur.trust**2 / rays.weight.clip(1e-30)
    square, noise, variances = blur.mean_square(weighted), blur.mean_square(variance**0.5), blur.means(variance, 2)
    share = min(square / max(noise, 1e-300), 1)
    kept = variances.sum() / blur.blurred_count / max(noise, 1e-300)
    medium = 0.0 if rays.relative else _root(blur.mean_square(blur.trust * empty))
    return Sizes(
        rms=_root(square),
        noise=_root(share * noise),
        blurred=_root(blur.blurred_mean_square(weighted)),
        blurred_noise=_root(share * noise * kept),
        signal=_root(blur.mean_square(blur.weighted(shadows(rays, empty)))),
        floor=FLOOR + MEDIUM * min(medium, 1),
        samples=max(float(kept * blur.count), 1.0),
    )


def _root(square: float) -> float:
    return math.sqrt(max(square, 0))


def by_shot(rays: Rays, values: Array) -> Array:
    """The sum of each shot's values, on every rank."""
    own = np.zeros(rays.slabs.shape[1])
    own[rays.slabs.box[1]] = values.sum(axis=SHOT, dtype=float)
    return rays.slabs.comm.allreduce(own)
