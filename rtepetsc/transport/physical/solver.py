"""The scattered light in the prism, by discrete ordinates, for several sources at a time.

    w . grad u + (mu_a + mu_s) u = mu_s int law(w . w') (u + beam)(w') dw',    with no u entering the prism.

u is summed order by order: the light that has scattered once, twice, and so on. The orders soon form a geometric
series, whose tail is added at once. A few directions do for u in the prism, but would leave rings and streaks on a
panel. So the light makes its last flight along many more, which also resolve more of the law.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from ...experiment.geometry import Array, Grid
from ...numerics.lanes import in_lanes, packed, unpacked, zeros
from . import sweeps
from .beams import beam, padded
from .ordinates import Ordinates
from .readout import face_count
from .resolution import Resolution

SLOWEST = 0.99
"""The largest ratio of two orders that is trusted. It is that of a slab some 18 transport lengths thick."""
ORDERS = 300
"""The series is closed here at the latest."""


@dataclass(frozen=True)
class Linearisation:
    """The source of the first order, the sum u, each order's weight in it, and the beams' paths through the cells."""

    first: Array
    total: Array
    weights: list[Array]
    paths: csr_array
    inverse: Array


def _tiled(blocks: Array) -> Array:
    """Blocks (octants, incoming, outgoing) as `sweeps.scatter` takes them."""
    return np.ascontiguousarray(np.pad(blocks, [(0, 0), (0, 0), (0, -blocks.shape[2] % sweeps.TILE)]), np.float32)


class _Flight:
    """Straight flight through a grid, along some directions (n, 3) and their mirror images."""

    def __init__(self, grid: Grid, directions: Array, width: int) -> None:
        self.n, self._octants, self._shape = len(directions), 2**grid.domain.dim, padded(grid)[0]
        self._rates = np.ascontiguousarray(2 * (directions[:, : grid.domain.dim] / grid.spacing).T, np.float32)
        self._width, self._faces = width, zeros(face_count(grid) * self.n, width)

    def field(self) -> Array:
        return zeros(self._octants * self._shape.prod() * self.n, self._width)

    def outside(self) -> Array:
        return zeros(self._octants * len(self._faces), self._width)

    def inverse(self, sigma: Array) -> Array:
        return (1 / (sigma[:, None] + self._rates.sum(axis=0))).astype(np.float32).ravel()

    def sweep(self, light: Array, inverse: Array, outside: Array, weight: Array, back: bool = False) -> None:
        sweeps.sweep(light, inverse, self._rates, self._shape, self._faces, outside, weight, back)


def _weight(energies: list[Array], left: Array, tail: float) -> tuple[Array, Array]:
    """The weight of the last of the orders with these energies, and the share that is then left for later ones.

    Each source closes its own series, and gradually, so that the sum is continuous in mu_a.
    """
    if len(energies) == 1:
        return left, left
    ratio = (energies[-1] / energies[-2].clip(1e-300)).clip(0, SLOWEST)
    rest = ratio / (1 - ratio)
    closing = (2 - rest * energies[-1] / (tail * np.sum(energies, axis=0)).clip(1e-300)).clip(len(energies) > ORDERS, 1)
    return left * (1 + closing * rest), left * (1 - closing)


def last_rule(at: Resolution, g: float) -> Ordinates:
    """The directions along which the light leaves."""
    return Ordinates(at.grid.domain.dim, at.last_moments, g)


class Solver:
    """`mu_s` has a value for each cell. It solves for as many sources as it has lanes, `width`."""

    def __init__(self, at: Resolution, mu_s: Array, g: float, width: int) -> None:
        dim, self.grid, self._tail, self._mu_s = at.grid.domain.dim, at.grid, at.tail, mu_s.ravel()
        self._inner = inner = Ordinates(dim, at.moments, g)
        self._leaving = last_rule(at, g)
        self._width, self._flight = width, _Flight(at.grid, inner.directions, width)
        self._weights = inner.weights.astype(np.float32)
        self._rate = ((1 - inner.peak) * self._mu_s).astype(np.float32)
        self._forward, self._backward = _tiled(inner.blocks(inner).swapaxes(1, 2)), _tiled(inner.blocks(inner))
        self._scratch = zeros(inner.octants * (2 * self._flight.n + sweeps.TILE), width)
        self.outside = self._flight.outside

    @staticmethod
    def _collide(light: Array, strength: Array, incoming: Array, rule: Ordinates, part: slice = slice(None)) -> None:
        directions, law = rule.everywhere[:, part].astype(np.float32), rule.law.astype(np.float32)
        sweeps.first_collision(light, packed(strength), packed(incoming), directions, law)

    def solve(self, mu_a: Array, lamps: Array, record: bool = False) -> tuple[Array, Linearisation | None]:
        """The scattered light that leaves the prism and, with `record`, what the derivative of the series needs."""
        sigma, flight = mu_a.ravel().astype(float) + self._rate, self._flight
        fluxes, heading, paths = zip(*(beam(self.grid, lamp, sigma, record) for lamp in lamps), strict=True)
        flux, incoming = (in_lanes(np.reshape(part, (len(lamps), -1)), self._width) for part in (fluxes, heading))
        light, total, outside, inverse = flight.field(), flight.field(), flight.outside(), flight.inverse(sigma)
        self._collide(light, flux * self._rate[:, None], incoming, self._inner)
        first = light.copy() if record else light
        energies = [self._rate[None].astype(float) @ flux]
        weights, left = [], 1.0 * (energies[0] > 0)
        while True:
            weight, left = _weight(energies, left, self._tail)
            weights.append(packed(weight.astype(np.float32)))
            flight.sweep(light, inverse, outside, weights[-1])
            sweeps.add(total, light, weights[-1])
            if not left.any():
                break
            energy = sweeps.scatter(light, light, self._rate, self._forward, self._weights, self._scratch)
            energies.append(unpacked(energy).astype(float))
        if self._leaving.moments > self._inner.moments:
            outside = self._last_flight(mu_a.ravel(), flux, incoming, total, light)
        return outside, Linearisation(first, total, weights, vstack(paths, "csr"), inverse) if record else None

    def _last_flight(self, mu_a: Array, flux: Array, incoming: Array, total: Array, room: Array) -> Array:
        """Scatters the beam and u into the finer directions, as many at a time as fit the room, and lets them out."""
        rule, n = self._leaving, len(self._leaving.weights)
        rate, blocks = ((1 - rule.peak) * self._mu_s).astype(np.float32), rule.blocks(self._inner).swapaxes(1, 2)
        outside = zeros(rule.octants * face_count(self.grid) * n, self._width)
        for start in range(0, n, self._flight.n):
            part = slice(start, start + self._flight.n)
            flight = _Flight(self.grid, rule.directions[part], self._width)
            light, leaving = room[: len(room) // self._flight.n * flight.n], flight.outside()
            sweeps.scatter(total, light, rate, _tiled(blocks[..., part]), self._weights, self._scratch)
            self._collide(light, flux * rate[:, None], incoming, rule, part)
            flight.sweep(light, flight.inverse(mu_a + rate), leaving, packed(np.ones(self._width, np.float32)))
            unpacked(outside).reshape(-1, n, self._width)[:, part] = unpacked(leaving).reshape(
                -1, flight.n, self._width
            )
        return outside

    def tangent(self, at: Linearisation, change: Array) -> Array:
        """The change in what leaves, with no last flight. A change in mu_a dims the beam, and is a sink of u."""
        sink, flight = -change.ravel().astype(np.float32), self._flight
        light, outside = flight.field(), flight.outside()
        depth = in_lanes((at.paths @ sink).reshape(-1, len(sink)), self._width)
        sweeps.mix(light, at.first, at.total, packed(depth), sink, flight.n)
        for order, weight in enumerate(at.weights):
            if order:
                sweeps.scatter(light, light, self._rate, self._forward, self._weights, self._scratch)
            flight.sweep(light, at.inverse, outside, weight)
        return outside

    def adjoint(self, at: Linearisation, outside: Array) -> Array:
        """The transpose of `tangent`."""
        light, cells = self._flight.field(), len(self._rate)
        for order, weight in enumerate(reversed(at.weights)):
            if order:
                sweeps.scatter(light, light, self._rate, self._backward, self._weights, self._scratch)
            self._flight.sweep(light, at.inverse, outside, weight, back=True)
        depth, sink = zeros(cells, self._width), zeros(cells, self._width)
        sweeps.unmix(light, at.first, at.total, depth, sink, self._flight.n)
        return -unpacked(sink).sum(axis=1, dtype=float) - at.paths.T @ unpacked(depth).T.ravel()[: at.paths.shape[0]]
