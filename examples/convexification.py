"""The Carleman-weighted system as PETSc's objects: look at it, change it, solve it and write it.

    mpiexec -n 2 .venv/bin/python examples/convexification.py [FOLDER]

PETSc's options come from the environment, as in PETSC_OPTIONS="-carleman_snes_monitor".
"""

import sys

import numpy as np
from petsc4py import PETSc

import rtepetsc as rt

folder = sys.argv[1] if len(sys.argv) > 1 else "out/convexification"
case = rt.Case(
    cells=(20, 20),
    sources=rt.Sources(count=15),
    scattering=rt.Scattering(mu_s=5.0, normalize=True),
    absorption=rt.Letter("A", 5.0, size=0.8),
    instrument=rt.Instrument(turns=(0, 90)),
)
data = rt.simulate(case)


class ClearRim:
    """An added term: the mean of weight mu_a^2 / 2 near the faces of the prism, where we expect no absorber."""

    name = "clear_rim"

    def __init__(self, weight):
        self.weight = weight

    def jacobian(self, problem, x):
        image = problem.image
        near_a_face = abs(image.points - [0.0, 1.5]).max(axis=1) > 0.45
        matrix = image.matrix.copy()
        scales = matrix.createVecLeft()
        scales.setArray(np.sqrt(self.weight * image.volumes) * near_a_face)
        matrix.diagonalScale(scales, None)
        return matrix

    def residual(self, problem, x):
        return self.jacobian(problem, x) * x


def power_weight(points):
    """Another Carleman weight: a power of the height y, where the paper has an exponential."""
    return (points[..., -1] / 2) ** 6


def show(title, values):
    PETSc.Sys.Print(f"{title}: " + ", ".join(f"{name} {value:.3g}" for name, value in values.items()))


with rt.Convexification(case, data) as problem:
    x = problem.initial_guess()
    residual, jacobian = problem.residual(x), problem.jacobian(x)
    terms = problem.terms(x)
    show("J at the start", terms | {"in all": sum(terms.values()), "|r|^2 / 2": residual.norm() ** 2 / 2})
    PETSc.Sys.Print(f"the Jacobian is {jacobian.getSize()}, on a DM of type {problem.dm.getType()}")
    problem.snes.solve(None, x)
    show("J at the minimiser", problem.terms(x))
    result = rt.score(problem.result(x, with_modes=True), case)
    result.save(folder, overwrite=True)
    show("errors", result.summary["errors"])

with rt.Convexification(case, data, weight=power_weight, terms=[ClearRim(weight=0.01)]) as problem:
    show("errors of the derivatives", problem.check_derivatives())
    problem.snes.getKSP().getPC().setType("redundant")  # PETSc's own LU factors of the assembled matrix
    x = problem.solve()
    show("errors with our changes", rt.score(problem.result(x), case).summary["errors"])
