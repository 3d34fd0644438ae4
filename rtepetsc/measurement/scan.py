"""What a panel recorded."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..experiment.geometry import Array


class Stack(Protocol):
    """An array that may still lie in a file. Slices of its axes read just that part."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """`frames` (shots x [rows x] columns) of counts, or else their `sinogram`, -ln(I / I0).

    `flat` holds the counts with nothing in the beam, and `reference` those through the medium without absorber. Each
    is one frame, one for each shot, or a stack to average. All three contain `dark`, a frame or a stack to average.
    A row of `vectors` is a shot's source, the panel's centre, and the steps u[, v] to the next column[ and row].
    Without them, the case's [instrument] gives the geometry.
    """

    vectors: Array | None = None
    frames: Stack | None = None
    flat: Stack | None = None
    dark: Stack | None = None
    sinogram: Stack | None = None
    reference: Stack | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """shots x [rows x] columns."""
        readings = self.sinogram if self.frames is None else self.frames
        assert readings is not None
        return tuple(readings.shape)
