"""Readings along the line of sources as coefficients of the basis, where some or most of them may be absent."""

import numpy as np

from ..experiment.geometry import Array
from ..experiment.quadrature import trapezoid
from .basis import Basis

SPANNED = 0.75
"""Sources that reach this share of the way to each end stand for their whole line."""
GUESS = 1e-4
"""The weight of a guess for an absent reading, against a real one. It only keeps the coefficients bounded."""


class Expansion:
    """Least squares in the basis at `sources`. `alpha` adds to them the parts of the line that have none."""

    def __init__(self, basis: Basis, sources: Array) -> None:
        lower, upper = basis.centre + basis.d * np.array([-1, 1])
        step, short = np.ptp(sources) / (len(sources) - 1), (1 - SPANNED) * basis.d
        before = np.arange(lower, sources[0] - step / 2, step) if sources[0] - lower > short else sources[:0]
        after = np.arange(upper, sources[-1] + step / 2, -step)[::-1] if upper - sources[-1] > short else sources[:0]
        self.alpha, self.widths = trapezoid(np.concatenate([before, sources, after]))
        self._pad, self.psi = (len(before), len(after)), basis(self.alpha)
        self.projection = basis.projection(self.alpha, self.widths)

    def padded(self, table: Array) -> Array:
        """A table (points, sources) at `alpha`."""
        return np.pad(table, [(0, 0), self._pad])

    def grams(self, known: Array) -> Array:
        """int Psi_s Psi_k over the part of the line that is known at each point: the identity if all of it is."""
        grams = np.tile(np.eye(self.psi.shape[1]), (len(known), 1, 1))
        partial = ~known.all(axis=1)
        grams[partial] = self.psi.T * (known[partial] * self.widths)[:, None] @ self.psi
        return grams

    def coefficients(self, values: Array, known: Array) -> Array:
        """Those (points, modes) of values at `alpha`, from the ones that are known."""
        result, partial = values @ self.projection, np.flatnonzero(~known.all(axis=1))
        guessed = np.zeros((len(partial), len(self.alpha)))
        for row, given, have in zip(guessed, values[partial], known[partial], strict=True):
            row[:] = np.interp(self.alpha, self.alpha[have], given[have]) if have.any() else 0
        tests = self.psi.T * (np.maximum(known[partial], GUESS) * self.widths)[:, None]
        result[partial] = np.linalg.solve(tests @ self.psi, tests @ guessed[..., None])[..., 0]
        return result

    def left_over(self, values: Array, known: Array) -> float:
        """The rms, for each degree of freedom, of what the basis leaves of values (points, sources)."""
        values, known = self.padded(values), self.padded(known)
        rest = (values - self.coefficients(values, known) @ self.psi.T) * known
        return float(np.sqrt(np.sum(rest**2) / max((known.sum(axis=1) - self.psi.shape[1]).clip(1).sum(), 1)))
