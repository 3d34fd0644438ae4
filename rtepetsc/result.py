"""A reconstruction, spread over the ranks that computed it."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from .physics.geometry import Array, Box, Grid


@dataclass(frozen=True)
class Result:
    """`fields` holds this rank's cells, `box`, of `grid`. `summary` is the same on every rank."""

    grid: Grid
    box: Box
    fields: dict[str, Array]
    summary: dict[str, Any]
    comm: MPI.Comm
