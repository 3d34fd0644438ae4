"""Light that scatters into all directions: the model for `scattering.model = "physical"`."""

from .model import Physical
from .resolution import limits, peak_bytes

__all__ = ["Physical", "limits", "peak_bytes"]
