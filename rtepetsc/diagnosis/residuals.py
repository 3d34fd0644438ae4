"""The size and the structure of a view's residual, against what its noise and the grid account for. All in ln u."""

from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array
from ..fitting.data_terms import Evaluation
from ..measurement.misfit import SHOT, counted
from ..measurement.rays import Rays

BLOCKS = 4, 4, 8
"""The smooth part of a residual is its mean over so many blocks of rows, shots and columns."""
SIGMAS = 4.0
"""Its mean square must pass that of the noise by so many standard deviations."""


class Sizes(NamedTuple):
    """Root mean squares: of the residual, its `noise`, its `smooth` part beyond noise, the shadows, and their `detail`.

    The detail is the second difference across detectors, beyond noise: sharp edges, which no image in cells predicts.
    """

    rms: float
    noise: float
    smooth: float
    signal: float
    detail: float


def sizes_of(final: Evaluation) -> list[Sizes]:
    """For each view. Collective."""
    return list(map(sizes, final.terms.rays, final.residuals, final.terms.empties))


def trust_in(rays: Rays, residual: Array) -> Array:
    """1 for each reading that counts, and less for those that are over twice as noisy as most."""
    return (np.float32(4 * rays.noise**2) * counted(rays, residual)).clip(max=1)


def sizes(rays: Rays, residual: Array, empty: Array) -> Sizes:
    weight, shadow = counted(rays, residual), rays.value - (0 if rays.relative else empty)
    variance = 1 / weight.clip(1e-30)
    trust = trust_in(rays, residual)

    def rms(squares: Array, share: Array = trust) -> float:
        return float(np.sqrt(max(rays.slabs.total(share * squares), 0) / max(rays.slabs.total(share), 1e-300)))

    gain = (2 * rays.gain) ** 2
    bends = np.diff(shadow, 2, axis=2) ** 2 / 6 - variance[..., 1:-1] * (weight[..., 1:-1] > 0) - gain
    detail = rms(bends, np.minimum(np.minimum(trust[..., 2:], trust[..., :-2]), trust[..., 1:-1]))
    noise = rms(variance + gain + rays.power**2)
    smooth = max(_smooth(rays, residual, trust, variance) ** 2 - gain, 0) ** 0.5  # gains need not average out
    return Sizes(rms(residual**2), noise, smooth, rms(shadow**2), detail)


def _smooth(rays: Rays, residual: Array, trust: Array, variance: Array) -> float:
    """Errors at the edges of shadows change sign and cancel in a block, and noise shrinks. A wrong model's stays."""
    slabs = rays.slabs
    members = [
        np.eye(count, dtype=np.float32)[np.arange(length)[part] * count // length]
        for count, length, part in zip(np.minimum(BLOCKS, slabs.shape), slabs.shape, slabs.box, strict=True)
    ]
    total, moment, square = slabs.comm.allreduce(
        np.array(
            [
                np.einsum("rsk,ri,sj->ijk", (values @ members[2]).astype(float), *members[:2], optimize=True)
                for values in (trust, trust * residual, trust**2 * variance)
            ]
        )
    )
    rows, shots, columns = np.divide(slabs.shape, total.shape)
    share, total = total / max(total.sum(), 1e-300), total.clip(1e-300)
    chance = square / total / total + (2 * rays.gain) ** 2 / (rows * columns) + rays.power**2 / shots
    excess = (share * ((moment / total) ** 2 - chance)).sum() - SIGMAS * np.sqrt(2 * ((share * chance) ** 2).sum())
    return float(np.sqrt(max(excess, 0)))


def by_shot(rays: Rays, values: Array) -> Array:
    """The sum of each shot's values, on every rank."""
    own = np.zeros(rays.slabs.shape[1])
    own[rays.slabs.box[1]] = values.sum(axis=SHOT, dtype=float)
    return rays.slabs.comm.allreduce(own)
