"""The size of a reconstruction and the memory that it takes, worked out before anything is allocated."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

from .convexification.choices import Choices
from .convexification.layout import useful_ranks
from .errors import require
from .experiment.case import Case
from .fitting.patches import BUDGET
from .numerics.dissection import factor_entries
from .runtime.parallel import agreed

LIBRARIES = 300e6
"""Bytes that a rank takes for Python, PETSc, MPI and the compiled kernels."""
VECTORS = 16
"""Arrays of the size of the unknowns that exist at one time."""


def estimate(case: Case, ranks: int = 1) -> dict[str, Any]:
    """The unknowns of the case, and the peak memory in bytes on so many ranks."""
    require(ranks >= 1, f"ranks must be at least 1, not {ranks}")
    figures, peaks = _sizes(Choices(case), case.sources.count, ranks)
    return figures | {"memory_bytes": int(peaks.sum()), "memory_bytes_per_rank": int(peaks.max())}


def _sizes(choices: Choices, sources: int, ranks: int) -> tuple[dict[str, Any], Any]:
    """Counts, and the peak bytes of each rank."""
    fan, modes = choices.fan, choices.most_modes(sources)
    block, (nx, ny), count = choices.outline(modes).block, fan.cells, len(fan.tilts)
    used, full, nodes = useful_ranks(fan, ranks), (nx + 1.0) * (ny + 1), (nx + 1.0) * (fan.rows + 1)
    steps = (6 if count > 1 else 5) if choices["scheme"] == "box" else 5 * fan.grid.domain.dim - 2
    matrix = ((steps - 1) * nodes + full) * (8 * block**2 + 4) * (1 + (choices["optimizer"] == "newton"))
    planes = matrix + 4 * np.array([factor_entries(int(rows) + 1, nx + 1, block) for rows in fan.rows])
    planes += 8 * VECTORS * block * full
    first = np.zeros(ranks)
    first[:used] = planes[0] if count == 1 else np.add.reduceat(planes, fan.split(used)[:-1])
    first[:used] += 8 * full * block * (3 * steps * block + 4 * (modes + choices.medium.kernel_nodes))
    second = np.zeros(ranks)
    if choices["second_stage"] != "never":
        cells = max(choices["fit_cuts"], 2) * nx * ny
        unknowns = min(BUDGET, 0.5 * cells)
        second[:count] = 8 * (unknowns * (nx + 2 * ny) * sources + 2 * unknowns**2 + cells * 50 * (sources + 16))
    detectors = (nx + 1) * (count / 2) + 2 * ny * (nx + count / 2)
    figures = {
        "cells": int(np.prod(fan.grid.cells, dtype=object)),
        "planes": count,
        "modes": modes,
        "unknowns": int(nodes.sum() * block),
        "ranks": ranks,
        "working_ranks": used,
        "largest_index": int(max(count * full * block, steps * count * full * block**2 / used)),
    }
    return figures, LIBRARIES + 8 * 10 * detectors * sources + np.maximum(first, second)


def require_room(choices: Choices, sources: int, comm: MPI.Comm) -> None:
    """Refuses a job that overflows PETSc's integers, or whose ranks on some node cannot fit in its memory."""
    figures, peaks = _sizes(choices, sources, comm.size)
    limit = np.iinfo(PETSc.IntType).max
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, room = node.allreduce(peaks[comm.rank]), _memory()
    node.Free()
    with agreed(comm):
        require(
            figures["largest_index"] <= limit,
            f"{figures['unknowns']:,} unknowns on {comm.size} ranks overflow PETSc's integers ({limit:,}); use fewer "
            "cells or modes, more ranks, or a PETSc configured --with-64-bit-indices",
        )
        require(
            needed <= room,
            f"the job needs about {needed / 1e9:.1f} GB on a node that has {room / 1e9:.1f} GB; use fewer cells or "
            "modes, or more nodes",
        )


def _memory() -> float:
    """The node's memory or, if less, the limit of the control group, as a container or a batch system sets it."""
    limits = [float(psutil.virtual_memory().total)]
    root, membership = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    if membership.exists():
        group = root / membership.read_text().strip().rpartition(":")[2].lstrip("/")
        files = [folder / "memory.max" for folder in (group, *group.parents) if folder.is_relative_to(root)]
        limits += [
            float(text) for file in files if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit()
        ]
    return min(limits)
