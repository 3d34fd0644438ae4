"""The choice between the sharp and the smooth prior, by readings that neither has seen."""

from collections.abc import Sequence

import numpy as np

from ..experiment.geometry import Array, Grid
from ..measurement.misfit import counted, held_out
from .data_terms import Evaluation
from .problem import Problem

MOST_CELLS = 2**18
"""A smooth object shows on so many cells, so a large fit makes its choice in a cheap round."""
MARGIN = 0.5
"""The smooth prior must win by so many standard errors, times the errors over the noise. Held-out readings share the
model's error with their neighbours, and so reward the prior that follows it."""


def choosing_round(ladder: Sequence[Grid]) -> int:
    """The last that holds readings out, on a grid that is cheap. The first has only the start's weights."""
    cheap = [number for number, rung in enumerate(ladder[:-1]) if np.prod(rung.cells) <= MOST_CELLS]
    return max([1, *cheap])


def advantage(problem: Problem, start: Evaluation, sharp: Array, smooth: Array) -> float:
    """By how many standard errors the smooth image predicts the held-out readings better. Collective."""
    total = squares = 0.0
    views = zip(start.by_view(), start.errors, problem.jacobians, problem.residuals, strict=True)
    for (rays, residual), errors, jacobian, reduced in views:
        weight = counted(rays, residual) * held_out(rays.slabs)
        first, second = ((reduced + jacobian.forward(image - problem.start)) ** 2 for image in (sharp, smooth))
        gains = (first - second) * weight / (1 + weight * np.float32(errors.model**2))
        total, squares = total + rays.slabs.total(gains), squares + rays.slabs.total(gains**2)
    return total / squares**0.5 if squares else 0.0


def margin(start: Evaluation) -> float:
    noise = np.sqrt(np.mean([errors.noise**2 for errors in start.errors]))
    return MARGIN * start.misfit / float(noise)


def can_win(start: Evaluation) -> bool:
    """A lead is at most the root of the number of readings, which nearly exact data put below the margin."""
    return margin(start) ** 2 < start.terms.held_out
