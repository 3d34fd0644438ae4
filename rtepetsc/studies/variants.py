"""Other readings of the paper's recipe, each from boundary data alone.

The error is noted at every iteration. The least of them is what the best stopping rule could give, whatever it is.
"""

from itertools import product
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..convexification.control import Control, Outcome
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..measurement.data import Data
from .common import distance, functional_of, image_of, minimise, true_modes, truth, with_solver

STEPS = {"quasi-newton": 2000, "descent": 500, "gauss-newton": 40}
VARIANTS = [
    *product(("central", "box"), STEPS, ("(6.8)", "transfinite"), (3,)),
    *product(("central", "box"), ("quasi-newton", "descent"), ("transfinite",), (7,)),
]


def attempt(
    case: Case, data: Data, scheme: str, optimizer: str, start: str, modes: int
) -> tuple[dict[str, Any], Array]:
    """A row of the table, and the best image on the way. The truth only scores the iterates."""
    wanted, images = truth(case), []
    with functional_of(with_solver(case, preset="paper", scheme=scheme, modes=modes), data) as functional:

        def watch(_: Outcome, x: PETSc.Vec) -> bool:
            images.append(image_of(functional, x).T)
            return False

        x = functional.start(paper=start == "(6.8)")
        control = Control(optimizer=optimizer, max_iterations=STEPS[optimizer], tolerance=1e-9, preconditioned=False)
        history = np.array(minimise(functional, x, control, watch).history)
        x.destroy()
    errors = [distance(image, wanted) for image in images]

    def stopping_at(target: float) -> float | str:
        return errors[int(np.argmax(history < target))] if history.min() < target else "not reached"

    return {
        "scheme": scheme,
        "optimiser": optimizer,
        "start": start,
        "N": modes,
        "error at J < 0.01": stopping_at(1e-2),
        "at J < 0.01 h^2": stopping_at(1e-2 / case.cells[0] ** 2),
        "at the end": errors[-1],
        "J at the end": float(history[-1]),
        "least error": min(errors),
        "at step": int(np.argmin(errors)),
    }, images[int(np.argmin(errors))]


def from_the_interior(case: Case, data: Data) -> tuple[dict[str, Any], Array]:
    """J and the coefficient (3.48) at the true W. This is no reconstruction: it uses the radiance inside."""
    with functional_of(with_solver(case, preset="paper"), data) as functional:
        x, gradient = functional.layout.vector(true_modes(case, 3)), functional.layout.vector()
        value, image = sum(functional.evaluate(x, gradient).values()), image_of(functional, x).T
        x.destroy()
        gradient.destroy()
    return {"J at the true W": value, "error of (3.48) at the true W": distance(image, truth(case))}, image
