"""The scattered light on a panel, at one resolution, and its derivative. Ranks share the sources."""

from collections.abc import Iterator

import numpy as np

from ...distribution.slabs import Recut, Slabs
from ...experiment.fields import cell_means
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...experiment.scattering import Scattering
from ...numerics.lanes import in_batches, in_lanes, packed, unpacked, width_for, zeros
from . import sweeps
from .beams import open_beam
from .halo import Blur
from .readout import Readout, readout
from .resolution import KEPT, Resolution, typical_mu_s
from .sampling import Coarsening, panel_nodes
from .solver import Linearisation, Solver

HALO = 1e-3
"""A halo below this part of the direct light is left out."""


class Scattered:
    """Light is in units of the open beam. `depths` are the readings' scattering depths. Methods are collective.

    Only one that is `linear` can be differentiated. A product takes one reduction, of the coarse cells.
    """

    def __init__(
        self,
        grid: Grid,
        panel: Panel,
        slabs: Slabs,
        scattering: Scattering,
        depths: Array,
        at: Resolution,
        linear: bool,
    ) -> None:
        self._recut, self._linear = Recut(slabs), linear
        own = self._recut.shots
        self._panel, self._width = panel[own], width_for(len(own))
        self._solver = Solver(
            at, cell_means(scattering.mu_s, at.grid, at.grid.whole).clip(0), scattering.g, self._width
        )
        self._coarsen = Coarsening(grid, at.grid, slabs.comm, smooth=linear)
        points, self._splines = panel_nodes(panel, at.grid, np.pi / at.last_moments)
        self._points = points[own]
        self._open = np.reshape([open_beam(panel, shot, points[shot]) for shot in own], self._points.shape[:2])
        self._batches = [np.arange(len(own))[batch] for batch in in_batches(len(own))]
        self._readouts: dict[bytes, Readout] = {}
        self._states: list[Linearisation] = []

        typical, peak = typical_mu_s(scattering, grid.domain), self._solver.leaving.peak
        self._blur, self._halo = None, np.expm1(peak * depths)
        if peak * typical * grid.domain.sides.max() > HALO:
            self._blur = Blur(grid.domain, panel, own, typical, scattering.g, peak)

    def _poses(self, shots: Array) -> Iterator[tuple[Array, Readout]]:
        """For each position of the panel in these shots, its lanes and its readout."""
        poses = [vectors[1:].tobytes() for vectors in self._panel.vectors[shots]]
        for pose in dict.fromkeys(poses):
            lanes, matrix = np.flatnonzero([pose == other for other in poses]), self._readouts.get(pose)
            if matrix is None:
                shot, solver = shots[lanes[0]], self._solver
                matrix = readout(solver.grid, solver.leaving, self._points[shot], self._panel.normals[shot])
                if self._linear or sum(len(kept.rows[2]) for kept in self._readouts.values()) < KEPT:
                    self._readouts[pose] = matrix
            yield lanes, matrix

    def _on_panel(self, leaving: Iterator[Array], direct: Array) -> Array:
        """The light on the pixels, from that which leaves the prism in each batch and the direct light."""
        nodes, found = np.zeros(self._open.shape), zeros(self._open.shape[1], self._width)
        for shots, outside in zip(self._batches, leaving, strict=True):
            for lanes, matrix in self._poses(shots):
                sweeps.gather(*matrix.rows, outside, found)
                nodes[shots[lanes]] = unpacked(found).T[lanes]
        light = self._splines((nodes / self._open).reshape(-1, *self._splines.shape))
        if self._blur:
            light += self._blur(self._recut.by_shot(self._halo * direct))
        return self._recut.by_row(light)

    def light(self, image: Array, direct: Array) -> Array:
        """The scattered light, given mu_a and the direct light. It also sets the point of the derivative."""
        mu_a, self._states = self._coarsen(image), []

        def solve(shots: Array) -> Array:
            outside, state = self._solver.solve(mu_a, self._panel.sources[shots], self._linear)
            self._states += [state] if state else []
            return outside

        return self._on_panel(map(solve, self._batches), direct)

    def tangent(self, change: Array, direct: Array) -> Array:
        """The change in the scattered light, given those in mu_a and in the direct light."""
        coarse = self._coarsen(change)
        return self._on_panel((self._solver.tangent(state, coarse) for state in self._states), direct)

    def adjoint(self, weights: Array) -> tuple[Array, Array | float]:
        """The transpose of `tangent`."""
        weights = self._recut.by_shot(weights)
        nodes = self._splines.transposed(weights).reshape(self._open.shape) / self._open
        coarse = np.zeros(np.prod(self._solver.grid.cells))
        for shots, state in zip(self._batches, self._states, strict=True):
            outside = self._solver.outside()
            for lanes, matrix in self._poses(shots):
                chosen = np.isin(range(len(shots)), lanes)[:, None]
                sweeps.spread(*matrix.rows, packed(in_lanes(nodes[shots] * chosen, self._width)), outside)
            coarse += self._solver.adjoint(state, outside)
        halo = self._halo * self._recut.by_row(self._blur(weights)) if self._blur else 0.0
        return self._coarsen.transposed(coarse), halo
