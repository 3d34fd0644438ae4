"""How well any image without negative values can explain some views: least squares on a coarse grid, with no prior.

The cost is the mean square of the blurred residual, and a little of that of the residual itself.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ..experiment.geometry import Array, Grid
from ..fitting.calibration import moved_views
from ..fitting.data_terms import DataTerms, Evaluation
from ..fitting.nuisances import FACTOR, Nuisance, panel_moves, scattering_factor
from ..views.triangulation import MOVES
from ..views.view import View
from .blur import Blur, blurs_of
from .residuals import Sizes, joined, sizes_of

ROUNDS, STEPS = 6, 40
"""The most linearisations, and the steps of L-BFGS-B in each."""
STALLED = 0.9
"""The rounds end when one leaves more than this share of the misfit."""
SHARP = 0.2
"""The weight of the residual before the blur. Without it, an image could fit the few means by wild detail."""
OPAQUE = 1e3
"""The most absorption, as an optical depth across the prism. A wild trial step would otherwise overflow."""
f32 = np.float32


class Trial(NamedTuple):
    """Views with mu_s times a factor, and an image to start from, which every rank holds whole.

    Besides the image, it fits the `unknowns`, which are moves of the panel or FACTOR, and a multiple of each of the
    `patterns`. Those are made from the start, and have a shape to add to each view's prediction.
    """

    views: Sequence[View]
    grid: Grid
    image: Array
    factor: float = 1.0
    unknowns: tuple[str, ...] = ()
    patterns: Callable[[Evaluation], list[list[Array]]] = lambda start: []


class Outcome(NamedTuple):
    """`values` has the unknowns', where the factor's is a further factor, and the patterns' under their numbers."""

    sizes: Sizes
    values: dict[str, float]

    @property
    def misfit(self) -> float:
        return float(np.hypot(self.sizes.blurred, SHARP * self.sizes.rms))


def best_fit(trial: Trial, watch: Callable[[], None]) -> tuple[Outcome, Array]:
    """With its image. Collective."""
    views, grid, image, factor, unknowns, _ = trial
    terms, moves = DataTerms(views, grid, factor), [name for name in unknowns if name in MOVES]
    at = terms.evaluate(image[terms.slabs.box], linearise=True)
    patterns = [Nuisance(str(number), shapes, np.inf, {}) for number, shapes in enumerate(trial.patterns(at))]
    sums = dict.fromkeys([*unknowns, *(each.name for each in patterns)], 0.0)

    def outcome() -> tuple[Outcome, Array]:
        return Outcome(joined(sizes_of(at, grid)), sums | {FACTOR: float(np.exp(sums.get(FACTOR, 0)))}), image

    best = outcome()
    for _ in range(ROUNDS):
        nuisances = patterns + (panel_moves(at, moves) if moves else [])
        nuisances += [scattering_factor(at)] if FACTOR in unknowns else []
        image, steps = _step(at, image, nuisances, watch)
        sums = {each.name: sums[each.name] + step for each, step in zip(nuisances, steps, strict=True)}
        if unknowns:
            moved = moved_views(views, {move: sums[move] for move in moves})
            terms = DataTerms(moved, grid, factor * float(np.exp(sums.get(FACTOR, 0))))
        at = terms.evaluate(image[terms.slabs.box], linearise=True)
        for each in patterns:
            for residual, shape in zip(at.residuals, each.slopes, strict=True):
                residual += f32(sums[each.name]) * shape
        last, best = best, min(best, outcome(), key=lambda each: each[0].misfit)
        if not best[0].misfit < STALLED * last[0].misfit:
            break
    return best


def _step(
    start: Evaluation, image: Array, nuisances: Sequence[Nuisance], watch: Callable[[], None]
) -> tuple[Array, list[float]]:
    """The image, and the nuisances' steps, that minimise the linearised cost."""
    terms, slabs, depth = start.terms, start.terms.slabs, start.terms.grid.domain.depth
    blurs, size = blurs_of(start, terms.grid), image.size

    def total(residuals: Sequence[Array]) -> float:
        return sum(_cost(*each)[0] for each in zip(blurs, residuals, strict=True))

    stiffness = total([operator.tangent(slabs.random(0) / f32(depth)) for operator in terms.operators]) / size or 1.0
    units = np.array([np.sqrt(stiffness / (total(each.slopes) or np.inf)) for each in nuisances])

    def cost(x: Array) -> tuple[float, Array]:
        """x holds the image as optical depths, and then each nuisance in a unit that makes it as stiff as a cell."""
        watch()
        change = (x[:size].reshape(image.shape) / depth - image)[slabs.box].astype(f32)
        value, force, pulls = 0.0, np.zeros(slabs.local), np.zeros(len(nuisances))
        for index, (operator, blur) in enumerate(zip(terms.operators, blurs, strict=True)):
            slopes = [each.slopes[index] for each in nuisances]
            moves = sum(f32(step) * slope for step, slope in zip(x[size:] * units, slopes, strict=True))
            part, back = _cost(blur, start.residuals[index] + operator.tangent(change) + moves)
            value += part
            force += operator.adjoint(back)
            pulls += [blur.slabs.total(back * slope) for slope in slopes]
        gradient = np.append(np.concatenate(slabs.comm.allgather(force)) / depth, units * pulls)
        return value / stiffness, gradient / stiffness

    reach = np.array([each.stride / unit if unit else 0.0 for each, unit in zip(nuisances, units, strict=True)])
    bounds = Bounds(np.append(np.zeros(size), -reach), np.append(np.full(size, OPAQUE), reach))
    options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "ftol": 0.0, "gtol": 0.0}
    first = np.append((image * depth).clip(0, OPAQUE), np.zeros(len(units)))
    x = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return x[:size].reshape(image.shape) / depth, (x[size:] * units).tolist()


def _cost(blur: Blur, residual: Array) -> tuple[float, Array]:
    """Half of a view's squared misfit, and its derivative by the residual."""
    weighted = blur.weighted(residual)
    means = blur.means(weighted)
    square = (means**2).sum() / blur.blurred_count + SHARP**2 * blur.mean_square(weighted)
    back = blur.means_back(means / blur.blurred_count) + f32(SHARP**2 / blur.count) * weighted
    return square / 2, blur.weighted_back(back)
