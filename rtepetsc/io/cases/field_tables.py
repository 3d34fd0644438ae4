"""The description of a coefficient in a case file: a background, a file, and shapes on top."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import require
from ...experiment.fields import Field
from ...experiment.geometry import Array, Domain
from ...experiment.shapes import Ball, Block, Bump, Letter, Overlay, Shape, check_coefficient
from ...measurement.positions import place
from ..files import about, suggestion
from .field_files import FieldFile
from .tables import Parser, Table, as_table, keys_of

_SHAPES = {"ball": Ball, "box": Block, "bump": Bump, "letter": Letter}


@dataclass(frozen=True)
class _Continued(Shape):
    """A shape read from just inside the domain, so that one that fills the domain covers its boundary too."""

    shape: Shape
    domain: Domain

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.shape.bounds

    def paint(self, points: Array, under: Array | float) -> Array:
        lower, upper = np.transpose(self.domain.spans)
        margin = 1e-6 * (upper - lower)
        return self.shape.paint(np.clip(points, lower + margin, upper - margin), under)


@dataclass(frozen=True)
class FieldReader:
    """Makes Fields on the domain, with files looked up from the folder."""

    domain: Domain
    folder: Path

    def __call__(self, value: object, where: str) -> Field:
        known = ["background", "shapes", *keys_of(FieldFile)]
        table: Table = as_table(value, where, known) if isinstance(value, dict) else {"background": value}
        background = Parser().convert(float, table.pop("background", 0.0), f"{where}.background")
        check_coefficient(f"{where}.background" if isinstance(value, dict) else where, background)
        entries = table.pop("shapes", [])
        require(isinstance(entries, list), f"{where}.shapes must be a list: open each shape with [[{where}.shapes]]")
        for key in table:
            require("file" in table, f"{where}.{key} goes with a file; a constant is {where}.background")
        shapes = [self._file(table, where)] if table else []
        shapes += [self._shape(entry, f"{where}.shapes[{i}]") for i, entry in enumerate(entries)]
        return Overlay(tuple(shapes), background)

    def _file(self, table: Table, where: str) -> Shape:
        source = Parser().convert(FieldFile, table, where)
        with about(where):
            shape = self._placed(source.load(self.folder, self.domain), "; 'scale' and 'shift' move it")
        return _Continued(shape, self.domain)

    def _shape(self, entry: object, where: str) -> Shape:
        table = as_table(entry, where)
        if "file" in table:
            return self._file(table, where)
        require("kind" in table, f"{where} needs a file, or a kind: {', '.join(_SHAPES)}")
        kind = str(table.pop("kind")).strip().lower()
        require(kind in _SHAPES, f"unknown kind {kind!r} in {where}; {suggestion(kind, _SHAPES)}")
        arguments = Parser().arguments(_SHAPES[kind], table, where)
        for key, point in arguments.items():
            fits = not isinstance(point, tuple) or len(point) == self.domain.dim
            require(fits, f"{where}.{key} needs {self.domain.dim} coordinates, x1[, x2], y, not {table[key]}")
        with about(where):
            return self._placed(_SHAPES[kind](**(self._letter_defaults() if kind == "letter" else {}) | arguments))

    def _letter_defaults(self) -> Table:
        sides, centre = self.domain.sides.tolist(), tuple(self.domain.centre.tolist())
        return {"centre": centre, "size": 0.6 * min(sides[0], sides[-1]), "thickness": 0.3 * sides[-2]}

    def _placed(self, shape: Shape, advice: str = "") -> Shape:
        (lower, upper), (lo, hi) = shape.bounds, np.transpose(self.domain.spans)
        require(
            (lower < hi).all() and (upper > lo).all(),
            f"it spans {place(lower)} to {place(upper)}, outside the domain, {place(lo)} to {place(hi)}{advice}",
        )
        return shape
