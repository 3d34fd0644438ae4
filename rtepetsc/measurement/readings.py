"""A boundary table without its flaws, in the form that the solver uses.

In 3-D no rank holds all of it, but a run of detectors.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..distribution.scatter import Scatter
from ..distribution.slabs import Slabs
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.shapes import Mask
from .data import Data
from .faces import Face, nearest_faces
from .flaws import screen
from .interpolation import filled
from .noise_levels import SAMPLE, gain_noise, white_noise
from .surface import Surface
from .survey import Survey, logarithm
from .tables import Layout


class Values(NamedTuple):
    """(points, sources): ln u less ln of the reference, if there is one, and less each shot's power; its variance,
    which is infinite where nothing was measured; and whether it is `starved`, and so only an upper bound."""

    value: Array
    variance: Array
    starved: Mask


class Readings:
    """The readings at the detectors `points` on the top and sides, for the sorted `sources`. All is collective.

    `own` has this rank's detectors, and NaN for a reading that is missing or flawed. `white` is the typical noise of a
    reading, `gain` the size of the detectors' unknown offsets, and `power` that of the shots'. `report` counts and
    lists what was left out.
    """

    def __init__(self, case: Case, data: Data, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.comm = comm = comm if case.domain.dim == 3 else MPI.COMM_SELF
        self.survey = survey = Survey(case, data, comm)
        self.points, self.relative, given = survey.points, data.reference is not None, case.solver
        self._domain = case.domain
        self._faces = [
            Face(case.domain, face, self.points, survey.tolerance) for face in range(2 * case.domain.dim - 1)
        ]
        layout = Layout(self.points, survey.sources, self._faces, comm)
        tables = survey.read(layout.held)
        found = screen(layout.sheet(case, *tables))
        live = np.isfinite(layout.table(found.value))
        shots = comm.allreduce(live.sum(axis=0)) > 0
        self.sources, self.power, live = survey.sources[shots], found.power.unknown, live[:, shots]
        radiance, *reference = (table[layout.own][:, shots] for table in tables)
        starved, blank = layout.table(found.starved)[:, shots], logarithm(reference[0]) if reference else np.zeros(1)
        value = np.log(np.where(live, np.where(starved, found.floor, radiance), np.nan)) - blank
        value -= found.power.offsets[shots]
        numbers = layout.held[layout.own]
        sampled = numbers % (1 + len(self.points) // SAMPLE) == 0
        sample = np.concatenate(comm.allgather(np.where(starved, np.nan, value)[sampled]))
        self.white = white_noise(self.sources, sample) if given.white_noise is None else given.white_noise
        follows = live & (starved | (found.law is not None and given.white_noise is None))
        variance = np.where(follows, layout.table(found.variance)[:, shots], self.white**2).astype(np.float32)
        self._slabs = Slabs((len(self.points), len(self.sources)), comm)
        self.own = Values(*map(Scatter(self._slabs.bounds, numbers, comm).add, (value, variance, starved)))
        self._surface = Surface(self.points, self._faces, self._slabs, self.own.value)
        alive = int(self._surface.alive.sum())
        self.gain = self._gain(case) if given.gain_noise is None else given.gain_noise
        self.report: dict[str, Any] = survey.counts | {
            "detectors": alive,
            "sources": len(self.sources),
            "dead_detectors": len(survey.merged.points) - alive,
            "dead_sources": len(survey.merged.sources) - len(self.sources),
            "missing_readings": survey.count(np.isnan(radiance)),
            "non_positive_readings": survey.count(radiance[live.any(axis=1)] <= 0),
            "used_readings": survey.count(live),
            "reference": self.relative,
            "missing_reference_readings": survey.count(np.isnan(blank)),
            "noise_law": None if found.law is None else asdict(found.law),
            "flaws": found.findings.listed(layout),
        }

    def _gain(self, case: Case) -> float:
        own = self.points[self._slabs.part]
        means = np.concatenate(self.comm.allgather(self.at(own).value.mean(axis=1)))
        return gain_noise(case.domain, self.points, means, self.white / np.sqrt(len(self.sources)))

    def at(self, points: Array, exact: bool = False) -> Values:
        """At points of the top and sides, which each rank chooses for itself. If `exact`, they are detectors' places,
        and a gap there is not measured, whatever lies around it."""
        points, tolerance = np.asarray(points, dtype=float), self.survey.tolerance
        faces = nearest_faces(self._domain, self._faces, points, tolerance)
        value, covered, nearest = self._surface.carry(points, faces, tolerance)
        near = Values(*(self._slabs.picked(part, nearest) for part in self.own))
        covered &= np.isfinite(near.value) | (not exact)
        return Values(filled(value, {1: self.sources}), np.where(covered, near.variance, np.inf), near.starved)
