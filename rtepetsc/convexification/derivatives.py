"""A check of the functional's derivatives against central differences."""

import numpy as np
from petsc4py import PETSc

from .functional import Functional
from .sparse import distributed

SCATTER = 1e-2
"""The point is first moved at random by this much, so that no cell rests on the corner of a bound."""
STEP = 1e-7
"""The step of the central differences."""


def derivative_errors(functional: Functional, x: PETSc.Vec, seed: int) -> dict[str, float]:
    """The relative error, along a random direction near x, of each term's Jacobian and of the gradient. Collective."""
    comm, random = functional.comm, np.random.default_rng([seed, functional.comm.rank])
    point, direction, trial, gradient = (x.duplicate() for _ in range(4))
    point.setArray(x.getArray(True) + SCATTER * random.standard_normal(x.getLocalSize()))
    direction.setArray(random.standard_normal(x.getLocalSize()) * functional.unknowns.free)
    sides = []
    for sign in 1, -1:
        trial.waxpy(sign * STEP, direction, point)
        sides.append(functional.residuals(trial))
    residuals, errors, slope, size = functional.residuals(point), {}, 0.0, 0.0

    def norm(values: np.ndarray) -> float:
        return float(np.sqrt(comm.allreduce(values @ values)))

    for name, rows in functional.jacobians(point):
        jacobian = distributed(rows, x.getLocalSize(), comm)
        change = jacobian.createVecLeft()
        jacobian.mult(direction, change)
        found, wanted = change.getArray(True).copy(), (sides[0][name] - sides[1][name]) / (2 * STEP)
        errors[name] = norm(found - wanted) / max(norm(found), norm(wanted), 1e-300)
        slope += comm.allreduce(residuals[name] @ wanted)
        size += norm(residuals[name] * wanted)
        change.destroy()
        jacobian.destroy()
    functional.evaluate(point, gradient)
    errors["gradient"] = abs(gradient.dot(direction) - slope) / max(abs(slope), size, 1e-300)
    for vector in point, direction, trial, gradient:
        vector.destroy()
    return errors
