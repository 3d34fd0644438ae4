"""What the fit assumes of the image x: total variation and mass, both reweighted by the current image, and bounds.

The cost of a cell is edges * huber(|B d|) + mass * |x|, where d holds the differences to the next cells. The image is
continued by zero, as the medium is: without that, absorber drains out through the unseen side.

Plain total variation falls when an absorber is spread thinly along the rays, which the data hardly notice. So B
discounts differences across the rays, and edges and mass cost more where the image is faint.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ..experiment.geometry import Array
from ..numerics.slabs import Slabs, Window

kernel = njit(cache=True, fastmath=True, error_model="numpy")
f32 = np.float32


@dataclass(frozen=True, eq=False)
class Prior:
    """Arrays are this rank's slab, and `mixing` is B for the axes of `solid`.

    Huber's function is round up to `rounding`, and `upper` is the bound of each cell, 0 where it is clear.
    Between two `levels`, a concave term of slope `pull` * edges drives x to one.
    """

    slabs: Slabs
    mixing: Array
    edges: Array
    mass: Array
    rounding: float
    lower: float
    upper: Array
    levels: Array
    pull: float

    @property
    def norm(self) -> float:
        """The largest eigenvalue of (B D)^T B D, where D takes the differences."""
        signs = np.array([(a, b, 1) for a in (-1, 1) for b in (-1, 1)]) * [1, len(self.slabs.shape) == 3, 1]
        return float(4 * ((signs @ self.mixing.T) ** 2).sum(axis=1).max())


def solid(image: Array) -> Array:
    """A view of an image with three axes. In 2-D the second has one cell."""
    return image if image.ndim == 3 else image[:, None]


class Steps:
    """The prior's half of a primal-dual step. The dual variable `flux` is B^T p, with |p| <= edges."""

    def __init__(self, prior: Prior) -> None:
        self.prior, part = prior, prior.slabs.part
        self._before, self._after = (Window(prior.slabs, start, start + 1) for start in (part.start - 1, part.stop))
        self._matrices = prior.mixing.astype(f32), np.linalg.inv(prior.mixing.T).astype(f32)

    def _next_to(self, window: Window, image: Array) -> Array:
        layer = solid(window.fetch(image))
        return layer[0] if len(layer) else np.zeros(layer.shape[1:], dtype=f32)

    def primal(self, x: Array, force: Array, flux: Array, step: float, relax: float, ahead: Array, new: Array) -> None:
        """Moves x against the force, the flux and the mass. `new` is the result within the bounds, before relaxing."""
        p, before = self.prior, self._next_to(self._before, flux[0])
        arrays = (solid(part) for part in (x, force, *flux, p.mass, p.upper, p.edges, ahead, new))
        _primal(*arrays, before, f32(step), f32(relax), f32(max(p.lower, -1e30)), p.levels.astype(f32), f32(p.pull))

    def dual(self, ahead: Array, flux: Array, step: float, relax: float) -> None:
        p, after = self.prior, self._next_to(self._after, ahead)
        arrays = (solid(part) for part in (ahead, *flux, p.edges))
        _dual(*arrays, after, *self._matrices, f32(step), f32(relax), f32(p.rounding))

    def _differences(self, image: Array) -> Array:
        """B d, with a first axis of 3."""
        ends = [self._next_to(self._after, image)[None], solid(image) if image.ndim == 2 else f32(0), f32(0)]
        d = np.stack([np.diff(solid(image), axis=axis, append=end) for axis, end in enumerate(ends)])
        return np.tensordot(self._matrices[0], d, 1)

    def slopes(self, image: Array) -> Array:
        """|B d| in each cell."""
        return np.sqrt((self._differences(image) ** 2).sum(axis=0)).reshape(image.shape)

    def cost(self, image: Array) -> tuple[float, Array]:
        """The cost, without the concave term, and its gradient."""
        p, slopes = self.prior, self.slopes(image)
        inner = np.minimum(slopes, p.rounding)
        flux = np.tensordot(self._matrices[0].T, self._differences(image) * solid(p.edges / slopes.clip(p.rounding)), 1)
        starts = [self._next_to(self._before, flux[0].reshape(image.shape))[None], f32(0), f32(0)]
        push = -sum(np.diff(flux[axis], axis=axis, prepend=start) for axis, start in enumerate(starts))
        cost = p.slabs.total(p.edges * (slopes - inner + inner**2 / (2 * p.rounding)) + p.mass * abs(image))
        return cost, np.reshape(push, image.shape) + np.where(image < 0, -p.mass, p.mass)


