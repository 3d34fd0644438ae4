"""The first stage: convexification, from the boundary data to an image on the planes of the fan."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

from mpi4py import MPI
from petsc4py import PETSc

from ..experiment.fan import Images
from ..measurement.readings import Readings
from ..runtime.parallel import agreed, say
from ..runtime.progress import Progress
from .basis import Basis
from .boundary import Boundary
from .choices import Choices
from .control import Outcome
from .functional import Functional
from .layout import Layout, useful_ranks
from .minimise import minimise

SINGULAR = 1e-13
"""D_N counts as singular where its least singular value is below this part of its largest."""


@contextmanager
def functional_for(choices: Choices, readings: Readings, comm: MPI.Comm) -> Iterator[Functional]:
    """The functional on all ranks of comm, each of which must be useful."""
    outline = choices.outline(choices["modes"])
    layout = Layout(choices.fan, outline.block, comm)
    try:
        basis = Basis(choices.medium.d, outline.modes)
        boundary = Boundary(choices.medium, layout, basis, readings, outline.background)
        yield Functional(boundary, choices.recipe(boundary.signal()))
    finally:
        layout.destroy()


def convexify(choices: Choices, readings: Readings, progress: Progress) -> Images:
    """mu_a on this rank's planes. Ranks beyond the number of planes only join in the work between iterations."""
    comm = progress.comm
    working = comm.rank < useful_ranks(choices.fan, comm.size)
    with ExitStack() as stack:
        team = comm.Split(int(working))
        stack.callback(team.Free)
        functional = x = None
        with progress.clock("set-up"), agreed(comm):
            if working:
                functional = stack.enter_context(functional_for(choices, readings, team))
                x = functional.start(paper=choices.paper)
                stack.callback(x.destroy)
        choices.values, choices.reasons = comm.bcast((choices.values, choices.reasons))
        watcher = _Watcher(choices, progress, functional, x)
        if functional is None:
            watcher.follow()
            return {}
        return watcher.lead()


class _Watcher:
    """Reports and saves each iterate. The working ranks lead, and tell the others each time."""

    def __init__(self, choices: Choices, progress: Progress, functional: Functional | None, x: PETSc.Vec) -> None:
        self.choices, self.progress, self.functional, self.x = choices, progress, functional, x
        self.comm, record = progress.comm, progress.record
        self.slabs: Images = {}
        if functional is not None:
            layout = functional.layout
            flat, values = layout.shape[0] == 1, layout.array(x)
            span = layout.rows if flat else layout.planes
            self.slabs = dict(enumerate(values[0] if flat else values, span.start))
        self.earlier: list[float] = record["history"].get("convexification", [])[:-1]
        if record["stage"] == "convexification":
            keys = range(min(self.slabs, default=0), max(self.slabs, default=-1) + 1)
            for key, values in progress.load("unknowns", keys).items():
                self.slabs[key][...] = values

    def lead(self) -> Images:
        assert self.functional
        self.x.stateIncrease()
        least = self.functional.least_singular_value()
        with agreed(self.comm):
            try:
                control, clock = self.choices.control(), self.progress.clock
                outcome = minimise(self.functional, self.x, control, clock, self._tell, self.earlier)
            finally:
                self.comm.bcast(None)
        self._finish(*self.comm.bcast((outcome, least)))
        return self.functional.images(self.x)

    def follow(self) -> None:
        with agreed(self.comm):
            while (outcome := self.comm.bcast(None)) is not None:
                self._between(outcome)
        self._finish(*self.comm.bcast(None))

    def _tell(self, outcome: Outcome, x: PETSc.Vec) -> bool:
        return self._between(self.comm.bcast(outcome))

    def _between(self, outcome: Outcome) -> bool:
        progress, count = self.progress, outcome.iterations
        progress.record["history"]["convexification"] = list(outcome.history)
        stop = any(self.comm.allgather(progress.due))
        if stop or outcome.reason or count <= 30 or count % 50 == 0:
            say(self.comm, f"convexification {count:4}: J = {outcome.history[-1]:.6e}")
            progress.frame(self.choices.fan, lambda: self.functional.images(self.x) if self.functional else {})
            progress.save("convexification", unknowns=self.slabs)
        return stop and count > len(self.earlier)

    def _finish(self, outcome: Outcome, least: float) -> None:
        progress = self.progress
        if not outcome.converged:
            progress.stop_if_due()
        report = asdict(outcome) | {"least_singular_value": least}
        progress.record["history"]["convexification"] = report.pop("history")
        progress.record["convexification"] = report
        say(self.comm, f"convexification: {outcome.reason}")
        if least < SINGULAR:
            progress.warn("the matrix D_N is singular in part of the prism, where the convergence theorems do not hold")
