"""What tells one measurement from another, for a checkpoint."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..experiment.geometry import Array

Digest = dict[str, Any]


class Fingerprint(NamedTuple):
    """Where one view's sources are, and named digests of its readings, which hold to a relative `rounding`."""

    alpha: Array
    digests: dict[str, Digest | None]
    rounding: float


def digest(values: Array, comm: MPI.Comm = MPI.COMM_SELF) -> Digest:
    """A few sums that tell arrays apart, yet agree for arrays that differ by rounding. Ranks bring runs of rows."""
    flat, sizes = np.nan_to_num(values, nan=-1.0).ravel(), comm.allgather(values.size)
    phase = (sum(sizes[: comm.rank]) + np.arange(flat.size)) * 0.6180339887498949 % 1 * 2 * np.pi
    sums = comm.allreduce(np.array([flat @ (2 + np.sin(k * phase)) for k in (1, 2, 3)]))
    return {"shape": [comm.allreduce(len(values)), *values.shape[1:]], "sums": sums.tolist()}
