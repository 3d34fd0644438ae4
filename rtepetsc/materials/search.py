"""The search for shapes: generations of candidates, of which the best are kept, refined and varied.

In 2-D each rank holds the whole problem and takes candidates of its own. In 3-D all ranks work on each in turn. The
candidates are the same on any number of ranks.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array, Grid
from ..runtime.parallel import agreed
from ..runtime.progress import Layers, Progress
from .level_sets import Shape
from .settings import Search
from .stage import Candidate, Stage
from .starts import Starts

STAGE = "shapes"
SAME = 0.2
"""Two shapes count as one if their images differ by less than this part."""
FALLING = 0.6
"""A candidate is far from settled if a round lowers its cost by this much for each mode of the model's error."""


class Population:
    """Its state is the candidates, and the `reference`: the best of them when the grid last changed.

    `kept` holds the other arrays that a checkpoint needs.
    """

    def __init__(self, search: Search, starts: Starts, progress: Progress, kept: dict[str, Layers]) -> None:
        self.search, self.starts, self.slabs = search, starts, starts.splines.slabs
        self.progress, self.comm, self.kept = progress, progress.comm, kept
        self.generation = 0
        self.reference: Candidate | None = None
        self.candidates: list[Candidate] = []
        if state := progress.record.get("search"):
            self._restore(state)
        else:
            first = search.generations[0]
            self.candidates = [Candidate(*starts.first(number), first.first_rounds) for number in range(first.new)]

    def run(self, stage_on: Callable[[Grid, Shape | None], Stage]) -> tuple[Stage, list[Candidate]]:
        """The last stage, and its candidates from the best down. It goes on from the checkpoint."""
        generations, stage = self.search.generations, None
        while True:
            grid = generations[self.generation].grid
            stage = stage or stage_on(grid, self.reference.shape if self.reference else None)
            while any(candidate.left for candidate in self.candidates):
                self._advance(stage)
                self._save()
                self.progress.stop_if_due()
            ranked = sorted(self.candidates, key=lambda candidate: candidate.score)
            self._tell(ranked, stage)
            if self.generation + 1 == len(generations):
                return stage, ranked
            self._select(stage, ranked)
            if generations[self.generation].grid != grid:
                self.reference, stage = ranked[0], None

    def _advance(self, stage: Stage) -> None:
        """Gives a candidate on each rank all its rounds or, in 3-D, one candidate one round."""
        waiting = [index for index, candidate in enumerate(self.candidates) if candidate.left]
        if not self.search.alone:
            self.candidates[waiting[0]] = stage.advanced(self.candidates[waiting[0]], 1, self._watch)
            return
        waiting.sort(key=lambda index: -self.candidates[index].left)
        own = {index: self.candidates[index] for index in waiting[self.comm.rank : self.comm.rank + 1]}
        with agreed(self.comm):
            own = {index: stage.advanced(each, each.left, self._pace) for index, each in own.items()}
        for part in self.comm.allgather(own):
            for index, candidate in part.items():
                self.candidates[index] = candidate

    def _pace(self) -> None:
        left = sum(candidate.left for candidate in self.candidates)
        self.progress.pace(f"{STAGE} {self.generation + 1}: rounds to go: {left}", 0.0)

    def _watch(self) -> None:
        self._pace()
        self.progress.stop_if_due()

    def _tell(self, ranked: list[Candidate], stage: Stage) -> None:
        best, cells = ranked[0], " x ".join(map(str, stage.sets.grid.cells))
        self.progress.record["history"].setdefault("held-out misfit of shapes", [])[self.generation :] = [best.misfit]
        self.progress.frame(lambda: own_slab(stage.image(best.shape), self.search, self.comm), stage.sets.grid)
        self.progress.say(
            f"{STAGE} {self.generation + 1}/{len(self.search.generations)}: {cells} cells, misfit {best.misfit:.2e}, "
            f"scores {', '.join(f'{each.score - best.score:+.0f}' for each in ranked[:8])}"
        )

    def _select(self, stage: Stage, ranked: list[Candidate]) -> None:
        """Makes the next generation: the best candidates that differ, and moves from the best of all.

        While the best are still falling fast, as nearly opaque bodies do for long, they get the moves' rounds instead.
        """
        self.generation += 1
        generation, modes = self.search.generations[self.generation], self.search.modes
        close = [each for each in ranked if each.score - 2 * each.fall < ranked[0].score + modes]
        if generation.new and self.search.factored and max(each.fall for each in close[:2]) > FALLING * modes:
            kept = _distinct(stage, close, generation.new)
            rounds = generation.kept * generation.rounds + generation.new * generation.first_rounds
            self.candidates = [replace(each, left=-(-rounds // max(len(kept), 3))) for each in kept]
            return
        self.candidates = [replace(each, left=generation.rounds) for each in _distinct(stage, ranked, generation.kept)]
        best = ranked[0].shape
        for number in range(generation.new):
            shape = self.starts.moved(best, stage.image(best), stage.sets.grid, number)
            self.candidates.append(Candidate("a move", shape, generation.first_rounds, age=1))

    def _save(self) -> None:
        everyone = [*self.candidates, *filter(None, [self.reference])]
        plain = [vars(each) | {"shape": [each.shape.values.tolist(), each.shape.width]} for each in everyone]
        state = {"generation": self.generation, "candidates": plain, "reference_last": self.reference is not None}
        self.progress.record["search"] = state
        layers = np.moveaxis(np.array([each.shape.coefficients for each in everyone]), 2, 0)
        writes = self.comm.rank == 0 or not self.search.alone
        own = dict(enumerate(layers, self.slabs.part.start)) if writes else {}
        self.progress.save(STAGE, self.kept | {"shapes": own})

    def _restore(self, state: dict[str, Any]) -> None:
        self.generation, (count, *rest) = state["generation"], self.slabs.local
        layers = np.zeros((count, len(state["candidates"]), self.search.case.materials, *rest))
        self.progress.restore("shapes", layers, self.slabs.part.start)
        for plain, coefficients in zip(state["candidates"], np.moveaxis(layers, 0, 2), strict=True):
            values, width = plain["shape"]
            self.candidates.append(Candidate(**plain | {"shape": Shape(coefficients.copy(), np.array(values), width)}))
        self.reference = self.candidates.pop() if state["reference_last"] else None


def _distinct(stage: Stage, ranked: list[Candidate], most: int) -> list[Candidate]:
    """The first so many that differ from all that were taken before them. Collective."""
    taken: list[tuple[Candidate, Array]] = []
    for candidate in ranked:
        image = stage.image(candidate.shape)
        if len(taken) < most and all(difference(stage, image, other) > SAME for _, other in taken):
            taken.append((candidate, image))
    return [candidate for candidate, _ in taken]


def own_slab(image: Array, search: Search, comm: MPI.Comm) -> Array:
    """This rank's slab of an image that the search drew."""
    return image[Slabs(image.shape, comm).part] if search.alone else image


def difference(stage: Stage, image: Array, other: Array) -> float:
    """The norm of two images' difference, as a part of the larger one's excess over the background. Collective."""
    total, background = stage.data.terms.slabs.total, stage.sets.background
    size = max(total((image - background) ** 2), total((other - background) ** 2), 1e-300)
    return float(np.sqrt(total((image - other) ** 2) / size))
