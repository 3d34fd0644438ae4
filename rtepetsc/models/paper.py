"""The paper's model, in which light scatters among the directions of a line of sources. It is read on the prism."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..distribution.regridding import from_rig, to_cells
from ..distribution.slabs import Recut, Slabs
from ..errors import require
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid
from ..experiment.panel import Panel
from ..experiment.scattering import Scattering
from ..measurement.faces import Face, face_distances
from ..measurement.lines import Line
from ..transport.paper.dealing import plane_bounds
from ..transport.paper.memory import peak_bytes
from ..transport.paper.nodes import boundary_radiance
from ..transport.paper.operator import Paper
from ..transport.paper.radiance import cell_radiance
from ..views.model import Defaults, Model, Rig, Term
from ..views.scans import line_medium
from ..views.view import LineView, View, like_grid

FLAT = Defaults(
    start_cells=40, merging=False, lateral_refinement=2, cuts=(2, 2, 2, 4, 4), widest={4: 50, 2: 100}, steps=120,
    tv_weight=700.0, by_signal=False, tails=0.3, least_model_error=0.66, factored=True,
)  # fmt: skip
"""Shadows are sharper than any image, and the error along their edges has heavy tails. The fit keeps much of its
start."""
SOLID = replace(
    FLAT, start_cells=24, merging=True, cuts=(2, 2, 4), widest={4: 25, 2: 128}, steps=40, tv_weight=1800.0,
    offsets=True, factored=False,
)  # fmt: skip
"""A plane cuts through cells that the object fills only in part, and that error is alike for all sources. Fitted as
evidence, it moves absorbers towards the detectors."""
FADING_DEPTH, DEEPEST = 5.7, 12.0
"""The weight of an edge falls as exp(-scattering depth / FADING_DEPTH), up to this depth. The sharp part of a cell's
signal fades with that depth, and with it the danger of fitting what the cells cannot hold."""
PARTS = 2
"""A scan is simulated from nodes so many times closer than the case's."""


