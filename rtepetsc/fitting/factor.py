"""One unknown factor on mu_s. A round eliminates it as it does the gains, and then takes the value that implies."""

from collections.abc import Sequence

import numpy as np

from ..experiment.geometry import Array
from .evidence import Evidence, Look
from .metrics import Operator
from .misfit import SHOT, VIEW

DOUBT = 0.3
"""How far ln of the factor may move in a round."""
NUDGE = 0.03
"""The change in ln of the factor by which the models are differentiated."""
GROUPS = 6
"""The runs of shots whose separate answers give the uncertainty."""


class Factor:
    """Make it before the operators are used, since it changes their misfits."""

    def __init__(self, look: Look, operators: Sequence[Operator]) -> None:
        here = look.evidence
        there = Evidence(here.views, here.grid, here.factor * np.exp(NUDGE))
        pairs = zip(there.look(look.image).residuals, look.residuals, strict=True)
        self._shapes = [(new - old) / np.float32(NUDGE) for new, old in pairs]
        self.look, self.operators, self._misfits = look, operators, [operator.misfit for operator in operators]
        self._backgrounds = []
        for index, (operator, shape) in enumerate(zip(operators, self._shapes, strict=True)):
            size, background = DOUBT, here.terms[index].rays.background
            if background is not None:  # a flat and a reference measure the empty medium, which tells the factor
                slope = (there.empties[index] - here.empties[index]) / NUDGE
                self._backgrounds.append(self._sums(index, slope, here.empties[index] - background))
                size = (DOUBT**-2 + self._backgrounds[-1][1].sum()) ** -0.5
            operator.misfit = operator.misfit.allowing(VIEW, size, shape)

    def _sums(self, index: int, slope: Array, residual: Array) -> Array:
        """The normal equation (right side, matrix) of each group of shots."""
        slabs, weighted = self.operators[index].slabs, self._misfits[index].weight * slope
        group = np.arange(slabs.shape[1])[slabs.box[1]] * GROUPS // slabs.shape[1]
        by_shot = ((weighted * part).sum(axis=SHOT, dtype=float) for part in (-residual, slope))
        return slabs.comm.allreduce(np.array([np.bincount(group, sums, GROUPS) for sums in by_shot]))

    def updated(self, image: Array) -> tuple[float, float]:
        """The factor that goes with the round's image, and its standard uncertainty.

        That joins the noise, the disagreement between groups of shots, and the length of this step.
        """
        parts = list(self._backgrounds)
        for index, misfit in enumerate(self._misfits):
            residual = self.look.residuals[index] + self.operators[index].model.tangent(image - self.look.image)
            parts.append(self._sums(index, misfit.reduced(self._shapes[index]), misfit.reduced(residual)))
        right, matrix = np.sum(parts, axis=0)
        whole = matrix.sum() + DOUBT**-2
        step = float(np.clip(right.sum() / whole, -DOUBT, DOUBT))
        spread = np.sqrt(GROUPS - 1) * np.std((right.sum() - right) / (whole - matrix))
        factor = self.look.evidence.factor * float(np.exp(step))
        return factor, factor * float(np.sqrt(1 / whole + spread**2 + step**2))
