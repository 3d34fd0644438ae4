"""Some shots of a scan as a view."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from scipy.ndimage import correlate1d

from ..distribution.slabs import Slabs
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid, lattice
from ..experiment.medium import Medium
from ..experiment.panel import Panel
from ..experiment.sources import Sources
from ..measurement.counts import scan_rays
from ..measurement.fingerprint import Fingerprint, digest
from ..measurement.lines import Line
from ..measurement.partial_volume import with_partial_volume
from ..measurement.power import TREND
from ..measurement.rays import Rays
from ..measurement.rebinning import behind, binned, bins, from_chord
from ..measurement.response import LINEAR, Response, responded, whole_integrals
from ..runtime.parallel import agreed, share
from ..transport.direct.dealing import fit_slabs
from .model import Model
from .placing import Placed
from .triangulation import COLUMNS, ROLL, ROWS, moved
from .view import LineView, Noisiness, View, as_rays, like_grid

CHORD = 61
"""The most sources on the chord that stands in for an arc."""


def line_medium(model: Model, panel: Panel, line: Line) -> Medium:
    """The medium that convexification sees, in the rig of the line whose shots these are."""
    alpha, prism = line.pose.to_rig(panel.sources)[:, 0], line.pose.prism(model.case.domain)
    sources = Sources(float(np.ptp(alpha)) / 2, radius=prism.y[0] / 2, strength=1.0)
    return Medium(prism, sources, model.start_scattering(line), float(alpha.max() + alpha.min()) / 2)


def _steady_dimming(power: Array | None) -> Array | None:
    """Minus the trend of the shots' power, if that is mostly a loss. No object's shadow flickers from shot to shot."""
    if power is None or not power.any():
        return None
    shots = np.arange(len(power))
    trend = np.polynomial.Legendre.fit(shots, power, min(TREND, len(power) // 4))(shots)
    return -trend if trend.mean() < -np.std(power - trend) else None


class ScanView(View):
    """`shots` are numbers in the scan, and `panel` has their rays.

    `dimming` is the steady loss in ln u, by shot, that the screening put down to the source's power, if there is one.
    """

    def __init__(self, model: Model, scan: Placed, panel: Panel, shots: Array, name: str, comm: MPI.Comm) -> None:
        self.case: Case = model.case
        self.model, self.panel, self.name, self.comm = model, panel, name, comm
        self.rays, self.report = scan_rays(self.case, scan, shots, scan.numbers[shots], panel, model, comm)
        self.places, self.sources = panel.sources, scan.numbers[shots].astype(float)
        self.axis, self.dimming = scan.axis, _steady_dimming(self.rays.offsets)
        self.moves: dict[str, float] = {}
        self.noise = Noisiness(self.rays.noise, self.rays.gain, self.rays.power)
        self.response = self.given_response = Response(tuple(self.case.instrument.response or LINEAR))

    @cached_property
    def deepest(self) -> float:
        """The largest measured p = -ln(I / I0) of a reading that has light."""
        lit = (self.rays.weight > 0) & (self.rays.starved is None or ~self.rays.starved)
        largest = self.comm.allreduce(whole_integrals(self.rays).max(where=lit, initial=0), MPI.MAX)
        return float(self.response.measured(np.array(largest)))

    def reading(self, rays: Rays) -> "ScanView":
        """The same rig, with other readings."""
        view = copy(self)
        view.rays = rays
        return view

    def shaded(self) -> "ScanView":
        """With the `dimming` put back, as the shadow of something that covers the rays beside the prism."""
        if self.dimming is None:
            return self
        deeper = self.dimming[self.rays.slabs.box[1], None].astype(np.float32)
        return self.reading(responded(self.rays, self.response, self.response, deeper))

    def responding(self, response: Response) -> "ScanView":
        """The same readings, under another response. `deepest` stays what it was."""
        view = self.reading(responded(self.rays, self.response, response))
        view.deepest, view.response = self.deepest, response
        return view

    def moved(self, moves: dict[str, float]) -> "ScanView":
        """The same readings, on a panel that is shifted and rolled. The view remembers the `moves`."""
        view = copy(self)
        view.panel, view.moves = moved(self.panel, moves), dict(moves)
        return view

    @property
    def coarseness(self) -> int:
        """How many columns make a beam about as wide as one of the case's cells."""
        return bins(self.panel, self.case.grid)[0]

    def slopes(self, values: Array, rays: Rays, grid: Grid) -> dict[str, tuple[Array, float]]:
        """For each move, the derivative of values on the rays of this grid, and the move by one of their pixels."""
        (columns, rows), slabs, panel = bins(self.panel, grid), rays.slabs, self.panel
        live = rays.weight > 0
        along_u = np.gradient(values, axis=2) * live / columns
        if panel.dim == 2:
            return {COLUMNS: (along_u, columns)}
        along_v = slabs.filtered(partial(correlate1d, weights=[-0.5, 0, 0.5], axis=0, mode="nearest"), values, 1)
        along_v = along_v * live / rows
        row, _, column = np.ogrid[slabs.box]
        x, y = (column + 0.5) * columns - panel.columns / 2, (row + 0.5) * rows - panel.rows / 2
        aspect = np.divide(*np.linalg.norm(panel.steps[0], axis=1))
        turning = (x * aspect * along_v - y / aspect * along_u).astype(np.float32)
        return {COLUMNS: (along_u, columns), ROWS: (along_v, rows), ROLL: (turning, 2 / max(slabs.shape[::2]))}

    def binned(self, grid: Grid) -> tuple[Rays, Panel]:
        """In pixels whose beams are at most a cell wide."""
        counts = bins(self.panel, grid)
        panel = self.panel.binned(*counts)
        return binned(with_partial_volume(self.rays), *counts, fit_slabs(grid, panel, self.comm)), panel

    def fingerprint(self) -> Fingerprint:
        slabs, vectors = self.rays.slabs, self.panel.vectors
        sums = [slabs.total(self.rays.value**2 * (2 + slabs.random(seed))) for seed in range(2)]
        digests = {"data": digest(np.array(sums)), "vectors": digest(abs(vectors) + vectors / 2)}
        return Fingerprint(self.sources, dict(digests), 1e-6)


