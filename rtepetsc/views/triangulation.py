"""Which moves of the panel a rig can tell from moves of the object.

A move of the panel shifts the shadow of a point in every shot. What a move of that point would do as well leaves no
trace in the data, as in bundle adjustment. The rest, as a share of the whole shift, is the move's visibility.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..experiment.geometry import Array, Domain, Grid, lattice
from ..experiment.panel import Panel

COLUMNS, ROWS, ROLL = MOVES = "columns", "rows", "roll"
"""The panel's centre moves so many steps u and v, and it rolls by so many radians from u towards v."""
VISIBLE = 0.25
"""The least visibility at which a fit follows a move. Below it the prior decides more of the answer than the data."""
PLAIN = 0.1
"""The least at which the axis is searched for, which takes no prior. That is an arc of a little over 90 degrees."""
SHOTS = 90
"""So many shots of a panel stand for all."""


def moved(panel: Panel, moves: dict[str, float]) -> Panel:
    """With the same move in every shot. In 2-D there is only that along the row."""
    vectors, angle = panel.vectors.copy(), moves.get(ROLL, 0.0)
    vectors[:, 1] += np.array([moves.get(COLUMNS, 0.0), moves.get(ROWS, 0.0)])[: panel.dim - 1] @ panel.steps
    if angle:
        normals = np.cross(*panel.steps.swapaxes(0, 1))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        vectors[:, 2:] = np.cos(angle) * panel.steps + np.sin(angle) * np.cross(normals[:, None], panel.steps)
    return replace(panel, vectors=vectors)


def visibility(panels: Sequence[Panel], domain: Domain, move: str) -> float:
    panels = [panel[:: 1 + len(panel.vectors) // SHOTS] for panel in panels]
    points = lattice(Grid(domain, (3,) * domain.dim).centres).reshape(-1, domain.dim)

    def shadows(panels: Sequence[Panel], points: Array) -> Array:
        """(points, all coordinates in all shots)."""
        return np.hstack([panel.shadows(points).swapaxes(0, 1).reshape(len(points), -1) for panel in panels])

    here, step = shadows(panels, points), 1e-4
    shifts = np.nan_to_num(shadows([moved(panel, {move: step}) for panel in panels], points) - here)
    nudges = step * domain.sides.min() * np.eye(domain.dim)
    motions = np.nan_to_num(np.stack([shadows(panels, points + nudge) - here for nudge in nudges], axis=-1))
    rest = shifts - (motions @ np.linalg.pinv(motions) @ shifts[..., None])[..., 0]
    return float(np.linalg.norm(rest) / (np.linalg.norm(shifts) + 1e-300))
