"""ln u on the rim of one plane, and its exact derivative by the absorption in each cell of the sweep.

The rim runs up the left side, along the top and down the right side, through the nodes of the sweep's grid.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array
from . import rays
from .sweep import Step, Sweep


def rim_places(sweep: Sweep) -> Array:
    """Where each node of the rim lies: 0 to 1 on the left, 1 to 2 on the top, 2 to 3 on the right."""
    side = np.arange(sweep.rows) / sweep.rows
    return np.concatenate([side, 1 + np.arange(sweep.n + 1) / sweep.n, 3 - side[::-1]])


def _rim_nodes(sweep: Sweep, row: int) -> tuple[Array, NDArray[np.int64]]:
    """The rim's nodes on one level: their x in cells, and their numbers."""
    if row == sweep.rows:
        return np.arange(sweep.n + 1.0), row + np.arange(sweep.n + 1)
    return np.array([0.0, sweep.n]), np.array([row, 2 * sweep.rows + sweep.n - row])


def rim_values(sweep: Sweep, mu_a: Array) -> Array:
    """ln u (rim nodes, sources) for mu_a (rows, cells)."""
    u = np.empty((len(rim_places(sweep)), len(sweep.sources)))
    for step in sweep.steps(mu_a[..., None]):
        x, nodes = _rim_nodes(sweep, step.row)
        u[nodes] = sweep.read(step, x)[..., 0].T
    return np.log(u.clip(1e-300))


class _Row(NamedTuple):
    """One step as linear maps: rays to centres, centres to sources, sources to rays, and how mu_a enters."""

    to_centres: Array
    centre_cuts: Array
    scatter: Array
    to_rays: Array
    ray_cuts: Array


class Tangent:
    """The linearisation of `rim_values` at mu_a."""

    def __init__(self, sweep: Sweep, mu_a: Array) -> None:
        self.sweep = sweep
        self.values = np.empty((len(rim_places(sweep)), len(sweep.sources)))
        self._rows: list[_Row] = []
        self._reads: list[Array] = []
        for step in sweep.steps(mu_a[..., None]):
            self._reads.append(self._linear_read(step))
            if step.row < sweep.rows:
                self._rows.append(self._linear_step(step))

    def _links(self, directions: slice, x: Array, height: float, factor: Array, targets: Array) -> Array:
        """The table for `rays.blend` that samples the rays as `rays.sample` does, times a factor."""
        sweep = self.sweep
        starts = np.arange(len(sweep.alphas))[directions] * sweep.length.shape[1]
        return rays.sampling(x, sweep.alphas[directions], sweep.firsts[directions], height, starts, factor, targets)

    def _linear_read(self, step: Step) -> Array:
        sweep, count = self.sweep, len(self.sweep.sources)
        x, nodes = _rim_nodes(sweep, step.row)
        u = sweep.read(step, x)[..., 0].clip(1e-300)
        self.values[nodes] = np.log(u.T)
        targets = nodes * count + np.arange(count)[:, None]
        return self._links(slice(sweep.split, None), x, sweep.heights[step.row], ~sweep.unlit(x) / u, targets)

    def _linear_step(self, step: Step) -> _Row:
        sweep = self.sweep
        (s0, s1), length = sweep.heights[step.row : step.row + 2], sweep.centre_length(step.row)[..., 0]
        flat = np.arange(length.size).reshape(length.shape)
        kept = np.exp(-step.a[:, 0] * length / 2)
        to_centres = self._links(slice(sweep.split), sweep.centres, (s0 + s1) / 2, kept, flat)
        centre_cuts = np.stack([flat, flat % sweep.n, -step.centres[..., 0] * length / 2], axis=-1).reshape(-1, 3)
        inner, outer = sweep.kernels(step.row)
        depth, series = (length.T * sweep.mu_s[step.row])[:, :, None] * inner, np.eye(sweep.split)
        for order in (4, 3, 2):
            series = np.eye(sweep.split) + depth @ series / order
        geometry = sweep.alphas, sweep.firsts, s0, s1
        to_rays, ray_cuts = rays.linearise(step.u, sweep.length, step.a, sweep.mu_s[step.row], step.source, *geometry)
        return _Row(to_centres, centre_cuts, outer @ series, to_rays, ray_cuts)

    def columns(self, lane_of: NDArray[np.int64], lanes: int) -> Array:
        """The change (rim nodes, sources, lanes) when mu_a rises in the cells (rows, cells) that name each lane."""
        sweep = self.sweep
        u, change = np.zeros((sweep.length.size, lanes)), np.zeros((*self.values.shape, lanes))
        centres, source = np.zeros((sweep.split, sweep.n, lanes)), np.empty((len(sweep.alphas), sweep.n, lanes))
        for index in range(int(np.argmax(lane_of.max(axis=1) >= 0)), sweep.rows):
            row = self._rows[index]
            rays.blend(row.to_centres, u, centres.reshape(-1, lanes))
            rays.inject(row.centre_cuts, lane_of[index], centres.reshape(-1, lanes))
            np.matmul(row.scatter, centres.transpose(1, 0, 2), out=source.transpose(1, 0, 2))
            rays.blend(row.to_rays, source.reshape(-1, lanes), u)
            if lane_of[index].max() >= 0:
                rays.inject(row.ray_cuts, lane_of[index], u)
            rays.blend(self._reads[index + 1], u, change.reshape(-1, lanes))
        return change

    def adjoint(self, weights: Array) -> Array:
        """The gradient (rows, cells) of sum(weights * values), by one sweep from the top down."""
        sweep = self.sweep
        u, seeds, gradient = np.zeros(sweep.length.size), weights.ravel().copy(), np.empty((sweep.rows, sweep.n))
        for index, row in reversed(list(enumerate(self._rows))):
            rays.blend_back(self._reads[index + 1], u, seeds)
            gradient[index] = _harvest(row.ray_cuts, u, sweep.n)
            source = np.zeros((len(sweep.alphas), sweep.n))
            rays.blend_back(row.to_rays, source.reshape(-1), u)
            centres = (source.T[:, None] @ row.scatter)[:, 0].T.flatten()
            gradient[index] += _harvest(row.centre_cuts, centres, sweep.n)
            rays.blend_back(row.to_centres, u, centres)
        return gradient


def _harvest(cuts: Array, adjoint: Array, cells: int) -> Array:
    """The adjoint of `rays.inject`."""
    return np.bincount(cuts[:, 1].astype(int), cuts[:, 2] * adjoint[cuts[:, 0].astype(int)], cells)
