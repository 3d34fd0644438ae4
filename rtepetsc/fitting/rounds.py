"""The second stage: rounds of Gauss-Newton steps on the misfit of the transport model, with weights from the data.

Each round measures the misfit on readings that the fit does not see, and takes that as the size of the errors. The
rounds climb a ladder of grids. The last ones cut the case's cells finer: the rays see finer detail than those hold, and
what the image cannot hold comes back as false structure at other depths.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..distribution.regridding import regridded
from ..distribution.slabs import Slabs, image_slabs
from ..experiment.geometry import Array, Grid
from ..parts import PRIORS, first_of
from ..runtime.progress import Layers, Progress, time_left
from ..runtime.timing import LOGGED
from ..views.view import View
from .calibration import moved_views
from .choice import advantage, can_win, choosing_round, margin
from .data_terms import DataTerms, Evaluation
from .nuisances import FACTOR, Elimination, panel_moves, scattering_factor
from .prior import Round
from .problem import Problem
from .settings import Plan
from .solver import minimise
from .splitting import Duals

STAGE = "second stage"
LAST = 3
"""The last round may take so many times the steps of the others."""
WORSE, HALVINGS = 1.5, 4
"""A step that multiplies the misfit by more than this has outrun the linearisation, and is halved, so many times."""
LEAST_RMS = 0.018
"""In the test for stopping, an image's rms is at least this part of the typical absorption."""
STILL, MOST_REPEATS = 0.05, 12
"""A round is repeated, at most so often in all, if it moved the panel by more than this part of the longest step."""
f32 = np.float32


