"""Distributed sparse matrices, from the rows that each rank owns."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .terms import Entries


def compressed(entries: Entries, width: int) -> sp.csr_array:
    """The rows, with so many columns. Entries in a negative column are left out, and those in the same one add up."""
    columns, values = (part.reshape(-1, part.shape[-1]) for part in entries)
    kept = columns >= 0
    starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    rows = sp.csr_array((values[kept], columns[kept], starts), shape=(len(columns), width))
    rows.sum_duplicates()
    return rows


def stacked(parts: Iterable[sp.csr_array], width: int) -> sp.csr_array:
    """Their rows, one after another. There may be none."""
    return sp.vstack([sp.csr_array((0, width)), *parts], format="csr")


def csr_arrays(rows: sp.csr_array) -> tuple[np.ndarray, ...]:
    """As PETSc takes them."""
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


def distributed(rows: sp.csr_array, own_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """A new matrix with each rank's rows, for vectors of which this rank owns so many entries. Collective."""
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr_arrays(rows), comm=comm)
    matrix.assemble()
    return matrix


def own_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """The inverse of `distributed`."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def times(rows: sp.csr_array, matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of the product of each rank's rows with a distributed matrix. Collective."""
    left = distributed(rows, matrix.getLocalSize()[0], matrix.getComm())
    product = left.matMult(matrix)
    result = own_rows(product)
    left.destroy()
    product.destroy()
    return result
