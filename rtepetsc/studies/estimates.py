"""The paper's inequalities, as eigenvalue problems on small grids."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from ..convexification.basis import Basis
from ..convexification.hessian import assembled
from ..convexification.stencils import Kind
from ..convexification.system import Angles, System
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain, Grid, lattice
from ..experiment.quadrature import gauss, spectral_derivative
from ..experiment.scattering import Scattering
from ..measurement.data import Data
from .common import functional_of, true_modes, with_solver
from .starts import random_field


def leading_matrices(x: Array, modes: int, d: float = 0.5) -> tuple[Array, Array]:
    """A_1 and D_N of (3.26) at points x (n, 2)."""
    rule = gauss(d, modes + 16)
    system = System(Angles(Basis(d, modes), rule, spectral_derivative(rule[0])), Scattering(), x, 0 * x[:, 0], (0, 1))
    _, across, up = system.jacobian(np.zeros((3, len(x), modes)))[:, :, :modes]
    return across, up


def least_determinant(modes: int, distance: float) -> float:
    """The least det D_N over a unit square at this distance from the sources. Far away it is 1; at 0, D_N fails."""
    x = lattice(Grid(Domain(y=(distance, distance + 1)), (40, 40)).edges).reshape(-1, 2)
    return float(np.linalg.det(leading_matrices(x, modes)[1]).min())


def carleman_constant(weight: float, modes: int, distance: float, cells: tuple[int, int] = (10, 400)) -> float:
    """The largest C with |(W_y + G W_x) e|^2 >= C (|W_y e|^2 + lambda^2 |W e|^2), where e = exp(lambda y).

    (4.8) claims C >= 1 for large lambda. W is zero on the boundary, differenced across and finely resolved in y.
    The unknown is V = W e, so that W_y e = V_y - lambda V.
    """
    grid, (nx, ny) = Grid(Domain(y=(distance, distance + 1)), cells), cells
    across, up = leading_matrices(lattice([grid.edges[0][1:-1], grid.centres[1]]).reshape(-1, 2), modes)
    coupling = sp.block_diag(list(map(sp.coo_array, np.linalg.solve(up, across))), format="csr")

    def tensor(x: sp.sparray, y: sp.sparray) -> sp.sparray:
        return sp.kron(sp.kron(x, y), sp.eye_array(modes), format="csr")

    above, below, same = sp.eye_array(ny, ny - 1), sp.eye_array(ny, ny - 1, k=-1), sp.eye_array(nx - 1)
    value = tensor(same, (above + below) / 2)
    rise = tensor(same, (above - below) * ny) - weight * value
    run = tensor((sp.eye_array(nx - 1, k=1) - sp.eye_array(nx - 1, k=-1)) * nx / 2, (above + below) / 2)
    left = rise + coupling @ run
    forms = (left.T @ left).tocsc(), (rise.T @ rise + weight**2 * value.T @ value).tocsc()
    return float(eigsh(forms[0], 1, forms[1], sigma=0, v0=np.ones(left.shape[1]), tol=1e-4)[0][0])


def least_eigenvalues(case: Case, data: Data, weight: float, scheme: str, sizes: tuple[float, ...]) -> list[float]:
    """The least eigenvalue of the exact Hessian against the H1 norm, at the true W plus random fields of some sizes.

    It is scaled as in (4.9), to a weight of 1 on the bottom. The theorem has it positive for large lambda.
    """
    case = with_solver(case, preset="paper", scheme=scheme, carleman=weight)
    with functional_of(case, data) as functional:
        hessian, x = assembled(functional), functional.start()
        values, free = functional.layout.array(x), functional.unknowns.free_nodes
        centre = np.where(free, true_modes(case, functional.recipes[0].modes), values)

        def dense(kind: Kind) -> Array:
            hessian.assemble(x, kind)
            whole = sp.csr_array(hessian.matrix.convert("aij", scratch).getValuesCSR()[::-1]).toarray()
            scratch.destroy()
            return whole[np.ix_(free.ravel(), free.ravel())]

        scratch, least = type(hessian.matrix)(), []
        for size in sizes:
            values[...] = centre + size * free * random_field(values.shape[1:], np.random.default_rng(0))
            least.append(float(eigh(dense("newton"), dense("sobolev"), subset_by_index=(0, 0))[0][0]))
        hessian.destroy()
        x.destroy()
    return [value * np.exp(2 * weight) for value in least]
