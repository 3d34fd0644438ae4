"""A boundary table as a sheet: its faces side by side, with gaps between them."""

from typing import Any

import numpy as np

from ..experiment.case import Case
from ..experiment.geometry import Array
from .data import Data, place
from .faces import Face
from .sheet import Sheet, path_lengths

GAP = 4
"""Empty columns between two faces, so that no difference spans an edge, where the radiance has a kink."""


class Layout:
    """Where each detector lies in the sheet. One on an edge goes with the top, or with the later side."""

    lines = False

    def __init__(self, data: Data, faces: list[Face]) -> None:
        self._data, free, parts = data, np.ones(len(data.points), dtype=bool), []
        for face in faces[::-1]:
            parts.append(face.sheet(free))
            free[face.rows] = False
        height = max(map(len, parts))
        self._index = np.hstack([np.pad(p, ((0, height - len(p)), (0, GAP)), constant_values=-1) for p in parts])
        rows, columns = np.nonzero(self._index >= 0)
        order = np.argsort(self._index[rows, columns])
        self._rows, self._columns = rows[order], columns[order]

    def sheet(self, case: Case) -> Sheet:
        data, scattering = self._data, case.scattering
        neutral = data.reference is not None or scattering.absent or scattering.normalize

        def paths(rows: Array) -> Array:
            starts = data.sources[:, None, None] * np.eye(case.domain.dim)[0]
            lengths = path_lengths(case.domain, starts, data.points[self._index[rows]][:, None])
            return lengths if neutral else np.full_like(lengths, np.nan)

        nominal = np.full((1, 1, 1), case.sources.inflow(case.domain.dim))
        return Sheet(
            counts=self._spread(data.radiance),
            blank=nominal if data.reference is None else self._spread(data.reference),
            along=data.sources,
            paths=paths,
            numbers=np.arange(len(self._index)),
            height=len(self._index),
            own=slice(None),
            measured=data.reference is not None,
            photons=False,
            saturation=case.instrument.saturation or np.inf,
        )

    def _spread(self, table: Array) -> Array:
        result = np.full((len(self._index), table.shape[1], self._index.shape[1]), np.nan)
        result[self._rows, :, self._columns] = table
        return result

    def table(self, values: Array) -> Array:
        """Values of the sheet as (detectors, sources)."""
        return values[self._rows, :, self._columns]

    def shot(self, shot: int) -> tuple[list[Any], str]:
        return [float(self._data.sources[shot])], f"the shot from {self._data.sources[shot]:g}"

    def detector(self, row: int, column: int) -> tuple[list[Any], str]:
        point = self._data.points[self._index[row, column]]
        return point.tolist(), place(point)
