"""How far the object reaches, from its shadows. Where it casts none, how far the shots see."""

from dataclasses import dataclass

import numpy as np

from ..errors import require
from ..experiment.geometry import Array, lattice
from ..experiment.panel import Panel
from .shadows import Shadows

LEAST_SHARE = 0.5
"""Where each shot sees only a part, as on a helix, a point needs this share of the shots that see the best one."""
DISSENT = 0.15
"""This part of the shots may miss the object, or see air where it is, since noise hides its faint parts."""
BEYOND = 1.4
"""An object whose shadow overfills the panel is taken to be so much wider than the field of view."""
LONGEST = 1.5
"""Along a beam that hardly turns, an object is taken to be at most so much longer than its widest shadow."""
_OVERFILLED = "the shadow overfills the panel"
_UNBOUNDED = "the shadows do not tell the object's length along the beam"
POINTS = {2: 161, 3: 41}
"""Along each axis of the lattice that is carved."""


@dataclass(frozen=True)
class Extent:
    """The corners of a box about the object, and a pixel's width there. A `doubt` says why its size is a guess."""

    lower: Array
    upper: Array
    pixel: float
    doubt: str


def orbit_extent(shadows: Shadows, axes: list[float], pitch: Array, distances: tuple[float, float] | None) -> Extent:
    """The cylinder about the axis, which falls on any of the columns `axes`.

    `distances` are a cone's, D from the axis to the source and d to the panel. A shadow that reaches r from the axis
    is that of the radius D r / sqrt((D + d)^2 + r^2).
    """
    counts = shadows.counts
    lower = np.nanmin(shadows.lower, axis=0) if shadows.found else np.full(len(counts), -0.5)
    upper = np.nanmax(shadows.upper, axis=0) if shadows.found else counts - 0.5
    sides = np.array([max(axes) - lower[0], upper[0] - min(axes)])
    cut = bool(shadows.cut[sides.argmax(), 0])
    radius = sides.max() * pitch[0] * (BEYOND if cut else 1)
    heights = np.maximum((counts - 1) / 2 - lower, upper - (counts - 1) / 2)[1:] * pitch[1]
    pixel = float(pitch[: len(counts)].min())
    if distances:
        to_source, length = distances[0], sum(distances)
        radius *= to_source / np.hypot(length, radius)
        heights *= (to_source + radius) / length
        pixel *= to_source / length
    half = np.array([radius, *heights, radius])
    return Extent(-half, half, pixel, _OVERFILLED * cut)


def carved_extent(shadows: Shadows, panel: Panel) -> Extent:
    """The box about the points that the shots see, and whose own shadow is hardly ever in the air."""
    panel = panel[shadows.shots]
    lit = np.isfinite(shadows.lower[:, :1])
    lower, upper = np.where(lit, shadows.lower, -0.5), np.where(lit, shadows.upper, shadows.counts - 0.5)
    aimed = lit[:, 0] | (not shadows.found)
    centre, spread = _crossing(panel[aimed], ((lower + upper) / 2)[aimed])
    pixel = abs(panel.footprint(centre))
    reach = LONGEST / 2 * ((upper - lower)[aimed] * pixel).max() + spread
    box = _carved(panel, shadows, centre - reach, centre + reach) if shadows.found else None
    box = box or _carved(panel, None, centre - reach, centre + reach)
    require(
        box,
        "its shots see no common region before their panels; check the order and the units of its vectors, "
        "and that each panel stands behind the object, not on the axis",
    )
    assert box
    unbounded = np.isclose(abs(np.array(box) - centre), reach).any()
    doubt = _OVERFILLED if shadows.cut[:, 0].all() else _UNBOUNDED * bool(unbounded)
    return Extent(*box, float(abs(panel.footprint((box[0] + box[1]) / 2)).min()), doubt)


def _crossing(panel: Panel, pixels: Array) -> tuple[Array, float]:
    """The point nearest to the rays of these (column[, row]), one a shot, and its greatest distance from them."""
    offsets = (pixels - (panel.counts - 1) / 2)[:, None]
    ends = panel.centres + (offsets @ panel.steps)[:, 0]
    rays = ends - panel.sources - (offsets @ panel.origins[:, 1:])[:, 0]
    middle = np.mean(ends - rays / 2 * panel.point_sources, axis=0)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    across = np.eye(panel.dim) - rays[:, :, None] * rays[:, None]
    pull = np.einsum("sab,sb->a", across, ends - middle)
    centre = middle + np.linalg.lstsq(across.sum(axis=0), pull, rcond=1e-6)[0]
    return centre, float(np.linalg.norm(np.einsum("sab,sb->sa", across, ends - centre), axis=1).max())


def _carved(panel: Panel, shadows: Shadows | None, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """Each pass fits the lattice to what the last one kept. None if the first keeps nothing."""
    box, most = None, 1
    for _ in range(3):
        points = lattice([*np.linspace(lower, upper, POINTS[panel.dim]).T]).reshape(-1, panel.dim)
        seen, possible = _votes(panel, shadows, points)
        most = max(most, seen.max())
        partly = shadows is not None and (shadows.cut[:, 0].any() or most < len(panel.vectors))
        kept = points[possible & (seen >= (LEAST_SHARE if partly else 1 - DISSENT) * most)]
        if not len(kept):
            break
        spacing = (upper - lower) / (POINTS[panel.dim] - 1)
        lower, upper = np.maximum(kept.min(axis=0) - spacing, lower), np.minimum(kept.max(axis=0) + spacing, upper)
        box = lower, upper
    return box


def _votes(panel: Panel, shadows: Shadows | None, points: Array) -> tuple[Array, Array]:
    """How many shots see each point, and whether the object can be there.

    A point that falls beside the panel is in the air too, if no shadow runs off that edge.
    """
    seen, in_air = np.zeros((2, len(points)), dtype=int)
    possible = np.ones(len(points), dtype=bool)
    for shot, normal in enumerate(panel.normals):
        places = panel.shadow(shot, points)
        before, beyond = places < -0.5, places > panel.counts - 0.5
        on_panel = np.isfinite(places[:, 0]) & ~(before | beyond).any(axis=1)
        seen += on_panel
        if panel.point_sources:
            possible &= np.isfinite(places[:, 0]) & ((points - panel.centres[shot]) @ normal < 0)
        if shadows:
            inside = ((places >= shadows.lower[shot] - 1) & (places <= shadows.upper[shot] + 1)).all(axis=1)
            past_a_clear_edge = ((before & ~shadows.cut[0]) | (beyond & ~shadows.cut[1])).any(axis=1)
            in_air += (on_panel & ~inside) | past_a_clear_edge
    return seen, possible & (in_air <= DISSENT * seen)
