"""The basis, the system and the functional's derivatives."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

from rtepetsc import Ball, Bump, Case, Convexification, Domain, Instrument, Scattering, Settings, Sources, simulate
from rtepetsc.convexification.basis import Basis
from rtepetsc.convexification.hessian import MatrixFree, assembled
from rtepetsc.convexification.preconditioners import Schur
from rtepetsc.convexification.system import Angles, System
from rtepetsc.experiment.quadrature import gauss, spectral_derivative
from rtepetsc.numerics.cholesky import PlaneFactor
from rtepetsc.numerics.dissection import UPPER
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.timing import Clock
from rtepetsc.studies.common import functional_of, true_modes

FLAT = Case(cells=(7, 6), sources=Sources(count=13), absorption=Bump((0.1, 1.5), 0.35, 3.0))
SOLID = Case(cells=(5, 4, 6), domain=Domain(3), sources=Sources(count=9), absorption=Bump((0.1, 0.0, 1.5), 0.35, 3.0))
VARYING = Scattering(lambda x: 3 + x[..., 0], kernel=lambda x, alpha, beta: 2 + x[..., -1] * np.sin(alpha - 2 * beta))
PRIORS = Settings(modes=4, variation=1e-2, smoothing=1e-2, upper_bound=0.5, stiffness=3.0, clear=Ball((0, 1.3), 0.2, 1))
CASES = {
    "priors": replace(FLAT, solver=PRIORS),
    "kernel of x": replace(FLAT, scattering=VARYING, solver=Settings(modes=4)),
    "paper": replace(FLAT, solver=Settings(preset="paper")),
    "fan": replace(SOLID, solver=replace(PRIORS, clear=None)),
    "paper in 3-D": replace(SOLID, solver=Settings(preset="paper")),
    "two views": replace(FLAT, solver=PRIORS, instrument=Instrument(turns=(0, 90))),
    "two fans": replace(SOLID, solver=replace(PRIORS, clear=None), instrument=Instrument(turns=(0, 270))),
    "paper, two views": replace(FLAT, solver=Settings(preset="paper"), instrument=Instrument(turns=(0, 90))),
    "paper in 3-D, two views": replace(SOLID, solver=Settings(preset="paper"), instrument=Instrument(turns=(0, 90))),
}


@cache
def data_for(dim, turns=(0,)):
    return simulate(replace(FLAT if dim == 2 else SOLID, instrument=Instrument(turns=turns)), comm=MPI.COMM_SELF)


@contextmanager
def somewhere(case):
    """The problem, a random point, and a random direction in the free unknowns."""
    random, data = np.random.default_rng(0), data_for(case.domain.dim, case.instrument.turns)
    with Convexification(case, data) as problem:
        free, x = problem._functional.unknowns.free, problem.initial_guess()
        x.getArray()[...] += 0.3 * free * random.standard_normal(free.shape)
        direction = x.duplicate()
        direction.setArray(free * random.standard_normal(free.shape))
        yield problem, x, direction


def gradient_at(problem, x):
    gradient = x.duplicate()
    return sum(problem._functional.evaluate(x, gradient).values()), gradient


def orders(remainder):
    return -np.diff(np.log10([remainder(h) for h in (1e-4, 1e-5)]))


def angles_for(modes, d=0.5):
    rule = gauss(d, modes + 16)
    return Angles(Basis(d, modes), rule, spectral_derivative(rule[0]))


@pytest.mark.parametrize("d, modes", [(0.5, 3), (0.5, 12), (1.5, 20)])
def test_the_basis_is_orthonormal_with_a_triangular_derivative(d, modes):
    alpha, weights = gauss(d, 60)
    psi, h = Basis(d, modes), 1e-6
    assert psi(alpha).T * weights @ psi(alpha) == pytest.approx(np.eye(modes), abs=1e-12)
    slopes = (psi(alpha + h) - psi(alpha - h)).T / (2 * h) * weights @ psi(alpha)
    assert np.triu(slopes) == pytest.approx(np.eye(modes) / (2 * d), abs=1e-6)


def test_the_first_function_is_the_papers():
    alpha = np.linspace(-0.5, 0.5, 5)
    assert Basis(0.5, 3)(alpha)[:, 0] == pytest.approx(np.exp(alpha) / np.sqrt(np.sinh(1)))


def test_the_residual_is_the_projection_of_the_differentiated_equation():
    """(3.8) and (3.48), written out directly."""
    random, basis, x, h = np.random.default_rng(2), Basis(0.5, 4), np.array([0.2, -0.3, 1.4]), 1e-5
    jet, (beta, weights) = 0.1 * random.standard_normal((4, 1, 4)), gauss(0.5, 40)

    def rho(alpha):
        ray = x - np.outer(alpha, [1, 0, 0])
        nu = ray / np.linalg.norm(ray, axis=1, keepdims=True)
        kernel = 0.75 / (1.25 - np.cos(alpha[:, None] - beta))
        gained = 5 * (kernel * weights) @ np.exp(basis(beta) @ jet[0, 0]) * np.exp(-basis(alpha) @ jet[0, 0])
        return (nu * (basis(alpha) @ jet[1:, 0].T)).sum(axis=1) - gained, nu[:, 2]

    residual = (rho(beta + h)[0] - rho(beta - h)[0]) / (2 * h) / rho(beta)[1] * weights @ basis(beta)
    found = System(angles_for(4), Scattering(), x[None], np.array([5.0]), (0, 1, 2)).outputs(jet)[0]
    assert found == pytest.approx([*residual, -rho(beta)[0] @ weights], rel=1e-4)


def test_the_ceiling_spares_moderate_radiance_and_keeps_the_derivatives_exact():
    random, x, h = np.random.default_rng(4), np.array([[0.2, 1.4]]), 1e-6
    plain, capped = (System(angles_for(4), Scattering(), x, np.array([5.0]), (0, 1), c) for c in (1e100, 60.0))
    (jet, v), factors = random.standard_normal((2, 3, 1, 4)), random.standard_normal((1, 5))
    assert (capped.outputs(0.1 * jet) == plain.outputs(0.1 * jet)).all()
    jet *= 3
    assert abs(capped.outputs(jet)).max() < 0.1 * abs(plain.outputs(jet)).max()
    slope = (capped.outputs(jet + h * v) - capped.outputs(jet - h * v)) / (2 * h)
    bend = (capped.gradient(jet + h * v, factors) - capped.gradient(jet - h * v, factors))[0, 0] / (2 * h)
    assert np.einsum("tnrs,tns->nr", capped.jacobian(jet), v) == pytest.approx(slope, rel=1e-5)
    assert np.vdot(capped.gradient(jet, factors), v) == pytest.approx(np.vdot(factors, slope), rel=1e-5)
    assert capped.curvature(jet, factors)[0] @ v[0, 0] == pytest.approx(bend, rel=1e-5)


def test_the_system_on_a_tilted_plane_is_the_2d_system():
    jet, tilt, mu_s = np.random.default_rng(3).standard_normal((3, 1, 5)), 0.4, np.array([5.0])
    stretch = np.hypot(1, tilt)
    solid = System(angles_for(5), Scattering(), np.array([[0.2, tilt * 1.2, 1.2]]), mu_s, (0, -1)).outputs(jet)
    jet[2] /= stretch
    flat = System(angles_for(5), Scattering(), np.array([[0.2, stretch * 1.2]]), mu_s, (0, -1)).outputs(jet)
    assert solid == pytest.approx(flat * ([stretch] * 5 + [1]))


@pytest.mark.parametrize("scheme", ["box", "central"])
def test_the_coefficient_of_the_true_radiance_converges_at_second_order(scheme):
    def mu_a(x):
        return 2 + np.sin(3 * x[..., 0] + 2 * x[..., 1])

    errors, sizes = [], [10, 20, 40]
    for n in sizes:
        case = replace(FLAT, cells=(n, n), absorption=mu_a, solver=Settings(preset="paper", scheme=scheme, modes=8))
        with functional_of(case, data_for(2)) as functional:
            nodes = functional.layout.ghosted(true_modes(case, 8)[None])
            ((plane, system),) = functional.linearised(nodes)
            values, sites = system.outputs()[:, -1], plane.sites
        errors.append(np.sqrt(np.mean((values - mu_a(sites.x)) ** 2)))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] > 1.8


@pytest.mark.parametrize("name", CASES)
def test_taylor_order_of_the_gradient(name):
    with somewhere(CASES[name]) as (problem, x, v):
        value, gradient = gradient_at(problem, x)
        order = orders(lambda h: abs(gradient_at(problem, x + h * v)[0] - value - h * gradient.dot(v)))
    assert order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("name", CASES)
def test_taylor_order_of_the_jacobian(name):
    with somewhere(CASES[name]) as (problem, x, v):
        residual, slope = problem.residual(x), problem.jacobian(x) * v
        order = orders(lambda h: (problem.residual(x + h * v) - residual - h * slope).norm())
    assert order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("name", CASES)
def test_the_residual_and_the_jacobian_give_j_and_its_gradient(name):
    with somewhere(CASES[name]) as (problem, x, _):
        (value, gradient), residual, product = gradient_at(problem, x), problem.residual(x), x.duplicate()
        problem.jacobian(x).multTranspose(residual, product)
    assert residual.norm() ** 2 / 2 == pytest.approx(value, rel=1e-12)
    assert (product - gradient).norm() < 1e-11 * gradient.norm()


@pytest.mark.parametrize("name", CASES)
def test_taylor_order_of_the_exact_hessian(name):
    with somewhere(CASES[name]) as (problem, x, v):
        hessian, gradient = assembled(problem._functional), gradient_at(problem, x)[1]
        hessian.assemble(x, "newton")
        slope = hessian.matrix * v
        order = orders(lambda h: (gradient_at(problem, x + h * v)[1] - gradient - h * slope).norm())
    assert order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("storage", ["sbaij", "baij", "aij"])
def test_the_gauss_newton_matrix_is_the_jacobian_squared(storage):
    with somewhere(CASES["paper in 3-D"]) as (problem, x, v), defaults("carleman_", mat_type=storage):
        hessian, jacobian, product = assembled(problem._functional), problem.jacobian(x), x.duplicate()
        hessian.assemble(x, "gauss-newton")
        jacobian.multTranspose(jacobian * v, product)
        assert hessian.matrix.getType() == "seq" + storage
        assert (hessian.matrix * v - product).norm() < 1e-12 * product.norm()


@pytest.mark.parametrize("name", ["priors", "fan", "two views", "two fans"])
def test_the_matrix_free_product_is_that_of_the_assembled_matrix(name):
    with somewhere(CASES[name]) as (problem, x, v):
        v.shift(1.0)  # what is held has a unit diagonal in both
        stored, applied = assembled(problem._functional), MatrixFree(problem._functional)
        for hessian in stored, applied:
            hessian.assemble(x, "gauss-newton")
        assert (stored.matrix * v - applied.matrix * v).norm() < 1e-12 * (stored.matrix * v).norm()


@pytest.mark.parametrize("name", ["two views", "two fans"])
def test_eliminating_the_modes_solves_the_gauss_newton_system(name):
    with somewhere(CASES[name]) as (problem, x, v), defaults("carleman_image_", ksp_rtol=1e-8):
        hessian, schur, found = MatrixFree(problem._functional), Schur(problem._functional, Clock()), x.duplicate()
        hessian.assemble(x, "gauss-newton", schur)
        schur.apply(None, hessian.matrix * v, found)
    assert (found - v).norm() < 1e-3 * v.norm()


def test_the_start_keeps_the_boundary_values_and_is_exact_for_bilinear_fields():
    with functional_of(CASES["paper"], data_for(2)) as functional:
        (boundary,), (_, row, column) = functional.boundaries, functional.layout.indices()
        field = ((1 + 2 * row) * (3 - column))[..., None] * np.ones(3)
        values = field * (boundary.measured | (row == 0))[..., None]
        assert boundary.interpolant(values) == pytest.approx(field)
        assert boundary.interpolant(values, paper=True) == pytest.approx(field)


@pytest.mark.parametrize("seed", range(12))
def test_plane_factor_solves_random_systems(seed):
    random = np.random.default_rng(seed)
    rows, columns, block = random.integers(2, 14), random.integers(2, 14), random.integers(1, 14)
    stencil = random.standard_normal((rows, columns, block, 5, block))
    stencil[:, :, :, 0] = 12 * block * np.eye(block)
    dense = np.zeros((rows, columns, block) * 2)
    for k, i in np.ndindex(rows, columns):
        for step, (dk, di) in enumerate(UPPER):
            if k + dk < rows and 0 <= i + di < columns:
                dense[k, i, :, k + dk, i + di] = stencil[k, i, :, step]
                dense[k + dk, i + di, :, k, i] = stencil[k, i, :, step].T
    factor, x = PlaneFactor(rows, columns, block), random.standard_normal(rows * columns * block)
    factor.values[:] = np.nan
    assert factor.factor(stencil)
    assert np.isfinite(factor.values).all()
    solved = dense.reshape(len(x), -1) @ x
    factor.solve(solved)
    assert solved == pytest.approx(x, abs=1e-5)
    assert not factor.factor(-stencil)
