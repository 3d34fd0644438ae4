"""The optimisers agree, and PETSc's options reach them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from petsc4py import PETSc

import rtepetsc as rt
from rtepetsc.convexification.control import Control
from rtepetsc.convexification.minimise import minimise
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.timing import Clock
from rtepetsc.studies.common import distance, functional_of, with_solver

CASES = {
    2: rt.Case(cells=(12, 10), absorption=rt.Ball((0.1, 1.5), 0.2, 4)),
    3: rt.Case(
        cells=(5, 4, 6), domain=rt.Domain(dim=3), sources=rt.Sources(count=11), absorption=rt.Bump((0, 0, 1.5), 0.4, 4)
    ),
}


@cache
def data_for(dim):
    return rt.simulate(CASES[dim])


def solve(dim=2, **settings):
    return rt.reconstruct(with_solver(CASES[dim], second_stage="never", diagnostics=False, **settings), data_for(dim))


@cache
def minimiser(dim=2):
    return solve(dim, tolerance=1e-8).fields["mu_a"]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("optimizer", ["newton", "quasi-newton"])
def test_tao_reaches_the_minimiser_of_snes(dim, optimizer):
    result = solve(dim, optimizer=optimizer)
    assert result.summary["converged"]
    assert distance(result.fields["mu_a"], minimiser(dim)) < 1e-4


def test_the_default_tolerance_leaves_under_a_percent():
    assert distance(solve().fields["mu_a"], minimiser()) < 1e-2


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres"},
        {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"},
        {"snes_linesearch_type": "bt"},
    ],
)
def test_other_petsc_solvers_reach_the_same_minimiser(options):
    with defaults(**options):
        assert distance(solve(tolerance=1e-6).fields["mu_a"], minimiser()) < 1e-4


def test_a_petsc_limit_ends_the_solve_unconverged_and_no_option_is_left_behind():
    before = PETSc.Options().getAll()
    with defaults(snes_max_it=2):
        summary = solve().summary
    assert (summary["converged"], summary["iterations"], summary["reason"][-6:]) == (False, 2, "MAX_IT")
    assert PETSc.Options().getAll() == before


def descend(**control):
    """The outcome, and the H1 norm of each iterate."""
    with functional_of(with_solver(CASES[2], preset="paper"), data_for(2)) as functional:
        x, work, norms = functional.start(paper=True), functional.layout.vector(), []

        def watch(_, x):
            norms.append(np.sqrt(functional.sobolev(x, work)))

        return minimise(
            functional, x, Control(optimizer="descent", max_iterations=40, **control), Clock(), watch
        ), norms


def test_descent_lowers_j_at_every_step():
    history = descend()[0].history
    assert (np.diff(history) < 0).all() and history[-1] < 0.5 * history[0]


def test_descent_keeps_to_a_ball_that_it_would_otherwise_leave():
    free = descend()[1]
    radius = (min(free) + max(free)) / 2
    outcome, norms = descend(radius=radius)
    assert max(norms) == pytest.approx(radius, rel=1e-8)
    assert outcome.history[-1] < outcome.history[0]


def test_a_ball_too_small_for_the_data_is_refused():
    with pytest.raises(rt.InputError, match="radius must exceed"):
        solve(preset="paper", optimizer="descent", radius=0.1)


def test_a_step_too_long_is_reported():
    outcome = descend(step=1e4)[0]
    assert not outcome.converged and "too large" in outcome.reason


@pytest.mark.parametrize("dim", [2, 3])
def test_the_paper_preset_stops_on_j(dim):
    summary = rt.reconstruct(replace(CASES[dim], solver=rt.Settings(preset="paper")), data_for(dim)).summary
    *_, before, last = summary["history"]["convexification"]
    assert last < 0.01 <= before
    assert summary["settings"]["modes"] == 3 and summary["settings"]["scheme"] == "central"
