"""The first-order system for W, and the attenuation, at a set of points.

With w = ln u = sum_s W_s Psi_s(alpha), the transport equation reads rho(alpha) = -a, where

    rho = nu . grad w - mu_s exp(-w) int K(alpha, beta) exp(w(beta)) dbeta.

As a does not depend on alpha, it drops out of the residual (3.26) and is given back by the mean (3.48):

    R_k = int Psi_k (d rho / d alpha) / nu_y dalpha,        a = -1/2d int rho dalpha.

Both are linear in the values of rho at the nodes of a quadrature rule, which is how they are computed.

The scattering term S is the only nonlinearity. Above a ceiling c that no true radiance reaches, it may be replaced by
c (1 + ln(S / c)). That changes nothing near a solution, and far from one the system then grows linearly in W.
"""

from functools import cached_property

import numpy as np

from ..experiment.geometry import Array
from ..experiment.quadrature import Rule
from ..experiment.scattering import Scattering
from .basis import Basis


class Angles:
    """A rule in alpha, with the matrix that differentiates on its nodes and the basis at them.

    `mixing`, if given, is a matrix that multiplies the residual. `spare` further modes and equations are zero, so that
    a view with few modes fits the unknowns of one with more.
    """

    def __init__(
        self, basis: Basis, rule: Rule, derivative: Array, mixing: Array | None = None, spare: int = 0
    ) -> None:
        self.rule, self.derivative = rule, derivative
        psi = basis(rule[0])
        self.psi = np.pad(psi, [(0, 0), (0, spare)])
        self.tests = np.pad(psi if mixing is None else psi @ mixing.T, [(0, 0), (0, spare)])
        self.mean = rule[1] / rule[1].sum()


