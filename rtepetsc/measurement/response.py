"""The detector's response: the true line integral is t = c0 + c1 p + c2 p^2 + ..., for the measured p = -ln(I / I0)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from ..experiment.geometry import Array
from .rays import Rays

LINEAR = 0.0, 1.0
FLATTEST = 0.1
"""Where a response levels off, the noise is still scaled by this part of c1, so that no weight is infinite."""


@dataclass(frozen=True)
class Response:
    terms: tuple[float, ...] = LINEAR

    def __call__(self, measured: Array) -> Array:
        return polynomial.polyval(measured, np.array(self.terms, dtype=np.float32))

    def gain(self, measured: Array) -> Array:
        """|dt / dp|, by which the noise is scaled."""
        slope = polynomial.polyval(measured, polynomial.polyder(np.array(self.terms, dtype=np.float32)))
        return np.maximum(abs(slope), np.float32(FLATTEST * self.terms[1]))

    def measured(self, integrals: Array) -> Array:
        """The inverse, where the response rises."""
        if self.terms == LINEAR:
            return integrals
        measured = np.arange(-3000, 30000) / 1000
        true = polynomial.polyval(measured, self.terms)
        below = np.minimum.accumulate(true[measured < 0][::-1])[::-1]
        above = np.maximum.accumulate(true[measured >= 0])
        return np.interp(integrals, np.append(below, above), measured).astype(integrals.dtype)


def whole_integrals(rays: Rays) -> Array:
    """t along each ray, with the medium's part where that was measured, and the part outside the prism."""
    whole = -rays.value if rays.background is None else -rays.value - rays.background
    return whole if rays.outside is None else whole + rays.outside


def responded(rays: Rays, old: Response, new: Response, deeper: Array | float = 0.0) -> Rays:
    """The rays that the same readings give under another response, if the measured p is so much `deeper`."""
    measured = old.measured(whole_integrals(rays))
    background = None if rays.background is None else -new(old.measured(-rays.background))
    change = whole_integrals(rays) - new(measured + deeper)
    if background is not None:
        change -= background - rays.background
    return replace(
        rays,
        value=(rays.value + change) * (rays.weight > 0),
        weight=rays.weight * (old.gain(measured) / new.gain(measured + deeper)) ** 2,
        background=background,
    )
