"""Simulated measurements at the top and side nodes of a case's grid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs, Window
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..intake import model_for
from ..measurement.data import Data, Stored, check_size
from ..runtime.parallel import agreed
from ..transport.paper.nodes import boundary_radiance
from ..views.tables import turned

APART = 1_000_003
"""The step between the seeds of two views, so that those of different cases do not meet."""


@dataclass
class _Shared(Stored):
    """A table that the ranks hold in slabs. Reading it is collective."""

    slabs: Slabs
    own: Array
    shape: tuple[int, ...]

    def __getitem__(self, rows: Array) -> Array:
        return self.slabs.picked(self.own, rows)


def simulate_table(case: Case, view: int, comm: MPI.Comm, whole: bool) -> Data:
    """The table of one of the instrument's turns, with noise of its own. In 3-D a rank may not want it `whole`."""
    turn, whole = case.instrument.turns[view], whole or case.domain.dim == 2
    with agreed(comm):
        model_for(case, table=True)
        rig = turned(case, turn)[1]
        medium, sources = Medium(rig.domain, rig.sources, rig.scattering), case.sources.positions
        check_size("the simulated table", len(rig.grid.detectors()) * len(sources) // (1 if whole else comm.size))
    points, w = boundary_radiance(medium, rig.grid, rig.absorption or 0.0, sources, comm, bool(case.materials))
    slabs, noise = Slabs((len(points), len(sources)), comm), replace(case.noise, seed=case.noise.seed + view * APART)
    own = noise.applied_to(np.exp(w), slabs.part.start, len(points))
    gathered = Window(slabs, 0, len(points) * whole).fetch(own)
    radiance: Any = gathered if whole else _Shared(slabs, own, slabs.shape)
    return Data(points, sources, radiance, turn=turn)
