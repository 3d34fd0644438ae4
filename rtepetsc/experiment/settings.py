"""How to reconstruct: the [solver] table of a case file. None means "choose from the preset and the data"."""

import math
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, TypeVar, get_args

from ..errors import require
from .fields import Field

T = TypeVar("T")
Preset = Literal["default", "paper"]
Scheme = Literal["box", "central"]
Optimizer = Literal["gauss-newton", "newton", "quasi-newton", "descent"]
SecondStage = Literal["auto", "always", "never", "alone"]
PriorName = Literal["auto", "sharp", "smooth"]

_WORDS = {"preset": Preset, "scheme": Scheme, "optimizer": Optimizer, "second_stage": SecondStage, "prior": PriorName}
_POSITIVE = ("modes", "upper_bound", "stiffness", "max_iterations", "tolerance", "step", "radius", "fit_variation")
_NOT_NEGATIVE = ("carleman", "smoothing", "variation", "white_noise", "gain_noise", "target")
MOST_MATERIALS = 4
_COUNTS = {"materials": (0, MOST_MATERIALS), "shape_spans": (4, 1024), "shape_starts": (1, 1024)}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """docs/solver.md describes each setting."""

    preset: Preset = "default"
    nonnegative: bool | None = None
    upper_bound: float | None = None
    clear: Field | None = None
    white_noise: float | None = None
    gain_noise: float | None = None
    levels: tuple[float, ...] | None = None
    materials: int | None = None

    start_cells: int | Literal["full"] | None = None
    plane_rows: int | Literal["full"] | None = None
    modes: int | None = None
    carleman: float | None = None
    smoothing: float | None = None
    variation: float | None = None
    stiffness: float | Literal["exact"] | None = None
    scheme: Scheme | None = None

    optimizer: Optimizer | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    target: float | None = None
    step: float | None = None
    radius: float | None = None

    second_stage: SecondStage | None = None
    fit_variation: float | None = None
    fit_cuts: Literal[1, 2, 4] | None = None
    fit_scattering: bool | None = None
    fit_geometry: bool | None = None
    fit_response: bool | None = None
    padding: bool | None = None
    prior: PriorName | None = None
    shape_spans: int | None = None
    shape_starts: int | None = None
    diagnostics: bool = True

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in _WORDS:
                words = get_args(_WORDS[name])
                require(value in words, f"solver.{name} must be one of {', '.join(words)}, not {value!r}")
            elif name in _POSITIVE and (name, value) != ("stiffness", "exact"):
                require(_is_number(value) and value > 0, f"solver.{name} must be positive, not {value!r}")
            elif name in _NOT_NEGATIVE:
                require(_is_number(value) and value >= 0, f"solver.{name} must be 0 or more, not {value!r}")
        for name in ("start_cells", "plane_rows"):
            count = getattr(self, name)
            require(
                count in (None, "full") or (isinstance(count, int) and count >= 4),
                f'solver.{name} must be a whole number from 4 up, or "full", not {count!r}',
            )
        if self.levels is not None:
            self._check_levels(tuple(sorted(set(self.levels))))
        self._check_materials()
        for name in ("levels", "materials", "fit_variation"):
            require(self.prior != "smooth" or not getattr(self, name), f'solver.{name} needs prior = "sharp"')
        require(self.fit_cuts in (None, 1, 2, 4), f"solver.fit_cuts must be 1, 2 or 4, not {self.fit_cuts!r}")
        require((self.modes or 0) <= 40, f"solver.modes must be at most 40, not {self.modes}")
        require((self.carleman or 0) <= 20, f"solver.carleman must be at most 20, not {self.carleman}")
        for name in ("step", "radius"):
            require(
                getattr(self, name) is None or self.optimizer == "descent", f'solver.{name} needs optimizer = "descent"'
            )

    def _check_levels(self, levels: tuple[float, ...]) -> None:
        require(
            len(levels) >= 2 and all(_is_number(level) and level >= 0 for level in levels),
            f"solver.levels needs two or more different values, none negative, not {list(levels)}",
        )
        require(levels[-1] <= (self.upper_bound or math.inf), "solver.levels exceeds solver.upper_bound")
        object.__setattr__(self, "levels", levels)

    def _check_materials(self) -> None:
        for name, (least, most) in _COUNTS.items():
            count = getattr(self, name)
            whole = isinstance(count, Integral) and not isinstance(count, bool)
            require(
                count is None or (whole and least <= count <= most),
                f"solver.{name} must be a whole number from {least} to {most}, not {count!r}",
            )
        for name in ("shape_spans", "shape_starts"):
            wanted = self.materials or (self.materials is None and self.levels)
            require(getattr(self, name) is None or wanted, f"solver.{name} needs solver.materials")
        if self.materials and self.levels:
            require(
                len(self.levels) == self.materials + 1,
                f"solver.materials = {self.materials} needs {self.materials + 1} levels, the background's and one for "
                f"each material, not {list(self.levels)}",
            )

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest mu_a."""
        if self.levels:
            return self.levels[0], self.levels[-1]
        nonnegative = self.preset != "paper" if self.nonnegative is None else self.nonnegative
        return 0.0 if nonnegative else -math.inf, self.upper_bound or math.inf

    def given(self) -> dict[str, Any]:
        """The settings that are not left to be chosen."""
        return {
            entry.name: getattr(self, entry.name) for entry in fields(self) if getattr(self, entry.name) is not None
        }


class Reasons:
    """A record, for the summary, of the settings that a solve used and of where each came from."""

    def __init__(self, settings: Settings) -> None:
        self.values = {name: "a field" if callable(value) else value for name, value in settings.given().items()}
        self.reasons = dict.fromkeys(self.values, "given")

    def recall(self, values: dict[str, Any], reasons: dict[str, str]) -> None:
        """Takes in what an earlier run recorded, except where the user now gives a value."""
        self.values, self.reasons = values | self.values, reasons | self.reasons

    def pick(self, name: str, given: T | None, default: T, reason: str) -> T:
        """The given value or else the default. Of several views, the first goes on record."""
        if given is None and name not in self.values:
            self.values[name], self.reasons[name] = default, reason
        return default if given is None else given


def _is_number(value: Any) -> bool:
    return not isinstance(value, str | bool) and math.isfinite(value)