class PaperModel(Model):
    reads_tables = only_scatters = True
    axes = "detector", "plane"

    @property
    def defaults(self) -> Defaults:
        return FLAT if self.case.domain.dim == 2 else SOLID

    def check(self, panel: Panel, line: Line | None) -> None:
        domain = self.case.domain
        square = line and line.straight and line.pose.quarters is not None
        require(
            line and square and np.isclose(line.pose.prism(domain).sides.prod(), domain.sides.prod()),
            "the paper's model of scattering needs sources on a line along x1 or y, at x2 = 0. For this rig, set "
            'scattering.mu_s = 0 if no light scatters, and otherwise scattering.model = "physical"',
        )

    def start_scattering(self, line: Line) -> Scattering:
        return line.pose.scattering(self.scattering, self.case.domain)

    def undimmed(self, lengths: Array) -> Array | bool:
        return self.scattering.normalize or lengths == 0

    def tv_factor(self, view: View) -> float:
        return float(np.exp(-min(view.scattering_depth, DEEPEST) / FADING_DEPTH))

    def term(self, view: View, grid: Grid, factor: float) -> Term:
        """It is read on the rims of the planes of the case's grid, or of a coarser one."""
        assert isinstance(view, LineView) and view.pose.quarters is not None
        cells, comm = np.minimum(grid.cells, self.case.cells), view.comm
        fan = Fan.through(view.seen(Grid(grid.domain, tuple(cells.tolist()))))
        rim = view.rim(fan)
        shape = len(fan.tilts), len(view.sources), len(rim.up)
        slabs = Slabs(shape, comm, 0, plane_bounds(fan, comm.size)) if len(fan.tilts) > 1 else Slabs(shape, comm, 1)
        rays = view.on_rim(fan, slabs, coarse=bool((cells < self.case.cells).any()))
        return Term(rays, Paper(grid, view.pose.quarters, view.medium.scaled(factor), fan, rim, view.sources, slabs))

    def memory(self, rig: Rig, grid: Grid, ranks: int) -> tuple[Array | float, Array | float]:
        assert rig.medium and rig.pose
        case, fine = (like_grid(rig.medium.domain, rig.pose.axes, each) for each in (self.case.grid, grid))
        own = rig.detectors if grid.domain.dim == 2 and not rig.panel else None
        return peak_bytes(rig.medium, Fan.through(case), fine, len(rig.places), own, ranks)

    def warnings(self, views: Sequence[View]) -> Iterator[str]:
        """Past pi, the cosine rises again, and far sources count as neighbours."""
        scattering = self.scattering
        line = max((2 * view.medium.d for view in views if isinstance(view, LineView)), default=0.0)
        if not scattering.absent and scattering.kernel is None and scattering.g and line > np.pi * scattering.length:
            yield (
                f"the line of sources, {line:g} long, is more than pi times scattering.length = {scattering.length:g}, "
                "so the kernel's cosine wraps round. If you changed the unit of length, scale scattering.length with it"
            )

    def alternatives(self) -> Iterable[tuple[str, Scattering]]:
        flipped = not self.scattering.normalize
        yield f"scattering.normalize = {str(flipped).lower()}", replace(self.scattering, normalize=flipped)

    def radiances(self, view: View, image: Array, factor: float) -> Iterator[tuple[float, Array]]:
        grid, comm = self.case.grid, view.comm
        paper = self.term(view, grid, factor).operator
        assert isinstance(paper, Paper) and isinstance(view, LineView)
        medium = paper.setting.medium
        blocks = [cell_radiance(medium, fan, mu_a.astype(float), view.sources) for fan, mu_a in paper.on_planes(image)]
        fan, first = Fan.through(view.seen(grid)), paper.slabs.box[0].start
        for index, alpha in enumerate(view.sources):
            planes = [plane for block in blocks for plane in block[index] if grid.domain.dim == 3 or comm.rank == 0]
            w = to_cells(fan, dict(enumerate(planes[paper.order], first)), comm)
            yield float(alpha), np.exp(from_rig(w, fan.grid, view.pose, grid, comm))

    def simulate(self, panel: Panel, line: Line | None, slabs: Slabs) -> Array:
        """A ray keeps the radiance with which it leaves the prism. Each rank interpolates the frames of some shots."""
        assert line
        case, medium, pose, recut = self.case, line_medium(self, panel, line), line.pose, Recut(slabs)
        cells = np.multiply(case.cells, PARTS)[:: -1 if (pose.quarters or 0) % 2 else 1]
        grid, sources = Grid(medium.domain, tuple(cells.tolist())), pose.to_rig(panel.sources)
        absorption = pose.field(case.absorption or 0.0, case.domain)
        points, values = boundary_radiance(medium, grid, absorption, sources[:, 0], slabs.comm, bool(case.materials))
        values = Recut(Slabs((len(points), len(sources)), slabs.comm)).by_shot(values)
        faces = [Face(medium.domain, index, points, 1e-9 * medium.domain.depth) for index in range(2 * panel.dim - 1)]
        shares = np.ones((panel.rows, len(recut.shots), panel.columns))
        for own, shot in enumerate(recut.shots):
            source = sources[shot]
            rays = pose.to_rig(panel.pixels(shot)) - source
            ends = (np.transpose(medium.domain.spans)[:, None, None] - source) / np.where(rays == 0, 1e-30, rays)
            leaving = ends.max(axis=0).min(axis=-1)
            hit = leaving > ends.min(axis=0).max(axis=-1)
            exits = source + leaving[hit, None] * rays[hit]
            owners, found = face_distances(medium.domain, exits)[:, :-1].argmin(axis=1), np.empty((len(exits), 1))
            for index in np.unique(owners):
                face, rows = faces[index], owners == index
                found[rows] = face.weights(exits[rows]) @ face.fit(values[:, [own]])[0]
            shares[:, own][hit] = np.exp(found[:, 0])
        return recut.by_row(shares)
