"""The second stage: rounds of Gauss-Newton steps on the misfit of the transport model, with weights from the data.

Each round measures the misfit on readings that the fit does not see, and takes that as the size of the errors. The
rounds climb a ladder of grids. While the misfit stays above the noise, the last ones cut the case's cells finer: the
rays see finer detail than those hold, and what the image cannot hold comes back as false structure at other depths.
"""

from collections.abc import Sequence

import numpy as np

from ..experiment.geometry import Array, Grid
from ..numerics.slabs import Slabs
from ..runtime.progress import Layers, Progress, time_left
from ..transport.exchange import regridded
from ..transport.model import image_slabs
from ..views.view import View
from .evidence import Evidence, Look
from .factor import Factor
from .metrics import Operator
from .misfit import FOLDS, Misfit
from .settings import TOLERANCE, Plan
from .splitting import Duals, Splitting, minimise
from .weights import Weights

STAGE = "second stage"
LAST = 3
"""The last round may take so many times the steps of the others."""
FINER = 0.66
"""Cells are cut while the model's error exceeds this part of the noise."""
WORSE, HALVINGS = 2.0, 4
"""A step that multiplies the misfit by more than this has outrun the linearisation, and is halved, so many times."""
PLAINLY = 5.0
"""Unless the misfit has fallen so many times since the first round, the start is judged anew on the last grid."""
CHANCE = 2.0
"""A misfit from n held-out readings may be off by so much over the root of n, since its errors have heavy tails."""
f32 = np.float32


