"""A boundary table without its flaws, in the form that the solver uses.

In 3-D no rank holds all of it. Flaws show between neighbours, so ranks look for them in runs of detectors. Values are
interpolated across whole faces, so ranks then keep runs of sources.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.shapes import Mask
from ..numerics.slabs import Slabs
from .data import Data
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

    `own` has this rank's sources, and NaN for a reading that is missing or flawed. `white` is the typical noise of a
    reading, `gain` the size of the detectors' unknown offsets, and `power` that of the shots'. `report` counts and
    lists what was left out.
    """

    def __init__(self, case: Case, data: Data, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.comm = comm = comm if case.domain.dim == 3 else MPI.COMM_SELF
        self.survey = survey = Survey(case, data, comm)
        self.points, self.relative, given = survey.points, data.reference is not None, case.solver
        self._surface = Surface(case.domain, self.points, survey.tolerance)
        layout = Layout(self.points, survey.sources, self._surface.faces, comm)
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
        order = np.argsort(np.concatenate(comm.allgather(numbers)))
        self._alive = np.concatenate(comm.allgather(live.any(axis=1)))[order]
        self.own = Values(*(self._by_source(part)[order] for part in (value, variance, starved)))
        self.gain = self._gain(case) if given.gain_noise is None else given.gain_noise
        self.report: dict[str, Any] = survey.counts | {
            "detectors": int(self._alive.sum()),
            "sources": len(self.sources),
            "dead_detectors": len(survey.merged.points) - int(self._alive.sum()),
            "dead_sources": len(survey.merged.sources) - len(self.sources),
            "missing_readings": survey.count(np.isnan(radiance)),
            "non_positive_readings": survey.count(radiance[live.any(axis=1)] <= 0),
            "used_readings": survey.count(live),
            "reference": self.relative,
            "missing_reference_readings": survey.count(np.isnan(blank)),
            "noise_law": None if found.law is None else asdict(found.law),
            "flaws": found.findings.listed(layout),
        }

    def _by_source(self, rows: Array) -> Array:
        """All ranks' rows, for this rank's sources."""
        bounds = Slabs((len(self.sources),), self.comm).bounds
        return np.concatenate(self.comm.alltoall(np.split(rows, bounds[1:-1], axis=1)))

    def _gain(self, case: Case) -> float:
        own = self.points[Slabs((len(self.points),), self.comm).part]
        means = np.concatenate(self.comm.allgather(self.at(own).value.mean(axis=1)))
        return gain_noise(case.domain, self.points, means, self.white / np.sqrt(len(self.sources)))

    def at(self, points: Array, exact: bool = False) -> Values:
        """At points of the top and sides, which each rank chooses for itself. If `exact`, they are detectors' places,
        and a gap there is not measured, whatever lies around it."""
        asked = self.comm.allgather(np.asarray(points, dtype=float))
        value, covered, nearest = self._surface.carry(self.own.value, self._alive, np.concatenate(asked))
        covered &= np.isfinite(self.own.value[nearest]) | (not exact)
        parts = value, np.where(covered, self.own.variance[nearest], np.inf), self.own.starved[nearest]
        ends = np.cumsum([len(each) for each in asked])[:-1]
        value, variance, starved = (np.hstack(self.comm.alltoall(np.split(part, ends))) for part in parts)
        return Values(filled(value, {1: self.sources}), variance, starved)
