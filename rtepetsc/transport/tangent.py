"""The exact derivative of a sweep's readings by the absorption in its cells, for one plane or a block of them."""

import numpy as np

from ..experiment.geometry import Array, Grid, lattice
from ..numerics.lanes import LANES, aligned
from . import marching
from .marching import Coefficients, Paths
from .rim import Rim
from .sweep import Sweep

RANK = 1e-4
"""Components of the kernel below this part of the largest are left out of the derivative."""


def paths_of(sweep: Sweep, sources: Array, own: slice) -> Paths:
    """The geometry of a sweep of the `own` sources, and bases in which the kernel has few components everywhere."""
    medium, quadrature = sweep.medium, sweep.rule[0]
    x = lattice(Grid(medium.domain, (5,) * medium.domain.dim).centres).reshape(-1, medium.domain.dim)
    kernels = medium.scattering.weights(x, np.concatenate([quadrature, sources]), *sweep.rule)
    spread, left, _ = np.linalg.svd(np.hstack(list(kernels)), full_matrices=False)
    _, right, basis = np.linalg.svd(np.vstack(list(kernels)), full_matrices=False)
    count = min(max((left > RANK * left[0]).sum(), (right > RANK * right[0]).sum()), len(right))
    count *= not medium.scattering.absent
    spread = np.vstack([spread[: sweep.split], spread[sweep.split :][own]])[:, :count]
    sizes = sweep.n, sweep.length.shape[1], sweep.split
    spans, cells, shares, centres = marching.survey(*sizes, sweep.alphas, sweep.firsts, sweep.heights)
    return Paths(spans, cells, shares, centres, basis[:count].astype(np.float32), spread.astype(np.float32, "C"))


class Tangent:
    """Changes have shape (rows * cells) and readings (sources * detectors), with a last axis of LANES or none.

    The lanes are the sweep's planes if `in_lanes`, and otherwise independent changes of its one plane.
    """

    def __init__(self, sweep: Sweep, paths: Paths, rim: Rim, in_lanes: bool) -> None:
        self.sweep, self.paths, self.rim, self._tail = sweep, paths, rim, (LANES,) if in_lanes else ()
        self._planes, k, width = len(sweep.fan.tilts), len(paths.basis), LANES if in_lanes else 1
        self._steps = aligned((paths.spans[sweep.rows - 1, -1, 1:].sum(), 3, width))
        self._kept, self._dimming, self._series = (
            aligned((sweep.rows, sweep.n, *shape, width)) for shape in ((sweep.split * (k > 0),), (k,), (k, k))
        )
        for row in range(sweep.rows if k else 0):
            self._series[row, ..., : self._planes] = self._scattering(row).transpose(0, 2, 3, 1)

    def _scattering(self, row: int) -> Array:
        """Sweep.scatter as matrices (cells, planes, k, k) on the kernel's components."""
        sweep, basis, spread = self.sweep, self.paths.basis, self.paths.spread
        core = (np.linalg.pinv(spread) @ sweep.kernels(row)[1] @ basis.T).astype(np.float32)
        depth = (sweep.centre_length(row) * sweep.mu_s[row]).reshape(sweep.split, -1).astype(np.float32)
        pairs = (basis.T[:, :, None] * spread[: sweep.split, None]).reshape(sweep.split, -1)
        once, series = (depth.T @ pairs).reshape(-1, *core.shape[1:]) @ core, np.eye(len(basis), dtype=np.float32)
        for order in (4, 3, 2):
            series = np.eye(len(basis), dtype=np.float32) + once @ series / order
        return (core @ series).reshape(sweep.n, self._planes, *core.shape[1:])

    def linearise(self, mu_a: Array) -> None:
        """Sets the absorption (rows, cells, planes) at which to differentiate."""
        sweep, planes, real = self.sweep, slice(self._planes), slice(self.sweep.split, None)
        alphas, starts = sweep.alphas[real, None], np.arange(len(sweep.alphas))[real, None] * sweep.length.shape[1]
        targets, rays, factors = [], [], []
        for step, taps, u in self.rim.visits(sweep, mu_a):
            targets.append((np.arange(len(u))[:, None] * len(self.rim.up) + taps.detectors).ravel())
            index = alphas + (taps.x - alphas) / sweep.heights[step.row] - sweep.firsts[real, None]
            rays.append((starts + index).ravel())
            factors.append((taps.weights * ~sweep.unlit(taps.x)[..., None] / u).reshape(-1, self._planes))
            if step.row == sweep.rows:
                break
            row = step.row
            marching.record(self.paths, row, step.u, sweep.length, step.a, sweep.mu_s[row], step.source, self._steps)
            if len(self.paths.basis):
                half = sweep.centre_length(row) / 2
                self._kept[row, ..., planes] = np.exp(-step.a * half).swapaxes(0, 1)
                self._dimming[row, ..., planes] = -self.paths.basis @ (step.centres * half).swapaxes(0, 1)
        levels = np.cumsum([len(part) for part in targets])
        padded = aligned((levels[-1], self._steps.shape[-1]))
        padded[:, planes] = np.concatenate(factors)
        flat = [
            part.reshape(-1, *self._tail) for part in (self._steps, self._kept, self._dimming, self._series, padded)
        ]
        self._coefficients = Coefficients._make([*flat, levels, np.concatenate(targets), np.concatenate(rays)])

    def _room(self, tail: tuple[int, ...]) -> tuple[Array, Array]:
        sweep, k = self.sweep, len(self.paths.basis)
        return aligned((sweep.length[..., 0].size, *tail)), aligned(((k + 1) * (sweep.n + 1) + sweep.split, *tail))

    def forward(self, change: Array) -> Array:
        readings = aligned((len(self.sweep.sources) * len(self.rim.up), *change.shape[1:]))
        marching.forward(self.paths, self._coefficients, change, readings, *self._room(change.shape[1:]))
        return readings

    def backward(self, weights: Array) -> Array:
        """With a row for each of a full plane's."""
        change = aligned((len(self.paths.spans) * self.sweep.n, *weights.shape[1:]))
        marching.backward(self.paths, self._coefficients, change, weights, *self._room(weights.shape[1:]))
        return change
