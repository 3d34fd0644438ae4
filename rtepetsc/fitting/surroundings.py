"""Where an object may reach past the prism, and which rays would show that.

It is looked for only across the light. Along the light, the data cannot tell outside from inside.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array, Domain, Grid
from ..experiment.panel import Panel, Parallel
from ..measurement.rays import Rays
from ..measurement.sheet import path_lengths
from ..views.scans import ScanView
from .settings import lateral_axes

SCREEN_CELLS = 64
"""The outermost rays are looked at in beams as wide as the case's cells, but no more than so many to the prism."""
LEAST_SHADOW = 0.02
"""They count if they hold this part of the shadows' norm, beyond three times their noise."""
MARGIN = 0.5
"""The padding on each side is at most this part of the prism's longest side."""
CLEARANCE = 0.9
"""And it goes at most this part of the way to a source."""


def grown(domain: Domain, margins: Array) -> Domain:
    """With so much more at both ends of each axis."""
    *halves, deeper = margins.tolist()
    halves = np.add(domain.half_widths, halves).tolist()
    return Domain(domain.dim, tuple(halves), (domain.y[0] - deeper, domain.y[1] + deeper))


def lengths(domain: Domain, panel: Panel, slabs: Slabs) -> Array:
    """That of each of this rank's rays within a prism."""
    (rows, shots, _), found = slabs.box, np.zeros(slabs.local, np.float32)
    for index, shot in enumerate(range(shots.start, shots.stop)):
        own = panel[shot : shot + 1]
        found[:, index : index + 1] = path_lengths(domain, own.starts(rows), own.pixels(0, rows)[:, None])
    return found * np.float32(domain.depth)


def behind(panel: Panel, domain: Domain) -> Panel:
    """The same rays, on a panel that has moved along them until it is behind this prism."""
    if isinstance(panel, Parallel):
        return Parallel.along(panel.vectors, panel.rows, panel.columns, domain)
    if not panel.point_sources:
        return panel
    distances = ((panel.centres - panel.sources) * panel.normals).sum(axis=1)
    zoom = 1 + (panel.depths(domain.corners).max(axis=1) / distances).max(initial=0)
    vectors = panel.vectors.copy()
    vectors[:, 1] = panel.sources + zoom * (panel.centres - panel.sources)
    vectors[:, 2:] *= zoom
    return replace(panel, vectors=vectors)


def shadows_reach_out(views: Sequence[ScanView]) -> bool:
    """Whether there are shadows on rays that miss the prism by a cell, or at the panel's border."""
    case, sums = views[0].case, np.zeros(2)
    grid = Grid(case.domain, tuple(np.minimum(case.cells, SCREEN_CELLS).tolist()))
    for view in views:
        rays, panel = view.shaded().binned(grid)
        outermost = _border(rays) | (lengths(grown(case.domain, grid.spacing), panel, rays.slabs) == 0)
        shadow = (-rays.value - 3 * np.sqrt(1 / rays.weight.clip(1e-30) + rays.gain**2)).clip(0)
        sums += [rays.slabs.total(shadow**2 * outermost), rays.slabs.total(rays.value**2)]
    return bool(sums[0] > LEAST_SHADOW**2 * sums[1])


def _border(rays: Rays) -> Array:
    """The first and last reading of each row and, in 3-D, the first and last row that has any."""
    live, slabs = rays.weight > 0, rays.slabs
    count = live.cumsum(axis=2)
    border = live & ((count == 1) | (count == count[..., -1:]))
    if slabs.shape[0] > 1:
        rows = np.flatnonzero(np.concatenate(slabs.comm.allgather(live.any(axis=(1, 2)))))
        border[np.isin(np.arange(slabs.shape[0])[slabs.part], [*rows[:1], *rows[-1:]])] = True
    return border


class Surroundings:
    """`margins` has the most padding that there is room for along each axis, and `needed` the most that is of use.

    An object may be `endless` along the axes about which the light does not turn, as a plate or a long body is.
    """

    def __init__(self, views: Sequence[ScanView]) -> None:
        self.domain = domain = views[0].case.domain
        self.lateral = lateral_axes(views[0].case, [view.places for view in views])
        self.endless = self.lateral.copy()
        self.endless[[0, -1]] &= not self.lateral[[0, -1]].all()
        self.sources = np.concatenate([view.places for view in views])
        self.margins = MARGIN * domain.sides.max() * self.lateral
        self.margins *= self._room()
        self.needed = np.array([self._drift(axis) if free else np.inf for axis, free in enumerate(self.endless)])

    def _drift(self, axis: int) -> float:
        """How far along an endless axis a ray through a corner of the prism may move while it is in the object."""
        domain, bounded = self.domain, ~self.endless
        rays = domain.corners[:, None] - self.sources
        slopes = abs(rays[..., axis]) / np.linalg.norm(rays[..., bounded], axis=-1).clip(1e-30)
        return float(slopes.max() * np.linalg.norm(domain.sides[bounded]))

    def _room(self) -> float:
        """The part of the margins, up to 1, that keeps the sources outside."""
        gaps = abs(self.sources - self.domain.centre) - self.domain.sides / 2
        parts = np.where(self.margins > 0, gaps / self.margins.clip(1e-30), np.where(gaps > -1e-9, np.inf, 0))
        return float(np.clip(CLEARANCE * parts.max(axis=1).min(), 0, 1))

    def grid(self, inner: Sequence[int]) -> Grid:
        """So many cells in the prism, and as many of the same size around them as are needed and have room."""
        spacing = self.domain.sides / inner
        layers = np.minimum(np.floor(self.margins / spacing + 1e-6), np.ceil(self.needed / spacing)).astype(int)
        return Grid(grown(self.domain, layers * spacing), tuple(np.add(inner, 2 * layers).tolist()))

    def within(self, view: ScanView, wide: Domain) -> ScanView:
        """The view without the rays that miss the prism and may meet the object beyond the padding too."""
        panel, rays = behind(view.panel, wide), view.rays
        far = grown(wide, self.endless * wide.sides.sum() * 100)
        inside, padded, whole = (lengths(domain, panel, rays.slabs) for domain in (self.domain, wide, far))
        kept = (inside > 0) | (np.isclose(whole, padded, rtol=1e-3))
        return view.reading(replace(rays, value=rays.value * kept, weight=rays.weight * kept))
