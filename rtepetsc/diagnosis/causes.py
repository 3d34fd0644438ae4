"""Why an image does not explain the data: each likely mistake is put right, and tried by a short, coarse fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..distribution.regridding import regridded
from ..distribution.slabs import image_slabs
from ..errors import InputError
from ..experiment.case import Case
from ..experiment.geometry import Grid
from ..fitting.data_terms import Evaluation
from ..fitting.replay import as_fitted
from ..intake import views_of
from ..measurement.data import Data
from ..runtime.progress import Progress
from ..views.triangulation import ROLL
from .candidates import Candidate, candidate_errors
from .residuals import GRID, RIG, Sizes, sizes_of
from .set_up import SetUp
from .trial import Trial, best_fit

CELLS = {2: 20, 3: 12}
"""By dimension, the most cells of a trial along an axis."""
DECISIVE = 3.0
"""On a real rig no trial reaches the noise, and many gain a little. One that is named gains this factor."""
THICKEST = 30.0
"""Media that scatter light more often than this across the prism are too slow to try."""
DROPPED = 3
"""So many views, those that fit worst, are left out in turn."""


class Cause(NamedTuple):
    name: str
    text: str
    sizes: Sizes
    freedom: float = 1.0


def coarse_grid(case: Case) -> Grid:
    """That of the trials. Few cells are cut in two, as the fit does, lest their error hide a mistake."""
    return Grid(case.domain, tuple(min(2 * count, CELLS[case.domain.dim]) for count in case.cells))


class Trials:
    """`given` is the best that the set-up as given can do. Every method is collective.

    Each other trial goes into the checkpoint, and a run that resumes takes it from there.
    """

    def __init__(self, set_up: SetUp, final: Evaluation, progress: Progress) -> None:
        self.set_up, self.final, self.progress = set_up, final, progress
        grid, comm = coarse_grid(set_up.case), progress.comm
        image = np.concatenate(comm.allgather(regridded(final.image, final.terms.grid, grid, comm))).clip(0)
        trial = Trial(final.terms.views, grid, image.astype(float), set_up.factor)
        outcome, image = best_fit(trial, progress.stop_if_due)
        if not outcome.sizes.within(GRID):  # other cases start from nothing, and must not win by that alone
            anew = best_fit(trial._replace(image=np.zeros_like(image)), progress.stop_if_due)
            outcome, image = min((outcome, image), anew, key=lambda found: found[0].sizes.smooth)
        self.given, self._trial = outcome.sizes, trial._replace(image=image)

    def best(self) -> Cause | None:
        """The last correction that beat the best before it. The search ends at one that leaves nothing to explain."""
        best = None
        for cause in self._corrections():
            if _beats(cause.sizes, best.sizes if best else self.given, cause.freedom):
                best = cause
                if cause.sizes.within(GRID):
                    break
        return best

    def _corrections(self) -> Iterator[Cause]:
        for candidate in candidate_errors(self.set_up, self.final):
            yield from self._try(candidate)
        if len(self._trial.views) > 1:
            yield from self._odd_view()

    def _try(self, candidate: Candidate) -> Iterator[Cause]:
        for cause in self._fit(candidate.cause, candidate.text, partial(self._trial_of, candidate)):
            yield cause._replace(freedom=candidate.freedom)

    def _trial_of(self, candidate: Candidate) -> Trial | None:
        """Another case starts from nothing, on cells of the same size."""
        trial, case = self._trial._replace(unknowns=candidate.unknowns, patterns=candidate.patterns), candidate.case
        if case is None:
            return trial
        unpadded: dict[str, Any] = self.set_up.summary | {"padding": {}}
        try:
            views = as_fitted(views_of(case, candidate.sets, self.progress.comm), unpadded, self.progress)
        except InputError:
            return None
        grid = Grid(case.domain, tuple(np.rint(case.domain.sides / trial.grid.spacing).astype(int).tolist()))
        image = np.zeros(image_slabs(grid, self.progress.comm).shape)
        return (
            trial._replace(views=views, grid=grid, image=image, factor=1.0)
            if views[0].scattering_depth <= THICKEST
            else None
        )

    def _fit(self, name: str, text: str, make: Callable[[], Trial | None]) -> Iterator[Cause]:
        """Nothing, if the trial cannot be made."""
        done = self.progress.record["trials"] = self._done()
        if text not in done:
            self.progress.stop_if_due()
            trial = make()
            done[text] = trial and list(best_fit(trial, self.progress.stop_if_due)[0])
            self.progress.save_record()
        if saved := done[text]:
            sizes, values = saved
            text = text.format(**values, degrees=np.degrees(values.get(ROLL, 0)))
            yield Cause(name, text, Sizes(*sizes))

    def _done(self) -> dict[str, Any]:
        """By their texts. A checkpoint that lists them had other trials."""
        done = self.progress.record.get("trials")
        return done if isinstance(done, dict) else {}

    def _odd_view(self) -> Iterator[Cause]:
        """The view without which the others agree. Of two, that is either, so the second is named."""
        views, each = list(self._trial.views), sizes_of(self.final, self._trial.grid)
        if not all(view.straight for view in views):
            return
        pair = len(views) == 2
        for index in [1] if pair else np.argsort([-sizes.smooth for sizes in each], kind="stable")[:DROPPED].tolist():
            name = views[index].name + (f", which disagrees with {views[0].name}" if pair else "")
            others = partial(self._trial._replace, views=views[:index] + views[index + 1 :])
            for cause in self._fit("view", f"without {name}: check its turn and its geometry", others):
                if _beats(cause.sizes, self.given):
                    turned = (other for turn in self._turns(index, name) for other in self._try(turn))
                    yield next((other for other in turned if _beats(other.sizes, self.given)), cause)

    def _turns(self, index: int, name: str) -> Iterator[Candidate]:
        case, sets = self.set_up.case, self.set_up.sets
        table = sets[index] if len(sets) == len(self._trial.views) else None
        if isinstance(table, Data):
            case = replace(case, scattering=case.scattering.scaled(self.set_up.factor))
            for turn in (table.turn + np.array([180, 90, 270])) % 360:
                others = [*sets[:index], replace(table, turn=turn), *sets[index + 1 :]]
                yield Candidate("view", f"with turn = {turn:g} for {name}", case, others)


def _beats(new: Sizes, old: Sizes, freedom: float = 1.0) -> bool:
    """It must gain more than noise and the grid could, and leave no more than they do, or else very much less."""
    explained = new.within(GRID) or (new.within(RIG) and DECISIVE * new.blurred < old.blurred)
    return explained and old.smooth**2 - new.smooth**2 > freedom * new.limit(GRID) ** 2
