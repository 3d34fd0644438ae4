"""Plane cuts through a distributed result, so that a picture never needs the volume on one rank."""

from dataclasses import dataclass

import numpy as np

from ...experiment.geometry import Array
from .spread import Spread

DRAWN = ("mu_a", "mu_a_true", "mu_a_cells", "disagreement", "resolution")
NEARLY = 0.95


@dataclass(frozen=True)
class Section:
    """Fields on a plane. `spans` names its two axes and gives their ends; `place` says where the plane lies."""

    spans: dict[str, tuple[float, float]]
    place: str
    fields: dict[str, Array]


def sections(result: Spread) -> list[Section]:
    """The whole of a 2-D result, or the three planes with most absorber. Collective; empty except on rank 0."""
    grid = result.grid
    names = [name for name in DRAWN if name in result.fields] or [result.main]
    if grid.domain.dim == 2:
        planes = [(dict(zip(("x1", "y"), grid.domain.spans, strict=True)), "", grid.whole)]
    else:
        cell, spans = fullest(result), dict(zip(("x1", "x2", "y"), grid.domain.spans, strict=True))
        planes = [
            (
                {other: span for other, span in spans.items() if other != label},
                f"{label} = {grid.centres[axis][cell[axis]]:.3g}",
                (*grid.whole[:axis], slice(cell[axis], cell[axis] + 1), *grid.whole[axis + 1 :]),
            )
            for axis, label in ((1, "x2"), (0, "x1"), (2, "y"))
        ]
    cuts = []
    for axes, place, box in planes:
        parts = {name: result.gather(name, box, root=0) for name in names}
        cuts.append(Section(axes, place, {name: part.squeeze() for name, part in parts.items() if part is not None}))
    return cuts if result.comm.rank == 0 else []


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
