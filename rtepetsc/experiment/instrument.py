"""The [instrument] table: a line of sources and a fixed panel, the turns of the object, and the detector's response."""

from dataclasses import dataclass

import numpy as np

from ..errors import require
from .geometry import Array, Domain
from .pose import Pose
from .sources import Sources


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """A panel of `pixels` = (columns[, rows]) with its centre at `panel`, which makes the case one of a scan.

    Its columns step by `pitch` along x1, and its rows along x2. The `shots` sources are evenly spaced from
    `first_source` to `last_source`; left out, these follow [sources]. Each of `turns`, in degrees, is one view.
    `response` holds c0, c1, ...: the true line integral is c0 + c1 p + ... where p = -ln(I / I0) is measured.
    Readings from `saturation` up are clipped.
    """

    panel: tuple[float, ...] | None = None
    pixels: tuple[int, ...] | None = None
    pitch: float | tuple[float, ...] | None = None
    first_source: tuple[float, ...] | None = None
    last_source: tuple[float, ...] | None = None
    shots: int | None = None
    turns: tuple[float, ...] = (0.0,)
    response: tuple[float, ...] | None = None
    saturation: float | None = None

    def check(self, dim: int) -> None:
        """Refuses what does not describe an instrument in so many dimensions."""
        for name in ("pixels", "pitch", "first_source", "last_source", "shots"):
            require(self.panel is not None or getattr(self, name) is None, f"instrument.{name} needs instrument.panel")
        for name in ("panel", "first_source", "last_source"):
            point = getattr(self, name)
            require(point is None or len(point) == dim, f"instrument.{name} needs {dim} coordinates, x1[, x2], y")
        if self.panel is not None:
            require(self.pitch is not None, "instrument.panel needs instrument.pitch, the size of a pixel")
            pitch = np.ravel(self.pitch or 0.0)
            require(len(pitch) in (1, dim - 1) and pitch.all(), f"instrument.pitch must be 1 or {dim - 1} steps, not 0")
        require(
            self.pixels is None or (len(self.pixels) == dim - 1 and min(self.pixels) >= 2),
            f"instrument.pixels must be [{'columns' if dim == 2 else 'columns, rows'}], 2 or more, not {self.pixels}",
        )
        require(
            (self.first_source is None) == (self.last_source is None),
            "instrument.first_source and instrument.last_source go together",
        )
        require(self.shots is None or self.shots >= 3, f"instrument.shots must be at least 3, not {self.shots}")
        require(len(self.turns) and np.isfinite(self.turns).all(), "instrument.turns needs one or more angles")
        require(
            self.response is None or (len(self.response) >= 2 and self.response[1] > 0),
            f"instrument.response must be [c0, c1, ...] with c1 > 0, not {self.response}",
        )
        require(self.saturation is None or self.saturation > 0, "instrument.saturation must be positive")

    def vectors(self, domain: Domain, sources: Sources, turn: float, shots: int | None = None) -> Array:
        """(shots, 2 + dim - 1, dim): each shot's source, panel centre, and steps u[, v], in the object's coordinates.

        `shots` is the number that was recorded, and counts unless the table has one.
        """
        assert self.panel is not None and self.pitch is not None
        dim, count, pose = domain.dim, self.shots or shots or sources.count, Pose.turned(domain, turn)
        end = sources.half_length * np.eye(dim)[0]
        line = np.linspace(self.first_source or -end, self.last_source or end, count)
        steps = (np.eye(dim)[:-1] * np.reshape(self.pitch, (-1, 1))) @ pose.axes
        fixed = np.vstack([pose.to_object(np.array(self.panel)), steps])
        return np.concatenate([pose.to_object(line)[:, None], np.tile(fixed, (count, 1, 1))], axis=1)
