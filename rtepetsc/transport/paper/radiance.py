"""ln u everywhere in the planes of a fan."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ...experiment.fan import Fan
from ...experiment.fields import Field
from ...experiment.geometry import Array, midpoints
from ...experiment.medium import Medium
from .block import ROUGH
from .sweep import Sweep

LANES = 8
"""Planes that are swept together: enough to vectorise, few enough to stay in cache."""


def batches(count: int) -> list[slice]:
    return [slice(start, min(start + LANES, count)) for start in range(0, count, LANES)]


def coarsened(values: Array, up: int, across: int) -> Array:
    """Means over blocks of up x across cells along the first two axes."""
    rows, n, *rest = values.shape
    return values.reshape(rows // up, up, n // across, across, *rest).mean(axis=(1, 3))


def cell_radiance(medium: Medium, fan: Fan, mu_a: Array, sources: Array) -> Array:
    """ln u (sources, planes, rows, cells) at the centres of the fan's cells."""
    up = medium.sublayers(fan.cells[1])
    sweep = Sweep(medium, fan.refined(1, up), sources, medium.directions(ROUGH))
    levels = [sweep.read(step, sweep.centres).swapaxes(0, 1) for step in sweep.steps(mu_a.repeat(up, axis=0))]
    return coarsened(midpoints(np.log(np.clip(levels, 1e-300, None))), up, 1).transpose(2, 3, 0, 1)


def log_radiance(
    medium: Medium, fan: Fan, absorption: Field | float, sources: Array, cuts: tuple[int, int], comm: MPI.Comm
) -> Iterator[tuple[Array, Array]]:
    """For each level of nodes from the bottom up: ln u (sources, nodes, planes), and the extrapolation's correction.

    Extrapolation from two sweeps cancels their second-order error. They cut each cell into `cuts` = (across, up)
    parts, and into twice as many each way.
    """
    across, up = cuts
    rule = medium.directions(per_radian=24 * max(1, np.sqrt(across * fan.cells[0] / 80)))
    mu_a = fan.refined(2 * across, 2 * up).cell_means(absorption)

    def levels(mu_a: Array, scale: int) -> Iterator[Array]:
        sweep = Sweep(medium, fan.refined(scale * across, scale * up), sources, rule, comm)
        nodes = np.arange(0.0, sweep.n + 1, scale * across)
        for step in sweep.steps(mu_a):
            if step.row % (scale * up) == 0:
                yield np.log(sweep.read(step, nodes).clip(1e-300))

    for coarse, fine in zip(levels(coarsened(mu_a, 2, 2), 1), levels(mu_a, 2), strict=True):
        correction = (fine - coarse) / 3
        yield fine + correction, correction
