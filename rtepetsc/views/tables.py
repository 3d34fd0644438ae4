"""A table of boundary readings as a view."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..experiment.pose import Pose
from ..measurement.data import Data
from ..measurement.rays import Fingerprint, Rays
from ..measurement.readings import Readings
from ..runtime.parallel import agreed
from ..transport.rim import Rim
from .view import Noisiness, Term, View, as_rays

EXACT = 1e-6
"""No reading is taken to be more exact than this, in ln u."""


def turned(case: Case, turn: float) -> tuple[Pose, Case]:
    """The pose of the paper's rig, and the case as that rig sees it, after the object is turned by so many degrees."""
    pose, domain = Pose.turned(case.domain, turn), case.domain
    require(pose.quarters is not None, f"a boundary table turns by quarters, not by {turn:g} degrees; a scan can")
    require(case.scattering.model == "paper", 'scattering.model = "physical" needs a scan, not a boundary table')
    prism = pose.prism(domain)
    require(prism.y[0] > 0 or domain.y[0] <= 0, f"turned by {turn:g} degrees, the prism reaches the line of sources")
    absorption = None if case.absorption is None else pose.field(case.absorption, domain)
    assert absorption is None or callable(absorption)
    cells, scattering = (
        tuple(case.cells)[:: -1 if round(turn / 90) % 2 else 1],
        pose.scattering(case.scattering, domain),
    )
    return pose, replace(case, cells=cells, domain=prism, scattering=scattering, absorption=absorption)


class TableView(View):
    """In 2-D the fit sees the readings themselves. In 3-D they are interpolated to the rims of the planes."""

    swept = True

    def __init__(self, case: Case, data: Data, name: str, comm: MPI.Comm) -> None:
        self.case, self.name, self.comm = case, name, comm
        with agreed(comm):
            self.pose, rig = turned(case, data.turn)
            self.medium = Medium(rig.domain, rig.sources, rig.scattering)
            self.readings = readings = Readings(rig, data)
        self.sources, self.report = readings.sources, readings.report | {"turn": data.turn}
        self.places = self.pose.to_object(self.sources[:, None] * np.eye(case.domain.dim)[0])
        self.relative = readings.log_reference is not None
        self.noise = Noisiness(readings.white, readings.gain, readings.power)
        self._open = np.log(self.medium.inflow) if readings.log_reference is None else readings.log_reference
        self._rays: dict[tuple[int, ...], Rays] = {}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.readings.points)

    def boundary(self, points: Array, grid: Grid) -> tuple[Array, Array]:
        readings = self.readings
        if not len(points):
            return np.zeros((0, len(self.sources))), np.zeros((0, len(self.sources)))
        variance = readings.variance[self._tree.query(points)[1]].clip(EXACT**2)
        weight = np.where(readings.covered(points) & np.isfinite(variance), 1 / variance, 0)
        return readings.interpolate(readings.log_radiance - self._open, points), weight

    def top(self, grid: Grid) -> tuple[Array, Array]:
        points = self.readings.points
        values, weights = self.boundary(points[points[:, -1] == self.medium.domain.y[1]], grid)
        return values + (0.0 if self.relative else self._open), weights

    def fingerprint(self) -> Fingerprint:
        points, sources, log_radiance, log_reference = self.readings.recorded
        arrays = {
            "data": np.column_stack([points, log_radiance]),
            "reference": log_reference,
            "sources": np.append(sources, [self.medium.d, self.medium.inflow]),
            "turn": self.pose.axes if self.pose.quarters else None,
        }
        return Fingerprint(sources, arrays, 1e-11)

    def _rim(self, fan: Fan) -> Rim:
        return Rim.at(fan.grid.domain, self.readings.points) if self.case.domain.dim == 2 else super()._rim(fan)

    def term(self, grid: Grid, factor: float = 1.0) -> Term:
        fan, slabs, rim = self._fan(grid)
        if fan.grid.cells not in self._rays:
            points, exists = rim.points(fan)
            density = len(self.readings.points) / exists.sum()
            points, exists = points[slabs.box[0]].reshape(-1, grid.domain.dim), exists[slabs.box[0]].reshape(-1, 1)
            value, weight = self.boundary(points, fan.grid)
            if grid.domain.dim == 2:
                weight *= np.isfinite(self.readings.log_radiance - self._open)
            # Interpolation adds no evidence. A grid coarser than the case's stands for all the readings.
            weight *= exists * (density if np.less(grid.cells, self.case.cells).any() else min(density, 1))
            starved = self.readings.starved[self._tree.query(points)[1]]
            value, weight, starved = (as_rays(part, slabs) for part in (value * (weight > 0), weight, starved))
            self._rays[fan.grid.cells] = Rays(
                slabs, value, weight, starved, self.noise.gain, self.noise.power, self.relative
            )
        return Term(self._rays[fan.grid.cells], self._paper(grid, factor))
