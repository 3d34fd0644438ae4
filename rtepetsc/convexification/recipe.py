"""Every choice that defines the functional, made concrete."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..experiment.fields import Field


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """With lengths in units of the depth b - a, and W scaled to the root mean square of w, the functional is

        J = mean over the prism of  exp(2 carleman (y - b)) (|R(W)|^2 + tie (a(W) - mu_s - m)^2)
                                    + smoothing (|grad V|^2 + |D2 V|^2 h^2) + prior(m) + wall dist(m, [0, upper])^2
            + mean over the top and sides of  stiffness |V - data|^2.

    V is W less its value in the medium without absorber, and R and a are taken relative to that medium too, which
    cancels most of their truncation error. The image m is an unknown of its own, tied to (3.48). That keeps the
    stencil at nine points and leaves one scalar as the only link between planes. With tie = 0 there is no m.

    If `balanced`, |R| is the norm of Basis.balance, and otherwise the Euclidean one. `ceiling` is System's.
    """

    modes: int
    carleman: float
    scheme: Literal["box", "central"] = "box"
    quadrature: Literal["gauss", "trapezoid"] = "gauss"
    background: bool = True
    balanced: bool = True
    ceiling: float = 1e100
    tie: float = 0.0
    smoothing: float = 0.0
    image_smoothing: float = 0.0
    variation: float = 0.0
    wall: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    clear: Field | None = None
    stiffness: float = np.inf
    gain_stiffness: float = np.inf

    @property
    def block(self) -> int:
        """Unknowns at a node."""
        return self.modes + (self.tie > 0)
