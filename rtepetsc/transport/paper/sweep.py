"""Solves nu . grad u + (mu_a + mu_s) u = mu_s int K u dbeta by marching up the rays, one row of cells at a time.

Each source sends a bundle of rays that keep their own radiance from bottom to top, so shadows stay sharp. A step
is a Strang splitting, and second order: attenuate over half the row, scatter, attenuate again. Scattering is
computed at the cell centres from the rays of a quadrature rule in beta, as exp(B) - 1 with B = length mu_s K.
The rays of the real sources only receive it, so their number and spacing do not affect the accuracy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...experiment.fan import Fan
from ...experiment.geometry import Array
from ...experiment.medium import Medium
from ...experiment.quadrature import Rule
from . import rays


class Step(NamedTuple):
    """The state at the bottom of a row, before the rays cross it. `u` is overwritten by the next step."""

    row: int
    u: Array
    a: Array
    source: Array
    centres: Array


class Sweep:
    """The rays in some planes of a fan. The ranks of `comm` share out the directions.

    For the `fit` it is in single precision and the inflow is 1. The sources then have no rays, and a step only tells
    the light that these would gather.
    """

    def __init__(
        self, medium: Medium, fan: Fan, sources: Array, rule: Rule, comm: MPI.Comm = MPI.COMM_SELF, fit: bool = False
    ) -> None:
        self.medium, self.fan, self.rule, self.comm = medium, fan, rule, comm
        self.n, self.rows = fan.cells[0], int(fan.rows.max())
        self.inflow, self._real = 1.0 if fit else medium.inflow, np.dtype("f4" if fit else "f8")
        self.mu_s = fan.cell_means(medium.scattering.mu_s).astype(self._real, copy=False)
        self.own = slice(comm.rank, None, comm.size)
        self.sources, self.split = sources, len(rule[0][self.own])
        self.directions = np.concatenate([rule[0][self.own], sources[self.own]])
        hx, *_, self.hy = fan.grid.spacing
        half_width, b = medium.domain.half_widths[0], medium.domain.y[1]
        self.heights = fan.grid.edges[-1] / b
        self.alphas = (self.directions[: self.split if fit else None] + half_width) / hx
        reach = [self.alphas + (side - self.alphas) / s for side in (0, self.n) for s in (self.heights[0], 1)]
        self.firsts = np.floor(np.min(reach, axis=0)) - 2
        tops = self.firsts[:, None] + np.arange(int((np.max(reach, axis=0) - self.firsts).max(initial=0)) + 4)
        self.length = self._length((tops - self.alphas[:, None]) * hx / b)
        self.centres = np.arange(self.n) + 0.5
        self._kernel: tuple[Array, Array] | None = None

    def _length(self, slope: Array) -> Array:
        """The path across a row, in each plane, of rays with slope dx1 / dy."""
        across, along = ((self.hy**2 * part).astype(self._real) for part in (1 + slope**2, self.fan.tilts**2))
        return np.sqrt(across[..., None] + along)

    def centre_length(self, row: int) -> Array:
        """The path across the row of the quadrature rays through each cell centre."""
        grid = self.fan.grid
        return self._length((grid.centres[0] - self.rule[0][:, None]) / grid.centres[-1][row])

    def kernels(self, row: int) -> tuple[Array, Array]:
        """K dbeta at the row's cell centres, into the quadrature directions and into this rank's directions."""
        if self._kernel is None or len(self._kernel[0]) > 1:
            grid = self.fan.grid
            x = self.fan.points(grid.centres[0][:, None], grid.centres[-1][row], self.fan.tilts)
            x, weights = x.reshape(-1, grid.domain.dim), self.medium.scattering.weights
            inner, outer = (weights(x, into, *self.rule).astype(self._real) for into in (self.rule[0], self.directions))
            self._kernel = inner, outer
        return self._kernel

    def scatter(self, row: int, centres: Array, length: Array) -> Array:
        """K (1 + B / 2 + B^2 / 6 + B^3 / 24) u: the light scattered into each direction, per unit of int mu_s ds."""
        inner, outer = self.kernels(row)
        depth, series = length * self.mu_s[row], centres
        for order in (4, 3, 2):
            series = _apply(inner, series)
            series *= depth / order
            series += centres
        return _apply(outer, series)

    def steps(self, mu_a: Array) -> Iterator[Step]:
        """Marches through mu_a (rows, cells, planes). The last step holds the radiance on the top, and no more."""
        u = np.full(self.length.shape, self.inflow, dtype=self._real)
        active = slice(self.split)
        for row in range(self.rows):
            a, (s0, s1) = np.add(mu_a[row], self.mu_s[row], dtype=self._real), self.heights[row : row + 2]
            length = self.centre_length(row)
            sampled = rays.sample(u[active], self.centres, self.alphas[active], self.firsts[active], (s0 + s1) / 2)
            centres = rays.attenuate(self._joined(sampled, len(length)), a, length)
            source = self.scatter(row, centres, length)
            yield Step(row, u, a, source, centres)
            rays.advance(u, self.length, a, self.mu_s[row], source, self.alphas, self.firsts, s0, s1)
        yield Step(self.rows, u, *(np.empty(0),) * 3)

    def read(self, step: Step, x: Array) -> Array:
        """The radiance of each source at the bottom of the step's row, at x cells from the left side."""
        real = slice(self.split, None)
        u = rays.sample(step.u[real], x, self.alphas[real], self.firsts[real], self.heights[step.row])
        u[self.unlit(x)] = self.inflow
        return self._joined(u, len(self.sources))

    def unlit(self, x: Array) -> Array:
        """Where (source, point) the ray has only just entered through a side."""
        alphas = self.alphas[self.split :, None]
        return ((alphas < -rays.GRAZE) & (x <= 0)) | ((alphas > self.n + rays.GRAZE) & (x >= self.n))

    def _joined(self, part: Array, count: int) -> Array:
        if self.comm.size == 1:
            return part
        whole = np.zeros((count, *part.shape[1:]))
        whole[self.own] = part
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole


def _apply(kernel: Array, u: Array) -> Array:
    """Applies one matrix, or one for each (cell, plane), along the first axis of u."""
    flat = u.reshape(len(u), -1)
    product = kernel[0] @ flat if len(kernel) == 1 else np.einsum("pab,bp->ap", kernel, flat, order="C")
    return product.reshape(-1, *u.shape[1:])
