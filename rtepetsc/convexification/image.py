"""The image m on the cells of a fan, and its terms of J as functions of those cells.

The fan is that of the one view or, for several views, the layers of the object's grid. A cell is stored at its lower
left node, so the last row and column of a layer are held at zero.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ..experiment.geometry import Array
from .layout import INNER, Layout
from .priors import ImageTerm
from .schemes import Offset
from .terms import Entries

BETWEEN_LAYERS = 0.25
"""The weight of differences between layers. It is low, since each layer has data of its own."""
AHEAD = (slice(1, None),) * 3
"""In a ghosted array, the cells whose backward differences touch an owned one: those, and the next along each axis."""
OWN = (slice(None, -1),) * 3
"""The owned ones among those."""

Diagonals = dict[Offset, Array]
"""A matrix on the image. For each step from a cell to another, it has that entry in the row of each owned cell."""


def shifted(ghosted: Array, step: Offset) -> Array:
    """A view of the values a step away from each owned cell."""
    return ghosted[tuple(slice(1 + k, n - 1 + k) for k, n in zip(step, ghosted.shape, strict=True))]


def _behind(ghosted: Array, offset: Offset) -> Array:
    """A view of the values at an offset, which points back, from each cell of AHEAD."""
    return ghosted[tuple(slice(1 + k, n + k) for k, n in zip(offset, ghosted.shape, strict=True))]


class Image:
    """Arrays of cells are (layer, row, column). `free` marks the owned cells that are unknowns.

    `points` are their places in the fan's coordinates, and `volumes` their shares of the prism.
    """

    def __init__(self, layout: Layout, terms: Sequence[ImageTerm], free: Array, centred: bool) -> None:
        """A value belongs to the centre of its cell if `centred`, and else to its node."""
        self.layout, self.terms, self.free = layout, terms, free
        (fan,), (plane, row, column) = layout.fans, layout.indices(ghosts=1)
        self.depth, (hx, *_, hy) = fan.grid.domain.depth, fan.grid.spacing
        self._free = layout.ghosted(free[..., None])[..., 0] > 0
        here, before = (np.clip(plane[1:] - k, 0, len(fan.tilts) - 1) for k in (0, 1))
        x1, y = fan.grid.edges[0][0] + hx * column[..., 1:], fan.grid.edges[-1][0] + hy * row[:, 1:]
        gap = fan.points(0.0, y, fan.tilts[here])[..., 1] - fan.points(0.0, y, fan.tilts[before])[..., 1]
        linked = here != before
        nearness = self.depth / np.where(linked, gap, np.inf)
        volume = fan.volumes[here]
        link = BETWEEN_LAYERS * np.minimum(volume, fan.volumes[before]) * linked
        self._volumes = [volume, volume, volume, link]
        self._differences: list[dict[Offset, Array | float]] = [
            {(0, 0, 0): 1.0},
            {(0, 0, 0): self.depth / hx, (0, 0, -1): -self.depth / hx},
            {(0, 0, 0): self.depth / hy, (0, -1, 0): -self.depth / hy},
            {(0, 0, 0): nearness, (-1, 0, 0): -nearness},
        ]
        shift = 0.5 if centred else 0.0
        self._places = fan, x1[..., :-1] + shift * hx, y[:, :-1] + shift * hy, fan.tilts[here[:-1]]

    @property
    def points(self) -> Array:
        fan, *coordinates = self._places
        return fan.points(*coordinates)[self.free]

    @property
    def volumes(self) -> Array:
        return np.broadcast_to(self._volumes[0][:-1], self.free.shape)[self.free]

    def _ghosted(self, cells: Array) -> Array:
        return self.layout.ghosted(cells[..., None])[..., 0]

    def _jet(self, cells: Array) -> list[Array]:
        ghosted = self._ghosted(cells)
        return [sum(c * _behind(ghosted, offset) for offset, c in each.items()) for each in self._differences]  # type: ignore[misc]

    def residuals(self, cells: Array) -> dict[str, Array]:
        """Each term's residual at the owned cells. Collective."""
        jet = self._jet(cells)
        return {term.name: np.array([row[OWN] for row in term.residual(jet, self._volumes)]) for term in self.terms}

    def evaluate(self, cells: Array) -> tuple[dict[str, float], Array]:
        """This rank's share of each term, and the gradient of their sum at the owned cells. Collective."""
        jet, values = self._jet(cells), {}
        by_jet = [np.zeros_like(entry) for entry in jet]
        for term in self.terms:
            residual = term.residual(jet, self._volumes)
            values[term.name] = sum(float(np.sum(row[OWN] ** 2)) for row in residual) / 2
            for (row, entry), slope in term.jacobian(jet, self._volumes).items():
                by_jet[entry] += slope * residual[row]
        gradient = np.zeros(self._free.shape)
        for slope, difference in zip(by_jet, self._differences, strict=True):
            for offset, c in difference.items():
                _behind(gradient, offset)[...] += c * slope
        return values, gradient[INNER] * self.free

    def entries(self, cells: Array) -> Iterator[tuple[str, Entries]]:
        """Each term's Jacobian by the cells, with the rows of `residuals`. Collective."""
        jet, numbers = self._jet(cells), self.layout.number(*self.layout.indices(ghosts=1))
        offsets = list(dict.fromkeys(offset for difference in self._differences for offset in difference))
        columns = np.stack([shifted(numbers, offset) for offset in offsets], axis=-1)
        for term in self.terms:
            slopes = term.jacobian(jet, self._volumes)
            values = np.zeros((1 + max(row for row, _ in slopes), *jet[0].shape, len(offsets)))
            for (row, entry), slope in slopes.items():
                for offset, c in self._differences[entry].items():
                    values[row, ..., offsets.index(offset)] += c * slope
            yield term.name, Entries(*np.broadcast_arrays(columns, values[:, *OWN]))

    def hessian(self, cells: Array, exact: bool) -> Diagonals:
        """That of the sum of the terms, by the free cells. Collective."""
        jet = self._jet(cells)
        second: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(jet[0].shape))
        for term in self.terms:
            for pair, values in term.hessian(jet, self._volumes, exact).items():
                second[pair] += values
        diagonals: Diagonals = defaultdict(lambda: np.zeros(self._free.shape))
        for (i, j), values in second.items():
            for (here, a), (there, b) in product(self._differences[i].items(), self._differences[j].items()):
                _behind(diagonals[tuple(np.subtract(there, here).tolist())], here)[...] += a * b * values
        return {step: values[INNER] * (self.free & shifted(self._free, step)) for step, values in diagonals.items()}

    def mass(self) -> Diagonals:
        """The Gram matrix of the L2 inner product."""
        return {(0, 0, 0): self._volumes[0][:-1] * self.free}

    def product(self, matrix: Diagonals, cells: Array) -> Array:
        """The matrix times an image. Collective."""
        ghosted = self._ghosted(cells)
        return sum((values * shifted(ghosted, step) for step, values in matrix.items()), np.zeros(cells.shape))

    def rows_of(self, matrix: Diagonals) -> Entries:
        """The matrix, with a row for each owned cell."""
        numbers = self.layout.number(*self.layout.indices(ghosts=1))
        return Entries(np.stack([shifted(numbers, step) for step in matrix], axis=-1), np.stack([*matrix.values()], -1))
