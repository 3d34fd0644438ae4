"""The MATLAB files of the University of Helsinki's CT laboratory."""

from typing import Any

import numpy as np

from ...errors import require
from . import Contents

HELSINKI = ("CtDataFull", "CtDataLimited")
WAY_FORWARD = (
    "save its sinogram, as shots x [rows x] columns, and its angles, in degrees, under those names in a file of their "
    'own, and give [instrument] orbit = "cone" with its distances and pitch'
)


def helsinki(name: str, record: Any) -> Contents:
    """A fan-beam sinogram. At the angle t the source lies along (sin t, -cos t), and the columns (cos t, sin t)."""
    require(isinstance(record, dict) and {"sinogram", "parameters"} <= record.keys(), f"{name} lacks a sinogram")
    parameters, sinogram = record["parameters"], np.atleast_2d(record["sinogram"])
    require(sinogram.ndim == 2, f"{name} is a 3-D orbit, which is not read from this layout; {WAY_FORWARD}")
    keys = "angles", "distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost"
    for key in keys:
        require(key in parameters, f"{name}.parameters lacks {key}")
    angles, to_axis, to_panel, pitch = (np.asarray(parameters[key], dtype=float) for key in keys)
    sin, cos = np.sin(np.radians(angles.ravel())), np.cos(np.radians(angles.ravel()))
    outwards, across = np.column_stack([sin, -cos]), np.column_stack([cos, sin])
    vectors = np.hstack([to_axis * outwards, (to_axis - to_panel) * outwards, pitch * across])
    note = f"sinogram: {name}, with vectors in mm from its parameters"
    return {"sinogram": sinogram, "vectors": vectors, "notes": (note,)}
