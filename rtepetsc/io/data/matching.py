"""A boundary table's reference, from a second table."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, require
from ...measurement.data import Data, counted, place
from ...measurement.positions import APART, spacing

NEAR, FAR = 1e-4, 5e-3
"""Positions match within the first share of the rig's extent or, where the spacing leaves no doubt, the second."""


def with_reference(data: Data, empty: Data) -> Data:
    """The data, with the radiance of `empty` at their detectors and sources, and NaN for the few that it lacks."""
    from scipy.spatial import KDTree

    require(empty.points.shape[1] == data.points.shape[1], "the reference and the data differ in dimension")
    require(
        empty.turn == 0 or (empty.turn - data.turn) % 360 == 0,
        f"the reference is at turn {empty.turn:g}, but the data are at {data.turn:g}",
    )
    size = np.ptp(data.points, axis=0).max()
    empty = empty.distinct(1e-6 * size)
    indices = []
    for name, known, wanted in (
        ("detectors", empty.points, data.points),
        ("sources", empty.sources[:, None], data.sources[:, None]),
    ):
        reach = np.clip(spacing(known) / APART, NEAR * size, FAR * size)
        _, index = KDTree(known).query(wanted, distance_upper_bound=reach)
        absent = wanted[index == len(known)]
        if len(absent) > len(wanted) / 4:
            raise InputError(f"the reference lacks {len(absent)} of the data's {name}, such as {place(absent[0])}")
        indices.append(index)
    reference = np.pad(empty.radiance, (0, 1), constant_values=np.nan)[np.ix_(*indices)]
    return counted(replace(data, reference=reference), data.repeats)
