"""Why an image does not explain the data: each likely mistake is put right, and tried by a short, coarse fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..experiment.case import Case
from ..experiment.settings import Settings
from ..fitting.data_terms import Evaluation
from ..intake import views_of
from ..measurement.data import Data
from ..measurement.scan import Scan
from ..runtime.progress import Progress
from ..views.view import View
from .candidates import Candidate, Sets, candidate_errors, shifted
from .residuals import Sizes, sizes_of
from .trial import best_fit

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
    """Each trial goes into the checkpoint, and a run that resumes takes it from there. Every method is collective."""

    def __init__(self, case: Case, sets: Sets, progress: Progress) -> None:
        given, most = case.solver, CELLS[case.domain.dim]
        solver = Settings(white_noise=given.white_noise, gain_noise=given.gain_noise)
        self.case, self.sets = replace(case, cells=tuple(min(n, most) for n in case.cells), solver=solver), sets
        self.progress, self.views = progress, views_of(self.case, sets, progress.comm)
        self._numbers = count()
        self.given = self._fit(lambda: self.views).misfit

    def _fit(self, views: Callable[[], Sequence[View]], name: str = "", text: str = "") -> Cause:
        done, number = self.progress.record.setdefault("trials", []), next(self._numbers)
        if number == len(done):
            self.progress.stop_if_due()
            done.append(self._misfit(views))
            self.progress.save_record()
        misfit, signal, factor = done[number]
        return Cause(name, text.format(factor=factor), misfit, misfit < CURED * signal)

    def _misfit(self, make: Callable[[], Sequence[View]]) -> tuple[float, float, float]:
        """What the best image leaves, the signal, and the factor on mu_s."""
        try:
            views = make()
        except InputError:
            return np.inf, 0.0, 1.0
        if views[0].scattering_depth > THICKEST and views is not self.views:
            return np.inf, 0.0, 1.0
        best = best_fit(views, self.progress.stop_if_due)
        misfit, signal = np.sqrt(np.mean([(_left(each) ** 2, each.signal**2) for each in sizes_of(best)], axis=0))
        return float(misfit), float(signal), best.terms.factor

    def _try(self, candidate: Candidate) -> Cause:
        cause, text, case, sets = candidate
        return self._fit(lambda: views_of(case, sets, self.progress.comm), cause, text)

    def best(self, final: Evaluation) -> Cause | None:
        """The correction that fits best, if any fits much better."""
        best = Cause("", "", self.given / BETTER)
        for cause in self._corrections(final):
            best = cause if cause.misfit < best.misfit else best
            if best.cured:
                break
        return best if best.name else None

    def _corrections(self, final: Evaluation) -> Iterator[Cause]:
        yield from map(self._try, candidate_errors(self.case, self.sets, final))
        scans = [each for each in self.sets if isinstance(each, Scan)]
        if len(scans) == len(self.sets):
            yield from self._shifts(scans[0].shape[-1] * SHIFT)
        if len(self.views) > 1:
            yield from self._odd_view(final)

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

    def _odd_view(self, final: Evaluation) -> Iterator[Cause]:
        """The view without which the others agree. Of two, that is either, so the second is named."""
        views, pair = self.views, len(self.views) == 2
        worst = (
            [1] if pair else np.argsort([-_left(each) for each in sizes_of(final)], kind="stable")[:DROPPED].tolist()
        )
        others = {index: views[:index] + views[index + 1 :] for index in worst}
        fits = {index: self._fit(others[index].copy, "view") for index in worst}
        index = min(fits, key=lambda index: fits[index].misfit)
        name = views[index].name + (f", which disagrees with {views[0].name}" if pair else "")
        if fits[index].misfit < self.given / BETTER:
            turned = (cause for cause in map(self._try, self._turns(index, name)) if cause.misfit < self.given / BETTER)
            yield next(turned, fits[index]._replace(text=f"without {name}: check its turn and its geometry"))

    def _turns(self, index: int, name: str) -> Iterator[Candidate]:
        table = self.sets[index] if len(self.sets) == len(self.views) else None
        if isinstance(table, Data):
            for turn in (table.turn + np.array([180, 90, 270])) % 360:
                sets = [*self.sets[:index], replace(table, turn=turn), *self.sets[index + 1 :]]
                yield Candidate("view", f"with turn = {turn:g} for {name}", self.case, sets)


def _left(sizes: Sizes) -> float:
    """What a trial is judged by: the smooth residual, and a little of the rest, so that it is never 0."""
    return float(np.hypot(sizes.smooth, sizes.rms / 10))
