"""What a published layout records beside its frames: the angles, and the rig's sizes, each in its own unit."""

from dataclasses import dataclass

import numpy as np

from ...experiment.geometry import Array
from . import Contents
from .hdf5_file import Hdf5File
from .named_arrays import noted

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_DEGREES = {
    **dict.fromkeys(("deg", "degree", "\u00b0"), 1.0),
    **dict.fromkeys(("rad", "radian"), 180 / np.pi),
}
MOST_RADIANS = 6.3
"""Angles with no unit are radians if none is larger than this: a whole turn, and rounding."""


@dataclass(frozen=True, kw_only=True)
class RecordedRig:
    """Lengths are in mm, and None if the file lacks them or their unit. Only `init` uses these."""

    pitch: tuple[float, float] | None = None
    """On the panel, of the columns and of the rows."""
    source_distance: float | None = None
    panel_distance: float | None = None
    axis: float | None = None
    mirrored: tuple[bool, bool] = (False, False)
    """Whether the columns, and the rows, are stored in reverse."""


def length(file: Hdf5File, *names: str) -> float | None:
    """In mm, and without its sign: the first of these entries that has a size and a unit."""
    for name in names:
        values, scale = abs(file.numbers(name)), _MILLIMETRES.get(_unit(file, name))
        if scale and len(values) and 0 < np.median(values) < np.inf:
            return float(np.median(values)) * scale
    return None


def pitch(columns: float | None, rows: float | None) -> tuple[float, float] | None:
    """Pixels are square unless both their sides are given."""
    return (columns, rows or columns) if columns else (rows, rows) if rows else None


def degrees_per_unit(file: Hdf5File, name: str) -> float | None:
    return _DEGREES.get(_unit(file, name))


def with_angles(contents: Contents, file: Hdf5File, name: str, shots: Array) -> Contents:
    """The contents with their angles, or with a note on why they have none. `shots` marks them among all frames."""
    values, unit = file.numbers(name), file.attribute(name, "units") or file.attribute(name, "unit")
    scale = degrees_per_unit(file, name)
    values = values[shots] if len(values) == len(shots) else values
    if not len(values):
        fault = f"there is no {name}"
    elif len(values) != shots.sum():
        fault = f"{name} is left, since it has {len(values)} entries for {len(shots)} frames"
    elif not np.isfinite(values).all():
        fault = f"{name} is left, since it holds NaN or infinity"
    elif len(values) > 1 and not np.ptp(values):
        fault = f"{name} is left, since it is {values[0]:g} throughout"
    elif unit and scale is None:
        fault = f"{name} is left, since its unit {unit!r} is neither degrees nor radians"
    else:
        angles, remark = _in_degrees(values, scale)
        note = f"angles: {name}, from {angles[0]:g} to {angles[-1]:g} degrees{remark}"
        return noted(contents | {"angles": angles}, note)
    return noted(contents, f"no angles: {fault}; [instrument] can give them")


def _in_degrees(values: Array, scale: float | None) -> tuple[Array, str]:
    small = abs(values).max() <= MOST_RADIANS
    if scale is None and small:
        return np.degrees(values), "; it has no unit, and is taken for radians since none is above 2 pi"
    if scale is None:
        return values, "; it has no unit, and is taken for degrees since some are above 2 pi"
    return scale * values, "; so says its unit, though they look like radians" if small and scale == 1 else ""


def _unit(file: Hdf5File, name: str) -> str:
    return (file.attribute(name, "units") or file.attribute(name, "unit")).lower().removesuffix("s")
