"""The parts that can be exchanged, each as "module:name". docs/code.md shows how to add one."""

from pkgutil import resolve_name
from typing import Any

MODELS = {
    "paper": "rtepetsc.models.paper:PaperModel",
    "physical": "rtepetsc.models.physical:PhysicalModel",
}
"""Subclasses of views.model.Model, by their name in scattering.model."""
GEOMETRIES = [
    "rtepetsc.views.geometries:from_vectors",
    "rtepetsc.views.geometries:from_line",
    "rtepetsc.views.geometries:from_orbit",
]
"""Functions from a case and a scan, which is None before it is simulated, to a Panel."""
PRIORS = [
    "rtepetsc.priors.bending:bending",
    "rtepetsc.priors.budget:budgeted_variation",
    "rtepetsc.priors.variation:total_variation",
]
"""Functions from a Round to a Prior."""


def first_of(parts: list[str], *arguments: Any) -> Any:
    """What the first of these functions that applies returns. One that does not apply returns None."""
    made = (resolve_name(name)(*arguments) for name in parts)
    return next((part for part in made if part is not None), None)