class Fit:
    """The state of the rounds is the image, the dual variables and `report`, which is part of the progress record.

    `kept` holds the other arrays that a checkpoint needs.
    """

    def __init__(self, views: Sequence[View], plan: Plan, progress: Progress, kept: dict[str, Layers]) -> None:
        self.views, self.plan, self.progress, self.comm, self.kept = views, plan, progress, progress.comm, kept
        self.report = progress.record.setdefault("second_stage", {"rounds": 0, "iterations": 0, "converged": False})
        self.history: list[float] = progress.record["history"].setdefault("held-out misfit", [])
        self._terms: DataTerms | None = None
        self._moves: dict[str, float] = {}
        self._duals = Duals(np.zeros(0), [])
        self._holders: list[Slabs] = []
        self._first, self._rate = self.report["rounds"], 0.0

    def better(self, start: Array, forced: bool) -> Evaluation:
        """The fitted image or, unless `forced`, the start if that is better by both of two measures.

        One is the held-out misfit. It leaves out what stays with a detector, which from few shots is most of a poor
        image's error, so the other is the whole residual.
        """
        grid = self.plan.case.grid
        fitted = fallback = self.run(start, grid)
        final_misfit = max([*self.history[-1:], fitted.misfit])
        if not (forced and self.history):
            changed = self.plan.case.solver.fit_scattering or self.plan.moves
            terms = DataTerms(self.views, fitted.terms.grid) if changed else fitted.terms
            fallback = terms.evaluate(regridded(start, grid, terms.grid, self.comm))
        start_misfit = self.history[0] if fallback is fitted else fallback.misfit
        kept = forced or final_misfit < start_misfit or fitted.squares() < fallback.squares()
        why = f"the held-out misfit went from {start_misfit:.2e} to {final_misfit:.2e}"
        self.report |= {"kept": bool(kept), "reason": why}
        self.progress.say(f"{STAGE} {'kept' if kept else 'discarded'}: {why}")
        if kept and "scattering_factor" in self.report:
            text = "mu_s is {scattering_factor:.3f} +- {scattering_uncertainty:.3f} times the case's"
            self.progress.say(text.format(**self.report))
        return fitted if kept else fallback

    def run(self, start: Array, grid: Grid) -> Evaluation:
        """The fitted image, on the last round's grid. It goes on from the checkpoint if that is of this stage."""
        current = self._evaluated(*(self._restored() if self._first else (start, grid)))
        try:
            while not self._over:
                current = self._stepped(current, self._round(current))
        except FloatingPointError:
            self.report |= {"failed": True, "stop": f"round {self.report['rounds'] + 1} of the fit diverged"}
        self.progress.say(f"{STAGE}: {self.report['stop']}")
        self._duals = Duals(np.zeros(0), [])
        return current

    @property
    def _over(self) -> bool:
        return "stop" in self.report

    @property
    def _rung(self) -> int:
        """The next round's place on the ladder. A checkpoint may come from a longer one."""
        return min(self.report["rounds"] - self.report.get("repeats", 0), len(self.plan.ladder) - 1)

    def _next_grid(self, grid: Grid) -> Grid:
        """The ladder's, unless that cuts cells a second time when the misfit is near the noise already.

        The first cut is always made. It lets the prior place edges within a cell, which pays at any noise.
        """
        if self._over:
            return grid
        rung = self.plan.ladder[self._rung]
        finer = np.greater(grid.cells, self.plan.case.cells).any() and np.greater(rung.cells, grid.cells).any()
        least = self.plan.defaults.least_model_error
        return grid if finer and all(model < least * noise for noise, model in self.report["errors"]) else rung

    def _terms_on(self, grid: Grid) -> DataTerms:
        factor, moves = self.report.get("scattering_factor", 1.0), self.report.get("moves", {})
        if self._terms is None or (self._terms.grid, self._terms.factor, self._moves) != (grid, factor, moves):
            self._terms, self._moves = DataTerms(moved_views(self.views, moves), grid, factor), dict(moves)
        return self._terms

    def _evaluated(self, image: Array, grid: Grid) -> Evaluation:
        """On the next round's grid."""
        terms = self._terms_on(self._next_grid(grid))
        return terms.evaluate(regridded(image, grid, terms.grid, self.comm), linearise=not self._over)

    def _problem(self, state: Round) -> tuple[Problem, Elimination | None]:
        start, jacobians = state.start, state.jacobians
        with LOGGED["prior set-up"]:
            prior, (lower, upper) = first_of(PRIORS, state), state.bounds()
        nuisances = [scattering_factor(start)] if self.plan.case.solver.fit_scattering else []
        nuisances += panel_moves(start, self.plan.moves) if self.plan.moves else []
        elimination = Elimination(nuisances, start, jacobians) if nuisances else None
        return Problem(
            jacobians=jacobians,
            residuals=[k.misfit.reduced(residual) for k, residual in zip(jacobians, start.residuals, strict=True)],
            prior=prior,
            start=start.image,
            lower=lower,
            upper=upper,
            faint=LEAST_RMS * state.typical,
            slabs=start.terms.slabs,
        ), elimination

    def _take(self, elimination: Elimination, image: Array) -> bool:
        """Records the nuisances' new values and their uncertainties, and tells whether the panel is still moving."""
        steps = elimination.steps(image)
        for name, (step, error) in steps.items():
            if name == FACTOR:
                factor = self.report.get("scattering_factor", 1.0) * float(np.exp(step))
                self.report |= {"scattering_factor": factor, "scattering_uncertainty": factor * error}
            else:
                moves = self.report.setdefault("moves", {})
                moves[name] = moves.get(name, 0.0) + step
                self.report.setdefault("move_errors", {})[name] = error
        return any(
            abs(steps[name][0]) > STILL * stride for name, _, stride, _ in elimination.nuisances if name != FACTOR
        )

    def _round(self, start: Evaluation) -> Array:
        """Solves and reports the next round, and returns its image."""
        report, grid, began = self.report, start.terms.grid, self.progress.clock.elapsed
        number, last = self._rung, len(self.plan.ladder) - 1
        jacobians = start.jacobians(hold_out=number < last, defaults=self.plan.defaults)
        state = Round(self.plan, start, jacobians, number / last, report.get("prior", self.plan.prior) == "smooth")
        problem, elimination = self._problem(state)
        image, steps, settled = self._solved(state, problem, self._carried(problem, grid))
        undecided = self.plan.prior == "auto" and "prior" not in report
        if undecided and choosing_round(self.plan.ladder) == number < last and can_win(start):
            problem, image = self._chosen(state, problem, image)
        if elimination and self._take(elimination, image) and number < last:
            report["repeats"] = min(report.get("repeats", 0) + 1, MOST_REPEATS)
        self.history.append(start.misfit)
        report |= {
            "rounds": report["rounds"] + 1,
            "iterations": report["iterations"] + steps,
            "cells": list(grid.cells),
        }
        report |= {"error": start.misfit, "errors": [list(errors) for errors in start.errors]}
        report |= {"cuts": int(np.floor_divide(grid.cells, self.plan.case.cells).max())} | problem.prior.report()
        if number == last:
            stop = "the image has settled" if settled else f"the image had not settled after {steps} steps"
            report |= {"converged": settled, "stop": stop, "prior": "smooth" if state.smooth else "sharp"}
        self._rate = (self.progress.clock.elapsed - began) / float(np.prod(grid.cells))
        self.progress.say(
            f"{STAGE} {number + 1}/{last + 1}: {' x '.join(map(str, grid.cells))} cells, misfit {start.misfit:.2e}, "
            f"{steps} steps{time_left(self._left(number + 1) * (number > 0))}"
        )
        return image

    def _solved(self, state: Round, problem: Problem, duals: Duals) -> tuple[Array, int, bool]:
        defaults = self.plan.defaults
        most = defaults.steps * (LAST if state.progress == 1 else 1)
        return minimise(problem, duals, defaults.tolerance if state.smooth else self.plan.tolerance, most, self._watch)

    def _chosen(self, state: Round, problem: Problem, sharp: Array) -> tuple[Problem, Array]:
        """Solves the round with the smooth prior too. If that wins, the round is repeated, since its weights were
        those of a sharp image."""
        state, report = replace(state, smooth=True), self.report
        with LOGGED["prior set-up"]:
            rival = replace(problem, prior=first_of(PRIORS, state))
        flux = np.zeros((rival.prior.dual_fields, *sharp.shape), f32)
        duals = Duals(flux, [force.copy() for force in self._duals.forces])
        smooth, steps, _ = self._solved(state, rival, duals)
        lead = advantage(problem, state.start, sharp, smooth)
        won = lead > margin(state.start)
        report |= {"prior": "smooth" if won else "sharp", "smooth_lead": lead}
        report["iterations"] += steps
        self.progress.say(f"prior: {report['prior']}; on held-out readings the smooth one leads by {lead:+.1f} sigma")
        if not won:
            return problem, sharp
        self._duals = duals
        report |= {"dual_fields": len(flux), "repeats": report.get("repeats", 0) + 1}
        report.pop("variation", None)
        return rival, smooth

    def _stepped(self, start: Evaluation, image: Array) -> Evaluation:
        """The next round's start, at an image that is no worse by far than the last. Saves that image."""
        grid = start.terms.grid
        for halvings in range(HALVINGS + 1):
            new = self._evaluated(image, grid)
            comparable = self.report["rays"] == [list(rays.slabs.shape) for rays in new.terms.rays]
            if not comparable or new.misfit <= WORSE * start.misfit or halvings == HALVINGS:
                break
            image = (image + start.image) / 2
        self.progress.frame(lambda: image, grid)
        arrays = {name: dict(enumerate(*part)) for name, part in self._state(image, grid).items()}
        self.progress.save(STAGE, self.kept | arrays)
        if not self._over:
            self.progress.stop_if_due()
        return new

    def _carried(self, problem: Problem, grid: Grid) -> Duals:
        """The last round's dual variables, where the grid or the rays are the same."""
        holders, shape = [k.slabs for k in problem.jacobians], (problem.prior.dual_fields, *problem.start.shape)
        if self.report.get("cells") != list(grid.cells) or self._duals.flux.shape != shape:
            self._duals.flux = np.zeros(shape, dtype=f32)
        shapes = [list(slabs.shape) for slabs in holders]
        if self.report.get("rays") != shapes:
            self._duals.forces = [np.zeros(slabs.local, dtype=f32) for slabs in holders]
        else:
            moves = zip(self._holders, holders, self._duals.forces, strict=True)
            self._duals.forces = [new.taken(old, force) for old, new, force in moves]
        self._holders = holders
        self.report |= {"rays": shapes, "dual_fields": shape[0]}
        return self._duals

    def _left(self, done: float) -> float:
        """The seconds that the rest of the ladder will take at the last round's rate."""
        sizes = np.array([np.prod(rung.cells) for rung in self.plan.ladder])
        return float(self._rate * sizes @ (np.arange(1, len(sizes) + 1) - done).clip(0, 1))

    def _watch(self, steps: int) -> None:
        """Within a round. The first round of a run goes on to its end, so that every run makes progress."""
        number = self._rung
        self.progress.pace(f"{STAGE} {number + 1}: step {steps}", self._left(number + steps / self.plan.defaults.steps))
        if self.report["rounds"] > self._first:
            self.progress.stop_if_due()

    def _state(self, image: Array, grid: Grid) -> dict[str, tuple[Array, int]]:
        """Each array of the state, with its cut axis first, and this rank's first index along that."""
        first = image_slabs(grid, self.comm).part.start
        state = {"image": (image, first), "flux": (self._duals.flux.swapaxes(0, 1), first)}
        for view, (force, slabs) in enumerate(zip(self._duals.forces, self._holders, strict=True)):
            state[f"force{view}-"] = force.swapaxes(0, slabs.axis), slabs.part.start
        return state

    def _restored(self) -> tuple[Array, Grid]:
        """A checkpoint that does not count its dual fields has the three of total variation."""
        terms = self._terms_on(Grid(self.plan.case.domain, tuple(self.report["cells"])))
        image, self._holders = np.zeros(terms.slabs.local, f32), [rays.slabs for rays in terms.rays]
        flux = np.zeros((self.report.get("dual_fields", 3), *image.shape), f32)
        self._duals = Duals(flux, [np.zeros(slabs.local, f32) for slabs in self._holders])
        for name, part in self._state(image, terms.grid).items():
            self.progress.restore(name, *part)
        return image, terms.grid