@kernel
def _primal(
    x: Array, force: Array, p0: Array, p1: Array, p2: Array, mass: Array, upper: Array, edges: Array, ahead: Array,
    new: Array, before: Array, step: float, relax: float, lower: float, levels: Array, pull: float,
) -> None:  # fmt: skip
    n = x.shape[2]
    push, nothing = np.empty(n, dtype=f32), np.zeros(n, dtype=f32)
    for a, b in np.ndindex(x.shape[:2]):
        below, beside, along = p0[a - 1, b] if a else before[b], p1[a, b - 1] if b else nothing, p2[a, b]
        for c in range(n):
            push[c] = force[a, b, c] + below[c] - p0[a, b, c] + beside[c] - p1[a, b, c] - along[c]
        rest = push[1:]
        for c in range(n - 1):
            rest[c] += along[c]
        for level in range(len(levels) - 1):
            low, high = levels[level], levels[level + 1]
            for c in range(n):
                part = (f32(x[a, b, c]) - low) / (high - low)
                inside = (part >= 0 or level == 0) and (part < 1 or level == len(levels) - 2)
                push[c] += pull * edges[a, b, c] * (f32(1) - f32(2) * part) if inside else f32(0)
        for c in range(n):
            old, shrink = f32(x[a, b, c]), step * mass[a, b, c]
            value = old - step * push[c]
            value = min(max(value - min(max(value, -shrink), shrink), min(lower, upper[a, b, c])), upper[a, b, c])
            value = value if upper[a, b, c] else f32(0)
            new[a, b, c], ahead[a, b, c], x[a, b, c] = value, value + value - old, old + relax * (value - old)


@kernel
def _dual(
    x: Array, p0: Array, p1: Array, p2: Array, edges: Array, after: Array, m: Array, undo: Array,
    step: float, relax: float, rounding: float,
) -> None:  # fmt: skip
    n = x.shape[2]
    right, nothing = np.zeros(n, dtype=f32), np.zeros(n, dtype=f32)
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = m[0], m[1], m[2]
    (u00, u01, u02), (u10, u11, u12), (u20, u21, u22) = undo[0], undo[1], undo[2]
    for a, b in np.ndindex(x.shape[:2]):
        here, above, limit = x[a, b], x[a + 1, b] if a + 1 < len(x) else after[b], edges[a, b]
        beside = x[a, b + 1] if b + 1 < x.shape[1] else nothing if b else here
        q0, q1, q2, rest = p0[a, b], p1[a, b], p2[a, b], here[1:]
        for c in range(n - 1):
            right[c] = rest[c]
        for c in range(n):
            d0, d1, d2 = step * (above[c] - here[c]), step * (beside[c] - here[c]), step * (right[c] - here[c])
            f0, f1, f2 = q0[c], q1[c], q2[c]
            g0 = u00 * f0 + u01 * f1 + u02 * f2 + m00 * d0 + m01 * d1 + m02 * d2
            g1 = u10 * f0 + u11 * f1 + u12 * f2 + m10 * d0 + m11 * d1 + m12 * d2
            g2 = u20 * f0 + u21 * f1 + u22 * f2 + m20 * d0 + m21 * d1 + m22 * d2
            scale = limit[c] / max(limit[c] + step * rounding, np.sqrt(g0 * g0 + g1 * g1 + g2 * g2))
            q0[c] = f0 + relax * (scale * (m00 * g0 + m10 * g1 + m20 * g2) - f0)
            q1[c] = f1 + relax * (scale * (m01 * g0 + m11 * g1 + m21 * g2) - f1)
            q2[c] = f2 + relax * (scale * (m02 * g0 + m12 * g1 + m22 * g2) - f2)
