"""One unknown factor on mu_s. A round eliminates it as it does the gains, and then takes the value that implies."""

from collections.abc import Sequence

import numpy as np

from ..experiment.geometry import Array
from ..measurement.misfit import SHOT, VIEW
from ..transport.operator import Jacobian
from .data_terms import DataTerms, Evaluation

STRIDE = 0.3
"""How far ln of the factor may move in a round."""
NUDGE = 0.03
"""The change in ln of the factor by which the models are differentiated."""
GROUPS = 6
"""The runs of shots whose separate answers give the uncertainty."""


def nudged(at: Evaluation) -> tuple[DataTerms, list[Array]]:
    """The terms for a slightly larger factor, and the derivative of each view's residual by the factor's logarithm."""
    there = DataTerms(at.terms.views, at.terms.grid, at.terms.factor * np.exp(NUDGE))
    pairs = zip(there.evaluate(at.image).residuals, at.residuals, strict=True)
    return there, [(new - old) / np.float32(NUDGE) for new, old in pairs]


class Factor:
    """Make it before the Jacobians are used, since it changes their misfits."""

    def __init__(self, start: Evaluation, jacobians: Sequence[Jacobian]) -> None:
        here, (there, self._shapes) = start.terms, nudged(start)
        self.start, self.jacobians, self._misfits = start, jacobians, [jacobian.misfit for jacobian in jacobians]
        self._backgrounds = []
        for index, (jacobian, shape) in enumerate(zip(jacobians, self._shapes, strict=True)):
            size, background = STRIDE, here.rays[index].background
            if background is not None:  # a flat and a reference measure the empty medium, which tells the factor
                slope = (there.empties[index] - here.empties[index]) / NUDGE
                self._backgrounds.append(self._sums(index, slope, here.empties[index] - background))
                size = (STRIDE**-2 + self._backgrounds[-1][1].sum()) ** -0.5
            jacobian.misfit = jacobian.misfit.allowing(VIEW, size, shape)

    def _sums(self, index: int, slope: Array, residual: Array) -> Array:
        """The normal equation (right side, matrix) of each group of shots."""
        slabs, weighted = self.jacobians[index].slabs, self._misfits[index].weight * slope
        group = np.arange(slabs.shape[1])[slabs.box[1]] * GROUPS // slabs.shape[1]
        by_shot = ((weighted * part).sum(axis=SHOT, dtype=float) for part in (-residual, slope))
        return slabs.comm.allreduce(np.array([np.bincount(group, sums, GROUPS) for sums in by_shot]))

    def updated(self, image: Array) -> tuple[float, float]:
        """The factor that goes with the round's image, and its standard uncertainty.

        That joins the noise, the disagreement between groups of shots, and the length of this step.
        """
        parts = list(self._backgrounds)
        for index, misfit in enumerate(self._misfits):
            residual = self.start.residuals[index] + self.jacobians[index].operator.tangent(image - self.start.image)
            parts.append(self._sums(index, misfit.reduced(self._shapes[index]), misfit.reduced(residual)))
        right, matrix = np.sum(parts, axis=0)
        whole = matrix.sum() + STRIDE**-2
        step = float(np.clip(right.sum() / whole, -STRIDE, STRIDE))
        spread = np.sqrt(GROUPS - 1) * np.std((right.sum() - right) / (whole - matrix))
        factor = self.start.terms.factor * float(np.exp(step))
        return factor, factor * float(np.sqrt(1 / whole + spread**2 + step**2))
