"""The fit's parts against the mathematics."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize

from rtepetsc.fitting.metrics import Operator, largest
from rtepetsc.fitting.misfit import Errors, Misfit
from rtepetsc.fitting.prior import Differences, Prior
from rtepetsc.fitting.splitting import Duals, Splitting, minimise
from rtepetsc.measurement.rays import Rays
from rtepetsc.numerics.options import defaults
from rtepetsc.numerics.slabs import Slabs

f32 = np.float32


def alone(*shape):
    return Slabs(shape, MPI.COMM_SELF)


def prior_on(shape, random):
    ones = np.ones(shape, dtype=f32)
    return Prior(
        differences=Differences(alone(*shape), random.uniform(0.5, 2, len(shape))),
        edges=ones * random.uniform(0.5, 2, shape).astype(f32),
        rounding=0.1,
        mass=0.3 * ones,
        mobility=ones * random.uniform(0.3, 1, shape).astype(f32),
        lower=0.0,
        upper=ones * (random.random(shape) > 0.1),
        levels=np.zeros(0, dtype=f32),
        pull=0.0,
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


def test_lanczos_bounds_the_largest_eigenvalue():
    values = np.linspace(0, 3, 2000, dtype=f32).reshape(40, 50)
    assert 3 <= largest(lambda x: values * x, alone(40, 50)) <= 3.31


@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
def test_the_priors_gradient_is_the_derivative_of_its_cost(shape):
    random = np.random.default_rng(1)
    prior, (image, change) = prior_on(shape, random), random.uniform(0.2, 1, (2, *shape)).astype(f32)
    slope = (prior.cost(image + f32(0.003) * change)[0] - prior.cost(image - f32(0.003) * change)[0]) / 0.006
    assert np.vdot(prior.cost(image)[1], change) == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("method", ["python", "blmvm"])
@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
def test_the_splitting_reaches_the_minimiser_of_the_objective(shape, method):
    random = np.random.default_rng(2)
    prior, matrix = prior_on(shape, random), random.standard_normal((1, 4, 8, *shape)).astype(f32)
    model = SimpleNamespace(
        tangent=lambda x: np.tensordot(matrix, x, x.ndim), adjoint=lambda w: np.tensordot(w, matrix, 3), direct_share=1
    )
    residual, start = -model.tangent((random.random(shape) > 0.5).astype(f32)), np.zeros(shape, dtype=f32)
    rays = Rays(alone(1, 4, 8), residual, (3 * (random.random(residual.shape) > 0.2)).astype(f32), gain=0.2)
    misfit = Misfit(rays, residual, Errors(0.5, 0.0), hold_out=False)

    def objective(values):
        image = values.reshape(shape).astype(f32)
        (cost, push), left = prior.cost(image), residual + model.tangent(image)
        pull = model.adjoint(misfit.reduced_back(misfit.weight * misfit.reduced(left)))
        return cost + misfit.cost(left), (push + pull).ravel().astype(float)

    best = minimize(objective, start.ravel(), jac=True, bounds=[(0, upper) for upper in prior.upper.ravel()], tol=1e-12)
    weights = SimpleNamespace(prior=prior, slabs=alone(*shape), step=0.03, size=lambda image: 1.0)
    duals = Duals(np.zeros((3, *shape), dtype=f32), [np.zeros_like(residual)])
    with defaults("fit_", tao_type=method):
        splitting = Splitting([Operator(model, misfit)], [residual], weights, start, duals)
        image = minimise(splitting, 1e-6, 3000, lambda _: None)[0]
    assert image.ravel() == pytest.approx(best.x, abs=0.02)
    assert objective(image)[0] == pytest.approx(best.fun, rel=1e-4)
