"""Why an image does not explain the data: each likely mistake is put right, and tried by a short, coarse fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..experiment.case import Case
from ..experiment.settings import Settings
from ..measurement.data import Data
from ..measurement.scan import Scan
from ..views.gathering import views_of
from ..views.view import View
from .evidence import Look
from .residuals import Sizes, sizes_of
from .suspects import Sets, Suspect, shifted, suspects
from .trial import best_look

CELLS = {2: 20, 3: 12}
"""By dimension, the most cells of a trial along an axis."""
BETTER = 2.0
"""A trial is evidence if it fits so many times better than the set-up as given."""
CURED = 0.02
"""It ends the search if it also leaves less than this share of the signal."""
THICKEST = 30.0
"""Media that scatter light more often than this across the prism are too slow to try."""
SHIFT, SHIFTS = 1 / 32, 5
"""The panel is moved in steps of this share of its width, at most so many."""
DROPPED = 3
"""So many views, those that fit worst, are left out in turn."""


class Cause(NamedTuple):
    name: str
    text: str
    misfit: float
    cured: bool = False


class Trials:
    """Every method is collective."""

    def __init__(self, case: Case, sets: Sets, comm: MPI.Comm) -> None:
        given, most = case.solver, CELLS[case.domain.dim]
        solver = Settings(white_noise=given.white_noise, gain_noise=given.gain_noise)
        self.case, self.sets = replace(case, cells=tuple(min(n, most) for n in case.cells), solver=solver), sets
        self.comm, self.views = comm, views_of(self.case, sets, comm)
        self.given = self._fit(self.views).misfit

    def _fit(self, views: Sequence[View], name: str = "", text: str = "") -> Cause:
        look = best_look(views)
        misfit, signal = np.sqrt(np.mean([(_left(each) ** 2, each.signal**2) for each in sizes_of(look)], axis=0))
        return Cause(name, text.format(factor=look.evidence.factor), float(misfit), misfit < CURED * signal)

    def _try(self, suspect: Suspect) -> Cause:
        try:
            views = views_of(suspect.case, suspect.sets, self.comm)
        except InputError:
            return Cause(suspect.cause, suspect.text, np.inf)
        if views[0].medium.rate * views[0].medium.domain.depth > THICKEST:
            return Cause(suspect.cause, suspect.text, np.inf)
        return self._fit(views, suspect.cause, suspect.text)

    def best(self, look: Look) -> Cause | None:
        """The correction that fits best, if any fits much better."""
        best = Cause("", "", self.given / BETTER)
        for cause in self._corrections(look):
            best = cause if cause.misfit < best.misfit else best
            if best.cured:
                break
        return best if best.name else None

    def _corrections(self, look: Look) -> Iterator[Cause]:
        yield from map(self._try, suspects(self.case, self.sets, look))
        scans = [each for each in self.sets if isinstance(each, Scan)]
        if len(scans) == len(self.sets):
            yield from self._shifts(scans[0].shape[-1] * SHIFT)
        if len(self.views) > 1:
            yield from self._odd_view(look)

    def _shifts(self, step: float) -> Iterator[Cause]:
        """Walks downhill in steps of so many columns. At the foot, the misfit's square is about a parabola."""
        misfits, here = {0: self.given}, 0
        for _ in range(SHIFTS):
            for k in sorted({here - 1, here + 1} - set(misfits)):
                yield (cause := self._try(shifted(self.case, self.sets, k * step)))._replace(cured=False)
                misfits[k] = cause.misfit
            last, here = here, min(misfits, key=lambda k: misfits[k])
            if here == last:
                back, foot, ahead = (misfits[here + k] ** 2 for k in (-1, 0, 1))
                if 0 < (bend := back + ahead - 2 * foot) < np.inf:
                    yield self._try(shifted(self.case, self.sets, (here + (back - ahead) / (2 * bend)) * step))
                return

    def _odd_view(self, look: Look) -> Iterator[Cause]:
        """The view without which the others agree. Of two, that is either, so the second is named."""
        views, pair = self.views, len(self.views) == 2
        worst = [1] if pair else np.argsort([-_left(each) for each in sizes_of(look)], kind="stable")[:DROPPED].tolist()
        fits = {index: self._fit(views[:index] + views[index + 1 :], "view") for index in worst}
        index = min(fits, key=lambda index: fits[index].misfit)
        name = views[index].name + (f", which disagrees with {views[0].name}" if pair else "")
        if fits[index].misfit < self.given / BETTER:
            turned = (cause for cause in map(self._try, self._turns(index, name)) if cause.misfit < self.given / BETTER)
            yield next(turned, fits[index]._replace(text=f"without {name}: check its turn and its geometry"))

    def _turns(self, index: int, name: str) -> Iterator[Suspect]:
        table = self.sets[index] if len(self.sets) == len(self.views) else None
        if isinstance(table, Data):
            for turn in (table.turn + np.array([180, 90, 270])) % 360:
                sets = [*self.sets[:index], replace(table, turn=turn), *self.sets[index + 1 :]]
                yield Suspect("view", f"with turn = {turn:g} for {name}", self.case, sets)


def _left(sizes: Sizes) -> float:
    """What a trial is judged by: the smooth residual, and a little of the rest, so that it is never 0."""
    return float(np.hypot(sizes.smooth, sizes.rms / 10))
