"""What a careful SciPy user would write, in serial, to minimise the same functional.

Both baselines take J, its gradient and the Jacobian's blocks from rtepetsc, so only the solvers differ.
"""

from time import perf_counter

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from rtepetsc.convexification.sites import State

MEMORY = 4
"""A step must lower J against the largest of so many earlier values."""


def objective(functional):
    x, gradient = functional.start(), functional.start()

    def evaluate(values):
        x.array[:] = values
        return functional.evaluate(x, gradient), gradient.array.copy()

    return x, evaluate


def lbfgsb(functional, target, seconds):
    """Runs L-BFGS-B until J reaches the target or the time is up. Returns J and the iterations."""
    (x, evaluate), end = objective(functional), perf_counter() + seconds

    def watch(intermediate_result):
        if intermediate_result.fun <= target or perf_counter() > end:
            raise StopIteration

    options = {"maxiter": 10**9, "maxfun": 10**9, "ftol": 0, "gtol": 0}
    found = minimize(evaluate, x.array.copy(), jac=True, method="L-BFGS-B", callback=watch, options=options)
    return found.fun, found.nit


class Plane:
    """The Gauss-Newton matrix of one plane as a sparse matrix. The quadratic penalties are assembled once."""

    def __init__(self, functional, index):
        self.functional, self.index, self.sites = functional, index, functional.sites[index]
        layout, sites, block = functional.layout, self.sites, functional.recipe.block
        self.shape = int(layout.fan.rows[index]) + 1, layout.shape[2]
        count, ghosted = np.prod(self.shape), np.arange(np.prod(functional.free.shape[1:3]))
        self.inner = ghosted.reshape(functional.free.shape[1:3])[1 : self.shape[0] + 1, 1:-1].ravel()
        self.corners = sites.around(layout.number(*layout.indices(ghosts=1))).T - index * np.prod(layout.shape[1:])
        self.free = functional.free[index + 1].reshape(-1, block)[self.inner]
        self.image = sp.eye_array(count * block, format="csr")[block - 1 :: block].multiply(self.free[:, -1:]).tocsr()
        pick = sp.eye_array(count, format="csr")[self.corners.ravel()]
        rough = pick.T @ sp.kron(sp.eye_array(len(self.corners)), functional.roughness) @ pick
        measured = sp.diags_array(functional.boundary.measured[index].ravel()[:count].astype(float))
        modes, free = np.diag(np.arange(block) < block - 1), sp.diags_array(self.free.ravel().astype(float))
        penalty = sp.kron(rough, modes) + sp.kron(measured, np.pad(functional.springs, (0, 1)))
        self.constant = (sites.volume * free @ penalty @ free + sp.eye_array(count * block) - free).tocsr()
        self.constant.eliminate_zeros()
        start = index * np.prod(layout.shape[1:]) * block
        self.span = slice(start, start + count * block)

    def update(self, nodes):
        functional, sites, block = self.functional, self.sites, self.functional.recipe.block
        blocks = State(sites, nodes, functional.anchor).jacobian(functional.free).transpose(0, 2, 1, 3)
        parts = blocks.reshape(-1, block, block), self.corners.ravel(), 4 * np.arange(len(blocks) + 1)
        jacobian = sp.bsr_array(parts, shape=(len(blocks) * block, self.constant.shape[0]))
        image, (self.steps, others) = nodes[self.index + 1, :, :, -1], functional.neighbours(nodes, self.index)
        prior, links = functional.priors[self.index].hessian(image, others, 0.8)
        cells = functional.priors[self.index].cells
        places = [part.ravel() for part in np.broadcast_arrays(cells[:, None], cells)]
        prior = sp.coo_array((prior.ravel(), places), shape=(image.size,) * 2)
        wall = sp.diags_array(2 * functional.recipe.wall * (functional.excess(image).ravel() != 0))
        prior = sites.volume * self.image.T @ (prior + wall).tocsr()[self.inner][:, self.inner] @ self.image
        self.links = sites.volume * links
        self.matrix = (jacobian.T @ jacobian).tocsr() + (self.constant + prior)
        lower = sp.tril(self.matrix, format="coo")
        band = np.zeros(((self.shape[1] + 2) * block, lower.shape[0]), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        self.factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)


def banded(functional, tolerance):
    """Gauss-Newton with a backtracking line search, and CG on banded factors of the planes. Returns x and the steps."""
    (x, evaluate), layout = objective(functional), functional.layout
    planes = [Plane(functional, index) for index in range(layout.shape[0])]
    free = functional.free[1:-1, 1:-1, 1:-1, -1].reshape(len(planes), -1)

    def multiply(v):
        product = v.copy()
        for plane in planes:
            product[plane.span] = plane.matrix @ v[plane.span]
        m, out = (part.reshape(len(planes), -1, layout.block)[..., -1] for part in (v, product))
        for p, plane in enumerate(planes):
            for step, link in zip(plane.steps, plane.links, strict=True):
                out[p] -= link * m[p + step] * free[p] * free[p + step]
        return product

    def precondition(v):
        solved = v.copy()
        for plane in planes:
            solved[plane.span] = cho_solve_banded((plane.factor, True), v[plane.span], check_finite=False)
        return solved

    matrix, inverse = (LinearOperator(x.getSizes(), action, dtype=float) for action in (multiply, precondition))
    values = x.array.copy()
    value, gradient = evaluate(values)
    history, length = [value], np.inf
    while length > tolerance * np.linalg.norm(values):
        nodes = layout.ghosted(x)
        for plane in planes:
            plane.update(nodes)
        step = cg(matrix, gradient, rtol=3e-2, M=inverse)[0]
        length, slope = np.linalg.norm(step), step @ gradient
        while (trial := evaluate(values - step))[0] > max(history[-MEMORY:]) - 0.1 * slope:
            step, slope = step / 2, slope / 2
        values, (value, gradient) = values - step, trial
        history.append(value)
    return x, len(history) - 1
