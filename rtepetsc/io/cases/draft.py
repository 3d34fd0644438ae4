"""The text of a case file in the making, and the facts in it that its data do not give."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...experiment.geometry import Array, Domain

COMMENT_COLUMN = 27


@dataclass
class Draft:
    """`assumed` facts have a value that may serve. `missing` ones have none, and their keys are commented out."""

    lines: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    _table: str = ""

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def comment(self, text: str) -> None:
        """Nothing in a user's text can end the comment."""
        self.lines.append("# " + "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text))

    def table(self, name: str, remark: str = "") -> None:
        self._table = name
        self.lines.append("")
        self._line(f"[{name}]", remark)

    def key(self, name: str, value: Any, remark: str = "") -> None:
        self._line(f"{name} = {_toml(value)}", remark)

    def option(self, name: str, value: Any, remark: str) -> None:
        self._line(f"# {name} = {_toml(value)}", remark)

    def assume(self, name: str, value: Any, remark: str) -> None:
        self.key(name, value, f"ASSUMED: {remark}")
        self.assumed.append(f"{self._table}.{name} = {_toml(value)}: {remark}")

    def lack(self, name: str, example: Any, remark: str) -> None:
        self.option(name, example, f"MISSING: {remark}")
        self.missing.append(f"{self._table}.{name}: {remark}")

    def domain(self, domain: Domain, remark: str, doubt: str = "") -> None:
        across = "x1" if domain.dim == 2 else "x1, x2"
        self.table("domain", f"the prism |{across}| < half_width, y[0] < y < y[1]")
        self.key("dim", domain.dim)
        halves = domain.half_widths
        self.key("half_width", halves if len(set(halves)) > 1 else halves[0], remark)
        self.assume("y", domain.y, doubt) if doubt else self.key("y", domain.y)

    def _line(self, code: str, remark: str) -> None:
        self.lines.append(f"{code:{COMMENT_COLUMN}} # {remark}" if remark else code)


def cells_of(domain: Domain, spacing: float) -> list[int]:
    """The most cells that are no finer than this, and at least the 4 that a grid needs."""
    return [max(math.floor(side / spacing + 1e-6), 4) for side in domain.sides]


def rounded(lower: Array, upper: Array, inwards: bool = False) -> tuple[Array, Array]:
    """Outwards or else inwards, to two digits of half the distance between them."""
    step = 10.0 ** (np.floor(np.log10((upper - lower) / 2)) - 1) * (-1 if inwards else 1)
    return np.floor(lower / step + 1e-6) * step, np.ceil(upper / step - 1e-6) * step


def _toml(value: Any) -> str:
    """Text is one of our own words, and so needs no escapes."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, bool | int):
        return str(value).lower()
    return f"[{', '.join(map(_toml, value))}]" if np.ndim(value) else repr(float(f"{value:.8g}") + 0.0)
