"""The splines, grids and effort of a search for shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..experiment.case import Case
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons
from ..views.model import Defaults

SPANS = 5.06
"""The spans across are so many times the root of the cells across: 32 for 40 cells, and 81 for 256."""
DENSE, MOST_DENSE = 40, 48
"""Where steps are factored, the most spans across by default, and at all."""
MODES = 0.625
"""The independent modes of the model's error, for each cell of the spans' grid."""
CELLS_A_SPAN = (5.0, 1.25), (10.0, 2.5)
"""Where steps are factored, the cells across the rays and along them: at first, and then."""


class Round(NamedTuple):
    """The half-width of an edge in spans, and the shares of the prior's two terms that act."""

    width: float
    stiffness: float
    grey: float


ANNEALING = Round(0.4, 0.8, 0.4), Round(0.3, 1.0, 0.8), Round(0.2, 1.0, 1.0)
"""Soft edges let bodies join and split. A shape goes through these rounds, and then repeats the last."""


class Generation(NamedTuple):
    """So many of the best shapes so far are `kept` and get more rounds, and so many `new` ones get `first_rounds`."""

    grid: Grid
    kept: int
    rounds: int
    new: int = 0
    first_rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class Search:
    """`factored` says that the Jacobian is compressed, and `steps` are the most in a round."""

    case: Case
    materials: int
    spans: Grid
    factored: bool
    offset: float
    steps: int
    generations: tuple[Generation, ...]

    @property
    def alone(self) -> bool:
        """Whether each rank holds the whole problem."""
        return self.case.domain.dim == 2

    @property
    def modes(self) -> float:
        return MODES * float(np.prod(self.spans.cells))

    def rank(self, views: int) -> int:
        """The combinations that are kept of each view's readings. Views that cross need fewer each."""
        return int(2 * self.modes / (views + 1))


def search_for(case: Case, defaults: Defaults, ladder: Sequence[Grid], lateral: Array, reasons: Reasons) -> Search:
    """`ladder` is that of the fit of cells, and `lateral` says which axes lie across the rays."""
    given, dim, sides = case.solver, case.domain.dim, case.domain.sides
    across = float(np.prod(case.cells, dtype=float) ** (1 / dim))
    usual = round(min(across, SPANS * across**0.5, DENSE if defaults.factored else np.inf))
    count = reasons.pick("shape_spans", given.shape_spans, usual, f"for {across:.0f} cells across")
    spans = np.rint(count * sides / sides.prod() ** (1 / dim)).clip(2).astype(int)
    factored = defaults.factored and count <= MOST_DENSE
    starts = reasons.pick("shape_starts", given.shape_starts, 6 if factored else 4 if dim == 2 else 3, "the default")
    if factored:
        crossed = 2 if lateral.all() else 1
        wanted = (np.where(lateral, max(wide / crossed, tall), tall) * spans for wide, tall in CELLS_A_SPAN)
        cells = (np.ceil(each / case.cells - 0.05).clip(1).astype(int) * case.cells for each in wanted)
        coarse, fine = (Grid(case.domain, tuple(each.tolist())) for each in cells)
        kept = min(max(2 * starts // 3, 2), starts)
        generations = (
            Generation(coarse, 0, 0, starts, 4),
            Generation(fine, kept, 2),
            Generation(fine, min(starts, 2), 2, kept, 3),
        )
    else:
        coarse = next((grid for grid in ladder if np.greater(grid.cells, 0.9 * spans).all()), ladder[-1])
        generations = Generation(coarse, 0, 0, starts, 3), Generation(ladder[-1], min(starts, 2), 2)
    return Search(
        case=case,
        materials=given.materials or len(given.levels or ()) - 1,
        spans=Grid(case.domain, tuple(spans.tolist())),
        factored=factored,
        offset=defaults.offset,
        steps=12 if factored else 5,
        generations=generations,
    )
