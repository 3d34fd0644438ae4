"""What the fit asks of a transport model, and how images lie on the ranks."""

from typing import Protocol, runtime_checkable

from mpi4py import MPI

from ..experiment.geometry import Array, Grid
from ..numerics.slabs import Slabs


def image_slabs(grid: Grid, comm: MPI.Comm) -> Slabs:
    """An image has axes ([x2,] y, x1), and ranks hold runs of the first. Rays cross few cells along x2."""
    return Slabs((*grid.cells[1:], grid.cells[0]), comm)


class Model(Protocol):
    """The readings of one view, as a function of mu_a on a grid.

    Images are this rank's part of `image_slabs`, and readings its part of the view's (rows, shots, columns). Both
    are in single precision, and every method is collective.
    """

    def predict(self, image: Array) -> Array:
        """ln(I / I0), where I0 is the light with nothing in the beam."""

    def linearise(self, image: Array) -> Array:
        """Sets the image at which `tangent` and `adjoint` differentiate, and returns the prediction there."""

    def tangent(self, change: Array) -> Array:
        """The change in the prediction."""

    def adjoint(self, weights: Array) -> Array:
        """The transpose of `tangent`."""

    @property
    def direct_share(self) -> Array | float:
        """The part of each reading's light that came straight from its source, at the image of `linearise`."""


@runtime_checkable
class Planar(Protocol):
    """A model in which each row of the readings depends on one plane, and on nothing else."""

    def sketch(self, probes: Array, scales: Array) -> Array:
        """J V for each row's own Jacobian J, where V is an orthonormal basis of J^T probes.

        J's columns are scaled by an image. It overwrites `probes`, which are (count, rows, shots, columns).
        """
