"""Second derivatives of the functional, summed plane by plane into stencils, which blocks.py describes."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from ..experiment.geometry import Array
from ..numerics.dissection import UPPER
from . import schemes, terms
from .blocks import drop_held
from .functional import Functional
from .image import Diagonals
from .planes import Plane
from .schemes import Offset

Kind = Literal["gauss-newton", "newton", "sobolev"]
"""Which matrix: J^T J with the priors' own Hessians, the exact Hessian, or the Gram matrix of the H1 inner product."""


class Stencils:
    """`steps` numbers the steps from a node to those that it couples to. Those of UPPER, in its own plane, come first.

    A stencil covers the planes within `reach` of its own. If `upper_only`, it has only the steps that go forward.
    """

    def __init__(self, functional: Functional, upper_only: bool = True) -> None:
        self.functional, layout = functional, functional.layout
        scheme = getattr(schemes, functional.recipes[0].scheme)(layout.fans[0].grid.spacing)
        between = {pair: _step(*(scheme.offsets[i] for i in pair)) for pair in np.ndindex((len(scheme.offsets),) * 2)}
        steps = [*((0, k, i) for k, i in UPPER.tolist()), *between.values()]
        if functional.image and len(layout.fans) == 1 and not layout.flat:
            steps.append((1, 0, 0))
        steps += [_step(step, (0, 0, 0)) for step in steps]
        kept = [step for step in dict.fromkeys(steps) if not upper_only or step >= (0, 0, 0)]
        self.steps, self.reach = {step: index for index, step in enumerate(kept)}, int(scheme.couples_planes)
        self._pairs = np.array(
            [(i, j, *scheme.offsets[i], self.steps[step]) for (i, j), step in between.items() if step in self.steps]
        )
        self._free = layout.ghosted(functional.unknowns.free_nodes) > 0

    def of_planes(self, nodes: Array, kind: Kind, image: Diagonals) -> Iterator[tuple[Plane, Array]]:
        """Each owned plane with its stencil, which the next overwrites. An unknown that is held has a unit diagonal.

        The stencil of a short plane ends with it. `image` is a matrix on the last unknown of the nodes, which is added.
        """
        functional, block, steps = self.functional, nodes.shape[-1], np.array(list(self.steps))
        layout, room = functional.layout, np.empty((1 + 2 * self.reach, *nodes.shape[1:], len(steps), block))
        for plane in functional.planes:
            sites, index = plane.sites, plane.sites.index
            pairs = self._pairs + np.array([0, 0, self.reach, *sites.corner[1:], 0])
            rows = layout.owned[1] if layout.flat or self.reach else layout.fans[plane.view].rows[plane.number] + 1
            stencil = room[:, : rows + 2]
            stencil[...] = 0
            if len(sites.x) and kind != "sobolev":
                system = terms.Linearised(sites, plane.system_terms, nodes, functional.anchor)
                system.add_hessian(pairs, stencil, exact=kind == "newton")
            for term in [terms.sobolev(sites)] if kind == "sobolev" else plane.linear_terms:
                term.add_hessian(pairs, stencil)
            drop_held(self._free[index + 1 - self.reach : index + 2 + self.reach, : rows + 2], steps, stencil)
            owned = stencil[self.reach, 1:-1, 1:-1]
            diagonal_of(owned)[...] += ~functional.unknowns.free_nodes[index, :rows]
            for step in image.keys() & self.steps.keys():
                owned[:, :, -1, self.steps[step], -1] += image[step][index, :rows]
            yield plane, stencil


def diagonal_of(stencil: Array) -> Array:
    """A view (rows, columns, unknowns) of the diagonal of one plane's stencil."""
    return np.einsum("kirr->kir", stencil[:, :, :, 0])


def _step(here: Offset, there: Offset) -> Offset:
    return there[0] - here[0], there[1] - here[1], there[2] - here[2]
