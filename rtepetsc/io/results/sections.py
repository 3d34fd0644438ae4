"""Slices and maximum projections of a distributed result, so that a picture never needs the volume on one rank."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ...experiment.geometry import Array, Box
from .spread import Spread

DRAWN = ("mu_a", "mu_a_true", "mu_a_cells", "disagreement", "resolution")
PROJECTED = ("mu_a", "mu_a_true")
NEARLY = 0.95


@dataclass(frozen=True)
class Section:
    """Fields on a plane. `spans` names its two axes and gives their ends; `place` says where the plane lies.

    In 3-D, `maxima` holds the largest absorption along the axis `normal`, which shows the bodies that the plane misses.
    """

    spans: dict[str, tuple[float, float]]
    place: str
    fields: dict[str, Array]
    normal: str
    maxima: dict[str, Array]


def sections(result: Spread) -> list[Section]:
    """The whole of a 2-D result, or the three planes with most absorber. Collective; empty except on rank 0."""
    grid = result.grid
    if grid.domain.dim == 2:
        spans = dict(zip(("x1", "y"), grid.domain.spans, strict=True))
        cuts = [Section(spans, "", _gather_plane(result, grid.whole), "", {})]
    else:
        cell = fullest(result)
        cuts = [_section(result, axis, cell[axis]) for axis in (1, 0, 2)]
    return cuts if result.comm.rank == 0 else []


def _section(result: Spread, axis: int, index: int) -> Section:
    grid = result.grid
    spans = dict(zip(("x1", "x2", "y"), grid.domain.spans, strict=True))
    normal = list(spans)[axis]
    del spans[normal]
    fields = _gather_plane(result, (*grid.whole[:axis], slice(index, index + 1), *grid.whole[axis + 1 :]))
    maxima = {name: _project_maximum(result, name, axis) for name in PROJECTED if name in result.fields}
    return Section(spans, f"{normal} = {grid.centres[axis][index]:.3g}", fields, normal, maxima)


def _gather_plane(result: Spread, box: Box) -> dict[str, Array]:
    names = [name for name in DRAWN if name in result.fields] or [result.main]
    parts = {name: result.gather(name, box, root=0) for name in names}
    return {name: part.squeeze() for name, part in parts.items() if part is not None}


def _project_maximum(result: Spread, name: str, axis: int) -> Array:
    """Returns the largest value along each line of cells, ignoring NaN. Ranks exchange only planes. Collective."""
    plane = np.full(np.delete(result.grid.cells, axis), -np.inf)
    own = result.box[:axis] + result.box[axis + 1 :]
    plane[own] = np.fmax.reduce(result.fields[name], axis, initial=-np.inf)
    result.comm.Allreduce(MPI.IN_PLACE, plane, MPI.MAX)
    return plane


def fullest(result: Spread, name: str = "mu_a") -> tuple[int, ...]:
    """Along each axis, the plane with the largest sum of squares, or the middle one of those nearly as full.

    The largest single value often lies on a body's rim. A plan has no absorber, and is cut through its middle.
    Collective.
    """
    if name not in result.fields:
        return tuple(n // 2 for n in result.grid.cells)
    squares, cell = np.nan_to_num(result.fields[name], posinf=0, neginf=0) ** 2, []
    for axis, (count, part) in enumerate(zip(result.grid.cells, result.box, strict=True)):
        sums = np.zeros(count)
        sums[part] = squares.sum(axis=tuple(other for other in range(squares.ndim) if other != axis))
        sums = result.comm.allreduce(sums)
        full = np.flatnonzero(sums >= NEARLY * sums.max())
        cell.append(int(full[len(full) // 2]))
    return tuple(cell)
