"""What the stages ask of a view."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..experiment.case import Case
from ..experiment.fan import Fan
from ..experiment.geometry import Array, Domain, Grid, lattice
from ..experiment.medium import Medium
from ..experiment.pose import Pose
from ..measurement.fingerprint import Fingerprint
from ..measurement.rays import Rays
from ..numerics.slabs import Slabs
from ..transport.model import Model
from ..transport.paper import Paper
from ..transport.rim import Rim


class Term(NamedTuple):
    """A view's part in the fit: its rays, and the model that predicts them."""

    rays: Rays
    model: Model


class Noisiness(NamedTuple):
    """In ln u: the typical noise of a reading, and the scatter of the detectors' gains and of the shots' power."""

    white: float
    gain: float
    power: float


class View(ABC):
    """`medium` is the experiment as convexification sees it, in the coordinates of the rig, whose place is `pose`.

    There the sources lie at `sources` on the x1 axis. `places` are those of the shots, in the object's coordinates.
    If `relative`, values are taken against the medium without absorber, and otherwise against the open beam.
    `swept` says that the fit uses the paper's model. Every method is collective.
    """

    name: str
    case: Case
    comm: MPI.Comm
    pose: Pose
    medium: Medium
    sources: Array
    places: Array
    relative: bool
    swept: bool
    noise: Noisiness
    report: dict[str, Any]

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

    @abstractmethod
    def term(self, grid: Grid, factor: float = 1.0) -> Term:
        """The rays, and their model for images on a grid of the object, with mu_s times a factor."""

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """For a checkpoint. It is the same on any number of ranks."""

    def seen(self, grid: Grid) -> Grid:
        return like_grid(self.medium.domain, self.pose.axes, grid)

    def _fan(self, grid: Grid) -> tuple[Fan, Slabs, Rim]:
        """The planes on whose rims the paper's model is read: those of the case's grid, or of a coarser one."""
        cells = np.minimum(grid.cells, self.case.cells).tolist()
        fan = Fan.through(self.seen(Grid(grid.domain, tuple(cells))))
        rim = self._rim(fan)
        shape = len(fan.tilts), len(self.sources), len(rim.up)
        flat = grid.domain.dim == 2
        return fan, Slabs(shape, self.comm, int(flat), None if flat else fan.split(self.comm.size)), rim

    def _rim(self, fan: Fan) -> Rim:
        return Rim.of_nodes(*fan.cells)

    def _paper(self, grid: Grid, factor: float) -> Paper:
        (fan, slabs, rim), quarters = self._fan(grid), self.pose.quarters
        assert quarters is not None
        return Paper(grid, quarters, self.medium.scaled(factor), fan, rim, self.sources, slabs)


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
