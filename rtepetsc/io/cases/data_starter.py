"""A case file that suits some data."""

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Domain
from ...measurement.data import Data
from ...measurement.scan import Scan
from ..data.recorded import RecordedRig
from .draft import Draft, cells_of
from .scan_starter import describe_scan

MOST_CELLS = {2: 40, 3: 20}
"""Along the longest side of a table's prism."""


def case_for(data: Data | Scan, rig: RecordedRig, dim: int | None, command: str) -> Draft:
    """`dim` overrules the one that the data suggest. `command` is the one that reconstructs them."""
    draft = Draft()
    draft.comment("A case for rtepetsc. What the data do not tell is marked in capitals. To reconstruct:")
    draft.comment(f"    {command}")
    if isinstance(data, Scan):
        draft.key("format_version", 4)
        describe_scan(draft, data, rig, dim)
    else:
        draft.key("format_version", 1)
        _describe_table(draft, data, dim)
    return draft


def _describe_table(draft: Draft, data: Data, dim: int | None) -> None:
    domain, doubt = _prism(data)
    require(dim in (None, domain.dim), f"its detectors have {domain.dim} coordinates; leave out --dim")
    draft.domain(domain, "that of the detectors", doubt)

    width, half_length = 2 * domain.half_widths[0], float(abs(data.sources).max())
    require(half_length > 0, "its sources are all at alpha = 0, but must lie along a line")
    draft.table("sources", "on the x1 axis, at |alpha| <= half_length")
    draft.key("half_length", half_length)
    draft.assume("radius", min(width, domain.y[0]) / 20, "the radius of a source")
    if data.reference is None:
        draft.assume("strength", "auto", "that of a source of unit mass; give the entering radiance, or --reference")

    draft.table("scattering")
    draft.assume("mu_s", 5 / width, "the medium's scattering coefficient, which the image depends on")
    draft.assume("g", 0.5, "its anisotropy, between -1 and 1")
    draft.assume("normalize", True, "scattering neither adds nor removes light")

    faces = np.prod(domain.sides) / domain.sides
    measured = faces[-1] + 2 * faces[:-1].sum()
    between = (measured / len(data.points)) ** (1 / (domain.dim - 1)) / 1.02
    cells = cells_of(domain, max(between, domain.sides.max() / MOST_CELLS[domain.dim]))
    draft.table("grid")
    draft.key("cells", cells, f"the detectors support up to about {cells_of(domain, between)}")


def _prism(data: Data) -> tuple[Domain, str]:
    """With a doubt about its bottom, which has no detectors. The case has the prism at turn 0."""
    halves, lowest, top = abs(data.points[:, :-1]).max(axis=0), data.points[:, -1].min(), data.points[:, -1].max()
    require(halves.all() and lowest > 0, "its detectors span no prism above the sources, which lie at y = 0")
    if top - lowest < 0.01 * halves[0]:
        lowest, doubt = max(top - 2 * halves[0], top / 2), "all detectors are on the top, so the bottom is a guess"
    else:
        lowest, doubt = _bottom(data.points[:, -1]), "the bottom has no detectors, and is put near the lowest"
    middle, depth = (lowest + top) / 2, top - lowest
    if round(data.turn / 90) % 2:
        halves[0], depth = depth / 2, 2 * halves[0]
    return Domain(len(halves) + 1, tuple(halves), (middle - depth / 2, middle + depth / 2)), doubt


def _bottom(heights: Array) -> float:
    """Side detectors begin at the bottom, or half a step or a step above it. Takes the roundest of these."""
    steps = np.diff(np.unique(heights))
    step = np.median(steps[steps > 0.1 * steps.max()])
    bottoms = [bottom for bottom in heights.min() - step * np.array([0, 0.5, 1]) if bottom > step / 4]
    return float(min(bottoms, key=lambda bottom: len(f"{bottom:.5g}".strip("0.")), default=heights.min()))
