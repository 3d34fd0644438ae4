"""The scattered light on a panel, at one resolution, and its derivative. Ranks share the sources."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import starmap

import numpy as np

from ...distribution.slabs import Recut, Slabs
from ...experiment.fields import cell_means
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...experiment.scattering import Scattering
from ...numerics.lanes import in_batches, packed, unpacked
from .beams import lamps, open_beam
from .halo import Blur
from .readout import Readout, Sight
from .resolution import Resolution, lanes_for, typical_mu_s
from .sampling import Coarsening, panel_nodes
from .solver import Linearisation, Solver, last_rule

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
        self._panel, self._cells = panel[own], int(np.prod(at.grid.cells))
        mu_s, leaving = cell_means(scattering.mu_s, at.grid, at.grid.whole).clip(0), last_rule(at, scattering.g)
        solver = cache(lambda width: Solver(at, mu_s, scattering.g, width))
        batches = (np.arange(len(own))[batch] for batch in in_batches(len(own), at.batch))
        self._batches = [(shots, solver(lanes_for(len(shots)))) for shots in batches]
        self._coarsen = Coarsening(grid, at.grid, slabs.comm, smooth=linear)
        points, self._splines = panel_nodes(panel, at.grid, np.pi / at.last_moments)
        self._points, self._normals, self._lamps = points[own], panel.normals[own], lamps(panel)[own]
        self._open = np.reshape([open_beam(panel, shot, points[shot]) for shot in own], self._points.shape[:2])
        self._readout = Readout(at.grid, leaving)
        self._kept: dict[bytes, list[Sight]] = {}
        self._states: list[Linearisation] = []

        typical, peak = typical_mu_s(scattering, grid.domain), leaving.peak
        self._blur, self._halo = None, np.expm1(peak * depths)
        if peak * typical * grid.domain.sides.max() > HALO:
            self._blur = Blur(grid.domain, panel, own, typical, scattering.g, peak)

    def _sights(self, shots: Array) -> Iterator[tuple[Sight, int, int]]:
        """Each side that the panel sees in each of these shots, with the shot and its lane.

        Shots with the panel in one place share their sights. Those of the derivative are small, and are kept.
        """
        places = [vectors[1:].tobytes() for vectors in self._panel.vectors[shots]]
        for place in dict.fromkeys(places):
            lanes = [lane for lane, other in enumerate(places) if other == place]
            for sight in self._seen_from(place, shots[lanes[0]]):
                yield from ((sight, shots[lane], lane) for lane in lanes)

    def _seen_from(self, place: bytes, shot: int) -> Iterable[Sight]:
        if place in self._kept:
            return self._kept[place]
        sights = self._readout.sights(self._points[shot], self._normals[shot])
        return self._kept.setdefault(place, list(sights)) if self._linear else sights

    def _gather(self, shots: Array, outside: Array, nodes: Array) -> None:
        for sight, shot, lane in self._sights(shots):
            self._readout.gather(sight, outside, lane, nodes[shot])

    def _on_panel(self, leaving: Iterator[Array], direct: Array) -> Array:
        """The light on the pixels, from that which leaves the prism in each batch and the direct light."""
        nodes = np.zeros(self._open.shape)
        for shots, _ in self._batches:
            self._gather(shots, unpacked(next(leaving)), nodes)
        light = self._splines((nodes / self._open).reshape(-1, *self._splines.shape))
        if self._blur:
            light += self._blur(self._recut.by_shot(self._halo * direct))
        return self._recut.by_row(light)

    def light(self, image: Array, direct: Array) -> Array:
        """The scattered light, given mu_a and the direct light. It also sets the point of the derivative."""
        mu_a, self._states = self._coarsen(image), []

        def solve(shots: Array, solver: Solver) -> Array:
            outside, state = solver.solve(mu_a, self._lamps[shots], self._linear)
            self._states += [state] if state else []
            return outside

        return self._on_panel(starmap(solve, self._batches), direct)

    def tangent(self, change: Array, direct: Array) -> Array:
        """The change in the scattered light, given those in mu_a and in the direct light."""
        coarse = self._coarsen(change)
        batches = zip(self._batches, self._states, strict=True)
        return self._on_panel((solver.tangent(state, coarse) for (_, solver), state in batches), direct)

    def adjoint(self, weights: Array) -> tuple[Array, Array | float]:
        """The transpose of `tangent`."""
        weights = self._recut.by_shot(weights)
        nodes = np.ascontiguousarray(self._splines.transposed(weights).reshape(self._open.shape) / self._open)
        coarse = np.zeros(self._cells)
        for (shots, solver), state in zip(self._batches, self._states, strict=True):
            outside = unpacked(solver.outside())
            for sight, shot, lane in self._sights(shots):
                self._readout.spread(sight, outside, lane, nodes[shot])
            coarse += solver.adjoint(state, packed(outside))
        halo = self._halo * self._recut.by_row(self._blur(weights)) if self._blur else 0.0
        return self._coarsen.transposed(coarse), halo
