"""One generation's cost, on one grid, and the rounds that lower it. All is collective on the views' communicator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..distribution.regridding import regridded
from ..experiment.geometry import Array
from ..fitting.data_terms import DataTerms
from ..measurement.misfit import FOLDS
from ..views.view import View
from .compressed import Compressed
from .cost import OVERFIT, Cost, Point
from .level_sets import Drawing, LevelSets, Shape
from .marquardt import descend, system_for
from .settings import ANNEALING, Generation, Search
from .starts import Starts
from .unknowns import Unknowns
from .whitened import Whitened

DAMPING = 0.1
"""That of a start's first step."""
FALL = 0.01
"""A round trusts its linearisation down to this part of the variance that it starts with."""
WORSE, HALVINGS = 1.5, 2
"""A round that multiplies the variance by more than this has outrun its linearisation, and is halved, so many times."""


@dataclass(frozen=True)
class Candidate:
    """A shape that is `age` rounds old, and has so many `left` in this generation.

    Its `score` is its cost, of which `prior` is a part, plus the like of that for the `misfit` of the held-out readings.
    """

    origin: str
    shape: Shape
    left: int
    age: int = 0
    damping: float = DAMPING
    score: float = 0.0
    prior: float = 0.0
    misfit: float = 0.0


class Stage:
    """The readings are weighted by how well they are fitted by the `best` shape so far, or else by the cell image."""

    def __init__(
        self,
        views: Sequence[View],
        factor: float,
        search: Search,
        generation: Generation,
        starts: Starts,
        best: Shape | None,
    ) -> None:
        case, grid, comm = search.case, generation.grid, starts.splines.comm
        self.search, self.starts, self.sets = search, starts, LevelSets(case, starts.splines, grid)
        image = self.image(best) if best else regridded(starts.cells, case.grid, grid, comm, smooth=True)
        reference = DataTerms(views, grid, factor).evaluate(image, linearise=search.factored)
        self._misfit = reference.misfit
        self.data: Whitened
        if search.factored:
            self.data = Compressed(reference, search.offset, starts.nearness(grid), search.rank(len(views)))
        else:
            self.data = Whitened(reference, search.offset)
        self._unknowns = {
            fitted: Unknowns(starts.splines, starts.free, search.materials, fitted, case.solver.bounds[1])
            for fitted in (False, True)
        }

    def image(self, shape: Shape) -> Array:
        return Drawing(self.sets, shape).image

    def _cost(self, fitted: bool) -> Cost:
        return Cost(
            self.data, self.sets, self._unknowns[fitted and not self.search.case.solver.levels], self.search.modes
        )

    def _linearised(self, shape: Shape) -> tuple[Point, float]:
        """The shape's true cost, and its held-out misfit."""
        drawing = Drawing(self.sets, shape)
        misfit = self.data.linearise(drawing.image).misfit
        return self._cost(False).of(drawing, self.data.residual(drawing.image)), misfit

    def advanced(self, candidate: Candidate, rounds: int, watch: Callable[[], None]) -> Candidate:
        """So many rounds later. A start's values are held in its first, or they would make up for its shape."""
        point, misfit = self._linearised(candidate.shape)
        damping = candidate.damping
        for age in range(candidate.age, candidate.age + rounds):
            old, (width, stiffness, grey) = point.drawing.shape, ANNEALING[min(age, len(ANNEALING) - 1)]
            cost = replace(self._cost(age > 0), stiffness=stiffness, grey=grey)
            cost = replace(cost, least_variance=FALL * point.variance, anchor=old.values)
            start = old._replace(width=max(width, self.sets.least_width))
            reached, damping = descend(cost, start, damping, self.search.steps, watch)
            new, most = reached.drawing.shape, WORSE * max(point.variance, reached.variance)
            for _ in range(HALVINGS + 1):
                point, misfit = self._linearised(new)
                if point.variance <= most:
                    break
                new = Shape((new.coefficients + old.coefficients) / 2, (new.values + old.values) / 2, new.width)
        left, age = candidate.left - rounds, candidate.age + rounds
        score = point.cost + 2 * self.search.modes / FOLDS / OVERFIT * float(np.log(misfit / self._misfit))
        return Candidate(candidate.origin, point.drawing.shape, left, age, damping, score, point.prior, misfit)

    def uncertainties(self, shape: Shape) -> Array:
        """The standard deviation of each value's logarithm, by the curvature of the cost, with the edges free."""
        cost, variances = self._cost(True), []
        if not cost.unknowns.fitted:
            return np.zeros(len(shape.values))
        with system_for(replace(cost, anchor=None)) as system:
            system.move_to(self._linearised(shape)[0])
            system.damp(1e-3)
            for k, unit in enumerate(np.eye(len(shape.values))):
                right = cost.unknowns.gathered(np.zeros_like(shape.coefficients), unit)
                variances.append(cost.unknowns.parts(system.solve(right))[1][k])
        return np.sqrt(np.abs(variances))
