"""A table of boundary readings as a view."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs
from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..experiment.pose import Pose
from ..measurement.data import Data
from ..measurement.fingerprint import Fingerprint, digest
from ..measurement.rays import Rays
from ..measurement.readings import Readings
from ..runtime.parallel import agreed, share
from ..transport.paper.rim import Rim
from .model import Model
from .view import LineView, Noisiness, as_rays

EXACT = 1e-6
"""No reading is taken to be more exact than this, in ln u."""
TOP = 2500
"""About so many detectors of the top stand for all."""


def turned(case: Case, turn: float) -> tuple[Pose, Case]:
    """The pose of the paper's rig, and the case as that rig sees it, after the object is turned by so many degrees."""
    pose, domain = Pose.turned(case.domain, turn), case.domain
    require(pose.quarters is not None, f"a boundary table turns by quarters, not by {turn:g} degrees; a scan can")
    prism = pose.prism(domain)
    require(prism.y[0] > 0 or domain.y[0] <= 0, f"turned by {turn:g} degrees, the prism reaches the line of sources")
    absorption = None if case.absorption is None else pose.field(case.absorption, domain)
    assert absorption is None or callable(absorption)
    cells, scattering = (
        tuple(case.cells)[:: -1 if round(turn / 90) % 2 else 1],
        pose.scattering(case.scattering, domain),
    )
    return pose, replace(case, cells=cells, domain=prism, scattering=scattering, absorption=absorption)


class TableView(LineView):
    """In 2-D the fit sees the readings themselves. In 3-D they are interpolated to the rims of the planes."""

    def __init__(self, model: Model, data: Data, name: str, comm: MPI.Comm) -> None:
        self.model, self.case, self.name, self.comm = model, model.case, name, comm
        with agreed(comm):
            self.pose, rig = turned(self.case, data.turn)
            self.medium = Medium(rig.domain, rig.sources, rig.scattering)
        self.readings = readings = Readings(rig, data, comm)
        self.sources, self.report = readings.sources, readings.report | {"turn": data.turn}
        self.places = self.pose.to_object(self.sources[:, None] * np.eye(rig.domain.dim)[0])
        self.scattering_depth = self.medium.rate * rig.domain.depth
        self.relative = readings.relative
        self.noise = Noisiness(readings.white, readings.gain, readings.power)
        self._open = 0.0 if self.relative else np.log(self.medium.inflow)
        self._rays: dict[tuple[int, ...], Rays] = {}

    def _at(self, points: Array, exact: bool = False) -> tuple[Array, Array, Array]:
        value, variance, starved = self.readings.at(points, exact)
        return value - self._open, 1 / variance.astype(float).clip(EXACT**2), starved

    def boundary(self, points: Array, grid: Grid) -> tuple[Array, Array]:
        return self._at(points)[:2]

    def top(self, grid: Grid) -> tuple[Array, Array]:
        points, comm = self.readings.points, self.readings.comm
        points = points[points[:, -1] == self.medium.domain.y[1]]
        points = points[:: 1 + len(points) // TOP]
        values, weights = (
            np.concatenate(comm.allgather(each)) for each in self.boundary(points[share(len(points), comm)], grid)
        )
        return values + self._open, weights

    def fingerprint(self) -> Fingerprint:
        survey = self.readings.survey
        digests = {
            "sources": digest(np.append(survey.lit, [self.medium.d, self.medium.inflow])),
            "turn": digest(self.pose.axes) if self.pose.quarters else None,
        }
        return Fingerprint(survey.lit, survey.digests | digests, 1e-11)

    def rim(self, fan: Fan) -> Rim:
        return Rim.at(fan.grid.domain, self.readings.points) if self.case.domain.dim == 2 else super().rim(fan)

    def on_rim(self, fan: Fan, slabs: Slabs, coarse: bool) -> Rays:
        """Interpolation adds no evidence, but a coarse grid stands for all the readings."""
        if fan.grid.cells not in self._rays:
            rim, dim = self.rim(fan), fan.grid.domain.dim
            density = len(self.readings.points) / rim.exists(fan).sum()
            points, exists = rim.points(fan[slabs.box[0]])
            value, weight, starved = self._at(points.reshape(-1, dim), exact=dim == 2)
            weight *= exists.reshape(-1, 1) * (density if coarse else min(density, 1))
            value, weight, starved = (as_rays(part, slabs) for part in (value * (weight > 0), weight, starved))
            _, gain, power = self.noise
            self._rays[fan.grid.cells] = Rays(slabs, value, weight, starved, gain, power, self.relative)
        return self._rays[fan.grid.cells]
