"""Total variation with Huber's rounding, an l1 term, and perhaps known levels.

The cost of a cell is edges * huber(|d|) + l1 * |x|, where d holds the weighted differences to the next cells. The
image is continued by zero, as the medium is: without that, absorber drains out through the unseen side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..distribution.slabs import Slabs, Window
from ..experiment.geometry import Array
from ..fitting.prior import RELAXATION, Prior
from ..numerics.compiled import flushed, kernel

f32 = np.float32


def solid(image: Array) -> Array:
    """A view of an image with three axes. In 2-D the second has one cell."""
    return image if image.ndim == 3 else image[:, None]


class Differences:
    """d, for a weight along each axis of an image. `weights` are those of the axes of `solid`. All is collective."""

    def __init__(self, slabs: Slabs, weights: Array) -> None:
        self.slabs, self.weights = slabs, (weights if len(weights) == 3 else np.insert(weights, 1, 0)).astype(f32)
        self._windows = [Window(slabs, start, start + 1) for start in (slabs.part.start - 1, slabs.part.stop)]

    @property
    def norm(self) -> float:
        """The largest eigenvalue of d^T d."""
        return float(4 * self.weights @ self.weights)

    def beyond(self, image: Array, end: int) -> Array:
        """The layer before (0) or after (1) this rank's slab."""
        layer = solid(self._windows[end].fetch(image))
        return layer[0] if len(layer) else np.zeros(layer.shape[1:], dtype=f32)

    def __call__(self, image: Array) -> Array:
        ends = self.beyond(image, 1)[None], f32(0), f32(0)
        return np.stack([w * np.diff(solid(image), axis=a, append=ends[a]) for a, w in enumerate(self.weights)])

    def back(self, flux: Array) -> Array:
        """The transpose."""
        starts = self.beyond(flux[0].reshape(self.slabs.local), 0)[None], f32(0), f32(0)
        parts = [w * np.diff(flux[a], axis=a, prepend=starts[a]) for a, w in enumerate(self.weights)]
        return -np.sum(parts, axis=0).reshape(self.slabs.local)

    def slopes(self, image: Array) -> Array:
        """|d| in each cell."""
        return np.linalg.norm(self(image), axis=0).reshape(image.shape)


@dataclass(eq=False, kw_only=True)
class Huber(Prior):
    """Huber's function is round up to `rounding`. The dual variable is a flux, with |flux| <= edges.

    Between two `levels`, a concave term of slope `pull` * edges drives x to the nearer. `variation` is the weight of
    an edge in the unit of solver.fit_variation.
    """

    differences: Differences
    edges: Array
    rounding: float
    l1: Array
    step: float
    mobility: Array
    levels: Array
    pull: float
    variation: float
    dual_fields = 3

    def cost(self, image: Array) -> tuple[float, Array]:
        """Without the concave term."""
        slopes = self.differences.slopes(image)
        inner = np.minimum(slopes, self.rounding)
        costs = self.edges * (slopes - inner + inner**2 / (2 * self.rounding)) + self.l1 * abs(image)
        return self.differences.slabs.total(costs), self.curvature(image, image) + np.where(
            image < 0, -self.l1, self.l1
        )

    def curvature(self, image: Array, change: Array) -> Array:
        """That of the parabola which touches the cost at the image, and lies above it."""
        d = self.differences
        return d.back(d(change) * solid(self.edges / d.slopes(image).clip(self.rounding)))

    def proximal_step(self, image: Array, force: Array, duals: Array) -> Array:
        arrays = map(solid, (image, force, *duals, self.l1, self.mobility, self.edges))
        numbers = np.array([self.step, self.pull, *self.differences.weights], dtype=f32)
        return _primal(*arrays, self.differences.beyond(duals[0], 0), self.levels, numbers).reshape(image.shape)

    def dual_step(self, ahead: Array, duals: Array, share: float) -> None:
        numbers = share / self.step / self.differences.norm * np.append(self.rounding, self.differences.weights)
        _dual(*map(solid, (ahead, *duals, self.edges)), self.differences.beyond(ahead, 1), numbers.astype(f32))

    def report(self) -> dict[str, Any]:
        return {"variation": self.variation}


@kernel
def _primal(
    x: Array, force: Array, p0: Array, p1: Array, p2: Array, l1: Array, mobility: Array, edges: Array, before: Array,
    levels: Array, numbers: Array,
) -> Array:  # fmt: skip
    n, (step, pull, w0, w1, w2) = x.shape[2], numbers
    new, push, nothing = np.empty(x.shape, dtype=f32), np.empty(n, dtype=f32), np.zeros(n, dtype=f32)
    for a, b in np.ndindex(x.shape[:2]):
        below, beside, along = p0[a - 1, b] if a else before[b], p1[a, b - 1] if b else nothing, p2[a, b]
        for c in range(n):
            push[c] = force[a, b, c] + w0 * (below[c] - p0[a, b, c]) + w1 * (beside[c] - p1[a, b, c]) - w2 * along[c]
        rest = push[1:]
        for c in range(n - 1):
            rest[c] += w2 * along[c]
        for level in range(len(levels) - 1):
            low, high = levels[level], levels[level + 1]
            for c in range(n):
                part = (x[a, b, c] - low) / (high - low)
                inside = (part >= 0 or level == 0) and (part < 1 or level == len(levels) - 2)
                push[c] += pull * edges[a, b, c] * (f32(1) - f32(2) * part) if inside else f32(0)
        for c in range(n):
            length = step * mobility[a, b, c]
            value, shrink = x[a, b, c] - length * push[c], length * l1[a, b, c]
            new[a, b, c] = value - min(max(value, -shrink), shrink)
    return new


@kernel
def _dual(x: Array, p0: Array, p1: Array, p2: Array, edges: Array, after: Array, numbers: Array) -> None:
    n, relax, (rounding, w0, w1, w2) = x.shape[2], f32(RELAXATION), numbers
    right, nothing = np.zeros(n, dtype=f32), np.zeros(n, dtype=f32)
    for a, b in np.ndindex(x.shape[:2]):
        here, rest, limit = x[a, b], x[a, b, 1:], edges[a, b]
        above = x[a + 1, b] if a + 1 < len(x) else after[b]
        beside = x[a, b + 1] if b + 1 < x.shape[1] else nothing
        q0, q1, q2 = p0[a, b], p1[a, b], p2[a, b]
        for c in range(n - 1):
            right[c] = rest[c]
        for c in range(n):
            f0, f1, f2 = q0[c], q1[c], q2[c]
            g0, g1, g2 = f0 + w0 * (above[c] - here[c]), f1 + w1 * (beside[c] - here[c]), f2 + w2 * (right[c] - here[c])
            scale = relax * limit[c] / max(limit[c] + rounding, np.sqrt(g0 * g0 + g1 * g1 + g2 * g2))
            q0[c] = flushed(f0 - relax * f0 + scale * g0)
            q1[c] = flushed(f1 - relax * f1 + scale * g1)
            q2[c] = flushed(f2 - relax * f2 + scale * g2)
