"""The cost on one grid, and the rounds that lower it. All is collective on the views' communicator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..distribution.regridding import regridded
from ..experiment.geometry import Array, Grid
from ..fitting.data_terms import DataTerms
from ..measurement.misfit import FOLDS
from ..views.view import View
from .compressed import Compressed
from .cost import SPREAD, Cost, Point
from .level_sets import Drawing, LevelSets, Shape
from .marquardt import descend, system_for
from .settings import ANNEALING, Search
from .starts import Starts
from .unknowns import Unknowns
from .whitened import Whitened

DAMPING = 0.12
"""That of a start's first step."""
FALL = 0.01
"""A round trusts its linearisation down to this part of the variance that it starts with."""
TETHER = 1e3
"""Holds the values near those that a round starts with, so that the edges settle first."""
LEVEL_ERROR = 0.01
"""Known levels are trusted to this part. Held exactly, one that is a little off would bend the edges that no ray
grazes, and that is far more harm."""
WORSE, HALVINGS = 1.5, 2
"""A round that multiplies the variance by more than this has outrun its linearisation, and is halved, so many times."""


@dataclass(frozen=True)
class Candidate:
    """A shape that is `age` rounds old, and has so many `left` in this generation.

    The least `score` wins. `misfit` is that of the held-out readings, and the last round lowered the cost by `fall`.
    """

    origin: str
    shape: Shape
    left: int
    age: int = 0
    damping: float = DAMPING
    score: float = 0.0
    misfit: float = 0.0
    fall: float = 0.0


class Stage:
    """The readings are weighted by how well they are fitted by a `reference` shape, or else by the cell image."""

    def __init__(
        self, views: Sequence[View], factor: float, search: Search, grid: Grid, starts: Starts, reference: Shape | None
    ) -> None:
        case, splines = search.case, starts.splines
        self.search, self.splines, self.sets = search, splines, LevelSets(case, splines, grid)
        if reference:
            image = self.image(reference)
        else:
            image = regridded(starts.cells, case.grid, grid, splines.comm, smooth=True)
        evaluation = DataTerms(views, grid, factor).evaluate(image, linearise=search.factored)
        self._misfit, self._values = evaluation.misfit, starts.values
        self.data = (
            Compressed(evaluation, search.offset, starts.nearness(grid), search.rank(len(views)))
            if search.factored
            else Whitened(evaluation, search.offset)
        )
        self._linear: tuple[Point, float] | None = None
        upper = case.solver.upper_bound or np.inf
        self._held, self._fitted = (Unknowns(splines, starts.free, case.materials, fit, upper) for fit in (False, True))

    def image(self, shape: Shape) -> Array:
        return Drawing(self.sets, shape).image

    def cost(self, values: Array, held: bool = False) -> Cost:
        """For a round that starts with these values."""
        levels = self.search.case.solver.levels
        anchor, tether = (np.array(levels[1:]), LEVEL_ERROR**-2) if levels else (values, TETHER)
        return Cost(self.data, self.sets, self._held if held else self._fitted, self.search.modes, anchor, tether)

    def linearised(self, shape: Shape) -> tuple[Point, float]:
        """The shape's true cost, and its held-out misfit."""
        if self._linear is None or self._linear[0].drawing.shape is not shape:
            self._linear, drawing = None, Drawing(self.sets, shape)
            misfit = self.data.linearise(drawing.image).misfit
            self._linear = self.cost(shape.values).of(drawing), misfit
        return self._linear

    def advanced(self, candidate: Candidate, rounds: int, watch: Callable[[], None]) -> Candidate:
        """So many rounds later. A start's values are held in its first, or they would make up for its shape."""
        (point, misfit), damping, before = self.linearised(candidate.shape), candidate.damping, 0.0
        for age in range(candidate.age, candidate.age + rounds):
            old, (width, stiffness, grey) = point.drawing.shape, ANNEALING[min(age, len(ANNEALING) - 1)]
            cost, before = self.cost(old.values, held=age == 0), point.cost
            cost = replace(cost, stiffness=stiffness, grey=grey, least_variance=FALL * point.variance)
            start = old._replace(width=max(width, self.sets.least_width))
            reached, damping = descend(cost, start, damping, self.search.steps, watch)
            point, misfit = self._checked(reached.drawing.shape, old, WORSE * max(point.variance, reached.variance))
        shape, left, age = point.drawing.shape, candidate.left - rounds, candidate.age + rounds
        score, fall = self._score(point, misfit), before - point.cost
        return Candidate(candidate.origin, shape, left, age, damping, score, misfit, fall)

    def _score(self, point: Point, misfit: float) -> float:
        """The cost, and the like of it for the held-out readings.

        A denser body is smaller, and so cheaper. To even that out, its prior grows with the root of its value.
        """
        density = np.mean(np.sqrt(np.sort(point.drawing.shape.values) / self._values))
        held_out = 2 * self.search.modes / FOLDS / SPREAD * np.log(misfit / self._misfit)
        return float(point.misfit + density * point.prior + held_out)

    def _checked(self, new: Shape, old: Shape, most: float) -> tuple[Point, float]:
        """`linearised`, at the new shape or, if its variance is more than the `most`, on the way to it."""
        for _ in range(HALVINGS + 1):
            point, misfit = self.linearised(new)
            if point.variance <= most:
                break
            new = Shape((new.coefficients + old.coefficients) / 2, (new.values + old.values) / 2, new.width)
        return point, misfit

    def uncertainties(self, shape: Shape) -> Array:
        """The standard deviation of each value's logarithm, by the curvature of the cost, and at most 1."""
        cost, variances = replace(self.cost(shape.values), tether=1.0), []
        with system_for(cost) as system:
            system.move_to(self.linearised(shape)[0])
            system.damp(1e-3)
            for k, unit in enumerate(np.eye(len(shape.values))):
                right = cost.unknowns.gathered(np.zeros_like(shape.coefficients), unit)
                variances.append(cost.unknowns.parts(system.solve(right))[1][k])
        return np.sqrt(np.abs(variances))
