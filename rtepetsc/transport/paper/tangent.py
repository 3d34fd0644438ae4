"""The exact derivative of a sweep's scattered light by the absorption in its cells, for one plane or a block."""

from collections.abc import Callable

import numpy as np

from ...experiment.geometry import Array, Grid, lattice
from ...numerics.lanes import aligned, packed, width_for
from . import marching
from .marching import Coefficients, Paths
from .sweep import Sweep

RANK = 1e-4
"""Components of the kernel below this part of the largest are left out of the derivative."""


def paths_of(sweep: Sweep) -> tuple[Paths, Array]:
    """The geometry of a sweep, and bases in which the kernel has few components everywhere.

    The second value takes those to the light in all of the sweep's directions, and its columns are orthonormal.
    """
    medium = sweep.medium
    x = lattice(Grid(medium.domain, (5,) * medium.domain.dim).centres).reshape(-1, medium.domain.dim)
    kernels = medium.scattering.weights(x, sweep.directions, *sweep.rule)
    spread, left, _ = np.linalg.svd(np.hstack(list(kernels)), full_matrices=False)
    _, right, basis = np.linalg.svd(np.vstack(list(kernels)), full_matrices=False)
    count = min(max((left > RANK * left[0]).sum(), (right > RANK * right[0]).sum()), len(right))
    count *= not medium.scattering.absent
    geometry = marching.survey(sweep.n, sweep.length.shape[1], sweep.alphas, sweep.firsts, sweep.heights)
    basis, spread = (part.astype(np.float32, "C") for part in (basis[:count].T, spread[:, :count]))
    return Paths._make([*geometry, basis, spread[: sweep.split]]), spread


class Tangent:
    """Changes are (rows, cells, lanes) in mu_a, and (rows, components, cells, lanes) in the light, for u0 = 1.

    The lanes are the sweep's planes or, if it has only one, independent changes of that.
    """

    def __init__(self, sweep: Sweep, paths: Paths, spread: Array) -> None:
        self.sweep, self.paths, self.spread = sweep, paths, spread
        self._planes, k = len(sweep.fan.tilts), spread.shape[1]
        width = width_for(self._planes)
        self._steps = aligned((paths.spans[sweep.rows - 1, -1, 1:].sum(), 3, width))
        self._kept, self._dimming, self._series = (
            aligned((sweep.rows, *shape, sweep.n, width)) for shape in ((sweep.split,), (k,), (k, k))
        )
        parts = self._steps, self._kept, self._dimming, self._series
        self._coefficients = Coefficients(*map(packed, parts))
        for row in range(sweep.rows if k else 0):
            self._series[row, ..., : self._planes] = self._scattering(row).transpose(2, 3, 0, 1)

    def _scattering(self, row: int) -> Array:
        """Sweep.scatter as matrices (cells, planes, k, k) on the kernel's components."""
        sweep, basis, spread = self.sweep, self.paths.basis.T, self.paths.spread
        core = self.spread.T @ sweep.kernels(row)[1] @ basis.T
        depth = (sweep.centre_length(row) * sweep.mu_s[row]).reshape(sweep.split, -1)
        pairs = (basis.T[:, :, None] * spread[:, None]).reshape(sweep.split, -1)
        once, series = (depth.T @ pairs).reshape(-1, *core.shape[1:]) @ core, np.eye(len(basis), dtype=np.float32)
        for order in (4, 3, 2):
            series = np.eye(len(basis), dtype=np.float32) + once @ series / order
        return (core @ series).reshape(sweep.n, self._planes, *core.shape[1:])

    def linearise(self, mu_a: Array) -> Array:
        """Sets the absorption (rows, cells, planes) at which to differentiate, and returns the light's components."""
        sweep, planes, components = self.sweep, slice(self._planes), []
        for row, u, a, source, centres in sweep.steps(mu_a):
            if row < sweep.rows:
                marching.record(self.paths, row, u, sweep.length, a, sweep.mu_s[row], source, self._steps)
                half = sweep.centre_length(row) / 2
                self._kept[row, ..., planes] = np.exp(-a * half)
                self._dimming[row, ..., planes] = np.tensordot(-self.paths.basis.T, centres * half, 1)
                components.append(np.tensordot(self.spread, source, (0, 0)))
        return np.array(components)

    def _march(self, march: Callable[..., None], change: Array, scattered: Array) -> None:
        sweep, width = self.sweep, change.shape[-1]
        rays, work = aligned((sweep.length[..., 0].size, width)), aligned((self.spread.shape[1] + 1, sweep.n, width))
        if scattered.size:
            march(self.paths, self._coefficients, sweep.rows, *map(packed, (change, scattered, rays, work)))

    def forward(self, change: Array) -> Array:
        scattered = aligned((self.sweep.rows, self.spread.shape[1], *change.shape[1:]))
        self._march(marching.forward, change, scattered)
        return scattered

    def backward(self, scattered: Array) -> Array:
        """With a row for each of a full plane's. It overwrites its argument."""
        change = aligned((len(self.paths.spans), *scattered.shape[2:]))
        self._march(marching.backward, change, scattered)
        return change
