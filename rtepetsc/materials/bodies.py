"""The connected bodies of a material."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.ndimage import label
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..distribution.slabs import Window, image_slabs
from ..experiment.geometry import Array, Grid


def bodies(inside: Array, grid: Grid, comm: MPI.Comm) -> list[dict[str, Any]]:
    """The volume and centre of each run of cells `inside` that share faces, from the largest down. Collective."""
    slabs, (labels, count) = image_slabs(grid, comm), label(inside)
    own = labels[inside] - 1
    *rest, across = (index + part.start for index, part in zip(np.nonzero(inside), slabs.box, strict=True))
    places = [centres[index] for centres, index in zip(grid.centres, [across, *rest], strict=True)]
    moments = np.transpose([np.bincount(own, weight, count) for weight in (np.ones(len(own)), *places)])
    numbers = np.where(inside, labels - 1 + sum(comm.allgather(count)[: comm.rank]), -1)
    before = Window(slabs, slabs.part.start - 1, slabs.part.start).fetch(numbers)
    pairs = np.reshape([before, numbers[:1]], (2, -1)) if len(before) and len(numbers) else np.zeros((2, 0), int)
    joins = np.unique(pairs[:, (pairs >= 0).all(axis=0)], axis=1)
    parts = comm.gather((moments, joins))
    return comm.bcast(parts and _joined(np.vstack([m for m, _ in parts]), np.hstack([j for _, j in parts]), grid))


def _joined(moments: Array, joins: Array, grid: Grid) -> list[dict[str, Any]]:
    """From each rank's pieces, and the pairs of them that touch."""
    count, body = connected_components(coo_matrix((np.ones(joins.shape[1]), joins), (len(moments),) * 2), False)
    sums = np.zeros((count, moments.shape[1]))
    np.add.at(sums, body, moments)
    sums = sums[np.argsort(-sums[:, 0], kind="stable")]
    return [{"volume": float(row[0] * grid.spacing.prod()), "centre": (row[1:] / row[0]).tolist()} for row in sums]
