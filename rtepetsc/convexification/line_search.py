"""The non-monotone line search of Grippo, Lampariello and Lucidi, for Gauss-Newton steps.

A full step takes cells of the image past their bound, which raises J, and the next step brings them back. To insist
on a fall at every step doubles the number of iterations. A fall against the largest of the last few values still
ensures convergence.
"""

from collections.abc import Callable

from petsc4py import PETSc

MEMORY = 4


def shorten(
    value: Callable[[PETSc.Vec], float], history: list[float], x: PETSc.Vec, step: PETSc.Vec, slope: float
) -> bool:
    """Halves the step in place until x - step is acceptable, or returns False. `slope` is gradient . step."""
    trial = x.duplicate()
    for halvings in range(30):
        trial.waxpy(-1, step, x)
        if found := value(trial) <= max(history[-MEMORY:]) - 0.1 * abs(slope) / 2**halvings:
            break
        step.scale(0.5)
    trial.destroy()
    return found
