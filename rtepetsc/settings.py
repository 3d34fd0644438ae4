"""How to reconstruct: the [solver] table of a case file. None means "choose from the data"."""

from dataclasses import dataclass
from typing import Literal

from .physics.fields import Field


@dataclass(frozen=True, kw_only=True)
class Settings:
    modes: int | None = None
    optimizer: Literal["gauss-newton", "newton", "quasi-newton", "descent"] | None = None
    nonnegative: bool | None = None
    upper_bound: float | None = None
    clear: Field | None = None
