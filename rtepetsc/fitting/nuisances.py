"""The unknowns besides the image: a factor on mu_s, the panel's shift and roll, and the detector's response.

A round eliminates them as it does the gains, and then takes the values that its image implies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array
from ..measurement.misfit import SHOT, VIEW
from ..transport.operator import Jacobian
from ..views.scans import ScanView, pixel_views
from .data_terms import DataTerms, Evaluation
from .hardening import BENDS, FARTHEST, bend_slopes, tangents
from .mimicry import Mimicry

FACTOR = "scattering"
STRIDE = 0.3
"""How far ln of the factor may move in a round."""
NUDGE = 0.03
"""The change in ln of the factor by which the models are differentiated."""
REACH = 1.5
"""By so many of its pixels, as binned for the round, may the panel's edge move. Further, its shadows are not linear."""
BENDING = 0.5
"""By this part of the largest reading may the response change in a round."""
DAMPING = 0.6
"""This part of the response's step is taken. The slopes leave out grazing rays, so a whole step can overshoot."""
GROUPS = 6
"""The runs of shots whose separate answers give the uncertainty."""


class Nuisance(NamedTuple):
    """`slopes` are the derivatives of each view's residual, and `stride` is the longest step in a round.

    A view's flat and reference may measure it too. Then `backgrounds` has, by view, the slope and residual of that.
    """

    name: str
    slopes: list[Array]
    stride: float
    backgrounds: dict[int, tuple[Array, Array]]


def nudged(at: Evaluation) -> tuple[DataTerms, list[Array]]:
    """The terms for a slightly larger factor, and the derivative of each view's residual by the factor's logarithm."""
    there = DataTerms(at.terms.views, at.terms.grid, at.terms.factor * np.exp(NUDGE))
    pairs = zip(there.evaluate(at.image).residuals, at.residuals, strict=True)
    return there, [(new - old) / np.float32(NUDGE) for new, old in pairs]


def scattering_factor(start: Evaluation) -> Nuisance:
    """Its logarithm."""
    here, (there, slopes) = start.terms, nudged(start)
    backgrounds = {
        index: ((there.empties[index] - here.empties[index]) / NUDGE, here.empties[index] - rays.background)
        for index, rays in enumerate(here.rays)
        if rays.background is not None
    }
    return Nuisance(FACTOR, slopes, STRIDE, backgrounds)


def panel_moves(start: Evaluation, moves: Sequence[str]) -> list[Nuisance]:
    """Those of its pose, and the bends of its response."""
    poses = [move for move in moves if move not in BENDS]
    return (_poses(start, poses) if poses else []) + (_bends(start) if len(poses) < len(moves) else [])


def _bends(start: Evaluation) -> list[Nuisance]:
    views = pixel_views(start.terms.views)
    parts = list(zip(views, start.terms.rays, start.residuals, strict=True))
    return [
        Nuisance(name, [bend_slopes(*part, tangent) for part in parts], BENDING, {})
        for name, tangent in tangents(views, views[0].moves).items()
    ]


def _poses(start: Evaluation, moves: Sequence[str]) -> list[Nuisance]:
    """A pixel that moves reads what its neighbour did, so the slopes are those of the prediction along the panel."""
    terms, found = start.terms, []
    for index, (view, rays, operator) in enumerate(zip(terms.views, terms.rays, terms.operators, strict=True)):
        assert isinstance(view, ScanView)
        shadow = operator.predict(start.image) - (terms.empties[index] if rays.relative else 0)
        found.append(view.slopes(shadow, rays, terms.grid))
    return [
        Nuisance(move, [each[move][0] for each in found], REACH * min(each[move][1] for each in found), {})
        for move in moves
    ]


