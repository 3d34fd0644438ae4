"""The optimisers agree, and PETSc's options reach them."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import rtepetsc as rt
from rtepetsc.convexification.control import Control
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.startup import unused_options
from rtepetsc.studies.common import distance, functional_of, image_of, minimise, prepared, with_solver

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


def watched(optimizer="gauss-newton", options=None, stop_at=None, **control):
    """The outcome of a small problem, and its image. Checks that the watcher saw the end, once."""
    case, seen = with_solver(CASES[2], cells=6, modes=4, optimizer=optimizer), []

    def watch(outcome, x):
        value = sum(functional.evaluate(x, functional.layout.vector()).values())
        seen.append((outcome.reason, outcome.history[-1], value))
        return outcome.iterations == stop_at

    with functional_of(case, small_data()) as functional, defaults(**options or {}):
        x, control = functional.start(), replace(prepared(case, small_data())[1].control, **control)
        outcome = minimise(functional, x, control, watch)
        reasons, recorded, actual = zip(*seen, strict=True)
        assert reasons[-1] == outcome.reason != "" and not any(reasons[:-1]) and recorded == actual
        return outcome, image_of(functional, x)


@cache
def small_data():
    return rt.simulate(replace(CASES[2], cells=(6, 6)))


@cache
def small_minimiser():
    outcome, image = watched(tolerance=1e-10)
    assert outcome.converged
    return image


@pytest.mark.parametrize(
    ("optimizer", "options", "shown"),
    [
        ("gauss-newton", {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}, ["preonly", "lu", "seqaij"]),
        ("gauss-newton", {"snes_linesearch_type": "basic", "ksp_type": "gmres"}, ["basic", "gmres"]),
        ("newton", {"ksp_type": "gmres"}, ["gmres"]),
        ("newton", {"pc_type": "jacobi"}, ["jacobi"]),
        ("newton", {"tao_nls_ksp_type": "fgmres"}, ["fgmres"]),
        ("newton", {"tao_type": "ntr"}, ["ntr"]),
        ("quasi-newton", {"ksp_type": "gmres", "pc_type": "cholesky"}, ["gmres", "cholesky"]),
    ],
)
def test_options_choose_the_solver_and_it_reaches_the_same_minimiser(tmp_path, optimizer, options, shown):
    view = {"gauss-newton": "snes_view", "newton": "tao_view", "quasi-newton": "ksp_view"}[optimizer]
    outcome, image = watched(optimizer, options | {view: f"ascii:{tmp_path / 'view'}"}, tolerance=1e-6)
    assert outcome.converged and distance(image, small_minimiser()) < 1e-4
    assert set(shown) <= set(re.findall(r"type: (\w+)", (tmp_path / "view").read_text()))


@pytest.mark.parametrize("optimizer", ["gauss-newton", "newton", "quasi-newton", "descent"])
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"pc_type": "none", "ksp_max_it": 3}, r"linear solver \(cg with none\) failed with DIVERGED_(MAX_IT|ITS)"),
        ({"ksp_atol": 1e10}, "stalls|LS_FAILURE"),
    ],
    ids=["cut short", "no step"],
)
def test_a_linear_solver_that_fails_is_not_convergence(optimizer, options, reason):
    outcome = watched(optimizer, options, tolerance=0.05)[0]
    assert not outcome.converged and re.search(reason, outcome.reason)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "newton"])
@pytest.mark.parametrize("options", [{"pc_type": "bjacobi"}, {"pc_type": "none"}, {"pc_type": "none", "ksp_rtol": 0.5}])
def test_a_weak_preconditioner_works_or_says_that_it_does_not(optimizer, options):
    outcome, image = watched(optimizer, options, max_iterations=30)
    assert not outcome.converged or distance(image, small_minimiser()) < 0.02


@pytest.mark.parametrize(
    ("optimizer", "options", "converged", "reason"),
    [
        ("gauss-newton", {"snes_stol": 0.5}, True, "tolerance, 0.5"),
        ("gauss-newton", {"snes_rtol": 0.1}, True, "FNORM_RELATIVE"),
        ("gauss-newton", {"snes_atol": 1e-3}, True, "FNORM_ABS"),
        ("gauss-newton", {"snes_max_funcs": 3}, False, "FUNCTION_COUNT"),
        ("gauss-newton", {"snes_max_linear_solve_fail": 1, "ksp_max_it": 0}, False, "LINEAR_SOLVE"),
        ("gauss-newton", {"snes_type": "ksponly"}, False, "stalls"),
        ("newton", {"tao_gatol": 1e-3}, True, "GATOL"),
        ("newton", {"tao_gttol": 0.1}, True, "GTTOL"),
        ("newton", {"tao_steptol": 1e9}, False, "STEPTOL"),
        ("quasi-newton", {"tao_max_it": 3}, False, "MAXITS"),
    ],
)
def test_petsc_tolerances_end_the_solve(optimizer, options, converged, reason):
    outcome = watched(optimizer, options)[0]
    assert outcome.converged == converged and reason in outcome.reason


@pytest.mark.parametrize("optimizer", ["gauss-newton", "newton", "quasi-newton", "descent"])
def test_a_request_or_the_limit_ends_the_solve_unless_an_option_raises_it(optimizer):
    stopped, limited = watched(optimizer, stop_at=1)[0], watched(optimizer, max_iterations=2)[0]
    assert (stopped.converged, stopped.iterations, stopped.reason) == (False, 1, "stopped on request")
    assert (limited.converged, limited.iterations, limited.reason) == (False, 2, "the iteration limit was reached")
    raised = watched(optimizer, {"snes_max_it": 4, "tao_max_it": 4}, max_iterations=2)[0]
    assert raised.iterations == (2 if optimizer == "descent" else 4)


def test_options_for_a_solver_that_does_not_run_stay_unused():
    with defaults(snes_stol=0.1, ksp_type="gmres", tao_gatol=1e-9, tao_nls_init_type="constant"):
        watched("quasi-newton", max_iterations=1, preconditioned=False)
        assert set(unused_options(MPI.COMM_SELF)) == {"-snes_stol", "-ksp_type", "-tao_nls_init_type"}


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

        return minimise(functional, x, Control(optimizer="descent", max_iterations=40, **control), watch), norms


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
