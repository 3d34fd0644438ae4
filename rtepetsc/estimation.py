"""The size of a reconstruction and the memory that it takes, worked out before anything is allocated."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .convexification.layout import useful_ranks
from .convexification.settings import most_modes, outline, slices_only, start_grid
from .errors import require
from .experiment.case import Case
from .experiment.fan import Fan
from .experiment.geometry import Array, Grid
from .experiment.medium import Medium
from .experiment.pose import Pose
from .experiment.settings import Reasons
from .fitting.metrics import RANK
from .fitting.settings import finest_grid, rule_for, second_stage
from .measurement.data import Data
from .measurement.lines import lines_of
from .numerics.dissection import factor_entries
from .numerics.lanes import LANES
from .runtime import memory
from .runtime.parallel import agreed
from .simulation.scans import planned_panel
from .transport.block import ROUGH, light_cells
from .transport.physical import peak_bytes
from .views.gathering import Measured, listed
from .views.scans import panel_of, scan_medium
from .views.tables import turned
from .views.view import like_grid, moments

LIBRARIES = 340e6
"""Bytes that a rank takes for Python, PETSc, MPI and the compiled kernels."""
VECTORS = 16
"""Arrays of the size of the first stage's unknowns that exist at one time."""
TABLE, KEPT, DETECTOR = 140, 30, 400
"""Bytes for a reading of a table while it is screened, and after that; and for a detector, which every rank knows."""
RAY, CELL = 90, 90
"""Bytes at the peak for one of the fit's rays, and for one of its cells."""
COMPONENTS = 6
"""The usual number of components that the derivative keeps of a kernel."""


class _Rig(NamedTuple):
    """What decides the size of one view's work. `readings` are those of a table, or else of a panel."""

    medium: Medium
    pose: Pose
    places: Array
    readings: int
    table: bool
    moving: bool = False


def estimate(case: Case, ranks: int = 1, data: Measured | None = None) -> dict[str, Any]:
    """The unknowns, and the peak memory in bytes on so many ranks, for these data or for those of `simulate`."""
    require(ranks >= 1, f"ranks must be at least 1, not {ranks}")
    figures, peaks = _sizes(case, data, ranks)
    return figures | {"memory_bytes": int(peaks.sum()), "memory_bytes_per_rank": int(peaks.max())}


def _rigs(case: Case, data: Measured | None) -> list[_Rig]:
    tables, panels = [], []
    if data is None and case.instrument.panel is None:
        nx, *between, ny = case.cells
        detectors = nx + 1 + 2 * ny if not between else (nx + 1) * (between[0] + 1) + 2 * ny * (nx + between[0])
        tables = [(turn, case.sources.positions, detectors * case.sources.count) for turn in case.instrument.turns]
    elif data is None:
        panels = [planned_panel(case, turn) for turn in case.instrument.turns]
    for each in [] if data is None else listed(case, data):
        if isinstance(each, Data):
            tables.append((each.turn, each.sources, len(each.points) * len(each.sources)))
        else:
            panels.append(panel_of(case, each))
    rigs = []
    for turn, sources, readings in tables:
        pose, rig = turned(case, turn)
        places = pose.to_object(sources[:, None] * np.eye(case.domain.dim)[0])
        rigs.append(_Rig(Medium(rig.domain, rig.sources, rig.scattering), pose, places, readings, True))
    for panel in panels:
        for line in lines_of(panel, case.domain):
            readings = len(line.shots) * panel.rows * panel.columns
            moving = bool(np.ptp(panel.vectors[line.shots, 1:], axis=0).any())
            rigs.append(
                _Rig(scan_medium(case, panel, line), line.pose, panel.sources[line.shots], readings, False, moving)
            )
    return rigs


