"""How well any image without negative values can explain some views: least squares on a coarse grid, with no prior."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from ..experiment.geometry import Array
from ..views.view import View
from .evidence import Evidence, Look
from .factor import NUDGE
from .residuals import trust_in

ROUNDS, STEPS = 3, 40
"""Linearisations, and steps of L-BFGS-B in each: enough to fit the broad shapes of shadows."""
OPAQUE = 1e3
"""The most absorption, as an optical depth across the prism. A wild trial step would otherwise overflow."""
STRIDE = 0.5
"""How far ln of the factor on mu_s may move in a round."""


def best_look(views: Sequence[View]) -> Look:
    """On the case's grid, which every rank holds whole. With solver.fit_scattering, mu_s is scaled too. Collective."""
    case = views[0].case
    evidence = Evidence(views, case.grid)
    image = np.zeros(evidence.slabs.shape)
    for _ in range(ROUNDS):
        look = evidence.look(image[evidence.slabs.box].astype(np.float32), linearise=True)
        image, change = _step(look, image, bool(case.solver.fit_scattering))
        evidence = Evidence(views, case.grid, evidence.factor * float(np.exp(change))) if change else evidence
    return evidence.look(image[evidence.slabs.box].astype(np.float32))


def _step(look: Look, image: Array, scattering: bool) -> tuple[Array, float]:
    """The image and the change in ln of the factor that minimise the linearised misfit."""
    evidence, slabs, depth = look.evidence, look.evidence.slabs, look.evidence.grid.domain.depth
    shapes = [np.zeros_like(residual) for residual in look.residuals]
    if scattering:
        there = Evidence(evidence.views, evidence.grid, evidence.factor * np.exp(NUDGE)).look(look.image)
        shapes = [(new - old) / np.float32(NUDGE) for new, old in zip(there.residuals, look.residuals, strict=True)]
    weights = [trust_in(rays, residual) for (rays, _), residual in zip(evidence.terms, look.residuals, strict=True)]
    parts = list(zip(evidence.terms, look.residuals, shapes, weights, strict=True))
    size = sum(rays.slabs.total(w * shape**2) for (rays, _), _, shape, w in parts) * image.size
    unit = np.sqrt(sum(rays.slabs.total(w) for (rays, _), _, _, w in parts) / size) if size else 0.0

    def misfit(x: Array) -> tuple[float, Array]:
        """x holds the image as optical depths, and then ln of the factor in a unit that makes it about as stiff."""
        change = (x[:-1].reshape(image.shape) / depth - image)[slabs.box].astype(np.float32)
        cost, gradient = 0.0, np.zeros(len(x))
        for (rays, model), residual, shape, weight in parts:
            residual = residual + model.tangent(change) + np.float32(x[-1] * unit) * shape
            cost += rays.slabs.total(weight * residual.astype(float) ** 2) / 2
            gradient[:-1] += np.concatenate(slabs.comm.allgather(model.adjoint(weight * residual))).ravel() / depth
            gradient[-1] += unit * rays.slabs.total(weight * residual * shape)
        return cost, gradient

    reach = STRIDE / unit if unit else 0.0
    bounds = Bounds(np.append(np.zeros(image.size), -reach), np.append(np.full(image.size, OPAQUE), reach))
    options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "ftol": 0.0, "gtol": 0.0}
    x = minimize(misfit, np.append(image * depth, 0.0), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return x[:-1].reshape(image.shape) / depth, float(x[-1] * unit)