class Fit:
    """The state of the rounds is the image, the dual variables and `report`, which is part of the progress record.

    `kept` holds the other arrays that a checkpoint needs.
    """

    def __init__(self, views: Sequence[View], plan: Plan, progress: Progress, kept: dict[str, Layers]) -> None:
        self.views, self.plan, self.progress, self.comm, self.kept = views, plan, progress, progress.comm, kept
        self.report = progress.record.setdefault("second_stage", {"rounds": 0, "iterations": 0, "converged": False})
        self.history: list[float] = progress.record["history"].setdefault("held-out misfit", [])
        self._evidence: Evidence | None = None
        self._duals = Duals(np.zeros(0), [])
        self._holders: list[Slabs] = []
        self._first, self._rate = self.report["rounds"], 0.0

    def better(self, start: Array, forced: bool) -> Look:
        """The fitted image or, unless `forced`, the start if that clearly predicts the held-out readings better."""
        look = self.run(start, self.plan.grid)
        after, was, before = max([*self.history[-1:], look.misfit]), self.history[:1], look
        if not was or was[0] < PLAINLY * after:
            evidence = Evidence(self.views, look.evidence.grid) if self.plan.scattering else look.evidence
            before = evidence.look(regridded(start, self.plan.grid, evidence.grid, self.comm).astype(f32))
            was = [before.misfit]
        held = sum(np.prod(rays.slabs.shape) for rays, _ in look.evidence.terms) / FOLDS
        kept = forced or after < was[0] * (1 + CHANCE / np.sqrt(held))
        why = f"the held-out misfit went from {was[0]:.2e} to {after:.2e}"
        self.report |= {"kept": bool(kept), "reason": why}
        self.progress.say(f"{STAGE} {'kept' if kept else 'discarded'}: {why}")
        if kept and "scattering_factor" in self.report:
            text = "mu_s is {scattering_factor:.3f} +- {scattering_uncertainty:.3f} times the case's"
            self.progress.say(text.format(**self.report))
        return look if kept else before

    def run(self, start: Array, grid: Grid) -> Look:
        """The fitted image, on the last round's grid. It goes on from the checkpoint if that is of this stage."""
        look = self._look(*(self._restored() if self._first else (start, grid)))
        try:
            while not self._over:
                look = self._round(look)
        except FloatingPointError:
            self.report |= {"failed": True, "stop": f"round {self.report['rounds'] + 1} of the fit diverged"}
        self.progress.say(f"{STAGE}: {self.report['stop']}")
        return look

    @property
    def _over(self) -> bool:
        return "stop" in self.report

    def _look(self, image: Array, grid: Grid) -> Look:
        """At the image on the next round's grid."""
        ladder, report = self.plan.ladder, self.report
        rung = ladder[min(report["rounds"], len(ladder) - 1)]
        if np.greater(rung.cells, np.maximum(self.plan.grid.cells, grid.cells)).any() and report["rounds"]:
            rung = rung if any(model > FINER * noise for noise, model in report["errors"]) else grid
        rung, factor = grid if self._over else rung, report.get("scattering_factor", 1.0)
        if self._evidence is None or (self._evidence.grid, self._evidence.factor) != (rung, factor):
            self._evidence = Evidence(self.views, rung, factor)
        return self._evidence.look(regridded(image, grid, rung, self.comm).astype(f32), linearise=not self._over)

    def _round(self, look: Look) -> Look:
        """The last one uses the held-out readings too."""
        report, grid, rule, began = self.report, look.evidence.grid, self.plan.rule, self.progress.clock.elapsed
        number, last = report["rounds"], len(self.plan.ladder) - 1
        operators = [
            Operator(model, Misfit(rays, residual, errors, number < last, rule.tails, rule.offset))
            for (rays, model), residual, errors in zip(look.evidence.terms, look.residuals, look.errors, strict=True)
        ]
        weights = Weights(self.plan, look, operators, number / last)
        factor = Factor(look, operators) if self.plan.scattering else None
        splitting = Splitting(operators, look.residuals, weights, look.image, self._carried(look))
        image, steps, settled = minimise(
            splitting, TOLERANCE, self.plan.steps * (LAST if number == last else 1), self._watch
        )
        if factor:
            report["scattering_factor"], report["scattering_uncertainty"] = factor.updated(image)
        self.history.append(look.misfit)
        report |= {"rounds": number + 1, "iterations": report["iterations"] + steps, "cells": list(grid.cells)}
        report |= {"error": look.misfit, "errors": [list(errors) for errors in look.errors]}
        report |= {"cuts": int(np.floor_divide(grid.cells, self.plan.grid.cells).max()), "variation": weights.variation}
        if number == last:
            stop = "the image has settled" if settled else f"the image had not settled after {steps} steps"
            report |= {"converged": settled, "stop": stop}
        self._rate = (self.progress.clock.elapsed - began) / float(np.prod(grid.cells))
        self.progress.say(
            f"{STAGE} {number + 1}/{last + 1}: {' x '.join(map(str, grid.cells))} cells, misfit {look.misfit:.2e}, "
            f"{steps} steps{time_left(self._left(number + 1) * (number > 0))}"
        )
        del splitting, operators, weights, factor
        return self._stepped(look, image)

    def _stepped(self, look: Look, image: Array) -> Look:
        """The next round's look, at an image that is no worse by far than the last. Saves that image."""
        grid, before, old = look.evidence.grid, look.misfit, look.image
        for halvings in range(HALVINGS + 1):
            look = self._look(image, grid)
            comparable = self.report["rays"] == [list(rays.slabs.shape) for rays, _ in look.evidence.terms]
            if not comparable or look.misfit <= WORSE * before or halvings == HALVINGS:
                break
            image = (image + old) / 2
        self.progress.frame(lambda: image, grid)
        self._save(image, grid)
        if not self._over:
            self.progress.stop_if_due()
        return look

    def _carried(self, look: Look) -> Duals:
        """The last round's dual variables, where the grid or the rays are the same."""
        self._holders = [rays.slabs for rays, _ in look.evidence.terms]
        shapes = [list(slabs.shape) for slabs in self._holders]
        if self.report.get("cells") != list(look.evidence.grid.cells):
            self._duals.flux = np.zeros((3, *look.image.shape), dtype=f32)
        if self.report.get("rays") != shapes:
            self._duals.forces = [np.zeros_like(residual) for residual in look.residuals]
        self.report["rays"] = shapes
        return self._duals

    def _left(self, done: float) -> float:
        """The seconds that the rest of the ladder will take at the last round's rate."""
        sizes = np.array([np.prod(rung.cells) for rung in self.plan.ladder])
        return float(self._rate * sizes @ (np.arange(1, len(sizes) + 1) - done).clip(0, 1))

    def _watch(self, steps: int) -> None:
        """Within a round. The first round of a run goes on to its end, so that every run makes progress."""
        number = self.report["rounds"]
        self.progress.pace(f"{STAGE} {number + 1}: step {steps}", self._left(number + steps / self.plan.steps))
        if number > self._first:
            self.progress.stop_if_due()

    def _state(self, image: Array, grid: Grid) -> dict[str, tuple[Array, int]]:
        """Each array of the state, with its cut axis first, and this rank's first index along that."""
        first = image_slabs(grid, self.comm).part.start
        state = {"image": (image, first), "flux": (self._duals.flux.swapaxes(0, 1), first)}
        for view, (force, slabs) in enumerate(zip(self._duals.forces, self._holders, strict=True)):
            state[f"force{view}-"] = force.swapaxes(0, slabs.axis), slabs.part.start
        return state

    def _save(self, image: Array, grid: Grid) -> None:
        arrays = {name: dict(enumerate(*part)) for name, part in self._state(image, grid).items()}
        self.progress.save(STAGE, self.kept | arrays)

    def _restored(self) -> tuple[Array, Grid]:
        grid = Grid(self.plan.grid.domain, tuple(self.report["cells"]))
        self._evidence = Evidence(self.views, grid, self.report.get("scattering_factor", 1.0))
        image, self._holders = np.zeros(self._evidence.slabs.local, f32), [r.slabs for r, _ in self._evidence.terms]
        self._duals = Duals(np.zeros((3, *image.shape), f32), [np.zeros(slabs.local, f32) for slabs in self._holders])
        for name, part in self._state(image, grid).items():
            self.progress.restore(name, *part)
        return image, grid
