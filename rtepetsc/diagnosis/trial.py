"""How well any image without negative values can explain some views: least squares on a coarse grid, with no prior."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from ..experiment.geometry import Array
from ..fitting.data_terms import DataTerms, Evaluation
from ..fitting.nuisances import nudged
from ..views.view import View
from .residuals import trust_in

ROUNDS, STEPS = 3, 40
"""Linearisations, and steps of L-BFGS-B in each: enough to fit the broad shapes of shadows."""
OPAQUE = 1e3
"""The most absorption, as an optical depth across the prism. A wild trial step would otherwise overflow."""
STRIDE = 0.5
"""How far ln of the factor on mu_s may move in a round."""


def best_fit(views: Sequence[View], watch: Callable[[], None]) -> Evaluation:
    """On the case's grid, which every rank holds whole. With solver.fit_scattering, mu_s is scaled too. Collective."""
    case = views[0].case
    terms = DataTerms(views, case.grid)
    image = np.zeros(terms.slabs.shape)
    for _ in range(ROUNDS):
        start = terms.evaluate(image[terms.slabs.box], linearise=True)
        image, change = _step(start, image, bool(case.solver.fit_scattering), watch)
        terms = DataTerms(views, case.grid, terms.factor * float(np.exp(change))) if change else terms
    return terms.evaluate(image[terms.slabs.box])


def _step(start: Evaluation, image: Array, scattering: bool, watch: Callable[[], None]) -> tuple[Array, float]:
    """The image and the change in ln of the factor that minimise the linearised misfit."""
    terms, slabs, depth = start.terms, start.terms.slabs, start.terms.grid.domain.depth
    shapes = nudged(start)[1] if scattering else [np.zeros_like(residual) for residual in start.residuals]
    weights = [trust_in(rays, residual) for rays, residual in start.by_view()]
    parts = list(zip(terms.operators, start.residuals, shapes, weights, strict=True))
    size = sum(operator.slabs.total(w * shape**2) for operator, _, shape, w in parts) * image.size
    unit = np.sqrt(sum(operator.slabs.total(w) for operator, _, _, w in parts) / size) if size else 0.0

    def misfit(x: Array) -> tuple[float, Array]:
        """x holds the image as optical depths, and then ln of the factor in a unit that makes it about as stiff."""
        watch()
        change = (x[:-1].reshape(image.shape) / depth - image)[slabs.box].astype(np.float32)
        cost, gradient = 0.0, np.zeros(len(x))
        for operator, residual, shape, weight in parts:
            residual = residual + operator.tangent(change) + np.float32(x[-1] * unit) * shape
            cost += operator.slabs.total(weight * residual.astype(float) ** 2) / 2
            gradient[:-1] += np.concatenate(slabs.comm.allgather(operator.adjoint(weight * residual))).ravel() / depth
            gradient[-1] += unit * operator.slabs.total(weight * residual * shape)
        return cost, gradient

    reach = STRIDE / unit if unit else 0.0
    bounds = Bounds(np.append(np.zeros(image.size), -reach), np.append(np.full(image.size, OPAQUE), reach))
    options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "ftol": 0.0, "gtol": 0.0}
    x = minimize(misfit, np.append(image * depth, 0.0), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return x[:-1].reshape(image.shape) / depth, float(x[-1] * unit)
