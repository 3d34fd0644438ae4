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
    column[ and row]. If the rays are `parallel`, their direction stands in place of the source. Without vectors, the
    case's [instrument] gives the geometry, and an orbit takes the scan's `angles`, in degrees, unless it has its own.

    `notes` tell how a file was read: what was taken in each role, and what was left. A reconstruction logs them.
    """

    vectors: Array | None = None
    frames: Stack | None = None
    flat: Stack | None = None
    dark: Stack | None = None
    sinogram: Stack | None = None
    reference: Stack | None = None
    parallel: bool = False
    angles: Array | None = None
    notes: tuple[str, ...] = ()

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
                "name one with --flat or --reference, or give --flat 1 if they are normalised already, "
                "or --flat edges if there is air at both ends of their rows",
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
        flag = np.ravel(self.parallel)
        require(flag.shape == (1,) and flag[0] in (0, 1), f"parallel must be 0 or 1, not {self.parallel}")
        object.__setattr__(self, "parallel", bool(flag[0]))
        require(self.vectors is not None or not self.parallel, "parallel = 1 needs vectors, whose first part it names")
        if self.vectors is not None:
            object.__setattr__(self, "vectors", _vectors(self.vectors, main, self.shape, self.parallel))
        if self.angles is not None:
            object.__setattr__(self, "angles", _angles(self.angles, main, self.shape[0]))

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


def _angles(values: Any, main: str, shots: int) -> Array:
    angles = np.array(_stack("angles", values), dtype=float).ravel()
    require(len(angles) == shots, f"there are {len(angles)} angles, but {main} has {shots} shots")
    require(np.isfinite(angles).all(), f"the angle of shot {np.isfinite(angles).argmin()} is NaN or infinite")
    return angles


def _vectors(values: Any, main: str, shape: tuple[int, ...], parallel: bool) -> Array:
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
    ray = parts[:, :1] if parallel else parts[:, 1:2] - parts[:, :1]
    frame = np.concatenate([ray, parts[:, 2:]], axis=1)
    lengths = np.linalg.norm(frame, axis=2, keepdims=True)
    refuse((lengths[:, 1:] == 0).any(axis=(1, 2)), "the step from one pixel to the next is zero")
    frame /= np.where(lengths > 0, lengths, 1)
    if dim == 3:
        refuse(np.linalg.norm(np.cross(frame[:, 1], frame[:, 2]), axis=1) < DEGENERATE, "u and v are parallel")
    fault = "the rays have no direction, or run along the panel" if parallel else "the source lies in the panel's plane"
    refuse(abs(np.linalg.det(frame)) < DEGENERATE, fault)
    return vectors.reshape(wanted)
