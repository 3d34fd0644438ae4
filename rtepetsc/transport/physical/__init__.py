"""Light that scatters into all directions: the model for `scattering.model = "physical"`."""

from .model import Physical
from .resolution import limits

__all__ = ["Physical", "limits"]
