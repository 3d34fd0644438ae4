"""Approximate inverses of G + ridge, where G = K K^T and K takes a change in the image to one in a view's readings.

They are the metric of the dual steps. K K^T spans many orders of magnitude, and with its largest part divided out, all
that the rays resolve converges at about one rate.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI
from scipy.fft import dct, idct

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array
from ..measurement.misfit import Misfit
from ..numerics.compiled import kernel

PROBES = 3
"""The products with G from which a Filter learns its spectrum."""
DEPTH = 0.3
"""A Filter's spectrum is cut off at this part of its value at a quarter of the highest frequency."""
RANK = {2: 320, 3: 32}
"""By dimension, the singular vectors that a Sketch takes of each plane. One plane affords more than many."""
REST = 3.0
"""What a Sketch misses of G is taken as so many times the least eigenvalue that it has."""


class Metric(Protocol):
    """`ridge` is at least as large as asked, and as the least that the metric makes of G."""

    ridge: Array

    def __call__(self, values: Array) -> Array: ...


class Filter:
    """G as a convolution along the panel's rows, as in filtered backprojection. Its spectrum is measured."""

    def __init__(self, gram: Callable[[Array], Array], slabs: Slabs, direct_share: Array | float, ridge: float) -> None:
        self.share = np.asarray(direct_share, dtype=np.float32)
        frequency = np.arange(slabs.shape[2]) + 1.0
        octaves = np.linspace(0, np.log2(frequency[-1]), 64)
        bands = np.exp(-0.5 * ((octaves[:, None] - np.log2(frequency)) / 0.4) ** 2)
        spectrum, values = 1 / frequency, slabs.random(0)
        for _ in range(PROBES):
            product = dct(gram(values / self.share) / self.share, axis=2, norm="ortho")
            before, after = (
                bands @ slabs.sum(part**2, (0, 1)).ravel() for part in (dct(values, norm="ortho"), product)
            )
            spectrum = np.interp(np.log2(frequency), octaves, np.sqrt(after / before.clip(1e-300)))
            spectrum = np.maximum.accumulate(spectrum[::-1])[::-1]
            floor = max(DEPTH * spectrum[len(spectrum) // 4], ridge / max(slabs.mean(self.share**2), 1e-30))
            self._gain = (1 / (spectrum + floor)).astype(np.float32)
            values = idct(product * self._gain, axis=2, norm="ortho")
        self.ridge = np.float32(floor) * self.share**2

    def __call__(self, values: Array) -> Array:
        spectrum = dct(values / self.share if self.share.ndim else values, axis=2)
        spectrum *= self._gain
        filtered = idct(spectrum, axis=2, overwrite_x=True)
        return filtered / self.share if self.share.ndim else filtered


class Sketch:
    """Each plane's G as its leading eigenvectors, from a randomised range finder, and a constant for the rest.

    Each row of the readings depends on one plane alone, with a Jacobian J of its own. `project` replaces probes
    (count, rows, shots, columns) by J V, where V is an orthonormal basis of J^T probes.
    """

    def __init__(self, project: Callable[[Array], Array], misfit: Misfit, ridge: float, dim: int) -> None:
        self.slabs = slabs = misfit.slabs
        rank = min(RANK[dim], slabs.shape[1] * slabs.shape[2] // 4)
        columns = np.empty((rank, *slabs.local), dtype=np.float32)
        for seed, column in enumerate(columns):
            column[...] = misfit.reduced_back(slabs.random(seed))
        columns = project(columns)
        for column in columns:
            column[...] = misfit.reduced(column)
        self._basis = np.empty((slabs.local[0], rank, slabs.local[1] * slabs.local[2]), dtype=np.float32)
        self._kept, self.ridge = np.empty((slabs.local[0], rank)), np.empty((slabs.local[0], 1, 1), dtype=np.float32)
        for row, plane in enumerate(columns.swapaxes(0, 1)):
            plane = plane.reshape(rank, -1).astype(float)
            values, vectors = np.linalg.eigh(self._joined(plane @ plane.T))
            values = values.clip(1e-13 * values[-1] + 1e-300)
            self._basis[row] = (vectors / np.sqrt(values)).T @ plane
            self.ridge[row] = max(ridge, REST * values[rank // 8], 1e-8 * values[-1])
            self._kept[row] = values / (values + 2 * self.ridge[row, 0, 0])

    def _joined(self, sums: Array) -> Array:
        if self.slabs.axis:
            self.slabs.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def __call__(self, values: Array) -> Array:
        flat = np.ascontiguousarray(values).reshape(len(values), self._basis.shape[2])
        result = np.empty_like(flat)
        for basis, kept, plane, out in zip(self._basis, self._kept, flat, result, strict=True):  # each stays in cache
            _less(basis, self._joined(_components(basis, plane)) * kept, plane, out)
        return result.reshape(values.shape) / (2 * self.ridge)


@kernel
def _components(basis: Array, values: Array) -> Array:
    """The sums here and in `_less` are in double precision, since nearly all of the leading components cancel."""
    parts, wide = np.empty(len(basis)), values.astype(np.float64)
    for k in range(len(basis)):
        total = np.float64(0)
        for i in range(len(values)):
            total += np.float64(basis[k, i]) * wide[i]
        parts[k] = total
    return parts


@kernel
def _less(basis: Array, parts: Array, values: Array, out: Array) -> None:
    """Four vectors at a time, to save on stores."""
    rest, whole = values.astype(np.float64), len(basis) // 4 * 4
    for k in range(0, whole, 4):
        (p0, p1, p2, p3), b0, b1, b2, b3 = parts[k : k + 4], basis[k], basis[k + 1], basis[k + 2], basis[k + 3]
        for i in range(len(values)):
            rest[i] -= p0 * b0[i] + p1 * b1[i] + p2 * b2[i] + p3 * b3[i]
    for k in range(whole, len(basis)):
        rest -= parts[k] * basis[k]
    out[:] = rest
