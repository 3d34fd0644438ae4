"""Warnings that need no image: a rig, a grid or readings that cannot support one."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..experiment.geometry import Array, Domain
from ..experiment.panel import Panel
from ..views.scans import ScanView
from ..views.view import View

PARALLAX = 3.0
"""Depth shows as parallax. With fewer cells of it across the prism, trials gave errors near 1."""
NARROWEST = 8.0
"""Below so many degrees between any two rays, noise hides the parallax on any grid."""
FEWEST = 0.5
"""The least share of the readings that may be left once the flawed ones are out."""
WIDEST_SHADOW = 10**0.5
"""A prism whose shadow is so many times as wide as the panel would suit it better with ten times the pitch."""


def geometry_warnings(views: Sequence[View]) -> Iterator[str]:
    for model in dict.fromkeys(view.model for view in views):
        yield from model.warnings([view for view in views if view.model is model])
    yield from _about_depth(views)
    yield from _about_the_panel(views)
    for view in views:
        report = view.report
        detectors = report["detectors"] + report.get("dead_detectors", 0)
        if (share := report["used_readings"] / (detectors * report["sources"])) < FEWEST:
            which = f" of {view.name}" if len(views) > 1 else ""
            yield f"only {share:.0%} of the readings{which} can be used, so parts of the image may rest on none"


def prism_in_panels(panel: Panel, domain: Domain) -> Array:
    """For each shot, the width of the prism's shadow over that of the panel. It is infinite if that has no end."""
    return np.nan_to_num(np.ptp(panel.shadows(domain.corners)[..., 0], axis=1), nan=np.inf) / panel.columns


def _about_the_panel(views: Sequence[View]) -> Iterator[str]:
    spans = [prism_in_panels(view.panel, view.case.domain) for view in views if isinstance(view, ScanView)]
    if spans and (span := np.concatenate(spans).min()) > WIDEST_SHADOW:
        yield (
            f"the prism's shadow is at least {span:.1f} times as wide as the panel, so each shot sees little of it; "
            "check the unit of the pitch, and the prism's size"
        )


def _about_depth(views: Sequence[View]) -> Iterator[str]:
    grid = views[0].case.grid
    rays = grid.domain.centre - np.concatenate([view.places for view in views])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    across, along = np.linalg.eigh(rays.T @ rays)[1].T[-2:]
    angle = float(np.ptp(np.arctan2(np.sign(rays @ along) * (rays @ across), abs(rays @ along))))
    parallax = 2 * np.tan(min(angle, np.pi / 2) / 2) * (abs(along) @ grid.domain.sides) / (abs(across) @ grid.spacing)
    if np.degrees(angle) < NARROWEST:
        yield (
            f"the rays through the prism's centre span only {np.degrees(angle):.1f} degrees, too few to tell depth; "
            "lengthen the line of sources, or add a view"
        )
    elif parallax < PARALLAX:
        axis = int(abs(across).argmax())
        yield (
            f"the grid cannot tell depth: over all shots, the shadows of the prism's front and back move apart by only "
            f"{parallax:.1f} cells. Use {np.ceil(grid.cells[axis] * 1.5 * PARALLAX / parallax):.0f} or more cells "
            f"along {['x1', 'x2', 'y'][axis if axis < grid.domain.dim - 1 else 2]}, and detectors as close"
        )
