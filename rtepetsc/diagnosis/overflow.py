"""Warnings for an object that padding has taken up, where the data fit but cannot fix the image."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..fitting.settings import surrounded
from ..measurement.response import whole_integrals
from ..views.scans import pixel_views
from ..views.view import View

SIDEWAYS = 0.03
"""With this share of the middle row's shadows outside the prism, the object is too wide for it, and not just long."""
CUT_OFF = 0.25
"""The panel cuts shadows off if, at the ends of that row, they have this share of their mean depth."""


def overflow_warnings(views: Sequence[View]) -> Iterator[str]:
    """The views are those without the outside. Collective."""
    scans = [view for view in pixel_views(views) if view.rays.outside is not None]
    sums = np.zeros(5)
    for rays in (view.rays for view in scans):
        middle = np.arange(rays.slabs.shape[0])[rays.slabs.box[0], None, None] == rays.slabs.shape[0] // 2
        live, depths = middle & (rays.weight > 0), whole_integrals(rays)
        count = live.cumsum(axis=2)
        ends = live & ((count == 1) | (count == count[..., -1:]))
        sums += [rays.slabs.total(part) for part in (live * rays.outside, live * depths, live, ends * depths, ends)]
    outside, whole, readings, at_ends, ends_count = sums
    if not scans or outside <= SIDEWAYS * abs(whole):
        return
    if not surrounded(scans[0].case, np.concatenate([view.places for view in scans])):
        yield (
            "the object is wider than the prism, and light from so few directions hardly tells at what depth its broad "
            "parts lie; expect errors in depth, or add a view"
        )
    elif at_ends * readings > CUT_OFF * whole * ends_count:
        yield (
            "the shadows reach past both the prism and the panel, so the data do not fix the level of mu_a. If the "
            "object is smaller than that, check the flat, and that a sinogram holds -ln(I / I0)"
        )
