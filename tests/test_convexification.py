"""The public Convexification: its solvers, what a user can change, and what it refuses."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import rtepetsc as rt
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.startup import unused_options
from rtepetsc.studies.common import distance, true_modes, with_solver

ONE = rt.Case(
    cells=(10, 8),
    sources=rt.Sources(count=13),
    scattering=rt.Scattering(3.0, normalize=True),
    absorption=rt.Bump((0.1, 1.5), 0.35, 4.0),
    solver=rt.Settings(modes=5, tolerance=1e-6, diagnostics=False),
)
CASES = {1: ONE, 2: replace(ONE, instrument=rt.Instrument(turns=(0, 90)))}
any_views = pytest.mark.parametrize("views", CASES)


@cache
def data_for(views):
    return rt.simulate(CASES[views])


def problem_of(views, settings=None, **options):
    case = replace(CASES[views], solver=replace(ONE.solver, **settings or {}))
    return rt.Convexification(case, data_for(views), **options)


def image(views, settings=None, **options):
    with problem_of(views, settings, **options) as problem:
        return problem.result(problem.solve()).fields["mu_a"]


usual = cache(image)


class Pull:
    """The mean of weight (mu_a - value)^2 / 2. Its Jacobian is wrong by the factor `slip`."""

    name = "pull"

    def __init__(self, weight, value=0.0, slip=1.0):
        self.weight, self.value, self.slip = weight, value, slip

    def residual(self, problem, x):
        residual = problem.image.matrix * x
        residual.setArray((residual.getArray() - self.value) * np.sqrt(self.weight * problem.image.volumes))
        return residual

    def jacobian(self, problem, x):
        matrix = problem.image.matrix.copy()
        scales = matrix.createVecLeft()
        scales.setArray(self.slip * np.sqrt(self.weight * problem.image.volumes))
        matrix.diagonalScale(scales, None)
        return matrix


@any_views
def test_the_pipeline_gives_the_image_of_the_public_problem(views):
    case = replace(CASES[views], solver=replace(ONE.solver, second_stage="never"))
    result = rt.reconstruct(case, data_for(views))
    assert (result.fields["mu_a"] == usual(views)).all()
    terms, history = result.summary["convexification"]["terms"], result.summary["history"]["convexification"]
    assert sum(terms.values()) == pytest.approx(history[-1])
    assert list(terms) == ["equation", "coupling", "boundary", "smoothing", "variation", "image_smoothing", "bounds"]


@any_views
@pytest.mark.parametrize("solver", ["snes", "tao"])
def test_the_solvers_that_it_hands_out_reach_the_minimiser_again_and_again(views, solver):
    with problem_of(views) as problem:
        assert getattr(problem, solver).getOptionsPrefix() == "carleman_"
        for shift in 0.0, 0.1:
            x = problem.initial_guess()
            assert x.getSize() == problem.dm.createGlobalVec().getSize()
            x.shift(shift)
            problem.snes.solve(None, x) if solver == "snes" else problem.tao.solve(x)
            result = problem.result(x)
            assert result.summary["converged"] and distance(result.fields["mu_a"], usual(views)) < 1e-3


def test_a_vector_that_no_solver_made_is_not_called_converged():
    with problem_of(1) as problem:
        problem.solve()
        result = problem.result(problem.initial_guess())
    assert not result.summary["converged"] and not result.fields["mu_a"].any()


@any_views
def test_a_prefixed_option_wins_over_an_unprefixed_one(views):
    def steps(**options):
        with defaults(**options), problem_of(views) as problem:
            count = problem.result(problem.solve()).summary["iterations"]
            problem.__exit__(None, None, None)
            return count, unused_options(MPI.COMM_SELF)

    assert steps(snes_max_it=2) == (2, [])
    assert steps(snes_max_it=2, carleman_snes_max_it=3) == (3, ["-snes_max_it"])


@any_views
@pytest.mark.parametrize("how", ["script", "option"])
def test_another_preconditioner_gets_an_assembled_matrix_and_reaches_the_minimiser(views, how):
    with defaults(**{"carleman_pc_type": "cholesky"} if how == "option" else {}), problem_of(views) as problem:
        if how == "script":
            problem.snes.getKSP().getPC().setType("cholesky")
        found = problem.result(problem.solve()).fields["mu_a"]
        pc = problem.snes.getKSP().getPC()
        assert pc.getType() == "cholesky" and "aij" in pc.getOperators()[1].getType()
    assert distance(found, usual(views)) < 1e-4


def test_a_matrix_that_is_too_large_to_store_gives_the_same_image(monkeypatch):
    stored = usual(1)
    monkeypatch.setattr("rtepetsc.convexification.memory.LARGEST_MATRIX", 0)
    with problem_of(1) as problem:
        found = problem.result(problem.solve()).fields["mu_a"]
        assert problem.snes.getKSP().getOperators()[0].getType() == "python"
    assert distance(found, stored) < 1e-6


@any_views
def test_the_papers_weight_as_a_function_gives_the_image_of_its_lambda(views):
    found = image(views, weight=lambda points: np.exp(2 * 4.0 * (points[..., -1] - 2)))
    assert distance(found, image(views, {"carleman": 4.0})) < 1e-6 < 0.01 < distance(found, usual(views))


@any_views
def test_an_added_term_has_its_closed_form_and_pulls_the_image(views):
    with problem_of(views, terms=[Pull(100.0, value=2.0)]) as problem:
        x = problem.initial_guess()
        terms = problem.terms(x)
        assert terms["pull"] == pytest.approx(100 * 2**2 / 2)
        assert problem.residual(x).norm() ** 2 / 2 == pytest.approx(sum(terms.values()))
        result = problem.result(problem.solve())
    assert result.summary["converged"] and result.fields["mu_a"] == pytest.approx(2, abs=0.05)


@any_views
def test_the_images_points_are_where_its_values_lie(views):
    with problem_of(views) as problem:
        x = problem.solve()
        values, points = (problem.image.matrix * x).getArray(), problem.image.points
        assert problem.result(x).sample(points) == pytest.approx(values.clip(0), abs=1e-6)


@any_views
def test_the_check_of_derivatives_finds_the_term_that_is_wrong(views):
    with problem_of(views, terms=[Pull(1.0, slip=1.1)]) as problem:
        errors = problem.check_derivatives()
    assert errors.pop("pull") == pytest.approx(0.1 / 1.1, rel=1e-3)
    del errors["gradient"]
    assert max(errors.values()) < 1e-6


def test_the_modes_are_those_of_the_true_radiance_and_the_residual_adds_up_to_j(tmp_path):
    with problem_of(1) as problem:
        x = problem.solve()
        terms = problem.terms(x)
        problem.result(x, with_modes=True).save(tmp_path, pictures=False)
    fields, nodes = rt.load_result(tmp_path).fields, true_modes(ONE, 5)
    centres = (nodes[1:, 1:] + nodes[:-1, 1:] + nodes[1:, :-1] + nodes[:-1, :-1]) / 4
    assert distance(np.stack([fields[f"W_{s}"].T for s in range(5)], axis=-1), centres) < 0.02
    for name in "equation", "coupling":
        assert np.mean(fields[f"residual_{name}"] ** 2) == pytest.approx(terms[name], rel=1e-5)


def test_a_score_has_its_closed_form_for_any_kind_of_phantom():
    with problem_of(1) as problem:
        result = problem.result(problem.initial_guess())
    result = replace(result, fields={"mu_a": np.full(ONE.cells, 3.0)})
    for phantom in 2.0, lambda x: 2 + 0 * x[..., 0], replace(ONE, absorption=2.0):
        assert rt.score(result, phantom).summary["errors"] == pytest.approx({"relative_l2": 0.5, "rms": 1, "max": 1})
    with pytest.raises(rt.InputError, match="ArrayField"):
        rt.score(result, np.ones(ONE.cells))


class Nameless(Pull):
    name = "equation"


class Unassembled(Pull):
    def jacobian(self, problem, x):
        return np.eye(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": 2.0}, "weight must be a function"),
        ({"weight": lambda x: x[..., 0]}, "positive and finite"),
        ({"weight": lambda x: x}, "one value for each point"),
        ({"terms": [object()]}, "a term needs a name"),
        ({"terms": [Nameless(1.0)]}, "must be its own"),
        ({"terms": [Unassembled(1.0)]}, "a PETSc Mat as its Jacobian"),
    ],
)
def test_a_bad_weight_or_term_is_refused(options, message):
    with pytest.raises(rt.InputError, match=message):
        problem_of(1, **options)


def test_a_foreign_vector_and_a_closed_problem_are_refused():
    with problem_of(1) as problem, pytest.raises(rt.InputError, match="must be a Vec of this problem"):
        problem.terms(PETSc.Vec().createSeq(3))
    with pytest.raises(rt.InputError, match="is closed"):
        problem.initial_guess()


def test_a_rig_without_a_line_of_sources_is_refused():
    orbit = rt.Instrument(orbit="parallel", pixels=(16,), pitch=0.1, shots=8)
    case = replace(with_solver(ONE), scattering=rt.Scattering(0.0), instrument=orbit)
    with pytest.raises(rt.InputError, match="sources on lines"):
        rt.Convexification(case, rt.simulate(case))


ON_ANY_RANKS = """
import json, numpy as np, rtepetsc as rt
from mpi4py import MPI
from test_convexification import Pull
figures = []
for dim, turns in (2, (0, 90)), (3, (0,)), (3, (0, 90)):
    case = rt.Case(
        cells=(5, 4, 4)[-dim:], domain=rt.Domain(dim), sources=rt.Sources(count=9),
        instrument=rt.Instrument(turns=turns),
        absorption=rt.Bump((0.1, 0.1, 1.5)[-dim:], 0.4, 3.0), solver=rt.Settings(diagnostics=False, max_iterations=2),
    )
    data = rt.simulate(case, comm=MPI.COMM_SELF)
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        with rt.Convexification(case, data, terms=[Pull(0.01)], comm=comm) as problem:
            x = problem.solve()
            assert max(problem.check_derivatives(x).values()) < 1e-5
            result = problem.result(x, with_modes=True)
            sums = [comm.allreduce(float(np.sum(field**2))) for field in result.fields.values()]
            figures.append([*problem.terms(x).values(), problem.residual(x).norm(), problem.jacobian(x).norm(), *sums])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
"""


def test_terms_residuals_jacobians_and_fields_agree_between_rank_counts(mpirun, request):
    done = mpirun(3, "-c", ON_ANY_RANKS, cwd=request.path.parent)
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    for together, alone in zip(figures[::2], figures[1::2], strict=True):
        assert together == pytest.approx(alone, rel=1e-4, abs=1e-12)