def pixel_views(views: Sequence[View]) -> list[ScanView]:
    """Those whose model predicts a panel's pixels."""
    return [view for view in views if isinstance(view, ScanView) and view.model.fits_pixels]


class LineScanView(ScanView, LineView):
    """The shots of a line or an arc. For its boundary values, the pixels are traced back to the prism."""

    def __init__(self, model: Model, scan: Placed, panel: Panel, line: Line, name: str, comm: MPI.Comm) -> None:
        with agreed(comm):
            self.medium = medium = line_medium(model, panel, line)
        super().__init__(model, scan, panel, line.shots, name, comm)
        self.pose, self.straight = line.pose, line.straight
        self.relative = self.rays.relative or medium.scattering.absent
        self.scattering_depth = medium.rate * medium.domain.depth
        chord = medium.centre + medium.d * np.linspace(-1, 1, min(len(line.shots), CHORD))
        self.sources = self.pose.to_rig(self.places)[:, 0] if line.straight else chord
        self._starts: dict[Grid, tuple[Rays, Panel]] = {}

    def reading(self, rays: Rays) -> ScanView:
        view = copy(self)
        view.rays, view._starts = rays, {}
        return view

    def _start_rays(self, seen: Grid) -> tuple[Rays, Panel]:
        if seen not in self._starts:
            self._starts[seen] = self.model.start_rays(self, like_grid(self.case.domain, self.pose.axes.T, seen))
        return self._starts[seen]

    def boundary(self, points: Array, grid: Grid) -> tuple[Array, Array]:
        values, weights = behind(*self._start_rays(grid), self.pose.to_object(points))
        if not self.straight:
            values, weights = from_chord(values, weights, self.pose.to_rig(self.places), self.sources, points)
        return values, weights * ~self.medium.entering(points, self.sources)

    def noisiness(self, grid: Grid) -> Noisiness:
        rays = self._start_rays(grid)[0]
        return Noisiness(float(np.hypot(rays.noise, rays.gain)), 0.0, rays.power)

    def top(self, grid: Grid) -> tuple[Array, Array]:
        across = [edges[:: 1 + len(edges) // 48] for edges in grid.edges[:-1]]
        points = lattice([*across, grid.edges[-1][-1:]]).reshape(-1, grid.domain.dim)
        values, weights = self.boundary(points[share(len(points), self.comm)], grid)
        return np.concatenate(self.comm.allgather(values)), np.concatenate(self.comm.allgather(weights))

    def on_rim(self, fan: Fan, slabs: Slabs, coarse: bool) -> Rays:
        points, exists = self.rim(fan).points(fan[slabs.box[0]])
        value, weight = self.boundary(points.reshape(-1, fan.grid.domain.dim), fan.grid)
        weight *= exists.reshape(-1, 1)
        value, weight = as_rays(value * (weight > 0), slabs), as_rays(weight, slabs)
        return Rays(slabs, value, weight, power=self.rays.power, relative=self.relative)
