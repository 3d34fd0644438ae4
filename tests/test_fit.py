"""The fit's parts against the mathematics."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize

from rtepetsc.distribution.slabs import Slabs
from rtepetsc.errors import InputError
from rtepetsc.fitting.problem import Problem
from rtepetsc.fitting.solver import minimise
from rtepetsc.fitting.splitting import Duals
from rtepetsc.measurement.misfit import Errors, Misfit
from rtepetsc.measurement.rays import Rays
from rtepetsc.numerics.lanczos import eigenvalue_bound
from rtepetsc.numerics.options import defaults
from rtepetsc.priors.huber import Differences, Huber
from rtepetsc.runtime.startup import unused_options
from rtepetsc.transport.operator import Jacobian, LinearOperator

f32 = np.float32


def alone(*shape):
    return Slabs(shape, MPI.COMM_SELF)


def prior_on(shape, random):
    ones = np.ones(shape, dtype=f32)
    return Huber(
        differences=Differences(alone(*shape), random.uniform(0.5, 2, len(shape))),
        edges=ones * random.uniform(0.5, 2, shape).astype(f32),
        rounding=0.1,
        l1=0.3 * ones,
        step=0.03,
        mobility=ones * random.uniform(0.3, 1, shape).astype(f32),
        levels=np.zeros(0, dtype=f32),
        pull=0.0,
        variation=1.0,
    )


def test_the_misfit_inverts_the_covariance_of_noise_and_gains():
    residual, variances = np.random.default_rng(0).uniform(0.2, 1, (2, 1, 9, 1)).astype(f32)
    misfit = Misfit(Rays(alone(1, 9, 1), residual, 1 / variances, gain=1.0), residual, Errors(0.5, 0.3), False)
    slope = np.linalg.solve(np.diag(variances.ravel() + 0.3**2) + 2.0**2, residual.ravel())
    assert misfit.reduced_back(misfit.weight * misfit.reduced(residual)).ravel() == pytest.approx(slope, abs=1e-5)
    assert misfit.cost(residual) == pytest.approx(slope @ residual.ravel() / 2, rel=1e-5)


def test_the_models_error_is_what_the_noise_leaves():
    residual = np.random.default_rng(0).normal(0, np.hypot(0.03, 0.04), (1, 200, 300)).astype(f32)
    errors = Errors.of(Rays(alone(1, 200, 300), residual, np.full_like(residual, 0.03**-2)), residual)
    assert errors == pytest.approx((0.03, 0.04), rel=0.03)


@pytest.mark.parametrize("outlier", [1.0, 1.1, 1.18, 1.3, 3.0])
@pytest.mark.parametrize("power", [0.2, 1, 8])
def test_lanczos_bounds_one_eigenvalue_above_two_million_others(power, outlier):
    slabs, values = alone(128**3), np.linspace(0, 1, 128**3, dtype=f32) ** f32(power)
    values[-1] = outlier
    assert outlier <= eigenvalue_bound(lambda x: values * x, slabs.random(1), slabs.total, 1.2) <= 1.2 * outlier


@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
def test_the_priors_gradient_is_the_derivative_of_its_cost(shape):
    random = np.random.default_rng(1)
    prior, (image, change) = prior_on(shape, random), random.uniform(0.2, 1, (2, *shape)).astype(f32)
    slope = (prior.cost(image + f32(0.003) * change)[0] - prior.cost(image - f32(0.003) * change)[0]) / 0.006
    assert np.vdot(prior.cost(image)[1], change) == pytest.approx(slope, rel=2e-3)


class Dense(LinearOperator):
    def __init__(self, matrix):
        self.matrix, self.slabs = matrix, alone(*matrix.shape[:3])

    def tangent(self, change):
        return np.tensordot(self.matrix, change, change.ndim)

    def adjoint(self, weights):
        return np.tensordot(weights, self.matrix, 3)


def problem_on(shape):
    random = np.random.default_rng(2)
    operator = Dense(random.standard_normal((1, 4, 8, *shape)).astype(f32))
    residual = -operator.tangent((random.random(shape) > 0.5).astype(f32))
    rays = Rays(operator.slabs, residual, (3 * (random.random(residual.shape) > 0.2)).astype(f32), gain=0.2)
    misfit = Misfit(rays, residual, Errors(0.5, 0.0), hold_out=False)
    return Problem(
        jacobians=[Jacobian(operator, misfit)],
        residuals=[misfit.reduced(residual)],
        prior=prior_on(shape, random),
        start=np.zeros(shape, dtype=f32),
        lower=0.0,
        upper=(random.random(shape) > 0.1).astype(f32),
        faint=0.1,
        slabs=alone(*shape),
    )


def solved(problem, tolerance=1e-6, watch=lambda _: None, **options):
    """The image, the steps, and the options that went unused."""
    duals = Duals(np.zeros((3, *problem.start.shape), dtype=f32), [np.zeros_like(problem.residuals[0])])
    with defaults("fit_", **options):
        image, steps, _ = minimise(problem, duals, tolerance, 3000, watch)
        return image, steps, [name for name in unused_options(MPI.COMM_SELF) if name.startswith("-fit_")]


@pytest.mark.parametrize("method", ["python", "blmvm", "bqnls", "bncg", "bnls", "bntr"])
@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
def test_each_method_reaches_the_minimiser_of_the_objective(shape, method):
    problem = problem_on(shape)
    (jacobian,), (residual,) = problem.jacobians, problem.residuals

    def objective(values):
        image = values.reshape(shape).astype(f32)
        (cost, push), left = problem.prior.cost(image), residual + jacobian.forward(image)
        pull = jacobian.back(jacobian.misfit.weight * left)
        return cost + float((jacobian.misfit.weight * left**2).sum()) / 2, (push + pull).ravel().astype(float)

    bounds = [(0, upper) for upper in problem.upper.ravel()]
    best = minimize(objective, problem.start.ravel(), jac=True, bounds=bounds, tol=1e-12)
    image = solved(problem, tao_type=method)[0]
    assert image.ravel() == pytest.approx(best.x, abs=0.02)
    assert objective(image)[0] == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("option", [{"tao_gatol": 1e-3}, {"tao_grtol": 1e-3}, {"tao_gttol": 1e-3}, {"tao_max_it": 25}])
def test_each_limit_shortens_the_splitting(option):
    problem = problem_on((5, 6))
    _, steps, unused = solved(problem, **option)
    assert 10 < steps < solved(problem)[1] and not unused


def test_options_that_the_splitting_ignores_are_reported():
    idle = {"tao_max_funcs": 3, "tao_steptol": 1.0, "tao_ls_type": "armijo", "tao_fmin": 1e9, "tao_catol": 1.0}
    _, steps, unused = solved(problem_on((5, 6)), **idle)
    assert steps > 100 and sorted(unused) == sorted(f"-fit_{name}" for name in idle)


@pytest.mark.parametrize("method", ["lmvm", "nls", "ntr"])
def test_a_method_that_ignores_bounds_is_brought_within_them(method):
    problem = problem_on((5, 6))
    image = solved(problem, tao_type=method, tao_max_it=30)[0]
    assert image.min() == 0 and (image <= problem.upper).all()
    assert problem.objective(image)[0] < 0.8 * problem.objective(problem.start)[0]


@pytest.mark.parametrize("method", ["brgn", "unheard_of"])
def test_a_method_that_cannot_serve_is_named(method):
    with pytest.raises(InputError, match=r"the fit cannot run with fit_tao_type: \w"):
        solved(problem_on((5, 6)), tao_type=method)


@pytest.mark.parametrize("method", ["python", "blmvm"])
def test_any_method_can_be_interrupted(method):
    def watch(steps):
        if steps >= 10:
            raise TimeoutError(steps)

    with pytest.raises(TimeoutError, match="10"):
        solved(problem_on((5, 6)), watch=watch, tao_type=method)