def _sizes(case: Case, data: Measured | None, ranks: int) -> tuple[dict[str, Any], Array]:
    """Counts, and the peak bytes of each rank."""
    reasons, rigs = Reasons(case.solver), _rigs(case, data)
    mode = second_stage(case, slices_only(case), reasons)
    swept = [rig.table or not rig.medium.scattering.absent for rig in rigs]
    grid = start_grid(case, mode != "never", any(swept), reasons)
    figures, first = max((_first_stage(case, rig, grid, ranks) for rig in rigs), key=lambda pair: pair[1].max())
    fine = finest_grid(case, [moments(case.domain, rig.places) for rig in rigs], rule_for(case, any(swept)), reasons)
    fine = case.grid if mode == "never" else fine
    cells = float(np.prod(fine.cells, dtype=object))
    tables = [(rig.readings / (ranks if case.domain.dim == 3 else 1), rig) for rig in rigs if rig.table]
    held = sum(KEPT * own + DETECTOR * rig.readings / len(rig.places) for own, rig in tables)
    held += sum(RAY * rig.readings / ranks for rig in rigs if not rig.table)
    screening = max(((TABLE - KEPT) * own for own, _ in tables), default=0.0)
    second = CELL * cells / ranks + sum(
        _sweeps(case, rig, fine, ranks) if by_planes else 16 * cells * min(1, 1.5 / ranks**0.5)
        for rig, by_planes in zip(rigs, swept, strict=True)
        if mode != "never"
    )
    if case.scattering.model == "physical" and not case.scattering.absent:
        shots = [-(-len(rig.places) // ranks) for rig in rigs]
        places = sum(count if rig.moving else 1 for count, rig in zip(shots, rigs, strict=True))
        held += peak_bytes(case.scattering, case.domain, sum(shots), places)
    figures["largest_index"] = max(figures["largest_index"], int(cells))
    figures = {"cells": int(np.prod(case.cells, dtype=object)), "start_cells": list(grid.cells)} | figures
    figures |= {"fit_unknowns": int(cells) * (mode != "never"), "readings": sum(rig.readings for rig in rigs)}
    return figures, LIBRARIES + held + np.maximum(first * (mode != "alone"), max(second, screening))


def _first_stage(case: Case, rig: _Rig, grid: Grid, ranks: int) -> tuple[dict[str, Any], Array]:
    modes, seen = (
        most_modes(case.solver, rig.medium, len(rig.places)),
        like_grid(rig.medium.domain, rig.pose.axes, grid),
    )
    fan, recipe = outline(case, rig.medium, rig.pose, seen, modes, Reasons(case.solver))
    block, (nx, ny), count = recipe.block, fan.cells, len(fan.tilts)
    used, full, nodes = useful_ranks(fan, ranks), (nx + 1.0) * (ny + 1), (nx + 1.0) * (fan.rows + 1)
    steps = (6 if count > 1 else 5) if recipe.scheme == "box" else 5 * case.domain.dim - 2
    matrix = ((steps - 1) * nodes + full) * (8 * block**2 + 4) * (1 + (case.solver.optimizer == "newton"))
    planes = matrix + 4 * np.array([factor_entries(int(rows) + 1, nx + 1, block) for rows in fan.rows])
    planes += 8 * VECTORS * block * full
    peaks = np.zeros(ranks)
    peaks[:used] = planes[0] if count == 1 else np.add.reduceat(planes, fan.split(used)[:-1])
    peaks[:used] += 8 * full * block * (3 * steps * block + 4 * (modes + rig.medium.kernel_nodes))
    return {
        "planes": count,
        "modes": modes,
        "unknowns": int(nodes.sum() * block),
        "ranks": ranks,
        "working_ranks": used,
        "largest_index": int(max(count * full * block, steps * count * full * block**2 / used)),
    }, peaks


def _sweeps(case: Case, rig: _Rig, grid: Grid, ranks: int) -> float:
    """The bytes on one rank for the derivative of the paper's model, its rays and their sketch."""
    medium, sources, flat = rig.medium, len(rig.places), case.domain.dim == 2
    fan = Fan.through(like_grid(medium.domain, rig.pose.axes, case.grid))
    nx, *_, ny = like_grid(medium.domain, rig.pose.axes, grid).cells
    directions, (a, b) = len(medium.directions(ROUGH)[0]), medium.domain.y
    rows = ny * medium.sublayers(ny)
    detectors = rig.readings / sources if flat and rig.table else fan.cells[0] + 2 * fan.cells[1]
    light = float(rows * light_cells(medium, fan.cells[0], nx)[1])
    widening, own = b * np.log(b / a) / (b - a), sources / ranks if flat else sources
    scattering, gathering = light * directions * widening, own * rows * min(0.75 * detectors, 2 * nx * widening)
    lanes = 1 if flat else fan.rows.sum() / fan.cells[1] / ranks + LANES / 2
    rays = len(fan.tilts) * detectors * sources / ranks
    sketch = RANK[case.domain.dim] * (8 * rays + (20 if flat else 4 * LANES) * nx * ny)
    derivative = 24 * (scattering + gathering * max(lanes / LANES, 1))
    derivative += 4 * lanes * (3 * scattering + 2 * gathering + light * (directions + COMPONENTS * (COMPONENTS + 1)))
    return derivative + RAY * rays + sketch


def require_room(case: Case, data: Measured | None, comm: MPI.Comm) -> None:
    """Refuses a job that overflows PETSc's integers, or that cannot fit in the memory of some node or process."""
    with agreed(comm):
        figures, peaks = _sizes(case, data, comm.size)
    limit, node = np.iinfo(PETSc.IntType).max, comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(peaks[comm.rank])
    node.Free()
    with agreed(comm):
        require(
            figures["largest_index"] <= limit,
            f"{max(figures['unknowns'], figures['fit_unknowns']):,} unknowns on {comm.size} ranks overflow PETSc's "
            f"integers ({limit:,}); use fewer cells or modes, more ranks, or a PETSc configured --with-64-bit-indices",
        )
        for size, room, where in (needed, memory.room(), "node"), (peaks[comm.rank], memory.own_limit(), "process"):
            require(
                size <= room,
                f"the job needs about {size / 1e9:.1f} GB in a {where} that may have {room / 1e9:.1f} GB; use fewer "
                "cells or modes, or more nodes",
            )
