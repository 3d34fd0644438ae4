"""What the stages ask of a view."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs
from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Domain, Grid, lattice
from ..experiment.medium import Medium
from ..experiment.pose import Pose
from ..measurement.fingerprint import Fingerprint
from ..measurement.rays import Rays
from ..transport.paper.rim import Rim
from .model import Model, Term


class Noisiness(NamedTuple):
    """In ln u: the typical noise of a reading, and the scatter of the detectors' gains and of the shots' power."""

    white: float
    gain: float
    power: float


class View(ABC):
    """All that the fit needs. Every method is collective.

    `places` are those of the shots' sources, and `sources` has a number that names each shot.
    """

    name: str
    case: Case
    comm: MPI.Comm
    model: Model
    places: Array
    sources: Array
    noise: Noisiness
    report: dict[str, Any]
    straight = False
    """Whether its sources lie on a straight line."""
    scattering_depth = 0.0
    """That of the medium which convexification sees, across the prism."""

    def term(self, grid: Grid, factor: float = 1.0) -> Term:
        return self.model.term(self, grid, factor)

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """For a checkpoint. It is the same on any number of ranks."""


class LineView(View):
    """A view from a line of sources, as convexification and the paper's model need.

    `medium` is the experiment in the coordinates of the rig, whose place is `pose`. There the sources lie at `sources`
    on the x1 axis. If `relative`, values are taken against the medium without absorber, and otherwise against the open
    beam.
    """

    pose: Pose
    medium: Medium
    relative: bool
    straight = True

    @abstractmethod
    def boundary(self, points: Array, grid: Grid) -> tuple[Array, Array]:
        """ln(I / I0) and its weight, (points, sources), at points on the top and sides of a grid of the rig.

        The weight is zero where nothing was measured. Each rank asks for points of its own.
        """

    def noisiness(self, grid: Grid) -> Noisiness:
        """That of `boundary` on this grid."""
        return self.noise

    @abstractmethod
    def top(self, grid: Grid) -> tuple[Array, Array]:
        """As `boundary`, at a sample of the top that is the same on every rank."""

    def rim(self, fan: Fan) -> Rim:
        """Where the planes of a fan are read."""
        return Rim.of_nodes(*fan.cells)

    @abstractmethod
    def on_rim(self, fan: Fan, slabs: Slabs, coarse: bool) -> Rays:
        """The rays there, as (planes, sources, detectors), for a grid that is `coarse`r than the case's or not."""

    def seen(self, grid: Grid) -> Grid:
        return like_grid(self.medium.domain, self.pose.axes, grid)


def like_grid(prism: Domain, axes: Array, grid: Grid) -> Grid:
    """A grid of a prism with these axes, and cells of about the same size: the same, after a turn by quarters."""
    cells = np.rint(prism.sides * np.linalg.norm(axes / grid.spacing, axis=1)).clip(4)
    return Grid(prism, tuple(int(n) for n in cells))


def moments(domain: Domain, places: Array) -> Array:
    """Along each axis, the mean square of the directions nu, in the prism, of rays from these places."""
    rays = lattice(Grid(domain, (3,) * domain.dim).centres).reshape(-1, 1, domain.dim) - places
    nu = (rays / np.linalg.norm(rays, axis=-1, keepdims=True)).reshape(-1, domain.dim)
    return (nu**2).mean(axis=0)


def as_rays(values: Array, slabs: Slabs) -> Array:
    """Values (planes x detectors, sources) on this rank's planes, as its part of (planes, sources, detectors)."""
    values = values.reshape(slabs.local[0], slabs.shape[2], slabs.shape[1]).swapaxes(1, 2)[:, slabs.box[1]]
    return np.ascontiguousarray(values, dtype=bool if values.dtype == bool else np.float32)
