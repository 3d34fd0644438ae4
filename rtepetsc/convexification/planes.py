"""A view's planes on this rank, each with its sites and its terms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array, Grid, lattice
from ..experiment.medium import Medium
from ..experiment.quadrature import difference_derivative, gauss, spectral_derivative, trapezoid
from ..experiment.scattering import Scattering
from . import schemes, terms
from .basis import Basis
from .boundary import Boundary
from .recipe import Recipe
from .sites import Sites
from .system import Angles, System


class Plane(NamedTuple):
    """`view` is the number of the view that it belongs to, and `number` its own in that view's fan."""

    view: int
    number: int
    sites: Sites
    system_terms: list[terms.SystemTerm]
    linear_terms: list[terms.LinearTerm]


def planes_of(view: int, boundary: Boundary, recipe: Recipe, modes: int) -> list[Plane]:
    """The owned planes of a view, for nodes that hold so many modes."""
    part, medium = boundary.part, boundary.medium
    scheme = getattr(schemes, recipe.scheme)(part.fan.grid.spacing)
    angles = _angles(medium, boundary.basis, recipe, part.fan.grid, modes - recipe.modes)
    planes = []
    for number in part.numbers:
        sites = Sites(medium, part, number, scheme, angles, recipe)
        system = [terms.equation(sites)]
        if recipe.coupling:
            system.append(terms.coupling(sites, recipe.coupling))
        linear = [terms.BoundaryMisfit(sites, boundary, recipe), terms.smoothing(sites, recipe.smoothing)]
        planes.append(Plane(view, number, sites, system, linear))
    return planes


def free_modes(boundary: Boundary, recipe: Recipe) -> Array:
    """At which nodes of the view's part the modes are unknown: above the bottom, unless exact data fix them."""
    plane, row, _ = boundary.part.indices()
    held = boundary.whole & np.isinf(recipe.stiffness)
    return (row > 0) & (row <= boundary.part.fan.rows[plane]) & ~held


def _angles(medium: Medium, basis: Basis, recipe: Recipe, grid: Grid, spare: int = 0) -> Angles:
    if recipe.quadrature == "trapezoid":
        count = max(round(2 * medium.d / grid.spacing[0]), recipe.modes) + 1
        rule = trapezoid(medium.centre + np.linspace(-medium.d, medium.d, count))
        return Angles(basis, rule, difference_derivative(rule[0]), spare=spare)
    rule = gauss(medium.d, recipe.modes + medium.kernel_nodes, centre=medium.centre)
    mixing = basis.balance() if recipe.balanced else None
    if mixing is not None:
        mixing[-1] *= np.sqrt(recipe.last_equation)
    return Angles(basis, rule, spectral_derivative(rule[0]), mixing, spare)


def least_singular_value(boundary: Boundary, recipe: Recipe) -> float:
    """The least singular value, relative to the largest, of the matrix that multiplies dW/dy in a view's residual.

    That is D_N of (3.28), with a further row for (3.48) if there is an image. The value is the least over a lattice of
    points, or zero if a determinant changes sign among them, since it then vanishes in between.
    """
    grid, modes = boundary.part.fan.grid, recipe.modes
    x = lattice(Grid(grid.domain, (24, 4, 12) if grid.domain.dim == 3 else (48, 24)).edges).reshape(-1, grid.domain.dim)
    angles = _angles(boundary.medium, boundary.basis, replace(recipe, balanced=False), grid)
    system = System(angles, Scattering(), x, np.zeros(len(x)), (0, -1))
    matrices = system.jacobian(np.zeros((3, len(x), modes)))[-1, :, : modes + bool(recipe.coupling)]
    values = np.linalg.svd(matrices, compute_uv=False)
    signs = 0 if recipe.coupling else np.linalg.slogdet(matrices)[0]
    return float((values[:, -1] / values[:, 0]).min()) if np.ptp(signs) == 0 else 0.0
