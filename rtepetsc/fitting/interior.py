"""A primal-dual interior-point path towards the minimiser of a convex function within bounds.

Projected Newton steps change the active set a few cells at a time, and need about a hundred factorisations on the
fit's matrices. This path needs about fifteen to come close enough for them to finish in a few.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..experiment.geometry import Array

STEPS = 60


def _reach(values: Array, changes: Array) -> float:
    """The longest step, up to 1, that keeps positive values positive."""
    return 1 / max(1.0, (-changes / values).max(initial=0.0) / 0.99)


def approach(
    gradient: Callable[[Array], Array],
    hessian: Callable[[Array], Array],
    start: Array,
    bounds: tuple[float, float],
    scale: float,
    tolerance: float,
) -> tuple[Array, int]:
    """Mehrotra's predictor and corrector, until a step is below `tolerance` relative to x. Returns x and the count.

    `scale` is the size of the unknowns. Those that end pressed against a bound are put on it.
    """
    margin = 0.02 * min(scale, bounds[1] - bounds[0])
    x, finite = start.clip(bounds[0] + margin, bounds[1] - margin), np.isfinite(bounds)
    sign, wall = np.array([1.0, -1.0])[finite, None], np.array(bounds)[finite, None]
    force = 0.1 / (sign * (x - wall))
    count, step = 0, np.inf
    while count < STEPS and step > tolerance * max(float(np.linalg.norm(x)), scale):
        gap, g, matrix = sign * (x - wall), gradient(x), hessian(x)
        stiffness = matrix.diagonal().copy()
        np.einsum("ii->i", matrix)[...] += (force / gap).sum(axis=0)
        factor = cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
        aim = np.zeros_like(gap)
        for correcting in (False, True):
            dx = cho_solve(factor, (sign * aim / gap).sum(axis=0) - g, check_finite=False)
            df = (aim - force * sign * dx) / gap - force
            primal, dual = _reach(gap, sign * dx), _reach(force, df)
            if gap.size and not correcting:
                now, then = np.mean(gap * force), np.mean((gap + primal * sign * dx) * (force + dual * df))
                aim = now * max((then / now) ** 3, 0.02) - primal * dual * sign * dx * df
        x, force = x + primal * dx, force + dual * df
        count, step = count + 1, float(np.linalg.norm(dx))
    for side, pressed in zip(wall, force > stiffness * sign * (x - wall), strict=True):
        x[pressed] = side
    return x, count
