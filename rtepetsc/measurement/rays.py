"""Readings as rays, each with a value and a weight. Boundary tables and scans both become these."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array


@dataclass(frozen=True, eq=False)
class Rays:
    """This rank's part, `slabs`, of the readings of one view: arrays (rows, shots, columns) in single precision.

    The rows are those of a panel, or the planes of a fan. Ranks hold runs of rows or, in 2-D, of shots.

    `value` is ln(I / I0). I0 is the light with nothing in the beam or, if `relative`, through the medium without
    absorber. `weight` is 1 over the variance of its noise, and 0 for a reading that is absent or flawed, whose value
    is 0. A `starved` reading only says that the true value is at most this.

    All readings of a detector share an unknown offset of size `gain`, and those of a shot one of size `power`.
    `background` is the measured ln(I / I0) of the medium without absorber, where a scan has a flat and a reference.
    `offsets` are the powers, in ln u, that were taken off a scan's shots, and `outside` is the line integral beyond
    the prism, where that has been taken off.
    """

    slabs: Slabs
    value: Array
    weight: Array
    starved: Array | None = None
    gain: float = 0.0
    power: float = 0.0
    relative: bool = False
    background: Array | None = None
    offsets: Array | None = None
    outside: Array | None = None
    binned: tuple[bool, bool] = False, False
    """Whether pixels were merged along the rows, and along the columns."""

    @cached_property
    def noise(self) -> float:
        """The typical noise of a reading: the geometric mean of the standard deviations. Collective."""
        live = self.weight[self.weight > 0]
        return float(np.exp(-self.slabs.total(np.log(live)) / 2 / max(self.slabs.comm.allreduce(live.size), 1)))
