"""The views' residuals in units of their errors, linearised, with products in place of a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import splu

from ..experiment.geometry import Array
from ..fitting.data_terms import Evaluation
from ..measurement.misfit import Misfit
from ..runtime.timing import LOGGED
from .level_sets import Drawing
from .unknowns import Unknowns

TAILS = 10.0
"""Misfit's. Heavier tails would write off the rays that graze an edge, which are those that place it."""
LOOSE = 30.0
"""Where part of a model's error acts as a gain, the gains are left so many times freer than in the fit of cells.
Shapes fit the rest far more closely, and what remained of the gains would pass for their error."""
PROBES = 4
"""The random sets of errors from which the Hessian's diagonal is estimated."""
f32 = np.float32


class Whitened:
    """The weights are those that a reference image earns, and held-out readings have none. All is collective.

    A residual is one flat array. Of its `count` entries on all ranks, `noise` is the mean square that noise gives.
    """

    factored = False
    """Whether a Sensitivity's `inverse` is exact."""

    def __init__(self, reference: Evaluation, offset: float) -> None:
        self.terms, self.comm = reference.terms, reference.terms.slabs.comm
        self.misfits = []
        for (rays, residual), errors in zip(reference.by_view(), reference.errors, strict=True):
            loose = replace(rays, gain=LOOSE * rays.gain) if offset else rays
            self.misfits.append(Misfit(loose, residual, errors, True, TAILS, LOOSE * offset))
        self.roots = [np.sqrt(misfit.weight) for misfit in self.misfits]
        weights = list(zip(self.misfits, self.terms.rays, strict=True))
        noise = sum(np.sum(misfit.weight / rays.weight.clip(1e-30), dtype=float) for misfit, rays in weights)
        self.count = int(self.comm.allreduce(sum(np.count_nonzero(root) for root in self.roots)))
        self.noise = float(self.comm.allreduce(noise)) / self.count
        self._image, self._residual = reference.image, np.zeros(0, f32)

    def whitened(self, residuals: Sequence[Array]) -> Array:
        views = zip(self.roots, self.misfits, residuals, strict=True)
        return np.concatenate([(root * misfit.reduced(residual)).ravel() for root, misfit, residual in views])

    def linearise(self, image: Array) -> Evaluation:
        """Sets the image at which `residual` is exact."""
        evaluation = self.terms.evaluate(image, linearise=True)
        self._image, self._residual = image, self.whitened(evaluation.residuals)
        self.__dict__.pop("visibility", None)
        return evaluation

    def residual(self, image: Array) -> Array:
        return self._residual if image is self._image else self._residual + self.tangent(image - self._image)

    def tangent(self, change: Array) -> Array:
        with LOGGED["tangent"]:
            return self.whitened([operator.tangent(change) for operator in self.terms.operators])

    def adjoint(self, residual: Array) -> Array:
        parts = np.split(residual.astype(f32, copy=False), np.cumsum([root.size for root in self.roots])[:-1])
        views = zip(self.misfits, self.roots, parts, strict=True)
        weights = [misfit.reduced_back(root * part.reshape(root.shape)) for misfit, root, part in views]
        with LOGGED["adjoint"]:
            pulls = [operator.adjoint(each) for operator, each in zip(self.terms.operators, weights, strict=True)]
        return sum(pulls[1:], pulls[0])

    @cached_property
    def visibility(self) -> tuple[list[Array], Array]:
        """What random errors pull on each cell with, and its local rms."""
        slabs, draws = [misfit.slabs for misfit in self.misfits], range(PROBES)
        errors = ([each.random(PROBES * view + draw).ravel() for view, each in enumerate(slabs)] for draw in draws)
        pulls = [self.adjoint(np.concatenate(each)) for each in errors]
        squares = self.terms.slabs.filtered(lambda part: uniform_filter(part, 5), np.mean(np.square(pulls), axis=0), 2)
        return pulls, np.sqrt(squares.clip(0))

    def sensitivity(self, drawing: Drawing, unknowns: Unknowns) -> "Sensitivity":
        return Sensitivity(self, drawing, unknowns)


class Sensitivity:
    """G, the derivative of the residual by the unknowns."""

    def __init__(self, data: Whitened, drawing: Drawing, unknowns: Unknowns) -> None:
        self.data, self.drawing, self.unknowns = data, drawing, unknowns

    def forward(self, step: Array) -> Array:
        coefficients, logs = self.unknowns.parts(step)
        return self.data.tangent(self.drawing.tangent(coefficients, logs * self.drawing.shape.values))

    def back(self, residual: Array) -> Array:
        return self._pulled(self.data.adjoint(residual))

    def _pulled(self, weights: Array) -> Array:
        coefficients, values = self.drawing.adjoint(weights)
        return self.unknowns.gathered(coefficients, values * self.drawing.shape.values)

    @cached_property
    def _diagonal(self) -> Array:
        """That of G^T G. Random errors give its mean, and the cells' visibility its pattern."""
        unknowns, (pulls, visibility) = self.unknowns, self.data.visibility
        noisy, pattern = np.mean([self._pulled(pull) ** 2 for pull in pulls], axis=0), self._pulled(visibility) ** 2
        own = slice(unknowns.split)
        sums = unknowns.comm.allreduce(np.array([noisy[own].sum(), pattern[own].sum()]))
        return np.append(pattern[own] * sums[0] / max(sums[1], 1e-300), noisy[unknowns.split :])

    def inverse(self, variance: float, stiffness: float, damping: Array) -> Callable[[Array], Array]:
        """Of G^T G / variance + stiffness R + damping, with the diagonal of G^T G for the whole and, in 3-D, of R."""
        unknowns, diagonal = self.unknowns, self._diagonal / variance + damping
        if unknowns.free.ndim == 2 and unknowns.size:
            matrix = (stiffness * unknowns.roughness + sparse.diags(diagonal)).tocsc()
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
        diagonal += stiffness * unknowns.gathered(np.array([unknowns.splines.diagonal] * unknowns.materials))
        return lambda right: right / diagonal
