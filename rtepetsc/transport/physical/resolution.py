"""How finely the scattered light is solved for, and where that is not enough."""

from dataclasses import dataclass

import numpy as np

from ...errors import require
from ...experiment.fields import cell_means
from ...experiment.geometry import Domain, Grid
from ...experiment.scattering import Scattering
from ...numerics.lanes import LANES, width_for

DEPTH = 6.0
"""The largest scattering depth, across the prism's shortest side, at which the model has been checked."""
G_RANGE = (-0.5, 0.9)
"""The same for g. Only a forward peak is set aside, so the rule must resolve a backward one."""
PEAK = 0.03
"""The part of the law that the directions may leave unresolved."""
FINE_BATCH = 8
"""A simulation in 3-D takes so many shots at a time, since its fields are some three times as large as the fit's."""
THINNEST = 0.7
"""However thin the prism, each axis gets this part of the cells that it would have in a cube."""


@dataclass(frozen=True)
class Effort:
    """The least and most `cells` and `moments`, the most `depth` mu_s h of a cell, and the series' `tail`.

    The last flight has `last` times the moments.
    """

    cells: tuple[int, int]
    moments: tuple[int, int]
    depth: float
    tail: float
    last: int = 1


PREDICTION = {2: Effort((2500, 10000), (20, 32), 0.15, 0.001, 3), 3: Effort((4000, 9000), (10, 12), 0.3, 0.003, 2)}
"""By dimension. Errors are a few parts in a thousand, below the noise of 50,000 counts."""
DERIVATIVE = {2: Effort((550, 2000), (12, 20), 0.3, 0.05), 3: Effort((700, 1500), (6, 6), 0.6, 0.1)}
"""The fit applies the derivative hundreds of times for each prediction, and can do with a tenth's error in it."""


@dataclass(frozen=True)
class Resolution:
    grid: Grid
    moments: int
    last_moments: int
    tail: float
    batch: int
    """The most shots that are solved for at a time."""


def _cubes(domain: Domain, count: float) -> Grid:
    """A grid of about so many cells, as near to cubes as may be."""
    cells, fewest = np.zeros(domain.dim, int), max(THINNEST * count ** (1 / domain.dim), 3)
    for done, axis in enumerate(np.argsort(domain.sides)):
        width = (np.sort(domain.sides)[done:].prod() / count) ** (1 / (domain.dim - done))
        wanted = max(domain.sides[axis] / width, fewest)
        cells[axis], count = round(wanted), count / wanted
    return Grid(domain, tuple(cells.tolist()))


def typical_mu_s(scattering: Scattering, domain: Domain) -> float:
    """The root mean square of mu_s, from a lattice that is the same on every rank."""
    grid = _cubes(domain, 4000)
    mu_s = cell_means(scattering.mu_s, grid, grid.whole, samples=1)
    require(np.isfinite(mu_s).all() and mu_s.min() >= 0, "scattering.mu_s must be finite and not negative")
    return float(np.sqrt(np.mean(mu_s**2)))


def _wanted_cells(effort: Effort, scattering: Scattering, domain: Domain) -> float:
    return float((domain.sides * typical_mu_s(scattering, domain) / effort.depth).prod())


def resolve(effort: Effort, scattering: Scattering, domain: Domain, fineness: float = 1.0) -> Resolution:
    """The work grows as fineness^3, and is shared evenly by the axes of space and angle."""
    factor = fineness ** (3 / (2 * domain.dim - 1))
    cells = np.clip(_wanted_cells(effort, scattering, domain), *effort.cells) * factor**domain.dim
    moments = np.clip(np.log(PEAK) / np.log(max(abs(scattering.g), PEAK)), *effort.moments) * factor
    moments = max(2 * round(moments / 2), 4)
    batch = FINE_BATCH if fineness > 1 and domain.dim == 3 else LANES
    return Resolution(_cubes(domain, cells), moments, effort.last * moments, effort.tail / fineness**2, batch)


def lanes_for(shots: int) -> int:
    """Those of a batch of shots. One lane is no faster than four, and would have to be compiled as well."""
    return width_for(max(shots, 2))


def limits(scattering: Scattering, domain: Domain) -> list[str]:
    """A warning for each way in which the case is past what the physical model can do."""
    warnings, effort = [], PREDICTION[domain.dim]
    depth = typical_mu_s(scattering, domain) * domain.sides.min()
    if depth > DEPTH:
        warnings.append(
            f"the scattering depth across the prism is {depth:.3g}, and the physical model is good up to about "
            f"{DEPTH:g}: hardly any light is direct, so expect a blurred image"
        )
    elif _wanted_cells(effort, scattering, domain) > 2**domain.dim * effort.cells[1]:
        warnings.append(
            "the prism spans too many scattering lengths for the physical model's grid, so the scattered light may be "
            "several percent off: crop the prism to the part that is imaged"
        )
    if depth > 0 and not G_RANGE[0] <= scattering.g <= G_RANGE[1]:
        warnings.append(
            f"scattering.g = {scattering.g:g}, and the physical model is good from {G_RANGE[0]:g} to {G_RANGE[1]:g}: "
            "the scattered light may be several percent off"
        )
    return warnings
