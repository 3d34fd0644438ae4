"""One round's problem, and the primal-dual iteration that solves it, as a TAO with the prefix fit_.

    minimise  sum over views of  weight s^2 / 2  +  prior(x),      where  s = residual + K (x - start).

The iteration is that of Chambolle and Pock, over-relaxed, on x and s. The dual variable of each view's constraint
steps in the view's metric. A step costs one product with K and one with its transpose. Its lengths are fixed in
advance, so rounding does not steer it, and the iterates are the same on any number of ranks.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.compiled import kernel
from ..numerics.options import TAO_REASONS
from .metrics import Operator, largest, metric_for
from .weights import Weights

PREFIX = "fit_"
RELAX = 1.8
"""Any value below 2 converges, and the steps needed fall about in proportion."""
DATA_SHARE = 0.6
"""The part of the bound on the step lengths that goes to the data. The prior gets the rest."""
CHECK = 10
"""Steps between two tests for stopping."""
f32 = np.float32


@dataclass
class Duals:
    """What one round hands to the next, besides the image: the prior's flux, and each view's force on its readings."""

    flux: Array
    forces: list[Array]


class Splitting:
    """The context of a TAO of type python. It also gives the objective and its gradient, for TAO's own methods."""

    def __init__(
        self, operators: Sequence[Operator], residuals: Sequence[Array], weights: Weights, start: Array, duals: Duals
    ) -> None:
        self.operators, self.weights, self.start, self.duals = operators, weights, start, duals
        self.prior, self.slabs = weights.prior, weights.slabs
        self.residuals = [each.misfit.reduced(residual) for each, residual in zip(operators, residuals, strict=True)]
        self.watch: Callable[[int], None] = lambda _: None
        self.fault: BaseException | None = None

    def _pulled(self, forces: Iterable[Array]) -> Array:
        """The sum of K^T force over the views."""
        first, *others = (operator.back(force) for operator, force in zip(self.operators, forces, strict=True))
        return sum(others, first)

    def solve(self, tao: PETSc.TAO) -> None:
        """An exception is kept for the caller, since PETSc would wrap it in one of its own."""
        try:
            self._iterate(tao, tao.getSolution().getArray().reshape(self.slabs.local))
        except BaseException as error:
            self.fault = error
            tao.setConvergedReason(TAO_REASONS.DIVERGED_USER)

    def _iterate(self, tao: PETSc.TAO, x: Array) -> None:
        operators, duals, step = self.operators, self.duals, self.weights.step
        scales = np.sqrt(self.prior.mobility)
        variances = (1 / max(each.slabs.mean(each.misfit.weight), 1e-30) for each in operators)
        pairs = [(each, metric_for(each, v / step, scales)) for each, v in zip(operators, variances, strict=True)]
        bound = largest(
            lambda image: scales * self._pulled(metric(each.forward(scales * image)) for each, metric in pairs),
            self.slabs,
        )
        # The slacks add at most 1 to that bound, and at most 1/2 where K is large.
        dual_step = f32(RELAX * DATA_SHARE / step / max(bound + 0.5, 1.1))
        flux_step = (1 - DATA_SHARE) / step / self.prior.differences.norm
        slacks, (ahead, new, last) = [r.copy() for r in self.residuals], (self.start.copy() for _ in range(3))
        count, change = 0, 1.0
        while not self._over(tao, count, change, slacks):
            for _ in range(min(CHECK, tao.getMaximumIterations() - count)):
                self.prior.primal(x, self._pulled(duals.forces), duals.flux, step, RELAX, ahead, new)
                self.prior.dual(ahead, duals.flux, flux_step, RELAX)
                ahead -= self.start
                for (each, metric), r, slack, force in zip(pairs, self.residuals, slacks, duals.forces, strict=True):
                    lengths = np.broadcast_to(metric.ridge * f32(step), each.slabs.local)
                    gap = metric(_gap(each.forward(ahead), r, slack, force, each.misfit.weight, lengths))
                    gap *= dual_step
                    force += gap
                count += 1
            last -= new
            change = float(np.sqrt(self.slabs.total(last * last) / self.weights.size(new)))
            last[...] = new
        x[...] = new

    def _over(self, tao: PETSc.TAO, count: int, change: float, slacks: list[Array]) -> bool:
        """TAO is shown the misfit as its function, and the image's relative change in CHECK steps as its residual."""
        misfit = self._misfit(slacks)
        if not np.isfinite(change + misfit):
            tao.setConvergedReason(TAO_REASONS.DIVERGED_NAN)
            return True
        tao.setIterationNumber(count)
        tao.monitor(count, misfit, change, 0.0, self.weights.step)
        self.watch(count)
        if count and change <= tao.getTolerances()[1]:
            tao.setConvergedReason(TAO_REASONS.CONVERGED_GRTOL)
        elif count >= tao.getMaximumIterations():
            tao.setConvergedReason(TAO_REASONS.DIVERGED_MAXITS)
        return bool(tao.getConvergedReason())

    def _misfit(self, slacks: list[Array]) -> float:
        return sum(k.slabs.total(k.misfit.weight * s * s) for k, s in zip(self.operators, slacks, strict=True)) / 2

    def objective(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        image = x.getArray(True).reshape(self.slabs.local).astype(f32)
        slacks = [r + each.forward(image - self.start) for each, r in zip(self.operators, self.residuals, strict=True)]
        forces = (each.misfit.weight * slack for each, slack in zip(self.operators, slacks, strict=True))
        cost, push = self.prior.cost(image)
        gradient.getArray()[:] = (self._pulled(forces) + push).ravel()
        return cost + self._misfit(slacks)


@kernel
def _gap(change: Array, residual: Array, slack: Array, force: Array, weight: Array, step: Array) -> Array:
    """Steps s, and returns by how much the extrapolated x and s miss the constraint."""
    gap = np.empty(slack.shape, dtype=f32)
    for i, j in np.ndindex(slack.shape[:2]):
        for k in range(slack.shape[2]):
            old = slack[i, j, k]
            new = (old + step[i, j, k] * force[i, j, k]) / (f32(1) + step[i, j, k] * weight[i, j, k])
            gap[i, j, k] = residual[i, j, k] + change[i, j, k] - new - new + old
            slack[i, j, k] = old + f32(RELAX) * (new - old)
    return gap


def minimise(
    splitting: Splitting, tolerance: float, most: int, watch: Callable[[int], None]
) -> tuple[Array, int, bool]:
    """The round's image, its steps, and whether CHECK of them changed it by under the tolerance before the `most`.

    Raises FloatingPointError, on every rank, if they diverge.
    """
    prior, comm = splitting.prior, splitting.slabs.comm
    with ExitStack() as stack:

        def vector(values: Array) -> PETSc.Vec:
            made = PETSc.Vec().createWithArray(values.astype(float).ravel(), (values.size, None), comm=comm)
            stack.callback(made.destroy)
            return made

        x, tao, splitting.watch = vector(splitting.start), PETSc.TAO().createPython(splitting, comm), watch
        stack.callback(tao.destroy)
        tao.setOptionsPrefix(PREFIX)
        tao.setSolution(x)
        tao.setTolerances(grtol=tolerance)
        tao.setMaximumIterations(most)
        tao.setFromOptions()
        if tao.getType() != "python":
            tao.setObjectiveGradient(splitting.objective, None)
            tao.setVariableBounds((vector(np.where(prior.upper, max(prior.lower, -1e30), 0)), vector(prior.upper)))
        tao.solve()
        if splitting.fault:
            raise splitting.fault
        if tao.getConvergedReason() == TAO_REASONS.DIVERGED_NAN:
            raise FloatingPointError
        image = x.getArray().reshape(splitting.start.shape).astype(f32)
        return image, tao.getIterationNumber(), tao.getConvergedReason() > 0
