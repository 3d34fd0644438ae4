"""The orthonormal basis Psi_s(alpha) = P_s(alpha) exp(alpha / 2d) of L2(-d, d), where P_s has degree s."""

import numpy as np
from numpy.polynomial.legendre import legvander

from ..experiment.geometry import Array
from ..experiment.quadrature import gauss, spectral_derivative


class Basis:
    """The first `modes` functions. For d = 1/2 they are the Gram-Schmidt basis of alpha^s exp(alpha).

    The matrix of int Psi_s' Psi_k is triangular with 1 / 2d on its diagonal, so no mode is lost when an equation
    is differentiated in alpha. A QR factorisation of Legendre polynomials keeps high orders stable.
    """

    def __init__(self, d: float, modes: int, centre: float = 0.0) -> None:
        self.d, self.modes, self.centre = d, modes, centre
        alpha, weights = gauss(d, modes + 12)
        r = np.linalg.qr(np.sqrt(weights)[:, None] * self._raw(alpha), mode="r")
        self._mixing = np.linalg.inv(r * np.sign(np.diag(r))[:, None])

    def _raw(self, alpha: Array) -> Array:
        return legvander(alpha / self.d, self.modes - 1) * np.exp(alpha / (2 * self.d))[:, None]

    def __call__(self, alpha: Array) -> Array:
        """Psi_s(alpha), with shape (len(alpha), modes). alpha is counted from the centre of the line."""
        return self._raw(alpha - self.centre) @ self._mixing

    def projection(self, sources: Array, weights: Array) -> Array:
        """The matrix (sources, modes) that takes readings to the coefficients that fit them in least squares."""
        root = np.sqrt(weights)[:, None]
        return root * np.linalg.pinv(root * self(sources)).T

    def balance(self) -> Array:
        """The invertible matrix from the coefficients of f' to the Legendre coefficients 1..N of f, scaled.

        Differentiation magnifies the highest modes, where the truncation error lies. Measuring the residual through
        this matrix undoes that, and leaves the size of a linear f as it was.
        """
        alpha, weights = gauss(self.d, self.modes + 12)
        legendre = legvander(alpha / self.d, self.modes) * np.sqrt((2 * np.arange(self.modes + 1) + 1) / (2 * self.d))
        slopes = (self(alpha + self.centre).T * weights) @ spectral_derivative(alpha) @ legendre[:, 1:]
        return np.sqrt(3) / self.d * np.linalg.inv(slopes)