class System:
    """The outputs (R_0, ..., R_{N-1}, a) as a function of a jet (W, dW/dx_1, ..., dW/dy) at n points x.

    A jet has shape (1 + len(axes), n, N), with derivatives along the coordinates in `axes`. Within a plane of the
    fan these are x1 and y, and nu . grad = nu_1 d/dx1 + nu_y d/dy holds there with x2 following the plane.
    """

    def __init__(
        self,
        angles: Angles,
        scattering: Scattering,
        x: Array,
        mu_s: Array,
        axes: tuple[int, ...],
        ceiling: float = 1e300,
    ) -> None:
        alpha, weights = angles.rule
        self.angles, self.mu_s, self.ceiling = angles, mu_s[:, None], ceiling
        ray = [x[:, :1] - alpha, *x.T[1:, :, None]]
        distance = np.sqrt(sum(part**2 for part in ray[1:]) + ray[0] ** 2)
        self.nu = [ray[axis] / distance for axis in axes]
        self.test = weights / self.nu[-1]
        self.kernel = scattering.weights(x, alpha, alpha, weights)

    def _scattered(self, u: Array, transpose: bool = False) -> Array:
        kernel = self.kernel.transpose(0, 2, 1) if transpose else self.kernel
        return u @ kernel[0].T if len(kernel) == 1 else np.einsum("nab,nb->na", kernel, u)

    def _radiance(self, modes: Array) -> Array:
        """exp(w) at the nodes, up to a factor that cancels, and kept finite on wild trial steps."""
        w: Array = modes @ self.angles.psi.T
        w -= (w @ self.angles.mean)[:, None]
        return np.exp(w.clip(-300, 300, out=w), out=w)

    def _excess(self, u: Array) -> Array:
        """S over its ceiling, or 1 below that."""
        return np.maximum(self.mu_s / self.ceiling * self._scattered(u) / u, 1)

    def outputs(self, jet: Array) -> Array:
        """(R, a), with shape (n, N + 1)."""
        u = self._radiance(jet[0])
        scattering = self.mu_s * self._scattered(u) / u
        over = scattering > self.ceiling
        scattering[over] = self.ceiling * (1 + np.log(scattering[over] / self.ceiling))
        return self._projected(jet, scattering)

    def tangent(self, jet: Array, change: Array) -> Array:
        """The derivative of (R, a) along a change of the jet."""
        u, w = self._radiance(jet[0]), change[0] @ self.angles.psi.T
        scattering = self.mu_s / (u * self._excess(u)) * (self._scattered(u * w) - self._scattered(u) * w)
        return self._projected(change, scattering)

    def _projected(self, jet: Array, scattering: Array) -> Array:
        """(R, a) for rho = nu . grad w - scattering."""
        angles, rho = self.angles, -scattering
        for nu, slope in zip(self.nu, jet[1:], strict=True):
            rho += nu * (slope @ angles.psi.T)
        return np.column_stack([(rho @ angles.derivative.T * self.test) @ angles.tests, -rho @ angles.mean])

    def _on_rho(self, factors: Array) -> Array:
        """The weights on rho that make up factors . (R, a)."""
        angles = self.angles
        return (factors[:, :-1] @ angles.tests.T * self.test) @ angles.derivative - factors[:, -1:] * angles.mean

    def gradient(self, jet: Array, factors: Array) -> Array:
        """The derivative of factors . (R, a) by the jet."""
        weights, u = self._on_rho(factors), self._radiance(jet[0])
        c = self.mu_s * weights / (u * self._excess(u))
        by_w = c * self._scattered(u) - u * self._scattered(c, transpose=True)
        return np.stack([part @ self.angles.psi for part in (by_w, *(nu * weights for nu in self.nu))])

    @cached_property
    def _from_rho(self) -> Array:
        """The matrices (n, N + 1, Q) that take rho to (R, a)."""
        angles = self.angles
        count, modes = angles.psi.shape
        table = np.zeros((count, modes + 1, count))
        table[:, :-1] = angles.tests[:, :, None] * angles.derivative[:, None, :]
        matrices = (self.test @ table.reshape(count, -1)).reshape(-1, modes + 1, count)
        matrices[:, -1] = -angles.mean
        return matrices

    def jacobian(self, jet: Array) -> Array:
        """d(R, a) / d(jet), with shape (len(jet), n, N + 1, N). The last entry holds D_N, and the middle ones A_i."""
        psi, u, from_rho = self.angles.psi, self._radiance(jet[0]), self._from_rho
        n, rows, count = from_rho.shape
        c = from_rho * (self.mu_s / (u * self._excess(u)))[:, None]
        spread = (c.reshape(-1, count) @ self.kernel[0]).reshape(c.shape) if len(self.kernel) == 1 else c @ self.kernel
        c *= self._scattered(u)[:, None]
        spread *= u[:, None]
        c -= spread
        result = np.empty((1 + len(self.nu), n, rows, psi.shape[1]))
        np.matmul(c.reshape(-1, count), psi, out=result[0].reshape(n * rows, -1))
        for nu, part in zip(self.nu, result[1:], strict=True):
            np.matmul(np.multiply(from_rho, nu[:, None], out=c).reshape(-1, count), psi, out=part.reshape(n * rows, -1))
        return result

    def curvature(self, jet: Array, factors: Array) -> Array:
        """The second derivative (n, N, N) of factors . (R, a) by W. The outputs are linear in the slopes."""
        psi, u = self.angles.psi, self._radiance(jet[0])
        weights, excess = self._on_rho(factors), self._excess(u)
        shares = (self.mu_s / (u * excess))[:, :, None] * self.kernel * u[:, None, :]
        pairs, slopes = -weights[:, :, None] * shares, shares @ psi - shares.sum(axis=2)[:, :, None] * psi
        cross = psi.T @ pairs @ psi
        bend = slopes.transpose(0, 2, 1) * (weights * (excess > 1) / self.ceiling)[:, None] @ slopes
        straight = (psi.T * (pairs.sum(axis=1) + pairs.sum(axis=2))[:, None, :]) @ psi
        return straight - cross - cross.transpose(0, 2, 1) + bend
