"""The sharp prior: total variation, with edges that are dearer where the image is faint.

Plain total variation falls when an absorber is spread thinly along the rays, which the data hardly notice.
"""

import numpy as np

from ..experiment.geometry import Array
from ..fitting.prior import Round
from .huber import Huber, solid
from .scales import DIM, STEP, Scales

GROWTH = 0.8
"""An edge's weight goes with this power of a cell's signal. It is under 1, since a cluster of cells can fit noise that
is too strong for one, and since a strong signal resolves more true edges."""
SQUEEZE, BRIGHT = 0.4, 0.5
"""An edge's price goes with this power of its dimness. The discount ends at this level, or hot spots would pay."""
MASS = 10.0
"""The cost of the image's integral against that of its edges, where it has one. With a fitted factor on mu_s it does,
since a haze of absorber could stand in for that."""
ROUNDING = 0.005
"""Huber's function is quadratic up to this part of the typical absorption."""
KNOWN = 0.3
"""With known levels an edge costs this much less, and alike everywhere, since the bounds already stop hot spots."""
PULL = 0.8
"""The slope of the concave term between levels in the last round, against the weight of an edge. It starts at 0."""


def total_variation(state: Round) -> Huber:
    """An edge of one cell costs about that cell's signal over the noise, which is what noise could gain by it."""
    scales, given = Scales(state), state.plan.case.solver
    known = bool(given.levels)
    weight = given_weight(scales) or state.plan.tv_weight * scales.signal() ** GROWTH * (KNOWN if known else 1)
    if known:
        return weighted(scales, weight)
    faintness, hazy = dimness(scales), given.fit_scattering and given.bounds[0] == 0
    return weighted(scales, weight, faintness ** np.float32(SQUEEZE), faintness * MASS / scales.across if hazy else 0.0)


def given_weight(scales: Scales) -> float | None:
    variation = scales.state.plan.case.solver.fit_variation
    return variation and variation * scales.cell * scales.state.typical


def dimness(scales: Scales) -> Array:
    """1 in bright places, and more in faint ones."""
    return np.float32(BRIGHT + DIM) / (scales.local_level().clip(max=BRIGHT) + np.float32(DIM))


def weighted(
    scales: Scales,
    weight: float,
    edges: Array | float = 1.0,
    mass: Array | float = 0.0,
    mobility: Array | float = 1.0,
    rounding: float = ROUNDING,
) -> Huber:
    """`edges` and `mass` are each cell's prices for its slope and its value, in the unit of `weight`."""
    state, slabs, force = scales.state, scales.slabs, scales.force(weight)
    prices, l1, free = (np.full(slabs.local, value, np.float32) for value in (force * edges, force * mass, mobility))
    for axis, slope in enumerate(scales.differences.weights):
        first = (slice(None),) * axis + (slice(int(axis > 0 or slabs.part.start == 0)),)
        solid(l1)[first] += slope * solid(prices)[first]  # the faces to the zeros before the first cells
    return Huber(
        differences=scales.differences,
        edges=prices,
        rounding=rounding * state.typical,
        l1=l1,
        step=STEP * state.typical / force,
        mobility=free,
        levels=np.array(state.plan.case.solver.levels or (), dtype=np.float32),
        pull=PULL * state.progress,
        variation=weight / scales.cell / state.typical,
    )
