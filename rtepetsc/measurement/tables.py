"""A boundary table as a sheet: its faces side by side, with gaps between them."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..runtime.parallel import share
from .faces import Face
from .positions import place
from .sheet import Sheet, path_lengths, with_halo

GAP = 4
"""Empty columns between two faces, so that no difference spans an edge, where the radiance has a kink."""


class Layout:
    """Where each detector lies in the sheet. One on an edge goes with the top, or with the later side.

    `held` are the detectors, ascending, in this rank's rows of the sheet and a few around them. `own` picks the former.
    """

    lines = False

    def __init__(self, points: Array, sources: Array, faces: list[Face], comm: MPI.Comm) -> None:
        self._points, self._sources, self._comm = points, sources, comm
        free, parts = np.ones(len(points), dtype=bool), []
        for face in faces[::-1]:
            parts.append(face.sheet(free))
            free[face.rows] = False
        height = max(map(len, parts))
        self._index = np.hstack([np.pad(p, ((0, height - len(p)), (0, GAP)), constant_values=-1) for p in parts])
        self._numbers, self._part = with_halo(share(height, comm), height)
        rows, columns = np.nonzero(self._index[self._numbers] >= 0)
        order = np.argsort(self._index[self._numbers[rows], columns])
        self._rows, self._columns = rows[order], columns[order]
        self.held = self._index[self._numbers[self._rows], self._columns]
        self.own = (self._rows >= self._part.start) & (self._rows < self._part.stop)

    def sheet(self, case: Case, radiance: Array, reference: Array | None = None) -> Sheet:
        """Given the readings of the detectors that are `held`."""
        neutral = reference is not None or case.scattering.absent or case.scattering.normalize

        def paths(rows: Array) -> Array:
            starts = self._sources[:, None, None] * np.eye(case.domain.dim)[0]
            lengths = path_lengths(case.domain, starts, self._points[self._index[rows]][:, None])
            return lengths if neutral else np.full_like(lengths, np.nan)

        nominal = np.full((1, 1, 1), case.sources.inflow(case.domain.dim))
        return Sheet(
            counts=self._spread(radiance),
            blank=nominal if reference is None else self._spread(reference),
            along=self._sources,
            paths=paths,
            numbers=self._numbers,
            height=len(self._index),
            own=self._part,
            measured=reference is not None,
            photons=False,
            saturation=case.instrument.saturation or np.inf,
            comm=self._comm,
        )

    def _spread(self, table: Array) -> Array:
        result = np.full((len(self._numbers), table.shape[1], self._index.shape[1]), np.nan)
        result[self._rows, :, self._columns] = table
        return result

    def table(self, values: Array) -> Array:
        """Values of the sheet as (this rank's `own` detectors, sources)."""
        return values[self._rows[self.own], :, self._columns[self.own]]

    def shot(self, shot: int) -> tuple[list[Any], str]:
        return [float(self._sources[shot])], f"the shot from {self._sources[shot]:g}"

    def detector(self, row: int, column: int) -> tuple[list[Any], str]:
        point = self._points[self._index[row, column]]
        return point.tolist(), place(point)
