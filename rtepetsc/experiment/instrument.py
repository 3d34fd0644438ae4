"""The [instrument] table: a line of sources or an orbit, the readings to use, and the detector's response."""

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from ..errors import InputError, require
from .geometry import Array, Domain
from .pose import Pose
from .ranges import Choice, chosen
from .sources import Sources

LINE_KEYS = "panel", "first_source", "last_source"
SOLID_ORBIT_KEYS = "tilt", "rise", "roll"
ANGLE_KEYS = "angles", "last_angle", "angle_step"
ORBIT_KEYS = "source_distance", "panel_distance", "axis", "centre_row", "first_angle", *ANGLE_KEYS, *SOLID_ORBIT_KEYS
SHARED_KEYS = "pixels", "pitch", "shots"


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """A panel of `pixels` = (columns[, rows]), fixed at `panel` or on an `orbit`. Either makes the case one of a scan.

    A fixed panel's columns step by `pitch` along x1, and its rows along x2. The `shots` sources are evenly spaced
    from `first_source` to `last_source`; left out, these follow [sources]. Each of `turns`, in degrees, is one view.

    On an orbit the object turns about x2, and its axis falls on the column `axis`. docs/orbits.md has the other keys.

    A reconstruction takes the frames `use_shots` and their rows `use_rows`, in blocks of `binning` pixels.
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

    orbit: Literal["parallel", "cone"] | None = None
    source_distance: float | None = None
    panel_distance: float | None = None
    axis: float | None = None
    centre_row: float | None = None
    angles: tuple[float, ...] | None = None
    first_angle: float | None = None
    last_angle: float | None = None
    angle_step: float | None = None
    tilt: float = 0.0
    rise: float = 0.0
    roll: float = 0.0

    use_shots: Choice | None = None
    use_rows: Choice | None = None
    binning: int | tuple[int, ...] = 1

    @property
    def has_panel(self) -> bool:
        return self.panel is not None or self.orbit is not None

    def given(self, names: tuple[str, ...]) -> list[str]:
        """Those of these keys that are not at their defaults."""
        defaults = {entry.name: entry.default for entry in fields(self)}
        return [name for name in names if not np.array_equal(getattr(self, name), defaults[name])]  # type: ignore[arg-type]

    def check(self, dim: int) -> None:
        """Refuses what does not describe an instrument in so many dimensions."""
        self._check_orbit(dim)
        self._check_choices()
        for name in self.given(LINE_KEYS):
            require(self.panel is not None, f"instrument.{name} needs instrument.panel")
        for name in self.given(SHARED_KEYS):
            require(self.has_panel, f"instrument.{name} needs instrument.panel or instrument.orbit")
        for name in LINE_KEYS:
            point = getattr(self, name)
            require(point is None or len(point) == dim, f"instrument.{name} needs {dim} coordinates, x1[, x2], y")
        if self.has_panel:
            kind = "orbit" if self.orbit else "panel"
            require(self.pitch is not None, f"instrument.{kind} needs instrument.pitch, the size of a pixel")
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

    def _check_orbit(self, dim: int) -> None:
        for name in self.given(ORBIT_KEYS):
            require(self.orbit, f'instrument.{name} needs instrument.orbit, "parallel" or "cone"')
            require(np.isfinite(getattr(self, name)).all(), f"instrument.{name} must be finite")
        if self.orbit is None:
            return
        require(
            self.orbit in ("parallel", "cone"), f'instrument.orbit must be "parallel" or "cone", not {self.orbit!r}'
        )
        for name in self.given((*LINE_KEYS, "turns")):
            raise InputError(
                f"instrument.{name} belongs to a line of sources, and instrument.orbit to an orbit; keep one"
            )
        for name in self.given(SOLID_ORBIT_KEYS):
            require(dim == 3, f"instrument.{name} needs domain.dim = 3")
        for name, end in ("source_distance", "source"), ("panel_distance", "panel"):
            distance = getattr(self, name)
            require(
                distance is not None or self.orbit != "cone",
                f"a cone needs instrument.{name}, from the axis to the {end}",
            )
            require(distance is None or distance > 0, f"instrument.{name} must be positive, not {distance}")
        require(
            self.orbit == "cone" or self.source_distance is None, "a parallel beam has no instrument.source_distance"
        )
        ways = self.given(ANGLE_KEYS)
        require(len(ways) < 2, f"instrument.{' and instrument.'.join(ways)} each give the angles; keep one")
        require(self.angles is None or self.first_angle is None, "instrument.angles takes no instrument.first_angle")
        require(abs(self.tilt) < 90, f"instrument.tilt must lie between -90 and 90 degrees, not {self.tilt}")

    def _check_choices(self) -> None:
        for name in self.given(("use_shots", "use_rows")):
            chosen(f"instrument.{name}", getattr(self, name), None)
        sizes = np.ravel(self.binning)
        require(
            len(sizes) in (1, 2) and sizes.dtype.kind in "iu" and sizes.min() >= 1,
            f"instrument.binning must be a whole number from 1 up, or [columns, rows], not {self.binning}",
        )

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
