"""Counts as rows of detectors. A panel is such a sheet, and so are the faces of a prism when laid side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..experiment.geometry import Array, Domain

HALO = 4
"""The rows on each side of its own that a rank reads, for two rounds of comparisons with two neighbours."""
SAMPLE = 60_000
"""Statistics come from about so many readings, which fix a noise level or a shot's power to a few per cent of it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet:
    """This rank's rows of one view, with a few more around them. Arrays broadcast to (rows, shots, columns).

    `counts` are as recorded, NaN where absent, and hold `dark`. `blank` is the light that they are compared with: a
    flat, a reference or, if it is not `measured`, a nominal value. `along` is each shot's place on its line or arc.
    `numbers` are those of the rows, out of `height`. `own` picks this rank's, and the ranks of `comm` share them out.
    `paths` gives, for row numbers, the length of each ray in the prism over its depth, or NaN if the ray may differ
    from the blank without any absorber. One that meets no absorber differs by `air` in ln u, give or take `slack`.
    """

    counts: Array
    blank: Array
    along: Array
    paths: Callable[[Array], Array]
    numbers: Array
    height: int
    own: slice
    dark: Array | float = 0.0
    measured: bool = True
    photons: bool = True
    """Whether to expect noise that follows the counts."""
    saturation: float = np.inf
    """The count at which readings are clipped. A lower one is looked for, unless this is NaN."""
    air: float = 0.0
    slack: float = 0.0
    drift_axis: int = 2
    """The axis along which shadows move from shot to shot."""
    comm: MPI.Comm

    def join(self, values: Array) -> Array:
        """The arrays of all ranks, stacked. Collective."""
        return np.concatenate(self.comm.allgather(values)) if self.comm.size > 1 else values

    @cached_property
    def sampled(self) -> Array:
        """The numbers of the rows that stand for all."""
        count = min(self.height, max(4, SAMPLE // (self.counts.shape[1] * self.counts.shape[2])))
        return (2 * np.arange(count) + 1) * self.height // (2 * count)

    def sample(self, values: Array) -> Array:
        """Those rows, the same on every rank. Collective."""
        values = np.broadcast_to(values, self.counts.shape)
        return self.join(values[self.own][np.isin(self.numbers[self.own], self.sampled)])

    def whole(self, values: Array) -> Array:
        """All rows of a small array. Collective."""
        return self.join(values[self.own])


def with_halo(part: slice, height: int) -> tuple[Array, slice]:
    """The numbers of a rank's rows and of those around them, and where its own are among these."""
    halo = HALO if part.start < part.stop else 0
    first = max(part.start - halo, 0)
    return np.arange(first, min(part.stop + halo, height)), slice(part.start - first, part.stop - first)


def path_lengths(domain: Domain, starts: Array, ends: Array) -> Array:
    """The length within the prism of each segment, over the prism's depth."""
    enter, leave, steps = np.zeros(1), np.ones(1), ends - starts
    for axis, span in enumerate(domain.spans):
        step = np.where(steps[..., axis] == 0, 1e-30, steps[..., axis])
        low, high = ((end - starts[..., axis]) / step for end in span)
        enter, leave = np.maximum(enter, np.minimum(low, high)), np.minimum(leave, np.maximum(low, high))
    return (leave - enter).clip(0) * np.linalg.norm(steps, axis=-1) / domain.depth
