"""The sharp prior under the paper's model, where a cell's signal falls by orders of magnitude with its depth.

No one signal can set the weight of an edge, so all edges share a budget. Depth is weakly fixed, so faint edges cost
more, and empty places are held empty.
"""

import numpy as np
from scipy.ndimage import maximum_filter

from ..experiment.geometry import Array
from ..fitting.prior import THIN, Round
from .huber import Huber, solid
from .scales import Scales
from .variation import MASS, ROUNDING, SQUEEZE, dimness, given_weight, weighted

CELLS = 40
"""The budget is that of so many cells across. It is less in proportion for fewer, and more for more as far as the error
is the model's own: neighbouring readings share that, and so are not as much evidence as against noise."""
FLAT_SQUEEZE = 0.65
"""SQUEEZE in 2-D. It acts by way of an absorber's sides, which there hold half the share of its surface. MASS is
twice as much for the same reason."""
WIDE_ROUNDING = 0.05
"""Huber's, on up to CELLS cells. With more it falls, or edges would trail off in depth over many cells."""
EMPTY, SIGNIFICANT = 0.018, 5.0
"""Where nothing nearby exceeds about this level, a cell leaves zero only if the readings pull on it with so many times
what their errors would. Cells near the detectors would otherwise explain anything at no cost. Its steps are shorter in
proportion, which frees the metric for the other cells."""
DRAWS = 4
"""The random sets of errors from which that pull is estimated."""
f32 = np.float32


def budgeted_variation(state: Round) -> Huber | None:
    if state.plan.defaults.by_signal:
        return None
    scales, dim = Scales(state), state.grid.domain.dim
    fineness = scales.across / CELLS
    budget = state.plan.tv_weight * min(fineness, 1 + state.model_share * (fineness - 1))
    weight, faintness = given_weight(scales) or budget / _faces(scales), dimness(scales)
    edges = faintness ** f32(FLAT_SQUEEZE if dim == 2 else SQUEEZE)
    mass: Array | float = 0.0
    gate: Array | float = 0.0
    if state.plan.case.solver.bounds[0] == 0:
        # In noisy data, which fix the depth weakly, absorber would go wherever the least of it explains them.
        mass = faintness * f32(2 * MASS / (dim - 1) * state.model_share / scales.across)
        gate = _gate(scales) / f32(scales.force(weight))
    rounding = max(WIDE_ROUNDING / max(fineness, 1) ** 2, ROUNDING)
    return weighted(scales, weight, edges, mass + gate, 1 / (1 + gate), rounding)


def _faces(scales: Scales) -> float:
    """The image's total variation, as a count of faces. In 3-D it is that of a typical layer with an absorber."""
    state, slabs = scales.state, scales.slabs
    slopes = scales.differences.slopes(state.start.image)
    layers = solid(slopes).sum(axis=(1, 2), dtype=float) * scales.volume / state.typical
    faces = slabs.total(layers)
    if faces and slopes.ndim == 3:
        faces = slabs.total(layers**2) / faces / scales.spacing[0]
    return max(faces, 2 * THIN * scales.across) if faces else 2 * scales.across


def _gate(scales: Scales) -> Array:
    """The force that a cell far from any absorber must overcome: SIGNIFICANT times that of the errors alone."""
    slabs = scales.slabs
    squares, reach = np.zeros(slabs.local, f32), np.rint(scales.width / scales.spacing).astype(int).clip(1)
    if not slabs.total(scales.level):
        return squares
    for draw in range(DRAWS):
        views = enumerate(scales.state.jacobians)
        pulls = (k.back(np.sqrt(k.misfit.weight) * k.slabs.random(DRAWS * view + draw)) for view, k in views)
        squares += sum(pulls) ** 2
    near = slabs.filtered(lambda level: maximum_filter(level, 2 * reach + 1), scales.level, reach[0])
    emptiness = np.exp(-((near / f32(EMPTY)) ** 2).clip(max=30))
    return f32(SIGNIFICANT) * np.sqrt(scales.blur(scales.width)(squares / DRAWS)) * emptiness
