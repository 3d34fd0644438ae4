"""The splines, grids and effort of a search for shapes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..experiment.case import Case
from ..experiment.geometry import Array, Grid
from ..experiment.settings import Reasons
from ..views.model import Defaults

SPANS = 5.06
"""The spans across are so many times the root of the cells across: 32 for 40 cells, and 81 for 256."""
USUAL_FACTORED, MOST_FACTORED = 40, 48
"""Where steps are factored, the most spans across by default, and at all."""
MODES = {True: 16.0, False: 4.8}
"""The model's error lies along the edges. It has so many independent modes for each span of a cut through the prism:
more where steps are factored, since the compression whitens it."""
CELLS_A_SPAN = (5.0, 1.25), (10.0, 2.5)
"""Where steps are factored, the cells across the rays and along them: for the starts, and from then on."""


class Round(NamedTuple):
    """The half-width of an edge in spans, and the shares of the prior's two terms that act."""

    width: float
    stiffness: float
    grey: float


ANNEALING = Round(0.4, 0.8, 0.4), Round(0.3, 1.0, 0.8), Round(0.2, 1.0, 1.0)
"""A shape goes through these rounds, and then repeats the last. Softer edges than the first would let a body trade
its size for its value, and fall apart along the rays."""


class Generation(NamedTuple):
    """So many of the best shapes so far are `kept` and get more rounds, and so many `new` ones get `first_rounds`."""

    grid: Grid
    kept: int
    rounds: int
    new: int = 0
    first_rounds: int = 0


OFFSET = 0.3
"""Under the paper's model, this part of the model's error stays with a detector, as a gain does."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """`factored` says that the Jacobian is compressed, `offset` is the model's, and `steps` are the most in a round."""

    case: Case
    spans: Grid
    lateral: Array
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
        dim = self.case.domain.dim
        return MODES[self.factored] * float(np.prod(self.spans.cells, dtype=float) ** (1 - 1 / dim))

    def rank(self, views: int) -> int:
        """The combinations that are kept of each view's readings. Views that cross need fewer each."""
        return int(2 * self.modes / (views + 1))


def search_for(case: Case, defaults: Defaults, finest: Grid, lateral: Array, reasons: Reasons) -> Search:
    """`finest` is the last grid of the fit of cells, and `lateral` says which axes lie across the rays."""
    given, dim, sides = case.solver, case.domain.dim, case.domain.sides
    across = float(np.prod(case.cells, dtype=float) ** (1 / dim))
    usual = round(min(across, SPANS * across**0.5, USUAL_FACTORED if defaults.factored else np.inf))
    count = reasons.pick("shape_spans", given.shape_spans, usual, f"for {across:.0f} cells across")
    spans = np.rint(count * sides / sides.prod() ** (1 / dim)).clip(2).astype(int)
    factored = defaults.factored and count <= MOST_FACTORED
    starts = reasons.pick("shape_starts", given.shape_starts, 6 if factored else 4 if dim == 2 else 3, "the default")
    few, most = min(starts, 2), max(2 * starts // 3, min(starts, 2))
    if factored:
        coarse, fine = (_cut(case, spans, lateral, *cells) for cells in CELLS_A_SPAN)
        generations = (
            Generation(coarse, 0, 0, starts, 3),
            Generation(fine, most, 2),
            Generation(fine, few, 1, most * (starts > 1), 3),
        )
    else:
        merges = np.floor_divide(case.cells, (1.5 if dim == 2 else 1.0) * spans).clip(1)
        coarse = Grid(case.domain, tuple(np.ceil(case.cells / merges).astype(int).tolist()))
        generations = (
            Generation(coarse, 0, 0, starts, 3),
            Generation(coarse, few, 1, most * (starts > 1), 3 if dim == 2 else 2),
            Generation(finest, few, 2),
        )
    return Search(
        case=case,
        spans=Grid(case.domain, tuple(spans.tolist())),
        lateral=lateral,
        factored=factored,
        offset=0.0 if defaults.by_signal else OFFSET,
        steps=12 if factored else 5 if dim == 2 else 4,
        generations=generations,
    )


def _cut(case: Case, spans: Array, lateral: Array, across: float, along: float) -> Grid:
    """The case's grid, cut until a span has so many cells across the rays and along them. Crossed views need half."""
    wanted = np.where(lateral, across / 2 if lateral.all() else across, along) * spans
    cuts = np.ceil(wanted / case.cells - 0.05).clip(1).astype(int)
    return Grid(case.domain, tuple((cuts * case.cells).tolist()))
