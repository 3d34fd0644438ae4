"""Slabs of single-precision arrays, and functions of them, as PETSc's vectors and matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from petsc4py import PETSc

from ..experiment.geometry import Array
from .slabs import Slabs

Product = Callable[[Array], Array]


def as_vector(values: Array, slabs: Slabs) -> PETSc.Vec:
    """A copy, which the caller destroys."""
    return PETSc.Vec().createWithArray(values.astype(float).ravel(), (values.size, None), comm=slabs.comm)


def as_array(vector: PETSc.Vec, slabs: Slabs) -> Array:
    """A copy."""
    return vector.getArray(True).reshape(slabs.local).astype(np.float32)


@dataclass
class _Shell:
    rows: Slabs
    columns: Slabs
    forward: Product
    back: Product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self.forward(as_array(x, self.columns)).ravel())

    def multTranspose(self, _: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        x.setArray(self.back(as_array(y, self.rows)).ravel())


def shell_matrix(rows: Slabs, columns: Slabs, forward: Product, back: Product) -> PETSc.Mat:
    """The matrix with this product and this transpose, which the caller destroys. Collective."""
    sizes = [(prod(slabs.local), prod(slabs.shape)) for slabs in (rows, columns)]
    return PETSc.Mat().createPython(sizes, _Shell(rows, columns, forward, back), rows.comm).setUp()
