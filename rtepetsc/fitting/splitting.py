"""The primal-dual iteration of Chambolle and Pock on a Problem, over-relaxed, in x and s.

The dual variable of each view's constraint steps in the view's metric. A step costs one product with K and one with its
transpose. Its lengths are fixed in advance, so rounding does not steer it, and the iterates are the same on any number
of ranks.
"""

from dataclasses import dataclass

import numpy as np

from ..experiment.geometry import Array
from ..numerics.compiled import flushed, kernel
from ..numerics.lanczos import eigenvalue_bound
from ..runtime.timing import LOGGED
from .prior import RELAXATION
from .problem import Problem

DATA_SHARE = 0.6
"""The part of the bound on the step lengths that goes to the data. The prior gets the rest."""
SLACK = {2: 1.05, 3: 1.2}
"""By dimension, how loose the bound on the operator may be. A tight one damps the slow oscillation that exact 2-D data
can build up from round to round. In 3-D the further products would cost more than they save."""
f32 = np.float32


@dataclass
class Duals:
    """What one round hands to the next, besides the image: the prior's flux, and each view's force on its readings."""

    flux: Array
    forces: list[Array]


class Splitting:
    """`image` is the last iterate, and `slacks` its values of s. It steps the duals in place. All is collective."""

    def __init__(self, problem: Problem, duals: Duals) -> None:
        self.problem, self.duals, step = problem, duals, problem.prior.step
        self.slacks = [residual.copy() for residual in problem.residuals]
        self.image, self._x, self._ahead, self._change = (problem.start.copy() for _ in range(4))
        scales = np.sqrt(np.broadcast_to(problem.prior.mobility, problem.start.shape), dtype=f32)

        def normal(image: Array) -> Array:
            pairs = zip(problem.jacobians, self._metrics, strict=True)
            return scales * problem.pulled(metric(jacobian.forward(scales * image)) for jacobian, metric in pairs)

        with LOGGED["metric set-up"]:
            self._metrics = []
            for jacobian in problem.jacobians:
                variance = 1 / max(jacobian.slabs.mean(jacobian.misfit.weight), 1e-30)
                self._metrics.append(jacobian.operator.metric(jacobian.misfit, variance / step, scales))
            bound = eigenvalue_bound(normal, problem.slabs.random(1), problem.slabs.total, SLACK[scales.ndim])
        # The slacks add at most 1 to that bound, and at most 1/2 where K is large.
        self._dual_step = f32(RELAXATION * DATA_SHARE / step / max(bound + 0.5, 1.1))

    def step(self) -> None:
        problem, prior, duals = self.problem, self.problem.prior, self.duals
        pull = problem.pulled(duals.forces)
        with LOGGED["prior"]:
            self.image = np.ascontiguousarray(prior.proximal_step(self._x, pull, duals.flux), f32)
            arrays = self.image, self._x, self._ahead, self._change, problem.start, problem.upper
            _extrapolate(*(array.reshape(-1) for array in arrays), f32(problem.lower))
            prior.dual_step(self._ahead, duals.flux, 1 - DATA_SHARE)
        views = zip(problem.jacobians, self._metrics, problem.residuals, self.slacks, duals.forces, strict=True)
        for jacobian, metric, residual, slack, force in views:
            lengths = np.broadcast_to(metric.ridge * f32(prior.step), slack.shape)
            gap = _gap(jacobian.forward(self._change), residual, slack, force, jacobian.misfit.weight, lengths)
            with LOGGED["metric"]:
                gap = metric(gap)
            gap *= self._dual_step
            force += gap


@kernel
def _extrapolate(new: Array, x: Array, ahead: Array, change: Array, start: Array, upper: Array, lower: float) -> None:
    """Bounds the new image and relaxes x towards it. `ahead` is twice the step, and `change` that less the start."""
    for i in range(len(x)):
        new[i] = min(max(new[i], lower), upper[i]) if upper[i] else f32(0)
    for i in range(len(x)):
        old, step = x[i], new[i] - x[i]
        x[i] = flushed(old + f32(RELAXATION) * step)
        ahead[i] = old + step + step
    for i in range(len(x)):
        change[i] = ahead[i] - start[i]


@kernel
def _gap(change: Array, residual: Array, slack: Array, force: Array, weight: Array, step: Array) -> Array:
    """Steps s, and returns by how much the extrapolated x and s miss the constraint."""
    gap = np.empty(slack.shape, dtype=f32)
    for i, j in np.ndindex(slack.shape[:2]):
        for k in range(slack.shape[2]):
            old = slack[i, j, k]
            new = (old + step[i, j, k] * force[i, j, k]) / (f32(1) + step[i, j, k] * weight[i, j, k])
            gap[i, j, k] = residual[i, j, k] + change[i, j, k] - new - new + old
            slack[i, j, k] = old + f32(RELAXATION) * (new - old)
    return gap
