"""The rays of an orbit. The object turns about the line along x2 through the prism's centre.

At the angle t the source lies along (sin t, -cos t) in (x1, y), columns run along (cos t, sin t), and rows along x2.
"""

import numpy as np

from ..errors import require
from .geometry import Array, Domain
from .instrument import Instrument
from .panel import Panel, Parallel


def orbit_angles(instrument: Instrument, shots: int, recorded: Array | None) -> Array:
    """In degrees: those of the table, or else those that were `recorded`."""
    if instrument.angles is not None:
        count = len(instrument.angles)
        require(count == shots, f"instrument.angles has {count} angles, but there are {shots} shots")
        return np.array(instrument.angles)
    first = instrument.first_angle or 0.0
    if instrument.last_angle is not None:
        return np.linspace(first, instrument.last_angle, shots)
    if instrument.angle_step is not None:
        return first + instrument.angle_step * np.arange(shots)
    require(
        recorded is not None,
        "the scan holds no angles, so [instrument] needs angle_step, last_angle or angles, in degrees",
    )
    return first + np.asarray(recorded)


def whole_turn(instrument: Instrument, shots: int) -> Array:
    """Even steps that see each direction once, which a parallel beam in the orbit's plane does in half a turn."""
    return np.arange(shots) * (180 if instrument.orbit == "parallel" and not instrument.tilt else 360) / shots


def orbit_panel(instrument: Instrument, domain: Domain, degrees: Array, rows: int, columns: int) -> Panel:
    """If the table gives no `axis` or `centre_row`, the prism's centre falls on the middle of the panel."""
    turn, (tilt, roll) = np.radians(degrees)[:, None], np.radians([instrument.tilt, instrument.roll])
    x1, x2, y = np.eye(3)
    level, across = np.sin(turn) * x1 - np.cos(turn) * y, np.cos(turn) * x1 + np.sin(turn) * y
    outwards, up = np.cos(tilt) * level + np.sin(tilt) * x2, np.cos(tilt) * x2 - np.sin(tilt) * level
    pitch = np.broadcast_to(np.asarray(instrument.pitch, float), 2)
    u = pitch[0] * (np.cos(roll) * across + np.sin(roll) * up)
    v = pitch[1] * (np.cos(roll) * up - np.sin(roll) * across)

    height = instrument.rise * (degrees[:, None] - (degrees.min() + degrees.max()) / 2) / 360
    pivot = height * x2 + domain.centre[-1] * y
    behind = instrument.panel_distance or float(np.linalg.norm(domain.sides))
    centre = pivot - behind * outwards
    if instrument.axis is not None:
        centre += ((columns - 1) / 2 - instrument.axis) * u
    if instrument.centre_row is not None and domain.dim == 3:
        centre += ((rows - 1) / 2 - instrument.centre_row) * v

    first = -outwards if instrument.source_distance is None else pivot + instrument.source_distance * outwards
    vectors = np.stack([first, centre, u, v], axis=1)
    vectors = vectors if domain.dim == 3 else vectors[:, :3, ::2]
    return (
        Parallel.along(vectors, rows, columns, domain)
        if instrument.orbit == "parallel"
        else Panel(vectors, rows, columns)
    )
