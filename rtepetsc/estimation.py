"""The size of a reconstruction and the memory that it takes, worked out before anything is allocated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .convexification.memory import matrix_copies, matrix_entries, peak_bytes, unknown_count
from .convexification.settings import control_for, fans_of, most_modes, outline, slices_only, start_grid
from .errors import require
from .experiment.case import Case
from .experiment.geometry import Array, Grid
from .experiment.medium import Medium
from .experiment.settings import Reasons
from .fitting.settings import defaults_of, finest_grid, lateral_axes, second_stage
from .intake import Measured, listed, model_for
from .materials.memory import peak_bytes as shapes_bytes
from .materials.settings import search_for
from .measurement.data import Data
from .measurement.sheet import HALO
from .runtime import memory
from .runtime.parallel import agreed
from .views.geometries import planned_panel, split
from .views.model import Model, Rig
from .views.scans import line_medium
from .views.tables import turned
from .views.view import like_grid

LIBRARIES = 320e6
"""Bytes that a rank takes for Python, PETSc, MPI and the compiled kernels."""
SCREENED, KEPT, DETECTOR = 110, 20, 180
"""Bytes for a reading while it is screened, and after that; and for a table's detector, which every rank knows."""
CORRECTED = 12
"""Bytes for a reading from which the outside is taken off, or to which another response is applied."""
CELL = 140
"""Bytes at the peak for one of the fit's cells."""


def estimate(case: Case, ranks: int = 1, data: Measured | None = None) -> dict[str, Any]:
    """The unknowns, and the peak memory in bytes on so many ranks, for these data or for those of `simulate`."""
    require(ranks >= 1, f"ranks must be at least 1, not {ranks}")
    figures, peaks = _sizes(case, data, ranks)
    return figures | {"memory_bytes": int(peaks.sum()), "memory_bytes_per_rank": int(peaks.max())}


def _rigs(case: Case, data: Measured | None) -> list[tuple[Model, Rig]]:
    sets = [] if data is None else listed(case, data, comm=None)
    tables = [(each.turn, each.sources, len(each.points)) for each in sets if isinstance(each, Data)]
    panels = [each.panel for each in sets if not isinstance(each, Data)]
    if data is None and (planned := planned_panel(case)):
        panels = [planned]
    elif data is None:
        nx, *between, ny = case.cells
        detectors = (nx + 1) * (between[0] + 1) + 2 * ny * (nx + between[0]) if between else nx + 1 + 2 * ny
        tables = [(turn, case.sources.positions, detectors) for turn in case.instrument.turns]
    rigs = []
    for turn, sources, detectors in tables:
        model, (pose, seen) = model_for(case, table=True), turned(case, turn)
        places = pose.to_object(sources[:, None] * np.eye(case.domain.dim)[0])
        rigs.append((model, Rig(places, detectors, None, Medium(seen.domain, seen.sources, seen.scattering), pose)))
    for whole in panels:
        model = model_for(case)
        for _, panel, line in split(model, whole):
            rig = Rig(panel.sources, panel.rows * panel.columns, panel)
            rigs.append((model, rig._replace(medium=line_medium(model, panel, line), pose=line.pose) if line else rig))
    return rigs