class Elimination:
    """Make it before the Jacobians are used, since it changes their misfits.

    Each bend of the response brings along the change of the image that mimics it, which the round's prior never sees.
    """

    def __init__(self, nuisances: Sequence[Nuisance], start: Evaluation, jacobians: Sequence[Jacobian]) -> None:
        self.nuisances, self.start, self.jacobians = list(nuisances), start, jacobians
        self._misfits, count = [jacobian.misfit for jacobian in jacobians], len(nuisances)
        self._known = np.zeros((GROUPS, count, count + 1))
        self._bends: dict[int, tuple[float, Array]] = {}
        if rows := [row for row, nuisance in enumerate(nuisances) if nuisance.name in BENDS]:
            self._prepare_bends(rows)
        for row, nuisance in enumerate(self.nuisances):
            for index, jacobian in enumerate(jacobians):
                size = BENDS.get(nuisance.name, nuisance.stride)
                if index in nuisance.backgrounds:
                    slope, residual = nuisance.backgrounds[index]
                    sums = self._equations(index, [slope], residual)[:, 0]
                    self._known[:, row, [row, count]] += sums
                    size = (size**-2 + sums[:, 0].sum()) ** -0.5
                jacobian.misfit = jacobian.misfit.allowing(VIEW, size, nuisance.slopes[index])

    def _prepare_bends(self, rows: Sequence[int]) -> None:
        """Takes from their slopes what the image mimics, and adds the equations that hold them to their usual size."""
        mimicry, moves = Mimicry(self.start, self.jacobians), pixel_views(self.start.terms.views)[0].moves
        for row in rows:
            bend = self.nuisances[row]
            size = moves.get(bend.name, 0.0)
            change, slopes = mimicry.of(bend.slopes)
            self._bends[row] = size, change
            self.nuisances[row] = bend._replace(slopes=slopes)
            self._known[:, row, [row, -1]] += np.array([1, -size]) / BENDS[bend.name] ** 2 / GROUPS

    def _equations(self, index: int, slopes: Sequence[Array], residual: Array) -> Array:
        """The normal equations of each group of shots, (groups, unknowns, unknowns + 1), with the right side last."""
        slabs, weight = self.jacobians[index].slabs, self._misfits[index].weight
        group = np.arange(slabs.shape[1])[slabs.box[1]] * GROUPS // slabs.shape[1]
        sums = [
            [np.bincount(group, (weight * slope * part).sum(SHOT, float), GROUPS) for part in (*slopes, -residual)]
            for slope in slopes
        ]
        return slabs.comm.allreduce(np.moveaxis(np.array(sums), -1, 0))

    def steps(self, image: Array) -> dict[str, tuple[float, float]]:
        """By name, the change that goes with the round's image, and the standard uncertainty at that image.

        That joins the noise, the disagreement between groups of shots, and the length of this step. The image is
        changed in place, to go with a new response.
        """
        groups, strides = self._known.copy(), np.array([nuisance.stride for nuisance in self.nuisances])
        for index, misfit in enumerate(self._misfits):
            residual = self.start.residuals[index] + self.jacobians[index].operator.tangent(image - self.start.image)
            slopes = [misfit.reduced(nuisance.slopes[index]) for nuisance in self.nuisances]
            groups += self._equations(index, slopes, misfit.reduced(residual))
        whole = groups.sum(axis=0) + np.diag(strides**-2.0) @ np.eye(len(strides), len(strides) + 1)
        every, *others = (np.linalg.solve(each[:, :-1], each[:, -1]) for each in (whole, *(whole - groups)))
        steps, spreads = every.clip(-strides, strides), np.sqrt(GROUPS - 1) * np.std(others, axis=0)
        variances = np.linalg.inv(whole[:, :-1]).diagonal() + spreads**2
        for row, (size, change) in self._bends.items():
            most = FARTHEST * BENDS[self.nuisances[row].name]
            steps[row] = DAMPING * (np.clip(_significant(size + steps[row], variances[row]), -most, most) - size)
            image += np.float32(steps[row]) * change
        if self._bends:
            image.clip(*self.start.terms.views[0].case.solver.bounds, out=image)
        errors = np.sqrt(variances + steps**2)
        return {each.name: (float(steps[k]), float(errors[k])) for k, each in enumerate(self.nuisances)}


def _significant(value: float, variance: float) -> float:
    """value - variance / value, or 0 for a value within its uncertainty: data that show no hardening get none."""
    return value - variance / value if value**2 > variance else 0.0
