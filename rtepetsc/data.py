"""Boundary measurements."""

from dataclasses import dataclass

from .physics.geometry import Array


@dataclass(frozen=True)
class Data:
    """`radiance` (P x S) at `points` (P x dim) for `sources` (S). NaN marks a missing reading.

    `reference` (P x S), if given, is the same measurement of the medium without absorber.
    """

    points: Array
    sources: Array
    radiance: Array
    reference: Array | None = None