def _sizes(case: Case, data: Measured | None, ranks: int) -> tuple[dict[str, Any], Array]:
    """Counts, and the peak bytes of each rank."""
    reasons, (models, rigs) = Reasons(case.solver), zip(*_rigs(case, data), strict=True)
    lines, defaults = [rig for rig in rigs if rig.medium], defaults_of(models)
    mode = second_stage(case, slices_only(case), bool(lines), reasons)
    grid = start_grid(case, None if mode == "never" else defaults.start_cells, reasons)
    figures, first = _first_stage(case, lines, grid, ranks)
    lateral = lateral_axes(case, [rig.places for rig in rigs])
    fine = finest_grid(case, lateral, defaults, reasons)
    fine = case.grid if mode == "never" else fine
    cells = float(np.prod(fine.cells, dtype=object))
    layers = -(-fine.cells[1] // ranks) + 2 * (ranks > 1)
    second = CELL * cells * layers / fine.cells[1] + np.zeros(ranks)
    if mode != "never":
        second += _operators(models, rigs, fine, ranks)
    if case.materials and mode != "never":
        search = search_for(case, defaults, fine, lateral, reasons)
        last, team = search.generations[-1].grid, 1 if search.alone else ranks
        second = np.maximum(second, _operators(models, rigs, last, team) + shapes_bytes(search, last, len(rigs), ranks))
    kept, screening = np.transpose([_readings(case, rig, ranks) for rig in rigs])
    figures["largest_index"] = max(figures["largest_index"], int(cells))
    figures = {"cells": int(np.prod(case.cells, dtype=object)), "start_cells": list(grid.cells)} | figures
    figures["fit_unknowns"] = int(cells) * (mode != "never")
    figures["readings"] = sum(rig.detectors * len(rig.places) for rig in rigs)
    return figures, LIBRARIES + kept.sum() + np.maximum(first * (mode != "alone"), second.clip(screening.max()))


def _operators(models: Sequence[Model], rigs: Sequence[Rig], grid: Grid, ranks: int) -> Array:
    """The bytes that the views' operators hold on each rank, and the most that one takes in passing."""
    parts = [model.memory(rig, grid, ranks) for model, rig in zip(models, rigs, strict=True)]
    return sum(held for held, _ in parts) + np.max(np.broadcast_arrays(*(passing for _, passing in parts)), 0)


def _readings(case: Case, rig: Rig, ranks: int) -> tuple[float, float]:
    """The bytes that a rank keeps of a view's readings, and those that it takes to screen its rows and their halo."""
    readings, rows = rig.detectors * len(rig.places), rig.panel.rows if rig.panel else np.sqrt(rig.detectors / 5)
    share = min(1 / ranks + 2 * HALO / rows, 1) if case.domain.dim == 3 else 1
    own = readings / ranks if case.domain.dim == 3 else readings
    kept = KEPT + CORRECTED * (bool(case.solver.padding) + bool(case.solver.fit_response))
    return kept * own + (0 if rig.panel else DETECTOR * rig.detectors), SCREENED * readings * share


def _first_stage(case: Case, lines: Sequence[Rig], grid: Grid, ranks: int) -> tuple[dict[str, Any], Array]:
    """Counts, and the peak bytes of each rank, for the views from lines of sources."""
    seen = [(rig.medium, rig.pose, len(rig.places)) for rig in lines if rig.medium and rig.pose]
    if not seen:
        none = dict.fromkeys(("planes", "modes", "unknowns", "working_ranks", "largest_index"), 0)
        return none | {"ranks": ranks}, np.zeros(ranks)
    given = case.solver
    fans = fans_of(case, [like_grid(medium.domain, pose.axes, grid) for medium, pose, _ in seen], given.plane_rows)
    modes = max(most_modes(given, medium, sources) for medium, _, sources in seen)
    recipe = outline(case, seen[0][0], modes, len(seen), Reasons(given))
    block, planes = modes + bool(recipe.coupling), sum(len(fan.tilts) for fan in fans)
    optimizer = control_for(given, False, Reasons(given)).optimizer
    matrices = matrix_copies(fans, block, ranks, optimizer, recipe.scheme)
    nodes = max(planes, ranks * (planes > 1)) * np.prod(np.max([fan.cells for fan in fans], axis=0) + 1.0)
    return {
        "planes": planes,
        "modes": modes,
        "unknowns": unknown_count(fans, block, int(np.prod(grid.cells, dtype=object))),
        "ranks": ranks,
        "working_ranks": min(ranks, planes if planes > 1 else fans[0].cells[1]),
        "largest_index": int(max(nodes * block, matrix_entries(fans, block, ranks).max() if matrices else 0)),
    }, peak_bytes(fans, block, ranks, modes + seen[0][0].kernel_nodes, matrices)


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
