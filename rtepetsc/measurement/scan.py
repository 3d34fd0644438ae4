"""What a panel recorded."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..errors import InputError, require
from ..experiment.geometry import Array

STACKS = ("frames", "flat", "dark", "sinogram", "reference")
DEGENERATE = 1e-9
"""Unit vectors that span less than this volume are dependent, but for rounding."""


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
    is one frame, one for each shot, or a stack to average. All three contain `dark`, a frame or a stack to average,
    whatever its length. A row of `vectors` is a shot's source, the panel's centre, and the steps u[, v] to the next
    column[ and row]. Without them, the case's [instrument] gives the geometry.
    """

    vectors: Array | None = None
    frames: Stack | None = None
    flat: Stack | None = None
    dark: Stack | None = None
    sinogram: Stack | None = None
    reference: Stack | None = None

    def __post_init__(self) -> None:
        given = [name for name in STACKS if getattr(self, name) is not None]
        for name in given:
            object.__setattr__(self, name, _stack(name, getattr(self, name)))
        if "sinogram" in given:
            others = " or ".join(name for name in given if name != "sinogram")
            require(not others, f"a sinogram is -ln(I / I0) already, and takes no {others}")
        else:
            require("frames" in given, "a scan needs frames or a sinogram")
            require(
                {"flat", "reference"} & set(given),
                "the frames need a flat, the counts with nothing in the beam, or a reference; "
                "name one with --flat or --reference",
            )
        main, frame = given[0], self.shape[1:]
        require(
            len(self.shape) in (2, 3) and min(self.shape) > 0,
            f"{main} must be shots x [rows x] columns, but has shape {self.shape}",
        )
        for name in given[1:]:
            shape = tuple(getattr(self, name).shape)
            hint = "; transpose it" if frame in (shape[::-1], shape[::-1][1:]) else ""
            require(
                frame in (shape, shape[1:]) and min(shape) > 0,
                f"{name} has shape {shape}, but must be a frame of shape {frame} or a stack of them{hint}",
            )
        if self.vectors is not None:
            object.__setattr__(self, "vectors", _vectors(self.vectors, main, self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """shots x [rows x] columns."""
        readings = self.sinogram if self.frames is None else self.frames
        assert readings is not None
        return tuple(readings.shape)


def _stack(name: str, values: Any) -> Stack:
    """Lists become arrays and masked entries NaN. Whatever has a shape and a type already is left unread."""
    if not (hasattr(values, "shape") and hasattr(values, "dtype")):
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise InputError(f"{name} has rows of different lengths") from error
    require(np.dtype(values.dtype).kind in "fiu", f"{name} must hold real numbers, not {values.dtype}")
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return values


def _vectors(values: Any, main: str, shape: tuple[int, ...]) -> Array:
    vectors, shots, dim = np.array(_stack("vectors", values), dtype=float), shape[0], len(shape)
    wanted = shots, dim * (dim + 1)
    hint = "; transpose it" if vectors.shape == wanted[::-1] else ""
    if not hint and vectors.shape == (shape[-1], wanted[1]):
        hint = f"; the shots must be the first axis of {main}"
    require(
        vectors.shape in (wanted, (shots, dim + 1, dim)),
        f"vectors has shape {vectors.shape}, but {main} of shape {shape}, a {dim}-D scan, needs {wanted}{hint}",
    )
    parts = vectors.reshape(shots, dim + 1, dim)

    def refuse(faulty: Array, fault: str) -> None:
        require(not faulty.any(), f"vectors: in shot {faulty.argmax()}, counted from 0, {fault}")

    refuse(~np.isfinite(parts).all(axis=(1, 2)), "there is NaN or infinity")
    frame = np.concatenate([parts[:, 1:2] - parts[:, :1], parts[:, 2:]], axis=1)
    lengths = np.linalg.norm(frame, axis=2, keepdims=True)
    refuse((lengths[:, 1:] == 0).any(axis=(1, 2)), "the step from one pixel to the next is zero")
    frame /= np.where(lengths > 0, lengths, 1)
    if dim == 3:
        refuse(np.linalg.norm(np.cross(frame[:, 1], frame[:, 2]), axis=1) < DEGENERATE, "u and v are parallel")
    refuse(abs(np.linalg.det(frame)) < DEGENERATE, "the source lies in the panel's plane")
    return vectors.reshape(wanted)
