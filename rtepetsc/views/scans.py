"""One line or arc of a scan as a view."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array, Grid, lattice
from ..experiment.medium import Medium
from ..experiment.panel import Panel
from ..experiment.scattering import Scattering
from ..experiment.sources import Sources
from ..measurement.counts import scan_rays
from ..measurement.fingerprint import Fingerprint, digest
from ..measurement.lines import Line
from ..measurement.rays import Rays
from ..measurement.rebinning import behind, binned, from_chord
from ..measurement.scan import Scan
from ..numerics.slabs import Slabs
from ..runtime.parallel import agreed
from ..transport.direct import Direct
from ..transport.model import Model
from ..transport.physical import Physical
from .turbid import descattered, doubting_outline
from .view import Noisiness, Term, View, as_rays, like_grid

CHORD = 61
"""The most sources on the chord that stands in for an arc."""


def panel_of(case: Case, scan: Scan) -> Panel:
    """The scan's own geometry, or else that of the case's [instrument]."""
    (shots, *pixels), instrument, dim = scan.shape, case.instrument, case.domain.dim
    if dim == 2 and pixels[:-1] == [1]:
        pixels = pixels[1:]
    require(len(pixels) == dim - 1, f"the scan has shape {scan.shape}, but the case has domain.dim = {dim}")
    if scan.vectors is not None:
        return Panel(np.reshape(scan.vectors, (shots, dim + 1, dim)), *[1, *pixels][-2:])
    require(instrument.panel, "the scan has no vectors, so the case needs an [instrument] table with a panel")
    require(
        instrument.pixels is None or list(instrument.pixels) == pixels[::-1],
        f"instrument.pixels is {list(instrument.pixels or ())}, but the frames have [columns, rows] = {pixels[::-1]}",
    )
    each, turns = instrument.shots or shots // len(instrument.turns), instrument.turns
    require(
        each * len(turns) == shots, f"the scan has {shots} frames, but [instrument] has {len(turns)} x {each} shots"
    )
    vectors = [instrument.vectors(case.domain, case.sources, turn, each) for turn in turns]
    return Panel(np.concatenate(vectors), *[1, *pixels][-2:])


def scan_medium(case: Case, panel: Panel, line: Line) -> Medium:
    """The paper's medium in the line's rig. Under the physical model it is clear, as the scatter is taken off."""
    alpha, prism = line.pose.to_rig(panel.sources[line.shots])[:, 0], line.pose.prism(case.domain)
    scattering = Scattering(0.0, g=0.0)
    if case.scattering.model == "paper" and not case.scattering.absent:
        require(
            line.straight
            and line.pose.quarters is not None
            and np.isclose(prism.sides.prod(), case.domain.sides.prod()),
            "the paper's model of scattering needs sources on a line along x1 or y, at x2 = 0. For this rig, set "
            'scattering.mu_s = 0 if no light scatters, and otherwise scattering.model = "physical"',
        )
        scattering = line.pose.scattering(case.scattering, case.domain)
    sources = Sources(float(np.ptp(alpha)) / 2, radius=prism.y[0] / 2, strength=1.0)
    return Medium(prism, sources, scattering, float(alpha.max() + alpha.min()) / 2)


def scan_model(case: Case, grid: Grid, panel: Panel, slabs: Slabs, factor: float = 1.0, fineness: float = 1.0) -> Model:
    """The model of a panel's readings in a medium that is clear, or that scatters physically."""
    direct = Direct(grid, panel, slabs)
    if case.scattering.absent:
        return direct
    return Physical(direct, grid, panel, slabs, case.scattering.scaled(factor), fineness)


def bins(panel: Panel, grid: Grid) -> tuple[int, int]:
    """How many columns and rows make a beam that is at most a cell wide."""
    counts = (1.05 / panel.beam(grid)).clip(1, (panel.counts // 8).clip(1))
    return int(counts[0]), int(counts[-1]) if panel.dim == 3 else 1


class ScanView(View):
    """The fit sees the pixels, binned to its cells. For the paper's model they are traced back to the prism's rim."""

    def __init__(self, case: Case, scan: Scan, panel: Panel, line: Line, name: str, comm: MPI.Comm) -> None:
        self.case, self.name, self.comm, self.line = case, name, comm, line
        self.pose, self.panel = line.pose, panel[line.shots]
        with agreed(comm):
            self.medium = medium = scan_medium(case, panel, line)
        self.rays, self.report = scan_rays(case, scan, line.shots, self.panel, comm)
        self.places, self.swept = self.panel.sources, not medium.scattering.absent
        self._turbid = not (self.swept or case.scattering.absent)
        self.relative = self.rays.relative or not self.swept
        self.noise = Noisiness(self.rays.noise, self.rays.gain, self.rays.power)
        chord = medium.centre + medium.d * np.linspace(-1, 1, min(len(line.shots), CHORD))
        self.sources = self.pose.to_rig(self.places)[:, 0] if line.straight else chord
        self._direct: dict[Grid, tuple[Rays, Panel]] = {}

    def _binned(self, grid: Grid) -> tuple[Rays, Panel]:
        rays, panel = binned(self.rays, self.panel, *bins(self.panel, grid))
        return doubting_outline(rays, panel, grid.domain, self.case.scattering) if self._turbid else rays, panel

    def _unscattered(self, seen: Grid) -> tuple[Rays, Panel]:
        """The rays that suit a grid of the rig, less the physically scattered light as far as it can be guessed."""
        if seen not in self._direct:
            grid = like_grid(self.case.domain, self.pose.axes.T, seen)
            rays, panel = self._binned(grid)
            if self._turbid:
                rays = descattered(rays, panel, grid, self.case.scattering)
            self._direct[seen] = rays, panel
        return self._direct[seen]

    def boundary(self, points: Array, grid: Grid) -> tuple[Array, Array]:
        values, weights = behind(*self._unscattered(grid), self.pose.to_object(points))
        if not self.line.straight:
            values, weights = from_chord(values, weights, self.pose.to_rig(self.places), self.sources, points)
        return values, weights * ~self.medium.entering(points, self.sources)

    def noisiness(self, grid: Grid) -> Noisiness:
        rays = self._unscattered(grid)[0]
        return Noisiness(float(np.hypot(rays.noise, rays.gain)), 0.0, rays.power)

    def top(self, grid: Grid) -> tuple[Array, Array]:
        across = [edges[:: 1 + len(edges) // 48] for edges in grid.edges[:-1]]
        return self.boundary(lattice([*across, grid.edges[-1][-1:]]).reshape(-1, grid.domain.dim), grid)

    def fingerprint(self) -> Fingerprint:
        slabs, vectors = self.rays.slabs, self.panel.vectors
        sums = [slabs.total(self.rays.value**2 * (2 + slabs.random(seed))) for seed in range(2)]
        digests = {"data": digest(np.array(sums)), "vectors": digest(abs(vectors) + vectors / 2)}
        return Fingerprint(self.sources, dict(digests), 1e-6)

    def term(self, grid: Grid, factor: float = 1.0) -> Term:
        if not self.swept:
            rays, panel = self._binned(grid)
            return Term(rays, scan_model(self.case, grid, panel, rays.slabs, factor))
        fan, slabs, rim = self._fan(grid)
        points, exists = (part[slabs.box[0]] for part in rim.points(fan))
        value, weight = self.boundary(points.reshape(-1, grid.domain.dim), fan.grid)
        weight *= exists.reshape(-1, 1)
        rays = Rays(slabs, as_rays(value * (weight > 0), slabs), as_rays(weight, slabs))
        return Term(replace(rays, power=self.rays.power, relative=self.relative), self._paper(grid, factor))
