"""A shape's unknowns as one vector."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..experiment.geometry import Array
from .level_sets import Shape
from .splines import Splines

STRETCH = 0.6
"""A value's logarithm changes by so much for a unit of its unknown, which damping takes to be like a move by a span."""


class Unknowns:
    """The `free` coefficients of each level set and then, on rank 0 if they are `fitted`, the values' logarithms.

    A step changes a shape, and `gathered` is the transpose of `parts`. All is collective.
    """

    def __init__(self, splines: Splines, free: Array, materials: int, fitted: bool, upper: float) -> None:
        self.splines, self.comm, self.free, self.fitted, self.upper = splines, splines.comm, free, fitted, upper
        self.materials, self.split = materials, materials * int(free.sum())
        self.size = self.split + materials * (fitted and self.comm.rank == 0)

    def parts(self, step: Array) -> tuple[Array, Array]:
        """The changes in the coefficients, and in the values' logarithms."""
        coefficients = np.zeros((self.materials, *self.free.shape))
        coefficients[:, self.free] = step[: self.split].reshape(self.materials, self.split // self.materials)
        logs = self.comm.bcast(STRETCH * step[self.split :]) if self.fitted else np.zeros(self.materials)
        return coefficients, logs

    def gathered(self, coefficients: Array, logs: Array | float = 0.0) -> Array:
        logs = STRETCH * np.broadcast_to(logs, self.materials)[: self.size - self.split]
        return np.append(coefficients[:, self.free], logs)

    def moved(self, shape: Shape, step: Array) -> Shape:
        coefficients, logs = self.parts(step)
        values = np.minimum(shape.values * np.exp(logs.clip(-1, 1)), self.upper)
        return Shape(shape.coefficients + coefficients, values, shape.width)

    @cached_property
    def roughness(self) -> sparse.csr_matrix:
        """R as a matrix, where one rank holds all."""
        free, values = self.free.ravel(), self.size - self.split
        blocks = [self.splines.roughness[free][:, free]] * self.materials
        return sparse.block_diag([*blocks, sparse.csr_matrix((values, values))], "csr")
