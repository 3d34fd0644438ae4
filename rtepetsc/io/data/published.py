"""Layouts in which others publish scans: Data Exchange, and that of the University of Helsinki's CT laboratory."""

from typing import Any

import numpy as np

from ...errors import require
from . import Contents

EXCHANGE = {"frames": "exchange/data", "flat": "exchange/data_white", "dark": "exchange/data_dark"}
HELSINKI = ("CtDataFull", "CtDataLimited")


def exchange_axes(attribute: str | bytes, count: int) -> list[int]:
    """The stored axes in the order shots, rows, columns, from an attribute such as theta:y:x or y:theta:x."""
    labels = (attribute.decode("latin-1") if isinstance(attribute, bytes) else str(attribute)).split(":")
    if len(labels) != count or not {"x", "y"} <= set(labels):
        return list(range(count))
    return sorted(range(count), key=lambda axis: {"y": 1, "x": 2}.get(labels[axis], 0))


def helsinki(name: str, record: Any) -> Contents:
    """A fan-beam sinogram. At the angle t the source lies along (sin t, -cos t), and the columns (cos t, sin t)."""
    require(isinstance(record, dict) and {"sinogram", "parameters"} <= record.keys(), f"{name} lacks a sinogram")
    parameters, sinogram = record["parameters"], np.atleast_2d(record["sinogram"])
    require(sinogram.ndim == 2, f"{name} is a 3-D orbit; only its 2-D sinograms can be used")
    keys = "angles", "distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost"
    for key in keys:
        require(key in parameters, f"{name}.parameters lacks {key}")
    angles, to_axis, to_panel, pitch = (np.asarray(parameters[key], dtype=float) for key in keys)
    sin, cos = np.sin(np.radians(angles.ravel())), np.cos(np.radians(angles.ravel()))
    outwards, across = np.column_stack([sin, -cos]), np.column_stack([cos, sin])
    vectors = np.hstack([to_axis * outwards, (to_axis - to_panel) * outwards, pitch * across])
    return {"sinogram": sinogram, "vectors": vectors}
