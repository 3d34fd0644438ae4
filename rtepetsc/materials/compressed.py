"""A 2-D problem that one rank holds, cut down to the few hundred combinations of readings that tell of the object.

Exact data from one view are too ill-conditioned for Krylov steps. Compressed, their Jacobian is a dense matrix, and a
step is one Cholesky factorisation.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.ndimage import gaussian_filter

from ..experiment.geometry import Array
from ..fitting.data_terms import Evaluation
from ..numerics.compiled import kernel
from ..runtime.timing import LOGGED
from .level_sets import Drawing
from .unknowns import STRETCH, Unknowns
from .whitened import Sensitivity, Whitened

FAR_SHARE = 0.02
"""The weight of cells far from the object in the choice of the combinations."""
SLACK = 20.0
"""The model's error is taken to include the shadows of white noise in the image, near the object. That noise, times
the prism's size, is so many times the error. So the strongest combinations, which hold most of it, count for less."""
CHANCE = 0.3
"""A model's squared error of up to this part of the noise's variance may be chance."""
f32 = np.float32


class Compressed(Whitened):
    """Each view has `rank` combinations: the range of its Jacobian on smooth changes `near` the object."""

    factored = True

    def __init__(self, reference: Evaluation, offset: float, near: Array, rank: int) -> None:
        super().__init__(reference, offset)
        self._combinations, variances = [], []
        probes = np.random.default_rng(0).standard_normal((rank, *near.shape), dtype=f32)
        probes = gaussian_filter(probes, (0, 1, 1), truncate=2) * near.clip(FAR_SHARE)
        views = zip(self.terms.operators, self.misfits, self.roots, reference.errors, strict=True)
        for operator, misfit, root, errors in views:
            changes = np.array([(root * misfit.reduced(each)).ravel() for each in operator.tangents(probes)])
            basis = _orthonormal(changes)
            rows = np.array([misfit.reduced_back(root * each.reshape(root.shape)) for each in basis])
            seen = operator.adjoints(rows)[near > FAR_SHARE] * near[near > FAR_SHARE, None]
            strengths, turn = eigh((seen.T @ seen).astype(float))
            excess = max(errors.model**2 - CHANCE * errors.noise**2, 0) / self.terms.grid.domain.sides.prod()
            variances.append(1 + SLACK**2 * excess * near.size * strengths.clip(0))
            self._combinations.append(np.tensordot((turn / np.sqrt(variances[-1])).T.astype(f32), rows, 1))
        self.count = sum(map(len, variances))
        self.noise *= float(np.mean(1 / np.concatenate(variances)))

    def whitened(self, residuals: Sequence[Array]) -> Array:
        pairs = zip(self._combinations, residuals, strict=True)
        return np.concatenate([np.tensordot(rows, residual, 3) for rows, residual in pairs]).astype(float)

    def linearise(self, image: Array) -> Evaluation:
        evaluation = super().linearise(image)
        self.__dict__.pop("matrix", None)
        return evaluation

    @cached_property
    def matrix(self) -> Array:
        """The transposed Jacobian, with a row for each cell."""
        with LOGGED["adjoint"]:
            parts = [op.adjoints(rows) for op, rows in zip(self.terms.operators, self._combinations, strict=True)]
        return (np.concatenate(parts, axis=-1) if parts[1:] else parts[0]).reshape(-1, self.count)

    def tangent(self, change: Array) -> Array:
        return _combined(change.ravel(), self.matrix)

    def sensitivity(self, drawing: Drawing, unknowns: Unknowns) -> Sensitivity:
        return _Dense(self, drawing, unknowns)


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span, less what rounding hides."""
    rows = rows.astype(float)
    sizes, turn = eigh(rows @ rows.T)
    kept = sizes > 1e-11 * sizes[-1]
    return ((turn[:, kept] / np.sqrt(sizes[kept])).T @ rows).astype(f32)


class _Dense(Sensitivity):
    """Only the coefficients near an edge have rows in the transpose of G."""

    def __init__(self, data: Compressed, drawing: Drawing, unknowns: Unknowns) -> None:
        super().__init__(data, drawing, unknowns)
        sets, count = drawing.sets, int(unknowns.free.sum())
        numbers = np.where(unknowns.free, unknowns.free.cumsum().reshape(unknowns.free.shape) - 1, -1)
        rows = np.zeros((unknowns.size, data.count), f32)
        for k, slopes in enumerate(drawing.by_level):
            _pull(data.matrix, slopes, *sets.bases, *sets.cuts, numbers, rows[k * count :])
        for row, value, fraction in zip(rows[unknowns.split :], drawing.shape.values, drawing.fractions, strict=False):
            row[:] = STRETCH * value * data.tangent(fraction)
        self._moving = np.flatnonzero(rows.any(axis=1))
        self._rows = rows[self._moving].astype(float)

    def forward(self, step: Array) -> Array:
        return step[self._moving] @ self._rows

    def back(self, residual: Array) -> Array:
        pull = np.zeros(self.unknowns.size)
        pull[self._moving] = self._rows @ residual
        return pull

    @cached_property
    def _normal(self) -> Array:
        return self._rows @ self._rows.T

    def inverse(self, variance: float, stiffness: float, damping: Array) -> Callable[[Array], Array]:
        matrix = (stiffness * self.unknowns.roughness).toarray()
        matrix[np.ix_(self._moving, self._moving)] += self._normal / variance
        matrix.flat[:: len(matrix) + 1] += damping + 1e-13 * matrix.diagonal().max(initial=0)
        factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda right: cho_solve(factor, right, check_finite=False)


@kernel
def _combined(weights: Array, matrix: Array) -> Array:
    """weights @ matrix, for weights that are mostly zero, summed in double precision."""
    total = np.zeros(matrix.shape[1])
    for cell, weight in enumerate(weights):
        if weight:
            for column in range(len(total)):
                total[column] += weight * matrix[cell, column]
    return total


@kernel
def _pull(
    matrix: Array, slopes: Array, up: Array, across: Array, tall: int, wide: int, numbers: Array, out: Array
) -> None:
    """Adds to a coefficient's row of `out` each cell's row of the matrix, times the cell's derivative by it.

    The cells have tall x wide samples, with these `slopes`, and the splines' values there are `up` and `across`.
    """
    layers, cells, scale = len(up) // tall, len(across) // wide, f32(1 / (tall * wide))
    for j, i in np.ndindex(layers, cells):
        own = slopes[j * tall : (j + 1) * tall, i * wide : (i + 1) * wide]
        if not own.any():
            continue
        lowest, leftmost = j * (up.shape[1] - 3) // layers, i * (across.shape[1] - 3) // cells
        for a in range(lowest, min(-(-(j + 1) * (up.shape[1] - 3) // layers) + 3, up.shape[1])):
            for b in range(leftmost, min(-(-(i + 1) * (across.shape[1] - 3) // cells) + 3, across.shape[1])):
                share = f32(0)
                for s, t in np.ndindex(tall, wide):
                    share += scale * own[s, t] * up[j * tall + s, a] * across[i * wide + t, b]
                if share and numbers[a, b] >= 0:
                    row, source = out[numbers[a, b]], matrix[j * cells + i]
                    for column in range(len(row)):
                        row[column] += share * source[column]
