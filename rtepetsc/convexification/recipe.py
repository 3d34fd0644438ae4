"""Every choice that defines a view's share of the functional, made concrete."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..experiment.fields import Field


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The discretisation, and the weights of the terms, which terms.py and priors.py define.

    With `background`, the unknown V is W less its value in the medium without absorber, and R and a are taken relative
    to that medium too, which cancels most of their truncation error. If `balanced`, |R| is the norm of Basis.balance,
    whose last square has the weight `last_equation`, and otherwise the Euclidean one. `ceiling` is System's. `weight`,
    a function of the rig's coordinates, replaces the Carleman weight.
    With `coupling` = 0 the image is no unknown, and (3.48) gives it.
    """

    modes: int
    carleman: float
    weight: Field | None = None
    scheme: Literal["box", "central"] = "box"
    quadrature: Literal["gauss", "trapezoid"] = "gauss"
    background: bool = True
    balanced: bool = True
    last_equation: float = 1.0
    ceiling: float = 1e100
    coupling: float = 0.0
    smoothing: float = 0.0
    image_smoothing: float = 0.0
    variation: float = 0.0
    bound_penalty: float = 0.0
    stiffness: float = np.inf
    gain_stiffness: float = np.inf
