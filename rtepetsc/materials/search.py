"""The search for shapes: generations of candidates, of which the best are kept, refined and varied.

In 2-D each rank holds the whole problem and takes candidates of its own. In 3-D all ranks work on each in turn. The
candidates are the same on any number of ranks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..experiment.geometry import Array
from ..runtime.parallel import agreed
from ..runtime.progress import Layers, Progress
from ..views.view import View
from .level_sets import Shape
from .settings import Search
from .stage import Candidate, Stage
from .starts import Starts

STAGE = "shapes"
SAME = 0.1
"""Two shapes count as one if their images differ by less than this part."""


class Population:
    """The `views` and `starts` are on one rank or on all. `kept` holds the other arrays that a checkpoint needs."""

    def __init__(
        self,
        views: Sequence[View],
        factor: float,
        search: Search,
        starts: Starts,
        progress: Progress,
        kept: dict[str, Layers],
    ) -> None:
        self.views, self.factor, self.search, self.starts = views, factor, search, starts
        self.progress, self.comm, self.kept = progress, progress.comm, kept
        self.slabs, self.alone = starts.splines.slabs, search.alone
        self.generation = 0
        self.best: Candidate | None = None
        self.candidates: list[Candidate] = []
        if state := progress.record.get("search"):
            self._restore(state)
        else:
            first = search.generations[0]
            self.candidates = [Candidate(*starts.first(number), first.first_rounds) for number in range(first.new)]

    def run(self) -> tuple[Stage, list[Candidate]]:
        """The last generation, with its candidates from the best down. It goes on from the checkpoint."""
        generations = self.search.generations
        while True:
            generation = generations[self.generation]
            best = self.best.shape if self.best else None
            stage = Stage(self.views, self.factor, self.search, generation, self.starts, best)
            while any(candidate.left for candidate in self.candidates):
                self._advance(stage)
                self._save()
                self.progress.stop_if_due()
            ranked = sorted(self.candidates, key=lambda candidate: candidate.score)
            self.progress.say(
                f"{STAGE} {self.generation + 1}/{len(generations)}: {' x '.join(map(str, generation.grid.cells))} cells, "
                f"misfit {ranked[0].misfit:.2e}, scores {', '.join(f'{each.score - ranked[0].score:+.0f}' for each in ranked[:8])}"
            )
            history = self.progress.record["history"].setdefault("held-out misfit of shapes", [])
            history[self.generation :] = [ranked[0].misfit]
            if self.generation + 1 == len(generations):
                return stage, ranked
            self._select(stage, ranked)
            del stage

    def _advance(self, stage: Stage) -> None:
        """Gives a candidate on each rank all its rounds or, in 3-D, one candidate one round."""
        waiting = [index for index, candidate in enumerate(self.candidates) if candidate.left]
        waiting.sort(key=lambda index: -self.candidates[index].left)
        if not self.alone:
            self.candidates[waiting[0]] = stage.advanced(self.candidates[waiting[0]], 1, self._watch)
            return
        own = {index: self.candidates[index] for index in waiting[self.comm.rank :][:1]}
        with agreed(self.comm):
            own = {index: stage.advanced(each, each.left, lambda: None) for index, each in own.items()}
        for part in self.comm.allgather(own):
            for index, candidate in part.items():
                self.candidates[index] = candidate

    def _watch(self) -> None:
        left = sum(candidate.left for candidate in self.candidates)
        self.progress.pace(f"{STAGE} {self.generation + 1}: {left} rounds to go", 0.0)
        self.progress.stop_if_due()

    def _select(self, stage: Stage, ranked: list[Candidate]) -> None:
        """Makes the next generation: the best candidates that differ, and moves from the best of all."""
        self.generation += 1
        generation, self.best, images = self.search.generations[self.generation], ranked[0], []
        self.candidates = []
        for candidate in ranked:
            image = stage.image(candidate.shape)
            if len(images) < generation.kept and all(difference(stage, image, other) > SAME for other in images):
                images.append(image)
                self.candidates.append(replace(candidate, left=generation.rounds))
        for number in range(generation.new):
            origin, shape = self.starts.moved(self.best.shape, images[0], stage.sets.grid, number)
            self.candidates.append(Candidate(origin, shape, generation.first_rounds, age=1))

    def _save(self) -> None:
        """The best shape of the generation before comes last."""
        everyone = [*self.candidates, *filter(None, [self.best])]
        plain = [vars(each) | {"shape": [each.shape.values.tolist(), each.shape.width]} for each in everyone]
        self.progress.record["search"] = {"generation": self.generation, "candidates": plain}
        layers = np.moveaxis([each.shape.coefficients for each in everyone], 2, 0)
        own = dict(enumerate(layers, self.slabs.part.start)) if self.comm.rank == 0 or not self.alone else {}
        self.progress.save(STAGE, self.kept | {"shapes": own})

    def _restore(self, state: dict[str, Any]) -> None:
        self.generation, (count, *rest) = state["generation"], self.slabs.local
        layers = np.zeros((count, len(state["candidates"]), self.search.materials, *rest))
        self.progress.restore("shapes", layers, self.slabs.part.start)
        for plain, coefficients in zip(state["candidates"], np.moveaxis(layers, 0, 2), strict=True):
            values, width = plain["shape"]
            self.candidates.append(Candidate(**plain | {"shape": Shape(coefficients.copy(), np.array(values), width)}))
        self.best = self.candidates.pop() if self.generation else None


def difference(stage: Stage, image: Array, other: Array) -> float:
    """The norm of two images' difference, as a part of the larger one's excess over the background."""
    total, background = stage.data.terms.slabs.total, stage.sets.background
    size = max(total((image - background) ** 2), total((other - background) ** 2), 1e-300)
    return float(np.sqrt(total((image - other) ** 2) / size))
